"""Carrying a crystal's response over to another run, and checking that it still holds there."""

import warnings
from dataclasses import replace

from naipsd.calibration.response import measure_response, why_not_counted
from naipsd.core.errors import DataWarning, InputError
from naipsd.pulses.arrays import NOISE_FACTOR_TO_WARN
from naipsd.pulses.containers import Traces
from naipsd.pulses.response import CrystalResponse, PmtResponse
from naipsd.settings.setup import CrystalPmt, Digitiser

_GAIN_TO_WARN, _GAIN_TO_REFUSE = 1.08, 1.5
_REMEDY = "add source runs of this detector, or give calibration.light_yield_pe_per_kev"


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


def _measured_afresh(
    run: str, assumed: CrystalResponse, traces: Traces, pmts: dict[str, CrystalPmt], digitiser: Digitiser
) -> CrystalResponse | None:
    try:
        with warnings.catch_warnings(action="ignore", category=DataWarning):
            measured, details = measure_response(traces, pmts, digitiser)
    except InputError as error:
        reason = str(error)
    else:
        if measured.knows_photoelectron or not assumed.counted:
            return measured
        reason = why_not_counted(details)
    warnings.warn(f"run {run}: its gains could not be checked: {reason}", DataWarning, stacklevel=3)
    return None


def _check_gains(run: str, assumed: CrystalResponse, measured: CrystalResponse, remedy: str) -> None:
    if not assumed.counted:
        return
    for then, now in zip(assumed.pmts, measured.pmts, strict=True):
        change = (
            f"run {run}: a photoelectron of {now.name} has a charge of {now.charge_adc:.4g}, where the "
            f"energy scale was set with {then.charge_adc:.4g}, so that PMT's light is off by their ratio"
        )
        if _factor(now.charge_adc, then.charge_adc) > _GAIN_TO_REFUSE:
            raise InputError(f"{change}; {remedy}")
        if _factor(now.charge_adc, then.charge_adc) > _GAIN_TO_WARN:
            warnings.warn(change, DataWarning, stacklevel=3)


def _check_noise(run: str, assumed: CrystalResponse, measured: CrystalResponse) -> None:
    for then, now in zip(assumed.pmts, measured.pmts, strict=True):
        if _factor(now.noise_adc, then.noise_adc) > NOISE_FACTOR_TO_WARN:
            warnings.warn(
                f"run {run}: {now.name} has a noise of {now.noise_adc:.3g}, and the suppression threshold "
                f"was set for {then.noise_adc:.3g}; lnMT and LLR will shift",
                DataWarning,
                stacklevel=3,
            )


def check_labelled_run(
    run: str, assumed: CrystalResponse, traces: Traces, pmts: dict[str, CrystalPmt], digitiser: Digitiser
) -> None:
    """Where a run is one class, a method would learn its gain or noise as a difference in pulse shape."""
    if measured := _measured_afresh(run, assumed, traces, pmts, digitiser):
        _check_noise(run, assumed, measured)
        _check_gains(run, assumed, measured, "analyse only runs that were taken at one gain")


def transfer_response(
    run: str, known: CrystalResponse, traces: Traces, pmts: dict[str, CrystalPmt], digitiser: Digitiser
) -> CrystalResponse:
    """The known photoelectrons, with the polarity, pretrigger and trace length of this run's `traces`."""
    if len(pmts) != len(known.pmts):
        raise InputError(
            f"channels.crystal: has {len(pmts)} PMTs, and the model's energy scale is for "
            f"{len(known.pmts)}; {_REMEDY}"
        )
    given = {name: _as_given(pmts[name], pmt) for name, pmt in zip(sorted(pmts), known.pmts, strict=True)}
    seen, _ = measure_response(traces, given, digitiser)
    _check_noise(run, known, seen)
    carried = tuple(
        replace(then, name=now.name, readout=now.readout, delay_ns=now.delay_ns)
        if then.mean_pulse
        else replace(
            now, noise_adc=then.noise_adc, shape=then.shape, charge_spread=then.charge_spread, mean_pulse=None
        )
        for then, now in zip(known.pmts, seen.pmts, strict=True)
    )
    response = replace(known, sample_ns=seen.sample_ns, recorded_ns=seen.recorded_ns, pmts=carried)
    if measured := _measured_afresh(run, known, traces, pmts, digitiser):
        _check_gains(run, response, measured, _REMEDY)
    return response
