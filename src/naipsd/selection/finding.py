"""Filling in the cuts of a crystal-tagger pair that the configuration leaves open."""

from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from naipsd.core.table import Table, take
from naipsd.selection import timing
from naipsd.selection.bands import LEAST_EVENTS, find_bands
from naipsd.selection.kinematics import neutron_delays, neutron_energy_mev, recoil_energy_kev
from naipsd.selection.sync import wrapped
from naipsd.settings.cuts import PairCuts
from naipsd.settings.setup import Beam, Tagger

_BAND_KEYS = ("min_charge", "neutron_ratio", "gamma_ratio")
_TAGGER_KEYS = ("gamma_tagger_ns", "neutron_tagger_ns")
_CRYSTAL_KEYS = ("gamma_crystal_ns", "neutron_crystal_ns")


@dataclass(frozen=True)
class Search:
    """How far the search came. `problem` says what stopped it and what to set; None if `cuts` is complete."""

    cuts: PairCuts
    details: dict[str, Any]
    problem: str | None


class _NotFoundError(Exception):
    """Its message is the reason."""


def within(values: np.ndarray, bounds: tuple[float, float]) -> np.ndarray:
    """The lower limit is inside and the upper one is not, so that neighbours share no event."""
    values = values.astype(float)
    return (values >= bounds[0]) & (values < bounds[1])


