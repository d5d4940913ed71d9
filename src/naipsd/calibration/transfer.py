"""Carrying a crystal's response over to another run, and checking that it still holds there."""

import warnings
from dataclasses import replace

from naipsd.calibration.conditions import RunConditions
from naipsd.calibration.photoelectron.response import measure_response
from naipsd.core.errors import DataWarning, InputError
from naipsd.pulses.arrays import NOISE_FACTOR_TO_WARN
from naipsd.pulses.containers import Traces
from naipsd.pulses.response import CrystalResponse, PmtResponse
from naipsd.settings.setup import CrystalPmt, Digitiser

_GAIN_TO_WARN, _GAIN_TO_REFUSE = 1.08, 1.5
_OF_THIS_RUN = ("name", "readout", "delay_ns", "height_adc", "charge_adc")
_REMEDY = "add source runs of this detector, or give calibration.light_yield_pe_per_kev"


def _warn(message: str) -> None:
    warnings.warn(message, DataWarning, stacklevel=3)


def _factor(first: float, second: float) -> float:
    return max(first, second) / max(min(first, second), 1e-12)


def _as_given(pmt: CrystalPmt, known: PmtResponse) -> CrystalPmt:
    """So that nothing but the noise and the traces' extent has to be measured."""
    given = {
        "photoelectron_height_adc": pmt.photoelectron_height_adc or known.height_adc,
        "photoelectron_charge_adc": pmt.photoelectron_charge_adc or max(known.charge_adc, known.height_adc),
        "delay_ns": known.delay_ns if pmt.delay_ns is None else pmt.delay_ns,
    }
    return pmt.model_copy(update=given)


def check_conditions(
    run: str,
    kind: str,
    conditions: RunConditions,
    response: CrystalResponse,
    follow_gain: bool,
    model_version: int | None = None,
) -> RunConditions:
    """What is to be corrected for. The rest is warned of, and a gain that is far off is refused.

    `model_version` is the format version of the model that `response` comes from, if it comes from one.
    """
    as_trained = model_version == 1  # such a model keeps giving its scores
    has_sizes = all(pmt.lone_size for pmt in response.pmts)
    has_reference = not as_trained and (conditions.gain_from == "line" or has_sizes)
    for pmt, noise_adc in zip(response.pmts, conditions.noise_adc, strict=True):
        if noise_adc and _factor(noise_adc, pmt.noise_adc) > NOISE_FACTOR_TO_WARN:
            _warn(
                f"run {run}: {pmt.name} has a noise of {noise_adc:.2g}, and the suppression threshold was "
                f"set for {pmt.noise_adc:.2g}; lnMT and LLR will shift"
            )
    if response.counted and conditions.gain_from != "photoelectrons" and kind != "calibration":
        _warn(f"run {run}: its gains could not be checked: it has too few clear photoelectrons")
    for pmt, curve in zip(response.pmts, conditions.gain, strict=True):
        gain = max(curve.applied, key=lambda gain: _factor(gain, 1), default=1.0)
        change = (
            f"run {run}: a photoelectron of {pmt.name} has a charge of {gain * pmt.charge_adc:.4g}, where "
            f"the energy scale was set with {pmt.charge_adc:.4g}"
            if response.knows_photoelectron
            else f"run {run}: the gain of {pmt.name} reaches {gain:.3g} of its mean"
        )
        if _factor(gain, 1) > _GAIN_TO_REFUSE:
            remedy = _REMEDY if kind == "untagged" else "analyse only runs that were taken at one gain"
            raise InputError(f"{change}; {remedy}")
        if _factor(gain, 1) > _GAIN_TO_WARN and not (follow_gain and has_reference):
            remedy = (
                "set calibration.follow_gain"
                if has_reference
                else "a model that is trained anew follows the gain"
                if as_trained
                else "following it takes more lone photoelectrons in the runs that set the scale"
            )
            _warn(f"{change}, so that PMT's light is off by their ratio; {remedy}")
    if as_trained:
        unapplied = [replace(own, applied=[0.0] * len(own.applied)) for own in conditions.afterglow_hz]
        conditions = replace(conditions, afterglow_hz=unapplied)
    return conditions if follow_gain and has_reference else conditions.without_following_gain()


def transfer_response(
    known: CrystalResponse, traces: Traces, pmts: dict[str, CrystalPmt], digitiser: Digitiser
) -> CrystalResponse:
    """The known photoelectrons, with the polarity, pretrigger and trace length of this run's `traces`."""
    if len(pmts) != len(known.pmts):
        raise InputError(
            f"channels.crystal: has {len(pmts)} PMTs, and the model's energy scale is for "
            f"{len(known.pmts)}; {_REMEDY}"
        )
    given = {name: _as_given(pmts[name], pmt) for name, pmt in zip(sorted(pmts), known.pmts, strict=True)}
    seen, _ = measure_response(traces, given, digitiser)
    carried = tuple(
        replace(then, name=now.name, readout=now.readout, delay_ns=now.delay_ns)
        if then.mean_pulse
        else replace(then, **{key: getattr(now, key) for key in _OF_THIS_RUN})
        for then, now in zip(known.pmts, seen.pmts, strict=True)
    )
    return replace(known, sample_ns=seen.sample_ns, recorded_ns=seen.recorded_ns, pmts=carried)
