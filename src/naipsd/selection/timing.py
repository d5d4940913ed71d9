"""The gamma and the neutron region in the plane of crystal time and tagger time.

Cable delays move both regions alike, so the gamma flash is looked for anywhere in the period, and the
neutrons where kinematics puts them behind it. All times are modulo the period.
"""

import math
from dataclasses import dataclass

import numpy as np

from naipsd.selection.kinematics import Delays
from naipsd.selection.sync import wrapped

Window = tuple[float, float]

_TRIAL_WIDTHS_NS = (3.0, 6.0, 12.0, 24.0)
_PEAK_SIGMA = 6.0  # allows for having looked everywhere
_LEAST_PEAK_EVENTS = 10
_GAMMA_CANDIDATES = 3
_WINDOW_SIGMA = 3.0
# Peaks this many times the sum of their widths apart tell the particles apart by themselves.
RESOLVED_SIGMA = 2.0
# Only a peak's core is fitted, so that a tail or a neighbour does not widen it. A Gaussian cut off there
# keeps this much of its standard deviation.
_CORE_SIGMA, _CORE_SPREAD = 2.5, 0.955
_LEAST_SIGMA_NS = 0.5
# Distances are measured with a ruler, and the target slows the protons.
_TOLERANCE_NS, _TOLERANCE_SHARE = 4.0, 0.15
_EARLY_MARGIN_NS = 3.0
# The first of n photoelectrons is late by the decay time over n, on average. The window waits three times
# that for the faintest events, and as long as the rise to the arrival threshold can take for bright ones.
_DECAY_NS, _MEAN_WAITS, _RISE_NS = 250.0, 3.0, 50.0
_LEAST_PHOTOELECTRONS = 2.0
_MOST_OF_PERIOD = 0.8


@dataclass(frozen=True)
class Peak:
    """A Gaussian on a flat background."""

    centre_ns: float
    sigma_ns: float
    events: float


def rounded_window(start_ns: float, width_ns: float, period_ns: float) -> Window:
    """It starts within the period, and may end past it."""
    start_ns = round(float(start_ns % period_ns), 1)
    return start_ns, round(start_ns + float(width_ns), 1)


def width_of(window: Window, period_ns: float) -> float:
    width_ns = window[1] - window[0]
    return width_ns if width_ns > 0 else width_ns % period_ns


def in_window(time_ns: np.ndarray, window: Window, period_ns: float) -> np.ndarray:
    return (time_ns.astype(float) - window[0]) % period_ns < width_of(window, period_ns)