class _Finder:
    """Each step adds to `cuts` what is still None there, and builds on what the steps before it left."""

    def __init__(self, events: Table, name: str, tagger: Tagger, beam: Beam, given: PairCuts) -> None:
        self._events, self._name, self._period_ns = events, name, beam.period_ns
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
        } | dict.fromkeys(
            ("measured_crystal_delay_ns", "measured_tagger_delay_ns", "bands", "gamma_peak", "neutron_peak")
        )

    def _fill(self, keys: tuple[str, ...], values: list[Any], reason: str) -> None:
        for key, value in zip(keys, values, strict=True):
            if self.cuts[key] is None:
                self.cuts[key] = value
        missing = [key for key in keys if self.cuts[key] is None]
        if missing:
            raise _NotFoundError(f"{reason}. To select events anyway, set {', '.join(missing)}")

    def _band(self, particle: str) -> Table:
        bright = self._events["tagger_charge"].astype(float) >= self.cuts["min_charge"]
        return take(
            self._events, bright & within(self._events["tagger_ratio"], self.cuts[f"{particle}_ratio"])
        )

    def _later_ns(self, first_ns: float, second_ns: float) -> float:
        return float(wrapped(np.array(second_ns - first_ns), self._period_ns))

    def _tagger_peaks(
        self, gamma_ns: np.ndarray, neutron_ns: np.ndarray
    ) -> tuple[timing.Peak | None, timing.Peak | None]:
        windows = (self.cuts[key] for key in _TAGGER_KEYS)
        return timing.find_tagger_peaks(
            gamma_ns, neutron_ns, self._delays.tagger_ns, self._period_ns, *windows
        )

    def _timed(self) -> tuple[np.ndarray, np.ndarray] | None:
        """The events of the two peaks in time, if those stand apart even without the bands."""
        time_ns, period_ns = self._events["tagger_time_ns"], self._period_ns
        # Given windows are only a fallback here, so that setting one does not move the other cuts.
        gamma, neutron = timing.find_tagger_peaks(time_ns, time_ns, self._delays.tagger_ns, period_ns)
        if neutron is None:
            gamma, neutron = self._tagger_peaks(time_ns, time_ns)
        if not gamma or not neutron or timing.separation(gamma, neutron, period_ns) < timing.RESOLVED_SIGMA:
            return None
        windows = timing.tagger_windows(gamma, neutron, period_ns)
        in_flash, in_neutrons = (timing.in_window(time_ns, window, period_ns) for window in windows if window)
        return in_flash, in_neutrons

    def bands(self) -> None:
        charge, ratio = self._events["tagger_charge"], self._events["tagger_ratio"]
        bands = find_bands(charge, ratio, self._timed())
        if bands.count == 1 and self.cuts["min_charge"]:
            bright = charge >= self.cuts["min_charge"]
            bands = max(bands, find_bands(charge[bright], ratio[bright]), key=lambda found: found.count)
        self.details["bands"] = asdict(bands)
        reason = f"the charge ratio of its {len(charge)} usable events shows one band, not two"
        if bands.count == 0:
            reason = (
                f"its {len(charge)} usable events are too few to find the bands, which takes {LEAST_EVENTS}"
            )
        self._fill(_BAND_KEYS, [getattr(bands, key) for key in _BAND_KEYS], reason)

    def tagger_windows(self) -> None:
        gamma_ns, neutron_ns = (self._band(particle)["tagger_time_ns"] for particle in ("gamma", "neutron"))
        gamma, neutron = peaks = self._tagger_peaks(gamma_ns, neutron_ns)
        self.details["gamma_peak"], self.details["neutron_peak"] = (peak and asdict(peak) for peak in peaks)
        if gamma and neutron:
            self.details["measured_tagger_delay_ns"] = self._later_ns(gamma.centre_ns, neutron.centre_ns)
        if gamma is None and self.cuts["gamma_tagger_ns"] is None:
            reason = (
                f"the {len(gamma_ns)} events of its gamma band show no peak in time; check "
                "channels.beam_sync and beam.period_ns"
            )
        else:
            reason = (
                f"the {len(neutron_ns)} events of its neutron band show no peak "
                f"{self._delays.tagger_ns:.0f} ns after the gamma rays, where kinematics puts it"
            )
            if gamma and not neutron and (other := timing.find_peak(neutron_ns, self._period_ns)):
                reason += f", but one {self._later_ns(gamma.centre_ns, other.centre_ns):.0f} ns after them"
            reason += (
                f"; check channels.taggers.{self._name}.distance_mm, beam.target_distance_mm and "
                "beam.proton_energy_mev"
            )
        left = len(gamma_ns) + len(neutron_ns)
        if left < LEAST_EVENTS:
            reason = f"its min_charge and bands leave {left} events, too few to find the peaks in time"
        self._fill(_TAGGER_KEYS, timing.tagger_windows(gamma, neutron, self._period_ns), reason)

    def crystal_windows(self, least_photoelectrons: float) -> None:
        def onset_ns(particle: str) -> float | None:
            band = self._band(particle)
            tagged = timing.in_window(
                band["tagger_time_ns"], self.cuts[f"{particle}_tagger_ns"], self._period_ns
            )
            return timing.find_onset(band["crystal_time_ns"][tagged], self._period_ns)

        gamma_ns, neutron_ns = onset_ns("gamma"), onset_ns("neutron")
        if gamma_ns is not None and neutron_ns is not None:
            self.details["measured_crystal_delay_ns"] = self._later_ns(gamma_ns, neutron_ns)
        windows: list[Any] = [None, None]
        if onsets := timing.crystal_onsets(gamma_ns, neutron_ns, self._delays, self._period_ns):
            windows = [
                timing.crystal_window(onset, least_photoelectrons, self._period_ns) for onset in onsets
            ]
        self._fill(
            _CRYSTAL_KEYS, windows, "the crystal's times show no peak for the events in its tagger windows"
        )


def find_cuts(
    events: Table, name: str, tagger: Tagger, beam: Beam, given: PairCuts, least_photoelectrons: float
) -> Search:
    """From a pair's sound events of every energy. The lowest energy kept has `least_photoelectrons`."""
    finder, problem = _Finder(events, name, tagger, beam, given), None
    try:
        finder.bands()
        finder.tagger_windows()
        finder.crystal_windows(least_photoelectrons)
    except _NotFoundError as error:
        problem = f"{error} under cuts.taggers.{name}"
    return Search(PairCuts(**finder.cuts), finder.details, problem)
