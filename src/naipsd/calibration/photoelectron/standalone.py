"""The photoelectron of every channel of some hits, with no configuration: dark counts, an LED or a source."""

import contextlib
import re
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import asdict
from typing import Any

import numpy as np

from naipsd.calibration.photoelectron.channel import Channel, channel_of, mean_excursions
from naipsd.calibration.photoelectron.isolated_pulses import measure_photoelectron
from naipsd.calibration.photoelectron.led import measure_under_led
from naipsd.calibration.photoelectron.result import Photoelectron, UnresolvedError, fit_summary
from naipsd.core.errors import InputError
from naipsd.core.hits import Hits
from naipsd.pulses.containers import Traces
from naipsd.pulses.response import CrystalResponse
from naipsd.settings.setup import CrystalPmt, Digitiser

_MAX_SAMPLES = 10_000_000  # of one channel; a choice: they give its photoelectron to well under a percent
_START_FRACTION = 0.05  # a choice: the pretrigger ends where the mean trace has this fraction of its height
_WIDEST_ADC_BITS = 32  # if the bits are not given, no sample is taken to be clipped


def _first_traces(chunks: Iterable[Hits]) -> dict[tuple[int, int], list[np.ndarray]]:
    """The first waveforms of each board and channel."""
    waveforms: dict[tuple[int, int], list[np.ndarray]] = defaultdict(list)
    samples_taken: dict[tuple[int, int], int] = defaultdict(int)
    for hits in chunks:
        lengths = np.diff(hits.offsets)
        for board, channel in set(zip(hits.board.tolist(), hits.channel.tolist(), strict=True)):
            rows = np.flatnonzero((hits.board == board) & (hits.channel == channel) & (lengths > 0))
            room = _MAX_SAMPLES - samples_taken[board, channel]
            for row in rows[np.cumsum(lengths[rows]) <= room]:
                waveforms[board, channel].append(hits.waveform(row).copy())
                samples_taken[board, channel] += lengths[row]
    return dict(sorted(waveforms.items()))


def _digitiser(raw: np.ndarray, sample_ns: float, given: dict[str, Any]) -> Digitiser:
    """The settings that are given, and the rest as the traces show them."""
    up, down = mean_excursions(raw)
    sign = 1 if up > down else -1
    baseline = np.median(raw[:, :3].mean(axis=0))
    mean_trace = sign * (raw.mean(axis=0) - baseline)
    start = int(np.argmax(mean_trace >= _START_FRACTION * mean_trace.max()))
    return Digitiser(
        sample_ns=sample_ns,
        polarity=given["polarity"] or ("positive" if sign > 0 else "negative"),
        pretrigger_ns=given["pretrigger_ns"] or max(start, 1) * sample_ns,
        adc_bits=given["adc_bits"] or _WIDEST_ADC_BITS,
    )


def _channel(waveforms: list[np.ndarray], name: str, sample_ns: float, given: dict[str, Any]) -> Channel:
    length = np.array([len(waveform) for waveform in waveforms], np.int32)
    longest = length.max()
    raw = np.array([np.pad(waveform, (0, longest - len(waveform)), "edge") for waveform in waveforms])
    traces = Traces(raw[:, None], length[:, None], np.zeros((len(raw), 1)))
    return channel_of(traces, 0, name, CrystalPmt(channel=0), _digitiser(raw, sample_ns, given))


def _photoelectron(channel: Channel, sample_ns: float) -> Photoelectron:
    with contextlib.suppress(UnresolvedError):
        return measure_under_led(channel)
    return measure_photoelectron(channel, sample_ns, dark=True)


def _with_flag_names(message: str) -> str:
    """A message about settings, reworded for the command's flags."""
    message = re.sub(r"^channels\.crystal\.\S+: ", "", message)
    message = message.replace("board 0, channel 0", "it")
    return re.sub(r"digitiser\.(\w+)", lambda key: "--" + key[1].replace("_", "-"), message)


def measure_channels(
    chunks: Iterable[Hits], sample_ns: float, given: dict[str, Any], branches: list[str]
) -> dict[str, Any]:
    """`response` and `fits`, as in photoelectron.json. What is None in `given` is taken from the traces."""
    fits = {}
    pmts = []
    recorded_ns = []
    for (board, number), waveforms in _first_traces(chunks).items():
        name = branches[number] if number < len(branches) else f"board{board}_channel{number}"
        entry: dict[str, Any] = {"board": board, "channel": number, "noise_adc": None}
        try:
            channel = _channel(waveforms, name, sample_ns, given)
            entry["noise_adc"] = channel.noise_adc
            photoelectron = _photoelectron(channel, sample_ns)
        except (InputError, UnresolvedError) as reason:
            fits[name] = entry | fit_summary(_with_flag_names(str(reason)))
            continue
        fits[name] = entry | fit_summary(photoelectron)
        pmts.append(photoelectron.pmt_response(name, channel, delay_ns=0.0))
        recorded_ns.append(channel.recorded_samples * sample_ns)
    response = CrystalResponse(sample_ns, min(recorded_ns, default=0.0), tuple(pmts))
    return {"response": asdict(response), "fits": fits}
