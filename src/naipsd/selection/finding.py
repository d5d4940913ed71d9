"""Filling in the cuts of a crystal-tagger pair that the configuration leaves open."""

from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from naipsd.core.table import Table, take
from naipsd.selection import timing
from naipsd.selection.bands import MIN_EVENTS, TimeOfFlightTags, find_bands
from naipsd.selection.kinematics import neutron_delays, neutron_energy_mev, recoil_energy_kev
from naipsd.selection.peaks import find_onset, find_peak, in_window
from naipsd.selection.sync import wrapped
from naipsd.selection.timing import TaggerPeaks, Windows
from naipsd.settings.cuts import PairCuts
from naipsd.settings.setup import Beam, Tagger


@dataclass(frozen=True)
class FoundCuts:
    """How far the search for a pair's cuts came."""

    cuts: PairCuts
    details: dict[str, Any]  # what was expected and measured, for the report
    problem: str | None  # what stopped the search and what to set; None if `cuts` is complete


class _NotFoundError(Exception):
    """A cut is neither given nor found. The message is the reason."""


def within(values: np.ndarray, bounds: tuple[float, float]) -> np.ndarray:
    """The lower limit is inside and the upper one is not, so that no event is in two adjoining intervals."""
    low, high = bounds
    values = values.astype(float)
    return (values >= low) & (values < high)


