"""The gamma and the neutron region in the plane of crystal time and tagger time.

Cable delays move both regions alike, so the gamma flash is looked for anywhere in the period, and the
neutrons where kinematics puts them behind it. All times are modulo the period.
"""

from typing import NamedTuple

import numpy as np

from naipsd.selection.kinematics import Delays
from naipsd.selection.peaks import Peak, Window, find_peak, in_window, width_of
from naipsd.selection.sync import wrapped

_NAI_DECAY_NS = 250.0  # the fast decay of NaI:Tl, from Spinks et al.

# The remaining numbers are choices.
_GAMMA_CANDIDATES = 3
_WINDOW_SIGMAS = 3.0
RESOLVED_SEPARATION = 2.0  # peaks this many times the sum of their widths apart tell the particles apart
# A delay may miss the one of kinematics by this much: distances are approximate, and protons slow down.
_TOLERANCE_NS = 4.0
_TOLERANCE_FRACTION = 0.15
_EARLY_MARGIN_NS = 3.0
_RISE_NS = 50.0  # how long a bright pulse may take to reach the arrival threshold
_MEAN_DELAYS = 3.0  # the window holds 1 - exp(-3) = 95% of the faintest events
_MIN_PHOTOELECTRONS = 2.0
_MAX_FRACTION_OF_PERIOD = 0.8


class TaggerPeaks(NamedTuple):
    """None stands for a peak that was not found."""

    gamma: Peak | None
    neutron: Peak | None


class Windows(NamedTuple):
    """None stands for a window that is not known."""

    gamma: Window | None = None
    neutron: Window | None = None


class Region(NamedTuple):
    """Where events lie with respect to one particle's windows."""

    crystal_and_bunch: np.ndarray  # the crystal is in its window, and the tagger's hit is of the same bunch
    tagger_offset_ns: np.ndarray  # from the middle of the tagger's window
    half_width_ns: float  # of the tagger's window

    @property
    def passed(self) -> np.ndarray:
        return self.crystal_and_bunch & (np.abs(self.tagger_offset_ns) < self.half_width_ns)


def _rounded_window(start_ns: float, width_ns: float, period_ns: float) -> Window:
    """Return a window, to 0.1 ns, that starts within the period and may end past it."""
    start_ns = round(float(start_ns % period_ns), 1)
    return start_ns, round(start_ns + float(width_ns), 1)


def _tolerance_ns(delay_ns: float) -> float:
    return _TOLERANCE_NS + _TOLERANCE_FRACTION * delay_ns


def find_tagger_peaks(
    gamma_ns: np.ndarray, neutron_ns: np.ndarray, delay_ns: float, period_ns: float, given: Windows
) -> TaggerPeaks:
    """Find the gamma flash and the neutron peak in the tagger times of each band.

    Neutrons make gamma rays too, so the flash is the strongest gamma peak with neutrons `delay_ns` behind
    it. A window that is `given` says where to look.
    """
    tolerance_ns = _tolerance_ns(delay_ns)

    def around(centre_ns: float) -> Window:
        return centre_ns - tolerance_ns, centre_ns + tolerance_ns

    if given.neutron:
        neutron = find_peak(neutron_ns, period_ns, given.neutron)
        gamma = None
        if neutron and not given.gamma:
            gamma = find_peak(gamma_ns, period_ns, around(neutron.centre_ns - delay_ns))
        if gamma is None:
            gamma = find_peak(gamma_ns, period_ns, given.gamma)
        return TaggerPeaks(gamma, neutron)

    strongest_gamma = None
    for _ in range(_GAMMA_CANDIDATES):
        gamma = find_peak(gamma_ns, period_ns, given.gamma)
        if gamma is None:
            break
        neutron = find_peak(neutron_ns, period_ns, around(gamma.centre_ns + delay_ns))
        if neutron:
            return TaggerPeaks(gamma, neutron)
        if strongest_gamma is None:
            strongest_gamma = gamma
        # No neutrons follow this peak, so take its events out and try the next.
        distance_ns = np.abs(wrapped(gamma_ns - gamma.centre_ns, period_ns))
        gamma_ns = gamma_ns[distance_ns > (_WINDOW_SIGMAS + 1) * gamma.sigma_ns]

    if strongest_gamma is None and given.gamma:
        start_ns, _ = given.gamma
        middle_ns = start_ns + width_of(given.gamma, period_ns) / 2
        return TaggerPeaks(None, find_peak(neutron_ns, period_ns, around(middle_ns + delay_ns)))
    return TaggerPeaks(strongest_gamma, None)


