"""The photoelectron of every channel of some hits, with no configuration: dark counts, an LED or a source."""

import contextlib
import re
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import asdict
from typing import Any

import numpy as np

from naipsd.calibration.photoelectron.channel import Channel, channel_of
from naipsd.calibration.photoelectron.isolated_pulses import (
    Photoelectron,
    UnresolvedError,
    described,
    measure_photoelectron,
)
from naipsd.calibration.photoelectron.led import measure_under_led
from naipsd.core.errors import InputError
from naipsd.core.hits import Hits
from naipsd.pulses.containers import Traces
from naipsd.pulses.response import CrystalResponse, PmtResponse
from naipsd.settings.setup import CrystalPmt, Digitiser

_MOST_SAMPLES = 10_000_000  # of one channel; they give its photoelectron to well under a percent
_START_SHARE = 0.05  # of the mean trace's height


def _first_traces(chunks: Iterable[Hits]) -> dict[tuple[int, int], list[np.ndarray]]:
    traces, samples = defaultdict[tuple[int, int], list[np.ndarray]](list), defaultdict[Any, int](int)
    for hits in chunks:
        lengths = np.diff(hits.offsets)
        for key in set(zip(hits.board.tolist(), hits.channel.tolist(), strict=True)):
            rows = np.flatnonzero((hits.board == key[0]) & (hits.channel == key[1]) & (lengths > 0))
            for row in rows[np.cumsum(lengths[rows]) <= _MOST_SAMPLES - samples[key]]:
                traces[key].append(hits.waveform(row).copy())
                samples[key] += lengths[row]
    return dict(sorted(traces.items()))


def _channel(waveforms: list[np.ndarray], name: str, sample_ns: float, given: dict[str, Any]) -> Channel:
    length = np.array([len(waveform) for waveform in waveforms], np.int32)
    raw = np.array([np.pad(waveform, (0, length.max() - len(waveform)), "edge") for waveform in waveforms])
    level = np.median(raw, axis=1)
    upwards = np.mean(raw.max(axis=1) - level) > np.mean(level - raw.min(axis=1))
    mean = (1 if upwards else -1) * (raw.mean(axis=0) - np.median(raw[:, :3].mean(axis=0)))
    start = int(np.argmax(mean >= _START_SHARE * mean.max()))
    seen: dict[str, Any] = {
        "polarity": "positive" if upwards else "negative",
        "pretrigger_ns": max(start, 1) * sample_ns,
        "adc_bits": 32,
    }
    digitiser = Digitiser(sample_ns=sample_ns, **{key: given[key] or value for key, value in seen.items()})
    traces = Traces(raw[:, None], length[:, None], np.zeros((len(raw), 1)))
    return channel_of(traces, 0, name, CrystalPmt(channel=0), digitiser)


def _photoelectron(channel: Channel, sample_ns: float) -> Photoelectron:
    with contextlib.suppress(UnresolvedError):
        return measure_under_led(channel)
    return measure_photoelectron(channel, sample_ns, dark=True)


def _in_flags(message: str) -> str:
    message = re.sub(r"^channels\.crystal\.\S+: ", "", message).replace("board 0, channel 0", "it")
    return re.sub(r"digitiser\.(\w+)", lambda key: "--" + key[1].replace("_", "-"), message)


def measure_channels(
    chunks: Iterable[Hits], sample_ns: float, given: dict[str, Any], branches: list[str]
) -> dict[str, Any]:
    """`response` and `fits`, as in photoelectron.json. What is None in `given` is taken from the traces."""
    fits, pmts, recorded = {}, [], []
    for (board, number), waveforms in _first_traces(chunks).items():
        name = branches[number] if number < len(branches) else f"board{board}_channel{number}"
        place: dict[str, Any] = {"board": board, "channel": number, "noise_adc": None}
        try:
            channel = _channel(waveforms, name, sample_ns, given)
            place["noise_adc"] = channel.noise_adc
            single = _photoelectron(channel, sample_ns)
        except (InputError, UnresolvedError) as reason:
            fits[name] = place | described(_in_flags(str(reason)))
            continue
        fits[name] = place | described(single)
        values = (single.height_adc, single.charge_adc, single.charge_spread, tuple(single.shape.tolist()))
        pmts.append(PmtResponse(name, channel.readout, channel.noise_adc, 0.0, *values))
        recorded.append(channel.recorded_samples * sample_ns)
    return {
        "response": asdict(CrystalResponse(sample_ns, min(recorded, default=0.0), tuple(pmts))),
        "fits": fits,
    }
