"""A user's array of waveforms, checked against the detector that it should have come from."""

import warnings
from typing import Any

import numpy as np

from naipsd.core.errors import DataWarning, InputError
from naipsd.pulses.containers import Traces, over_pmts
from naipsd.pulses.response import CrystalResponse, PmtResponse

_EVENTS_TO_JUDGE, _EVENTS_LOOKED_AT = 10, 200
NOISE_FACTOR_TO_WARN = 1.5
# The kernels are compiled for these types, and for float64, which the others convert to without loss.
_SAMPLE_TYPES = {np.dtype(kind) for kind in (np.uint16, np.int32, np.float32)}


def _check_pmt(raw: np.ndarray, pmt: PmtResponse) -> None:
    raw = raw[np.ptp(raw, axis=1) > 0].astype(float)  # a flat trace stands for a PMT without a hit
    if len(raw) < _EVENTS_TO_JUDGE or raw.shape[1] <= pmt.readout.baseline_samples:
        return
    quiet = raw[:, : pmt.readout.baseline_samples]
    signal = pmt.readout.sign * (raw - np.median(quiet, axis=1, keepdims=True))
    if np.mean(-signal.min(axis=1) > 2 * signal.max(axis=1)) > 0.5:
        wanted = "positive" if pmt.readout.sign > 0 else "negative"
        raise InputError(f"waveforms: the model expects {wanted} pulses from {pmt.name}, unlike these")
    noise = float(np.median(quiet.std(axis=1)))
    if not pmt.noise_adc / NOISE_FACTOR_TO_WARN <= noise <= pmt.noise_adc * NOISE_FACTOR_TO_WARN:
        warnings.warn(
            f"waveforms: {pmt.name} has a noise of {noise:.2g} before its pulses, and had "
            f"{pmt.noise_adc:.2g} in training; are these raw samples of that detector, with its pretrigger?",
            DataWarning,
            stacklevel=4,
        )


def _expected(response: CrystalResponse) -> str:
    return f"(events, {len(response.pmts)}, samples) for {' and '.join(pmt.name for pmt in response.pmts)}"


def traces_from_arrays(waveforms: Any, start_ns: Any, response: CrystalResponse) -> Traces:
    pmts = len(response.pmts)
    try:
        raw = np.asarray(waveforms)
    except ValueError:
        raise InputError(
            f"waveforms: have unequal lengths; expected an array of {_expected(response)}"
        ) from None
    raw = raw[:, None, :] if raw.ndim == 2 and pmts == 1 else raw
    if raw.ndim != 3 or raw.shape[1] != pmts or raw.dtype.kind not in "iuf":
        raise InputError(
            f"waveforms: expected numbers of shape {_expected(response)}, "
            f"not {raw.dtype} of shape {raw.shape}"
        )
    raw = np.ascontiguousarray(raw, raw.dtype if raw.dtype in _SAMPLE_TYPES else np.float64)
    shape = raw.shape[:2]
    try:
        start = np.zeros(shape) if start_ns is None else np.asarray(start_ns)
        start = start if start.shape == shape else np.broadcast_to(start, shape)
    except ValueError:
        raise InputError(f"start_ns: expected shape {shape}, not {np.shape(start_ns)}") from None
    for name, values in (("waveforms", raw), ("start_ns", start)):
        if values.dtype.kind not in "iu" and not np.isfinite(values).all():
            raise InputError(
                f"{name}: event {np.argwhere(~np.isfinite(values))[0, 0]} has a value that is not finite"
            )
    for index, pmt in enumerate(response.pmts if len(raw) >= _EVENTS_TO_JUDGE else ()):
        _check_pmt(raw[:_EVENTS_LOOKED_AT, index], pmt)
    # Integers are subtracted first, because a float cannot hold a timestamp to the nanosecond.
    start = (start - over_pmts(np.minimum, start)[:, None]).astype(float, order="C")
    length = np.empty(shape, np.int32)
    length.fill(raw.shape[2])
    return Traces(raw, length, start)