class _Finder:
    """Each `find_` step fills in the `cuts` that are still None, and builds on the steps before it."""

    def __init__(self, events: Table, name: str, tagger: Tagger, beam: Beam, given: PairCuts) -> None:
        self._events = events
        self._name = name
        self._period_ns = beam.period_ns
        self._delays = neutron_delays(
            beam.proton_energy_mev, beam.target_distance_mm, tagger.angle_deg, tagger.distance_mm
        )
        self.cuts: dict[str, Any] = given.model_dump()
        energy_mev = neutron_energy_mev(beam.proton_energy_mev)
        self.details: dict[str, Any] = {
            "neutron_energy_mev": float(energy_mev),
            "sodium_recoil_kev": float(recoil_energy_kev(energy_mev, tagger.angle_deg)),
            "expected_crystal_delay_ns": self._delays.crystal_ns,
            "expected_tagger_delay_ns": self._delays.tagger_ns,
            "measured_crystal_delay_ns": None,
            "measured_tagger_delay_ns": None,
            "bands": None,
            "gamma_peak": None,
            "neutron_peak": None,
        }

    def _fill(self, found: dict[str, Any], reason_if_missing: str) -> None:
        """Take the `found` value of each cut that is not given, and stop if any is still unknown."""
        for key, value in found.items():
            if self.cuts[key] is None:
                self.cuts[key] = value
        missing = [key for key in found if self.cuts[key] is None]
        if missing:
            raise _NotFoundError(f"{reason_if_missing}. To select events anyway, set {', '.join(missing)}")

    def _events_in_band(self, particle: str) -> Table:
        bright = self._events["tagger_charge"].astype(float) >= self.cuts["min_charge"]
        in_band = within(self._events["tagger_ratio"], self.cuts[f"{particle}_ratio"])
        return take(self._events, bright & in_band)

    def _delay_ns(self, first_ns: float, second_ns: float) -> float:
        return float(wrapped(np.array(second_ns - first_ns), self._period_ns))

    def _given_tagger_windows(self) -> Windows:
        return Windows(gamma=self.cuts["gamma_tagger_ns"], neutron=self.cuts["neutron_tagger_ns"])

    def _tagger_peaks(self, gamma_ns: np.ndarray, neutron_ns: np.ndarray, given: Windows) -> TaggerPeaks:
        return timing.find_tagger_peaks(gamma_ns, neutron_ns, self._delays.tagger_ns, self._period_ns, given)

    def _time_of_flight_tags(self) -> TimeOfFlightTags | None:
        """Tag the events of the two peaks in time, if those stand apart even without the bands."""
        time_ns = self._events["tagger_time_ns"]
        # Given windows are only a fallback here, so that setting one does not move the other cuts.
        peaks = self._tagger_peaks(time_ns, time_ns, Windows())
        if peaks.neutron is None:
            peaks = self._tagger_peaks(time_ns, time_ns, self._given_tagger_windows())
        if peaks.gamma is None or peaks.neutron is None:
            return None
        if timing.separation(peaks.gamma, peaks.neutron, self._period_ns) < timing.RESOLVED_SEPARATION:
            return None
        windows = timing.tagger_windows(peaks, self._period_ns)
        assert windows.gamma and windows.neutron
        return TimeOfFlightTags(
            is_gamma=in_window(time_ns, windows.gamma, self._period_ns),
            is_neutron=in_window(time_ns, windows.neutron, self._period_ns),
        )

    def find_bands(self) -> None:
        charge = self._events["tagger_charge"]
        ratio = self._events["tagger_ratio"]
        bands = find_bands(charge, ratio, self._time_of_flight_tags())
        if bands.count == 1 and self.cuts["min_charge"]:
            bright = charge >= self.cuts["min_charge"]
            bands_of_bright = find_bands(charge[bright], ratio[bright])
            if bands_of_bright.count == 2:
                bands = bands_of_bright
        self.details["bands"] = asdict(bands)

        if bands.count == 0:
            reason = (
                f"its {len(charge)} usable events are too few to find the bands, which takes {MIN_EVENTS}"
            )
        else:
            reason = f"the charge ratio of its {len(charge)} usable events shows one band, not two"
        found = {
            "min_charge": bands.min_charge,
            "neutron_ratio": bands.neutron_ratio,
            "gamma_ratio": bands.gamma_ratio,
        }
        self._fill(found, reason)

    def _why_no_tagger_peak(self, peaks: TaggerPeaks, gamma_ns: np.ndarray, neutron_ns: np.ndarray) -> str:
        events = len(gamma_ns) + len(neutron_ns)
        if events < MIN_EVENTS:
            return f"its min_charge and bands leave {events} events, too few to find the peaks in time"
        if peaks.gamma is None and self.cuts["gamma_tagger_ns"] is None:
            return (
                f"the {len(gamma_ns)} events of its gamma band show no peak in time; check "
                "channels.beam_sync and beam.period_ns"
            )
        reason = (
            f"the {len(neutron_ns)} events of its neutron band show no peak "
            f"{self._delays.tagger_ns:.0f} ns after the gamma rays, where kinematics puts it"
        )
        if peaks.gamma and not peaks.neutron:
            elsewhere = find_peak(neutron_ns, self._period_ns)
            if elsewhere:
                delay_ns = self._delay_ns(peaks.gamma.centre_ns, elsewhere.centre_ns)
                reason += f", but one {delay_ns:.0f} ns after them"
        return (
            f"{reason}; check channels.taggers.{self._name}.distance_mm, beam.target_distance_mm and "
            "beam.proton_energy_mev"
        )

    def find_tagger_windows(self) -> None:
        gamma_ns = self._events_in_band("gamma")["tagger_time_ns"]
        neutron_ns = self._events_in_band("neutron")["tagger_time_ns"]
        peaks = self._tagger_peaks(gamma_ns, neutron_ns, self._given_tagger_windows())
        if peaks.gamma:
            self.details["gamma_peak"] = asdict(peaks.gamma)
        if peaks.neutron:
            self.details["neutron_peak"] = asdict(peaks.neutron)
        if peaks.gamma and peaks.neutron:
            delay_ns = self._delay_ns(peaks.gamma.centre_ns, peaks.neutron.centre_ns)
            self.details["measured_tagger_delay_ns"] = delay_ns
        windows = timing.tagger_windows(peaks, self._period_ns)
        self._fill(
            {"gamma_tagger_ns": windows.gamma, "neutron_tagger_ns": windows.neutron},
            self._why_no_tagger_peak(peaks, gamma_ns, neutron_ns),
        )

    def _crystal_onset_ns(self, particle: str) -> float | None:
        events = self._events_in_band(particle)
        tagged = in_window(events["tagger_time_ns"], self.cuts[f"{particle}_tagger_ns"], self._period_ns)
        return find_onset(events["crystal_time_ns"][tagged], self._period_ns)

    def find_crystal_windows(self, min_photoelectrons: float) -> None:
        gamma_ns = self._crystal_onset_ns("gamma")
        neutron_ns = self._crystal_onset_ns("neutron")
        if gamma_ns is not None and neutron_ns is not None:
            self.details["measured_crystal_delay_ns"] = self._delay_ns(gamma_ns, neutron_ns)
        windows = timing.crystal_windows(
            gamma_ns, neutron_ns, self._delays, min_photoelectrons, self._period_ns
        )
        self._fill(
            {"gamma_crystal_ns": windows.gamma, "neutron_crystal_ns": windows.neutron},
            "the crystal's times show no peak for the events in its tagger windows",
        )


def find_cuts(
    events: Table, name: str, tagger: Tagger, beam: Beam, given: PairCuts, min_photoelectrons: float
) -> FoundCuts:
    """Find the cuts that are not `given`, from a pair's events of every energy that pass the quality cuts.

    `min_photoelectrons` is the mean number at the lowest energy that is kept.
    """
    finder = _Finder(events, name, tagger, beam, given)
    problem = None
    try:
        finder.find_bands()
        finder.find_tagger_windows()
        finder.find_crystal_windows(min_photoelectrons)
    except _NotFoundError as error:
        problem = f"{error} under cuts.taggers.{name}"
    return FoundCuts(PairCuts(**finder.cuts), finder.details, problem)