def _densest(time_ns: np.ndarray, period_ns: float, among: Window | None) -> tuple[float, float] | None:
    """Middle and width of the most significant excess over a flat background, if there is one."""
    ordered = np.sort(time_ns.astype(float) % period_ns)
    twice = np.concatenate([ordered, ordered + period_ns])
    first = np.arange(len(ordered))
    best, most_sigma = None, _PEAK_SIGMA
    for width_ns in (width for width in _TRIAL_WIDTHS_NS if width <= period_ns / 4):
        count = np.searchsorted(twice, ordered + width_ns) - first
        middle_ns = twice[first + count // 2]
        if among:
            count = count * in_window(middle_ns, among, period_ns)
        if count.max(initial=0) < _LEAST_PEAK_EVENTS:
            continue
        inside, by_chance = count.max(), len(ordered) * width_ns / period_ns
        deviance = 2 * (inside * math.log(inside / by_chance) - inside + by_chance)
        if inside > by_chance and deviance > most_sigma**2:
            best, most_sigma = (float(middle_ns[count.argmax()]), width_ns), math.sqrt(deviance)
    return best


def find_peak(time_ns: np.ndarray, period_ns: float, among: Window | None = None) -> Peak | None:
    """The most significant peak, of those centred `among` these times."""
    densest = _densest(time_ns, period_ns, among)
    if densest is None:
        return None
    middle_ns, width_ns = densest
    apart_ns = np.sort(wrapped(time_ns.astype(float) - middle_ns, period_ns))
    flat_per_ns = (np.count_nonzero(np.abs(apart_ns) > period_ns / 4) + 1) / (period_ns / 2)
    centre_ns, sigma_ns, events = 0.0, width_ns / 3, float(np.count_nonzero(np.abs(apart_ns) < width_ns))
    for _ in range(20):
        near_ns = apart_ns[np.abs(apart_ns - centre_ns) <= _CORE_SIGMA * sigma_ns]
        height = events / sigma_ns / np.sqrt(2 * np.pi)
        density = height * np.exp(-0.5 * ((near_ns - centre_ns) / sigma_ns) ** 2)
        weight = density / (density + flat_per_ns)
        events = weight.sum()
        centre_ns = weight @ near_ns / events
        sigma_ns = max(np.sqrt(weight @ (near_ns - centre_ns) ** 2 / events) / _CORE_SPREAD, _LEAST_SIGMA_NS)
    peak = Peak(float((middle_ns + centre_ns) % period_ns), float(sigma_ns), float(events))
    # The flank of a peak that lies elsewhere pulls the fit to it.
    return peak if among is None or in_window(np.array(peak.centre_ns), among, period_ns) else None


def find_tagger_peaks(
    gamma_ns: np.ndarray,
    neutron_ns: np.ndarray,
    delay_ns: float,
    period_ns: float,
    gamma_window: Window | None = None,
    neutron_window: Window | None = None,
) -> tuple[Peak | None, Peak | None]:
    """The gamma flash and the neutron peak, from the tagger times of each band. Windows say where to look.

    Neutrons make gamma rays too, so the flash is the strongest gamma peak with neutrons `delay_ns` behind.
    """
    tolerance_ns = _TOLERANCE_NS + _TOLERANCE_SHARE * delay_ns

    def around(centre_ns: float) -> Window:
        return centre_ns - tolerance_ns, centre_ns + tolerance_ns

    if neutron_window:
        neutron = find_peak(neutron_ns, period_ns, neutron_window)
        before = around(neutron.centre_ns - delay_ns) if neutron else None
        gamma = find_peak(gamma_ns, period_ns, gamma_window or before)
        return gamma or find_peak(gamma_ns, period_ns, gamma_window), neutron
    strongest = None
    for _ in range(_GAMMA_CANDIDATES):
        gamma = find_peak(gamma_ns, period_ns, gamma_window)
        if gamma is None:
            break
        neutron = find_peak(neutron_ns, period_ns, around(gamma.centre_ns + delay_ns))
        if neutron:
            return gamma, neutron
        strongest = strongest or gamma
        apart_ns = np.abs(wrapped(gamma_ns - gamma.centre_ns, period_ns))
        gamma_ns = gamma_ns[apart_ns > (_WINDOW_SIGMA + 1) * gamma.sigma_ns]
    if strongest is None and gamma_window:
        middle_ns = gamma_window[0] + width_of(gamma_window, period_ns) / 2
        return None, find_peak(neutron_ns, period_ns, around(middle_ns + delay_ns))
    return strongest, None


def separation(gamma: Peak, neutron: Peak, period_ns: float) -> float:
    """How far the neutrons are behind, over the sum of the widths."""
    return (neutron.centre_ns - gamma.centre_ns) % period_ns / (gamma.sigma_ns + neutron.sigma_ns)


def tagger_windows(gamma: Peak | None, neutron: Peak | None, period_ns: float) -> list[Window | None]:
    """A window for each peak. Those of close peaks end at the valley between them."""
    facing = _WINDOW_SIGMA
    if gamma and neutron:
        facing = min(max(separation(gamma, neutron, period_ns), RESOLVED_SIGMA), _WINDOW_SIGMA)
    return [
        rounded_window(
            peak.centre_ns - early * peak.sigma_ns, (_WINDOW_SIGMA + facing) * peak.sigma_ns, period_ns
        )
        if peak
        else None
        for peak, early in ((gamma, _WINDOW_SIGMA), (neutron, facing))
    ]


def find_onset(crystal_ns: np.ndarray, period_ns: float) -> float | None:
    """Where a peak with a sharp front and a long tail begins."""
    densest = _densest(crystal_ns, period_ns, None)
    if densest is None:
        return None
    middle_ns, width_ns = densest
    before_ns = -wrapped(crystal_ns.astype(float) - middle_ns, period_ns)
    peak_per_ns = np.count_nonzero(np.abs(before_ns) <= width_ns / 2) / width_ns
    flat_per_ns = np.count_nonzero(before_ns > period_ns / 4) / (period_ns / 4)
    # Go back for as long as the events are denser than something between the peak and the background.
    edge_per_ns = flat_per_ns + max(0.03 * peak_per_ns, min(flat_per_ns, 0.3 * peak_per_ns))
    before_ns = np.sort(np.append(before_ns[before_ns > 0], 0.0))
    return float(
        (middle_ns - before_ns[(np.arange(len(before_ns)) - edge_per_ns * before_ns).argmax()]) % period_ns
    )


def crystal_onsets(
    gamma_ns: float | None, neutron_ns: float | None, delays: Delays, period_ns: float
) -> tuple[float, float] | None:
    """When light can start for each class, from the onsets that were measured.

    Faint events only ever make an onset look late, so where the two agree with the flight time within
    reason, the earlier one holds for both and the windows cut both classes alike.
    """
    if gamma_ns is None:
        return None if neutron_ns is None else (neutron_ns - delays.crystal_ns, neutron_ns)
    if neutron_ns is not None:
        late_ns = float(wrapped(np.array(neutron_ns - gamma_ns - delays.crystal_ns), period_ns))
        if not -_TOLERANCE_NS - _TOLERANCE_SHARE * delays.crystal_ns < late_ns < _RISE_NS:
            return gamma_ns, neutron_ns
        gamma_ns += min(late_ns, 0.0)
    return gamma_ns, gamma_ns + delays.crystal_ns


def crystal_window(onset_ns: float, least_photoelectrons: float, period_ns: float) -> Window:
    """Tight before the onset, and long enough after it for the faintest events that are kept."""
    late_ns = _RISE_NS + _MEAN_WAITS * _DECAY_NS / max(least_photoelectrons, _LEAST_PHOTOELECTRONS)
    width_ns = round(min(_EARLY_MARGIN_NS + late_ns, _MOST_OF_PERIOD * period_ns))
    return rounded_window(onset_ns - _EARLY_MARGIN_NS, width_ns, period_ns)


def in_region(
    crystal_ns: np.ndarray, delay_ns: np.ndarray, crystal: Window, tagger: Window, period_ns: float
) -> tuple[np.ndarray, np.ndarray]:
    """Whether the crystal is in its window and the tagger in the same bunch, and the tagger's time from the
    middle of its window.

    Times modulo the period cannot tell one bunch from the next, but `delay_ns`, tagger less crystal, can.
    The right bunch is the one that most events in both windows have.
    """
    inside = in_window(crystal_ns, crystal, period_ns)
    half_ns = width_of(tagger, period_ns) / 2
    unwrapped_ns = crystal[0] + (crystal_ns.astype(float) - crystal[0]) % period_ns + delay_ns
    apart_ns = unwrapped_ns - (tagger[0] + half_ns)
    bunch = np.round(apart_ns / period_ns)
    apart_ns -= bunch * period_ns
    bunches, counts = np.unique(bunch[inside & (np.abs(apart_ns) < half_ns)], return_counts=True)
    return inside & (bunch == (bunches[counts.argmax()] if len(bunches) else 0)), apart_ns
