"""Which events are nuclear recoils and which electron recoils, and how many each cut leaves."""

import math
import warnings
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from naipsd.core.errors import DataWarning
from naipsd.core.labels import ELECTRON, NOT_SELECTED, NUCLEAR
from naipsd.core.table import Table, take
from naipsd.pulses.pileup_flag import Choice, is_trusted
from naipsd.selection.accidentals import estimate_accidentals
from naipsd.selection.finding import find_cuts, within
from naipsd.selection.timing import Region, locate_in_region
from naipsd.settings.cuts import PairCuts
from naipsd.settings.setup import Beam, Tagger

if TYPE_CHECKING:
    from naipsd.settings.config import Config

_RECOIL_OF_PARTICLE = {"neutron": "nuclear", "gamma": "electron"}

# When to warn. These are choices.
_ACCIDENTAL_FRACTION_TO_WARN = 0.05
_UNEVEN_LOSS_TO_WARN = 0.05
_UNEVEN_LOSS_SIGMAS = 4.0

FlowRow = dict[str, Any]  # a cut's name, and the numbers of events that are left after it


@dataclass(frozen=True)
class Selection:
    """The outcome of the cuts for one pair, or for the runs that have no tagger."""

    label: np.ndarray  # int8: NUCLEAR, ELECTRON or NOT_SELECTED
    label_at_any_energy: np.ndarray  # the same without the energy cut, for spectra
    passed: Table  # each cut alone; a pair has the same names whether or not its cuts were found
    cuts: PairCuts | None  # complete; None if they could not be found, or for a whole run
    found: list[str]  # the fields of `cuts` that came from the data
    flow: list[FlowRow]
    details: dict[str, Any]

    def summary(self) -> dict[str, Any]:
        cuts = self.cuts.model_dump(mode="json") if self.cuts else None
        return {"cuts": cuts, "found": self.found, "flow": self.flow, "details": self.details}


@dataclass(frozen=True)
class _Samples:
    """Masks of the events that are still in each class."""

    nuclear: np.ndarray
    electron: np.ndarray

    def passing(self, cut: np.ndarray) -> "_Samples":
        return _Samples(self.nuclear & cut, self.electron & cut)

    def labels(self) -> np.ndarray:
        return np.select([self.nuclear, self.electron], [NUCLEAR, ELECTRON], NOT_SELECTED).astype(np.int8)

    def counts(self) -> dict[str, int]:
        return {"nuclear": int(self.nuclear.sum()), "electron": int(self.electron.sum())}

    def flow_row(self, cut: str) -> FlowRow:
        return {"cut": cut, "events": int((self.nuclear | self.electron).sum())} | self.counts()


def _warn_of_tagger(name: str, message: str) -> None:
    warnings.warn(f"Tagger {name} {message}", DataWarning, stacklevel=3)


def _crystal_cuts(events: Table, max_asymmetry: float) -> Table:
    return {
        "unsaturated": ~events["saturated"],
        "no_pileup": ~events["pileup"],
        "asymmetry": events["asymmetry"].astype(float) < max_asymmetry,
    }


def _hardware_pileup_cut(events: Table, choice: Choice) -> tuple[np.ndarray, dict[str, Any]]:
    """Return which events pass the digitiser's trusted pile-up flags, and the evidence for each flag."""
    passed = np.ones(len(events["pileup"]), bool)
    evidence = {}
    for detector, prefix in (("crystal", ""), ("tagger", "tagger_")):
        if f"{prefix}pileup" not in events:
            continue
        seen_in_trace = events[f"{prefix}pileup"]
        # Event files of the first format have the flag within `pileup`, and no column for it.
        flagged = events.get(f"{prefix}hardware_pileup", np.zeros_like(seen_in_trace))
        trusted = is_trusted(flagged, seen_in_trace, choice)
        if trusted:
            passed &= ~flagged
        evidence[detector] = {
            "flagged": int(flagged.sum()),
            "confirmed": int((flagged & seen_in_trace).sum()),
            "trusted": trusted,
        }
    return passed, evidence


def _warn_if_flag_is_uneven(samples: _Samples, unflagged: np.ndarray) -> None:
    """Compare the classes' losses by their binomial errors. Real pile-up is blind to the pulse's shape."""
    flagged_counts = samples.passing(~unflagged).counts()
    lost = {}
    variance = 0.0
    for recoil, count in samples.counts().items():
        events = max(count, 1)
        lost[recoil] = flagged_counts[recoil] / events
        variance += lost[recoil] * (1 - lost[recoil]) / events
    difference = abs(lost["nuclear"] - lost["electron"])
    if difference > max(_UNEVEN_LOSS_TO_WARN, _UNEVEN_LOSS_SIGMAS * math.sqrt(variance)):
        warnings.warn(
            f"the digitiser's pile-up flag removes {lost['nuclear']:.0%} of the nuclear and "
            f"{lost['electron']:.0%} of the electron recoils, so it may be cutting on pulse shape; try "
            "cuts.hardware_pileup: false",
            DataWarning,
            stacklevel=3,
        )


