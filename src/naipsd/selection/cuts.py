"""Which events are nuclear recoils and which electron recoils, and how many each cut leaves."""

import warnings
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from naipsd.core.errors import DataWarning
from naipsd.core.table import Table, take
from naipsd.pulses.pileup_flag import Choice, is_trusted
from naipsd.selection.finding import find_cuts, within
from naipsd.selection.timing import in_region, width_of
from naipsd.settings.cuts import PairCuts
from naipsd.settings.setup import Beam, Tagger

if TYPE_CHECKING:
    from naipsd.settings.config import Config

NUCLEAR, ELECTRON, NOT_SELECTED = 1, 0, -1
_CLASSES = {"neutron": "nuclear", "gamma": "electron"}
# The sidebands lie between these multiples of the tagger window's half width, on each side of its middle.
_SIDEBAND = (2.0, 10.0)
_ACCIDENTAL_SHARE_TO_WARN = 0.05
_UNEVEN_LOSS_TO_WARN = 0.05


@dataclass(frozen=True)
class Selection:
    label: np.ndarray  # int8: NUCLEAR, ELECTRON or NOT_SELECTED
    label_at_any_energy: np.ndarray  # the same without the energy cut, for spectra
    passed: Table  # each cut alone; a pair has the same names whether or not its cuts were found
    cuts: PairCuts | None  # complete; None if they could not be found, or for a whole run
    found: list[str]  # the fields of `cuts` that came from the data
    flow: list[dict[str, Any]]
    details: dict[str, Any]

    def summary(self) -> dict[str, Any]:
        cuts = self.cuts.model_dump(mode="json") if self.cuts else None
        return {"cuts": cuts, "found": self.found, "flow": self.flow, "details": self.details}


def _warn(name: str, message: str) -> None:
    warnings.warn(f"Tagger {name} {message}", DataWarning, stacklevel=3)


def _crystal_cuts(events: Table, max_asymmetry: float) -> Table:
    return {
        "unsaturated": ~events["saturated"],
        "no_pileup": ~events["pileup"],
        "asymmetry": events["asymmetry"].astype(float) < max_asymmetry,
    }


def _hardware_cut(events: Table, choice: Choice) -> tuple[np.ndarray, dict[str, Any]]:
    """What passes the pile-up flags that are trusted, and the evidence for the crystal's and the tagger's."""
    passed, evidence = np.ones(len(events["pileup"]), bool), {}
    for detector, prefix in (("crystal", ""), ("tagger", "tagger_")):
        if f"{prefix}pileup" in events:
            seen = events[f"{prefix}pileup"]
            flagged = events.get(f"{prefix}hardware_pileup", np.zeros_like(seen))  # once part of `pileup`
            trusted = is_trusted(flagged, seen, choice)
            passed &= ~(flagged & trusted)
            confirmed = int((flagged & seen).sum())
            evidence[detector] = {"flagged": int(flagged.sum()), "confirmed": confirmed, "trusted": trusted}
    return passed, evidence


def _warn_of_uneven_flag(before: dict[str, Any], after: dict[str, Any]) -> None:
    """From the flow's rows. Real pile-up is blind to the pulse's shape."""
    events = np.array([before[kind] for kind in _CLASSES.values()]).clip(1)
    nuclear, electron = lost = np.array([before[kind] - after[kind] for kind in _CLASSES.values()]) / events
    if abs(nuclear - electron) > max(_UNEVEN_LOSS_TO_WARN, 4 * np.sqrt(np.sum(lost * (1 - lost) / events))):
        warnings.warn(
            f"the digitiser's pile-up flag removes {nuclear:.0%} of the nuclear and {electron:.0%} of the "
            "electron recoils, so it may be cutting on pulse shape; try cuts.hardware_pileup: false",
            DataWarning,
            stacklevel=3,
        )


def _in_turn(first: str, cuts: Table) -> tuple[np.ndarray, list[dict[str, Any]]]:
    """The events that pass all of these, and the flow."""
    left = np.ones(len(next(iter(cuts.values()))), bool)
    flow = [{"cut": first, "events": len(left)}]
    for cut, passed in cuts.items():
        left &= passed
        flow.append({"cut": cut, "events": int(left.sum())})
    return left, flow


def _flow_row(cut: str, nuclear: np.ndarray, electron: np.ndarray) -> dict[str, Any]:
    counts = {"events": nuclear | electron, "nuclear": nuclear, "electron": electron}
    return {"cut": cut} | {name: int(left.sum()) for name, left in counts.items()}