def separation(gamma: Peak, neutron: Peak, period_ns: float) -> float:
    """Return how far the neutrons are behind the flash, over the sum of the two peaks' widths."""
    delay_ns = (neutron.centre_ns - gamma.centre_ns) % period_ns
    return delay_ns / (gamma.sigma_ns + neutron.sigma_ns)


def tagger_windows(peaks: TaggerPeaks, period_ns: float) -> Windows:
    """Return a window around each peak. Those of close peaks end at the valley between them."""
    inner_sigmas = _WINDOW_SIGMAS  # on the side that faces the other peak
    if peaks.gamma and peaks.neutron:
        to_valley = separation(peaks.gamma, peaks.neutron, period_ns)
        inner_sigmas = float(np.clip(to_valley, RESOLVED_SEPARATION, _WINDOW_SIGMAS))

    def window(peak: Peak | None, sigmas_before: float, sigmas_after: float) -> Window | None:
        if peak is None:
            return None
        start_ns = peak.centre_ns - sigmas_before * peak.sigma_ns
        return _rounded_window(start_ns, (sigmas_before + sigmas_after) * peak.sigma_ns, period_ns)

    return Windows(
        gamma=window(peaks.gamma, _WINDOW_SIGMAS, inner_sigmas),
        neutron=window(peaks.neutron, inner_sigmas, _WINDOW_SIGMAS),
    )


def _crystal_window(onset_ns: float, min_photoelectrons: float, period_ns: float) -> Window:
    """Return the window of docs/selection-method.md, equation 14.

    The first of n photoelectrons is late by the decay time over n, on average.
    """
    late_ns = _RISE_NS + _MEAN_DELAYS * _NAI_DECAY_NS / max(min_photoelectrons, _MIN_PHOTOELECTRONS)
    width_ns = round(min(_EARLY_MARGIN_NS + late_ns, _MAX_FRACTION_OF_PERIOD * period_ns))
    return _rounded_window(onset_ns - _EARLY_MARGIN_NS, width_ns, period_ns)


def crystal_windows(
    gamma_onset_ns: float | None,
    neutron_onset_ns: float | None,
    delays: Delays,
    min_photoelectrons: float,
    period_ns: float,
) -> Windows:
    """Return the crystal's windows, from the onsets that were measured. One onset is enough.

    Faint events only ever make an onset look late. So where the two onsets agree with the flight time within
    reason, the earlier one holds for both, and the windows cut both classes alike.
    """
    flight_ns = delays.crystal_ns
    if gamma_onset_ns is None:
        if neutron_onset_ns is None:
            return Windows()
        gamma_onset_ns = neutron_onset_ns - flight_ns
    elif neutron_onset_ns is None:
        neutron_onset_ns = gamma_onset_ns + flight_ns
    else:
        neutrons_late_ns = float(wrapped(np.array(neutron_onset_ns - gamma_onset_ns - flight_ns), period_ns))
        if -_tolerance_ns(flight_ns) < neutrons_late_ns < _RISE_NS:
            gamma_onset_ns += min(neutrons_late_ns, 0.0)
            neutron_onset_ns = gamma_onset_ns + flight_ns
    return Windows(
        gamma=_crystal_window(gamma_onset_ns, min_photoelectrons, period_ns),
        neutron=_crystal_window(neutron_onset_ns, min_photoelectrons, period_ns),
    )


def locate_in_region(
    crystal_ns: np.ndarray, delay_ns: np.ndarray, crystal: Window, tagger: Window, period_ns: float
) -> Region:
    """Compare events with one particle's windows in the crystal and in the tagger.

    Times modulo the period cannot tell one bunch from the next, but `delay_ns`, the tagger's time less the
    crystal's, can. The right bunch is the one that most events in both windows have.
    """
    crystal_start_ns, _ = crystal
    tagger_start_ns, _ = tagger
    half_width_ns = width_of(tagger, period_ns) / 2
    unwrapped_crystal_ns = crystal_start_ns + (crystal_ns.astype(float) - crystal_start_ns) % period_ns
    offset_ns = unwrapped_crystal_ns + delay_ns - (tagger_start_ns + half_width_ns)
    bunch = np.round(offset_ns / period_ns)
    offset_ns -= bunch * period_ns

    in_crystal_window = in_window(crystal_ns, crystal, period_ns)
    in_both_windows = in_crystal_window & (np.abs(offset_ns) < half_width_ns)
    bunches, counts = np.unique(bunch[in_both_windows], return_counts=True)
    right_bunch = bunches[counts.argmax()] if len(bunches) else 0
    return Region(in_crystal_window & (bunch == right_bunch), offset_ns, half_width_ns)
