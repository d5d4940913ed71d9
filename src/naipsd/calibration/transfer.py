"""Carrying a crystal's response over to another run, and checking that it still holds there."""

import warnings
from dataclasses import replace

from naipsd.calibration.response import measure_response
from naipsd.errors import DataWarning, InputError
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
        "photoelectron_charge_adc": pmt.photoelectron_charge_adc or known.charge_adc,
        "delay_ns": known.delay_ns if pmt.delay_ns is None else pmt.delay_ns,
    }
    return pmt.model_copy(update=given)


def _check_gains(
    run: str, assumed: CrystalResponse, traces: Traces, pmts: dict[str, CrystalPmt], digitiser: Digitiser
) -> None:
    try:
        with warnings.catch_warnings(action="ignore", category=DataWarning):
            measured, _ = measure_response(traces, pmts, digitiser)
    except InputError:
        message = f"run {run}: has too few clear photoelectrons to check that the gains are unchanged"
        warnings.warn(message, DataWarning, stacklevel=3)
        return
    for then, now in zip(assumed.pmts, measured.pmts, strict=True):
        change = (
            f"run {run}: a photoelectron of {now.name} has a charge of {now.charge_adc:.4g}, where the "
            f"energy scale was set with {then.charge_adc:.4g}, so energies are off by that ratio"
        )
        if _factor(now.charge_adc, then.charge_adc) > _GAIN_TO_REFUSE:
            raise InputError(f"{change}; {_REMEDY}")
        if _factor(now.charge_adc, then.charge_adc) > _GAIN_TO_WARN:
            warnings.warn(change, DataWarning, stacklevel=3)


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
    carried = []
    for then, now in zip(known.pmts, seen.pmts, strict=True):
        carried.append(
            replace(now, noise_adc=then.noise_adc, shape=then.shape, charge_spread=then.charge_spread)
        )
        if _factor(now.noise_adc, then.noise_adc) > NOISE_FACTOR_TO_WARN:
            warnings.warn(
                f"run {run}: {now.name} has a noise of {now.noise_adc:.3g}, and the suppression threshold "
                f"was set for {then.noise_adc:.3g}; lnMT and LLR will shift",
                DataWarning,
                stacklevel=2,
            )
    response = replace(seen, pmts=tuple(carried))
    _check_gains(run, response, traces, pmts, digitiser)
    return response