def _labels(nuclear: np.ndarray, electron: np.ndarray) -> np.ndarray:
    return np.select([nuclear, electron], [NUCLEAR, ELECTRON], NOT_SELECTED).astype(np.int8)


def select_whole_run(
    events: Table,
    label: np.ndarray | int,
    max_asymmetry: float,
    energy_kev: tuple[float, float],
    hardware_pileup: Choice = "auto",
) -> Selection:
    """For runs whose events are labelled beforehand: only the crystal's cuts apply."""
    passed = {"crystal_events": np.ones(len(events["pileup"]), bool)} | _crystal_cuts(events, max_asymmetry)
    passed["hardware_pileup"], evidence = _hardware_cut(events, hardware_pileup)
    left, flow = passed["crystal_events"], []
    for cut in passed:
        left = left & passed[cut]
        flow.append(_flow_row(cut, left & (label == NUCLEAR), left & (label == ELECTRON)))
    _warn_of_uneven_flag(*flow[-2:])
    del passed["crystal_events"]
    passed["energy"] = within(events["energy_kev"], energy_kev)
    nuclear, electron = left & (label == NUCLEAR), left & (label == ELECTRON)
    selected = nuclear & passed["energy"], electron & passed["energy"]
    flow.append(_flow_row("energy", *selected))
    details = {"hardware_pileup": evidence}
    return Selection(_labels(*selected), _labels(nuclear, electron), passed, None, [], flow, details)


def _least_photoelectrons(events: Table, least_kev: float) -> float:
    lit = events["energy_kev"] > 0
    return (
        least_kev * float(np.median(events["charge_pe"][lit] / events["energy_kev"][lit])) if lit.any() else 0
    )


def _accidentals(apart_ns: np.ndarray, half_ns: float, period_ns: float) -> dict[str, float] | None:
    """From events that pass every cut but the tagger's window, by their time from its middle."""
    inner_ns, outer_ns = (min(multiple * half_ns, period_ns / 2) for multiple in _SIDEBAND)
    if inner_ns == outer_ns:
        return None
    beside, scale = int(within(np.abs(apart_ns), (inner_ns, outer_ns)).sum()), half_ns / (outer_ns - inner_ns)
    selected = int((np.abs(apart_ns) < half_ns).sum())
    events = beside * scale
    return {"events": events, "error": max(beside, 1) ** 0.5 * scale, "share": events / max(selected, 1)}


def _tagger_cuts(
    events: Table, cuts: PairCuts, period_ns: float, otherwise_kept: np.ndarray
) -> tuple[Table, dict[str, Any]]:
    """Each cut alone, and the accidentals of each class. Nothing passes a cut that is not known."""
    values, nothing = cuts.model_dump(), np.zeros(len(otherwise_kept), bool)
    least_charge = np.inf if cuts.min_charge is None else cuts.min_charge
    passed = {"tagger_charge": events["tagger_charge"].astype(float) >= least_charge}
    regions = {}
    for particle in _CLASSES:
        band, crystal, tagger = (values[f"{particle}_{key}"] for key in ("ratio", "crystal_ns", "tagger_ns"))
        passed[f"{particle}_band"] = within(events["tagger_ratio"], band) if band else nothing
        passed[f"{particle}_timing"] = nothing
        if crystal and tagger:
            inside, apart_ns = in_region(
                events["crystal_time_ns"], events["tagger_delay_ns"], crystal, tagger, period_ns
            )
            half_ns = width_of(tagger, period_ns) / 2
            passed[f"{particle}_timing"] = inside & (np.abs(apart_ns) < half_ns)
            regions[particle] = inside, apart_ns, half_ns
    accidentals: dict[str, Any] = dict.fromkeys(_CLASSES.values())
    for particle, (inside, apart_ns, half_ns) in regions.items():
        # What leaks into this band from the other class's peak is not a flat background.
        in_other_peak = (passed["neutron_timing"] | passed["gamma_timing"]) & ~passed[f"{particle}_timing"]
        rows = otherwise_kept & passed["tagger_charge"] & passed[f"{particle}_band"] & inside & ~in_other_peak
        accidentals[_CLASSES[particle]] = _accidentals(apart_ns[rows], half_ns, period_ns)
    return passed, accidentals


