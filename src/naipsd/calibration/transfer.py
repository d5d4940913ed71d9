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

_GAIN_FACTOR_TO_WARN = 1.08  # a choice: four times the error of one interval's gain
_GAIN_FACTOR_TO_REFUSE = 1.5  # a choice: that is another voltage or another detector, and no drift
_RECALIBRATE = "add source runs of this detector, or give calibration.light_yield_pe_per_kev"


def _warn(message: str) -> None:
    warnings.warn(message, DataWarning, stacklevel=4)


def _factor_between(first: float, second: float) -> float:
    """The larger over the smaller."""
    return max(first, second) / max(min(first, second), 1e-12)


def _check_noise(run: str, conditions: RunConditions, response: CrystalResponse) -> None:
    for pmt, noise_adc in zip(response.pmts, conditions.noise_adc, strict=True):
        if noise_adc and _factor_between(noise_adc, pmt.noise_adc) > NOISE_FACTOR_TO_WARN:
            _warn(
                f"run {run}: {pmt.name} has a noise of {noise_adc:.2g}, and the suppression threshold was "
                f"set for {pmt.noise_adc:.2g}; lnMT and LLR will shift"
            )


def _check_gains(
    run: str, kind: str, conditions: RunConditions, response: CrystalResponse, how_to_follow: str | None
) -> None:
    """Refuses a gain that is far off. `how_to_follow` is None if the gain is corrected for."""
    is_checked = conditions.gain_from in ("photoelectrons", "neighbours")
    if response.counted and not is_checked and kind != "calibration":
        _warn(f"run {run}: its gains could not be checked: it has too few clear photoelectrons")
    for pmt, curve in zip(response.pmts, conditions.gain, strict=True):
        worst_gain = max(curve.applied, key=lambda gain: _factor_between(gain, 1), default=1.0)
        if response.knows_photoelectron:
            change = (
                f"run {run}: a photoelectron of {pmt.name} has a charge of "
                f"{worst_gain * pmt.charge_adc:.4g}, where the energy scale was set with {pmt.charge_adc:.4g}"
            )
        else:
            change = f"run {run}: the gain of {pmt.name} reaches {worst_gain:.3g} of its mean"
        factor = _factor_between(worst_gain, 1)
        if factor > _GAIN_FACTOR_TO_REFUSE:
            remedy = _RECALIBRATE if kind == "untagged" else "analyse only runs that were taken at one gain"
            raise InputError(f"{change}; {remedy}")
        if factor > _GAIN_FACTOR_TO_WARN and how_to_follow:
            _warn(f"{change}, so that PMT's light is off by their ratio; {how_to_follow}")


def _how_to_follow_gain(
    conditions: RunConditions, response: CrystalResponse, follow_gain: bool, model_version: int | None
) -> str | None:
    """What the user would have to do for the gain to be corrected for; None if it is."""
    if model_version == 1:
        return "a model that is trained anew follows the gain"
    has_reference = response.has_gain_references or all(pmt.lone_size for pmt in response.pmts)
    if not has_reference and conditions.gain_from != "line":
        return "following it takes more lone photoelectrons in the runs that set the scale"
    if not follow_gain:
        return "set calibration.follow_gain"
    return None


def corrections(
    conditions: RunConditions, response: CrystalResponse, follow_gain: bool, model_version: int | None
) -> RunConditions:
    """The conditions that are to be corrected for.

    `model_version` is the format version of the model that `response` comes from, if it comes from one.
    A model of version 1 was trained without corrections, and gets none, so that it keeps giving its scores.
    """
    if _how_to_follow_gain(conditions, response, follow_gain, model_version):
        conditions = conditions.without_gain_correction()
    if model_version == 1:
        conditions = conditions.without_afterglow_correction()
    return conditions


def check_conditions(
    run: str,
    kind: str,
    conditions: RunConditions,
    response: CrystalResponse,
    follow_gain: bool,
    model_version: int | None = None,
) -> RunConditions:
    """The `corrections`. What they leave is warned of, and a gain far off is refused."""
    how_to_follow = _how_to_follow_gain(conditions, response, follow_gain, model_version)
    _check_noise(run, conditions, response)
    _check_gains(run, kind, conditions, response, how_to_follow)
    return corrections(conditions, response, follow_gain, model_version)


def _with_known_photoelectron(pmt: CrystalPmt, known: PmtResponse) -> CrystalPmt:
    """Fills in what the settings leave open, so that only the noise and the traces' extent are measured."""
    given = {
        "photoelectron_height_adc": pmt.photoelectron_height_adc or known.height_adc,
        "photoelectron_charge_adc": pmt.photoelectron_charge_adc or max(known.charge_adc, known.height_adc),
        "delay_ns": known.delay_ns if pmt.delay_ns is None else pmt.delay_ns,
    }
    return pmt.model_copy(update=given)


def _transferred(known: PmtResponse, measured: PmtResponse) -> PmtResponse:
    pmt = replace(known, name=measured.name, readout=measured.readout, delay_ns=measured.delay_ns)
    if known.mean_pulse:  # its charge may only match the gains, and be no photoelectron's
        return pmt
    return replace(pmt, height_adc=measured.height_adc, charge_adc=measured.charge_adc)


def transfer_response(
    known: CrystalResponse, traces: Traces, pmts: dict[str, CrystalPmt], digitiser: Digitiser
) -> CrystalResponse:
    """The known photoelectrons, with the polarity, pretrigger and trace length of this run's `traces`."""
    if len(pmts) != len(known.pmts):
        raise InputError(
            f"channels.crystal: has {len(pmts)} PMTs, and the model's energy scale is for "
            f"{len(known.pmts)}; {_RECALIBRATE}"
        )
    given = {
        name: _with_known_photoelectron(pmts[name], known_pmt)
        for name, known_pmt in zip(sorted(pmts), known.pmts, strict=True)
    }
    measured, _ = measure_response(traces, given, digitiser)
    transferred = tuple(map(_transferred, known.pmts, measured.pmts))
    return replace(known, sample_ns=measured.sample_ns, recorded_ns=measured.recorded_ns, pmts=transferred)