def select_whole_run(
    events: Table,
    label: np.ndarray | int,
    max_asymmetry: float,
    energy_kev: tuple[float, float],
    hardware_pileup: Choice = "auto",
) -> Selection:
    """Apply the crystal's cuts alone, to events whose `label` is known beforehand."""
    labels = np.broadcast_to(label, len(events["pileup"]))
    samples = _Samples(nuclear=labels == NUCLEAR, electron=labels == ELECTRON)
    flow = [samples.flow_row("crystal_events")]

    passed = _crystal_cuts(events, max_asymmetry)
    for cut, passes in passed.items():
        samples = samples.passing(passes)
        flow.append(samples.flow_row(cut))

    passed["hardware_pileup"], evidence = _hardware_pileup_cut(events, hardware_pileup)
    _warn_if_flag_is_uneven(samples, passed["hardware_pileup"])
    samples = samples.passing(passed["hardware_pileup"])
    flow.append(samples.flow_row("hardware_pileup"))

    passed["energy"] = within(events["energy_kev"], energy_kev)
    selected = samples.passing(passed["energy"])
    flow.append(selected.flow_row("energy"))
    return Selection(
        label=selected.labels(),
        label_at_any_energy=samples.labels(),
        passed=passed,
        cuts=None,
        found=[],
        flow=flow,
        details={"hardware_pileup": evidence},
    )


def _quality_cuts(events: Table, max_asymmetry: float) -> Table:
    """Return the cuts on a coincidence that are the same for both classes and need no search."""
    crystal = _crystal_cuts(events, max_asymmetry)
    return {
        "one_tagger": events["tagger_count"] == 1,
        "beam_sync": events["has_sync"].astype(bool),
        "unsaturated": crystal["unsaturated"] & ~events["tagger_saturated"],
        "no_pileup": crystal["no_pileup"] & ~events["tagger_pileup"],
        "asymmetry": crystal["asymmetry"],
    }


def _photoelectrons_per_kev(events: Table) -> float:
    has_light = events["energy_kev"] > 0
    if not has_light.any():
        return 0.0
    return float(np.median(events["charge_pe"][has_light] / events["energy_kev"][has_light]))


def _timing_regions(events: Table, cuts: PairCuts, period_ns: float) -> dict[str, Region]:
    """Return the region of each particle whose two windows are known."""
    regions = {}
    for particle in _RECOIL_OF_PARTICLE:
        crystal_window = getattr(cuts, f"{particle}_crystal_ns")
        tagger_window = getattr(cuts, f"{particle}_tagger_ns")
        if crystal_window and tagger_window:
            regions[particle] = locate_in_region(
                events["crystal_time_ns"], events["tagger_delay_ns"], crystal_window, tagger_window, period_ns
            )
    return regions


def _tagging_cuts(events: Table, cuts: PairCuts, regions: dict[str, Region]) -> Table:
    """Return the cuts that tell neutrons from gamma rays. Nothing passes a cut that is not known."""
    no_events = np.zeros(len(events["tagger_charge"]), bool)
    min_charge = np.inf if cuts.min_charge is None else cuts.min_charge
    passed = {"tagger_charge": events["tagger_charge"].astype(float) >= min_charge}
    for particle in _RECOIL_OF_PARTICLE:
        band = getattr(cuts, f"{particle}_ratio")
        passed[f"{particle}_band"] = within(events["tagger_ratio"], band) if band else no_events
        passed[f"{particle}_timing"] = regions[particle].passed if particle in regions else no_events
    return passed


def _accidentals(
    passed: Table, good: np.ndarray, regions: dict[str, Region], period_ns: float
) -> dict[str, Any]:
    """Return the estimate for each class, or None. The `good` events pass the quality cuts."""
    kept = good & passed["tagger_charge"] & passed["hardware_pileup"] & passed["energy"]
    in_either_peak = passed["neutron_timing"] | passed["gamma_timing"]
    estimates: dict[str, Any] = {"nuclear": None, "electron": None}
    for particle, region in regions.items():
        # What leaks into this band from the other class's peak is not a flat background.
        in_other_peak = in_either_peak & ~passed[f"{particle}_timing"]
        rows = kept & passed[f"{particle}_band"] & region.crystal_and_bunch & ~in_other_peak
        estimate = estimate_accidentals(region.tagger_offset_ns[rows], region.half_width_ns, period_ns)
        estimates[_RECOIL_OF_PARTICLE[particle]] = estimate
    return estimates


def _without_ambiguous(samples: _Samples, name: str) -> _Samples:
    """Leave out, with a warning, the events that are in both classes."""
    ambiguous = samples.nuclear & samples.electron
    if ambiguous.any():
        _warn_of_tagger(
            name,
            f"has {ambiguous.sum()} events that pass the cuts of both classes and are left out; "
            f"see cuts.taggers.{name}",
        )
    return samples.passing(~ambiguous)