def _warn_of_samples(name: str, flow: list[dict[str, Any]], accidentals: dict[str, Any]) -> None:
    key, (at_any_energy, _, selected) = f"cuts.taggers.{name}", flow[-3:]
    for particle, kind in _CLASSES.items():
        estimate = accidentals[kind]
        if at_any_energy[kind] == 0:
            _warn(name, f"gives no {kind} recoils at any energy; check the cuts that are set under {key}")
        elif estimate is None:
            _warn(
                name,
                f"admits {kind} recoils over half the beam period or more, so accidentals are neither cut "
                f"nor estimated; check that {key}.{particle}_tagger_ns gives the earlier time first",
            )
        elif estimate["events"] - estimate["error"] > _ACCIDENTAL_SHARE_TO_WARN * selected[kind] > 0:
            _warn(
                name,
                f"has about {estimate['share']:.0%} accidental coincidences among its {kind} recoils, "
                f"judging by the times beside its window; a narrower {key}.{particle}_tagger_ns or "
                f"{particle}_crystal_ns admits fewer",
            )


def select_pair(
    events: Table,
    name: str,
    tagger: Tagger,
    beam: Beam,
    given: PairCuts,
    max_asymmetry: float,
    energy_kev: tuple[float, float],
    hardware_pileup: Choice = "auto",
    counted: bool = True,
) -> Selection:
    """`events` are this tagger's rows of `build_events`, from all beam runs, with an `energy_kev` column."""
    passed = {"one_tagger": events["tagger_count"] == 1, "beam_sync": events["has_sync"].astype(bool)}
    passed |= _crystal_cuts(events, max_asymmetry)
    passed["unsaturated"] &= ~events["tagger_saturated"]
    passed["no_pileup"] &= ~events["tagger_pileup"]
    sound, flow = _in_turn("coincidences", passed)
    in_range = within(events["energy_kev"], energy_kev)

    # Where photoelectrons are lost in the noise, the first of them does not time the event.
    least_photoelectrons = _least_photoelectrons(events, energy_kev[0]) if counted else 0.0
    search = find_cuts(take(events, sound), name, tagger, beam, given, least_photoelectrons)
    unflagged, evidence = _hardware_cut(events, hardware_pileup)
    tagger_cuts, accidentals = _tagger_cuts(events, search.cuts, beam.period_ns, sound & unflagged & in_range)
    passed |= tagger_cuts | {"hardware_pileup": unflagged, "energy": in_range}

    bright = sound & passed["tagger_charge"]
    flow.append({"cut": "tagger_charge", "events": int(bright.sum())})
    nuclear, electron = bright & passed["neutron_band"], bright & passed["gamma_band"]
    flow.append(_flow_row("charge_ratio", nuclear, electron))
    nuclear, electron = nuclear & passed["neutron_timing"], electron & passed["gamma_timing"]
    if both := int((nuclear & electron).sum()):
        _warn(
            name,
            f"has {both} events that pass the cuts of both classes and are left out; see cuts.taggers.{name}",
        )
    complete = search.problem is None
    nuclear, electron = nuclear & ~electron & complete, electron & ~nuclear & complete
    flow.append(_flow_row("timing", nuclear, electron))
    # Last, so that the flow shows what it takes from each class.
    nuclear, electron = nuclear & unflagged, electron & unflagged
    flow.append(_flow_row("hardware_pileup", nuclear, electron))
    _warn_of_uneven_flag(*flow[-2:])
    flow.append(_flow_row("energy", nuclear & in_range, electron & in_range))

    if complete:
        _warn_of_samples(name, flow, accidentals)
    else:
        _warn(name, f"selects nothing: {search.problem}")
    return Selection(
        label=_labels(nuclear & in_range, electron & in_range),
        label_at_any_energy=_labels(nuclear, electron),
        passed=passed,
        cuts=search.cuts if complete else None,
        found=[key for key, value in given if value is None] if complete else [],
        flow=flow,
        details=search.details
        | {"accidentals": accidentals, "problem": search.problem, "hardware_pileup": evidence},
    )


def select(
    events: Table,
    name: str,
    config: "Config",
    energy_kev: tuple[float, float],
    nuclear_runs: list[str],
    counted: bool = True,
) -> Selection:
    """By the tagger of this name. If there is none, each event has the label of its `run`."""
    limits = config.cuts.max_asymmetry, energy_kev, config.cuts.hardware_pileup
    if tagger := config.channels.taggers.get(name):
        given = config.cuts.taggers.get(name, PairCuts())
        return select_pair(events, name, tagger, config.beam, given, *limits, counted=counted)
    return select_whole_run(events, np.isin(events["run"], nuclear_runs).astype(np.int8), *limits)
