"""A user's array of waveforms, checked against the detector that it should have come from."""

import warnings
from typing import Any

import numpy as np

from naipsd.core.errors import DataWarning, InputError
from naipsd.pulses.containers import Traces, reduce_over_pmts
from naipsd.pulses.response import CrystalResponse, PmtResponse

# Polarity and noise are checked on so many events. Choices: enough for a median, and quick.
_MIN_CHECKED_EVENTS = 10
_MAX_CHECKED_EVENTS = 200
# A choice: it turns the suppression threshold of three noise widths into one of two.
NOISE_FACTOR_TO_WARN = 1.5
# The kernels are compiled for these types, and for float64, which the others convert to without loss.
_SAMPLE_TYPES = {np.dtype(kind) for kind in (np.uint16, np.int32, np.float32)}


def _check_pmt(raw: np.ndarray, pmt: PmtResponse) -> None:
    """Refuses the wrong polarity, and warns of another noise than the model's."""
    raw = raw[np.ptp(raw, axis=1) > 0].astype(float)  # a flat trace stands for a PMT without a hit
    if len(raw) < _MIN_CHECKED_EVENTS or raw.shape[1] <= pmt.readout.baseline_samples:
        return
    quiet = raw[:, : pmt.readout.baseline_samples]
    signal = pmt.readout.sign * (raw - np.median(quiet, axis=1, keepdims=True))
    is_inverted = -signal.min(axis=1) > 2 * signal.max(axis=1)
    if is_inverted.mean() > 0.5:
        wanted = "positive" if pmt.readout.sign > 0 else "negative"
        raise InputError(f"waveforms: the model expects {wanted} pulses from {pmt.name}, unlike these")
    noise_adc = float(np.median(quiet.std(axis=1)))
    if not pmt.noise_adc / NOISE_FACTOR_TO_WARN <= noise_adc <= pmt.noise_adc * NOISE_FACTOR_TO_WARN:
        warnings.warn(
            f"waveforms: {pmt.name} has a noise of {noise_adc:.2g} before its pulses, and had "
            f"{pmt.noise_adc:.2g} in training; are these raw samples of that detector, with its pretrigger?",
            DataWarning,
            stacklevel=4,
        )


def _expected_shape(response: CrystalResponse) -> str:
    names = " and ".join(pmt.name for pmt in response.pmts)
    return f"(events, {len(response.pmts)}, samples) for {names}"


def _check_finite(name: str, values: np.ndarray) -> None:
    if values.dtype.kind not in "iu" and not np.isfinite(values).all():
        event = np.argwhere(~np.isfinite(values))[0, 0]
        raise InputError(f"{name}: event {event} has a value that is not finite")


def _raw_samples(waveforms: Any, response: CrystalResponse) -> np.ndarray:
    """The waveforms by (event, PMT, sample), in a type that the kernels take."""
    pmts = len(response.pmts)
    try:
        raw = np.asarray(waveforms)
    except ValueError:
        raise InputError(
            f"waveforms: have unequal lengths; expected an array of {_expected_shape(response)}"
        ) from None
    if raw.ndim == 2 and pmts == 1:
        raw = raw[:, None, :]
    if raw.ndim != 3 or raw.shape[1] != pmts or raw.dtype.kind not in "iuf":
        raise InputError(
            f"waveforms: expected numbers of shape {_expected_shape(response)}, "
            f"not {raw.dtype} of shape {raw.shape}"
        )
    return np.ascontiguousarray(raw, raw.dtype if raw.dtype in _SAMPLE_TYPES else np.float64)


def _start_times_ns(start_ns: Any, shape: tuple[int, ...]) -> np.ndarray:
    if start_ns is None:
        return np.zeros(shape)
    try:
        given_ns = np.asarray(start_ns)
        return given_ns if given_ns.shape == shape else np.broadcast_to(given_ns, shape)
    except ValueError:
        raise InputError(f"start_ns: expected shape {shape}, not {np.shape(start_ns)}") from None


def traces_from_arrays(waveforms: Any, start_ns: Any, response: CrystalResponse) -> Traces:
    raw = _raw_samples(waveforms, response)
    events, pmts, samples = raw.shape
    start_ns = _start_times_ns(start_ns, (events, pmts))
    _check_finite("waveforms", raw)
    _check_finite("start_ns", start_ns)
    if events >= _MIN_CHECKED_EVENTS:
        for index, pmt in enumerate(response.pmts):
            _check_pmt(raw[:_MAX_CHECKED_EVENTS, index], pmt)
    # Integers are subtracted first, because a float cannot hold a timestamp to the nanosecond.
    earliest_ns = reduce_over_pmts(np.minimum, start_ns)
    relative_start_ns = (start_ns - earliest_ns[:, None]).astype(float, order="C")
    return Traces(raw, np.full((events, pmts), samples, np.int32), relative_start_ns)