def _warn_of_samples(
    name: str, at_any_energy: _Samples, selected: _Samples, accidentals: dict[str, Any]
) -> None:
    key = f"cuts.taggers.{name}"
    for particle, recoil in _RECOIL_OF_PARTICLE.items():
        estimate = accidentals[recoil]
        tolerated = _ACCIDENTAL_FRACTION_TO_WARN * selected.counts()[recoil]
        if at_any_energy.counts()[recoil] == 0:
            _warn_of_tagger(
                name, f"gives no {recoil} recoils at any energy; check the cuts that are set under {key}"
            )
        elif estimate is None:
            _warn_of_tagger(
                name,
                f"admits {recoil} recoils over half the beam period or more, so accidentals are neither cut "
                f"nor estimated; check that {key}.{particle}_tagger_ns gives the earlier time first",
            )
        elif tolerated > 0 and estimate["events"] - estimate["error"] > tolerated:
            _warn_of_tagger(
                name,
                f"has about {estimate['share']:.0%} accidental coincidences among its {recoil} recoils, "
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
    """Find one pair's cuts and apply them.

    `events` are this tagger's rows of `build_events`, from all beam runs, with an `energy_kev` column.
    `counted` says whether single photoelectrons stand out from the noise.
    """
    # The quality cuts, after which the other cuts are found.
    passed = _quality_cuts(events, max_asymmetry)
    good = np.ones(len(events["energy_kev"]), bool)
    flow: list[FlowRow] = [{"cut": "coincidences", "events": len(good)}]
    for cut, passes in passed.items():
        good &= passes
        flow.append({"cut": cut, "events": int(good.sum())})

    # Where photoelectrons are lost in the noise, the first of them does not time the event.
    lowest_kev, _ = energy_kev
    min_photoelectrons = lowest_kev * _photoelectrons_per_kev(events) if counted else 0.0
    search = find_cuts(take(events, good), name, tagger, beam, given, min_photoelectrons)
    complete = search.problem is None

    # Each of the other cuts alone.
    regions = _timing_regions(events, search.cuts, beam.period_ns)
    passed |= _tagging_cuts(events, search.cuts, regions)
    passed["hardware_pileup"], evidence = _hardware_pileup_cut(events, hardware_pileup)
    passed["energy"] = within(events["energy_kev"], energy_kev)
    accidentals = _accidentals(passed, good, regions, beam.period_ns)

    # The same cuts, one after another.
    bright = good & passed["tagger_charge"]
    flow.append({"cut": "tagger_charge", "events": int(bright.sum())})
    samples = _Samples(nuclear=bright & passed["neutron_band"], electron=bright & passed["gamma_band"])
    flow.append(samples.flow_row("charge_ratio"))

    samples = _Samples(samples.nuclear & passed["neutron_timing"], samples.electron & passed["gamma_timing"])
    samples = _without_ambiguous(samples, name)
    if not complete:
        samples = samples.passing(np.zeros_like(good))
    flow.append(samples.flow_row("timing"))

    # The digitiser's flag comes after the classes are known, so that the flow shows what it takes from each.
    _warn_if_flag_is_uneven(samples, passed["hardware_pileup"])
    samples = samples.passing(passed["hardware_pileup"])
    flow.append(samples.flow_row("hardware_pileup"))
    selected = samples.passing(passed["energy"])
    flow.append(selected.flow_row("energy"))

    if complete:
        _warn_of_samples(name, samples, selected, accidentals)
    else:
        _warn_of_tagger(name, f"selects nothing: {search.problem}")
    not_given = [key for key, value in given if value is None]
    details = {"accidentals": accidentals, "problem": search.problem, "hardware_pileup": evidence}
    return Selection(
        label=selected.labels(),
        label_at_any_energy=samples.labels(),
        passed=passed,
        cuts=search.cuts if complete else None,
        found=not_given if complete else [],
        flow=flow,
        details=search.details | details,
    )


def select(
    events: Table,
    name: str,
    config: "Config",
    energy_kev: tuple[float, float],
    nuclear_runs: list[str],
    counted: bool = True,
) -> Selection:
    """Select by the tagger of this name. If there is none, each event has the label of its `run`."""
    max_asymmetry = config.cuts.max_asymmetry
    hardware_pileup = config.cuts.hardware_pileup
    tagger = config.channels.taggers.get(name)
    if tagger is None:
        label = np.where(np.isin(events["run"], nuclear_runs), NUCLEAR, ELECTRON)
        return select_whole_run(events, label, max_asymmetry, energy_kev, hardware_pileup)
    given = config.cuts.taggers.get(name, PairCuts())
    return select_pair(
        events, name, tagger, config.beam, given, max_asymmetry, energy_kev, hardware_pileup, counted
    )
