"""Where each class's features lie against energy, and how far an event is from the nearer class.

See docs/search-method.md, "Bands and the score". Every curve is a parabola in the logarithm of the energy,
and is held as its three coefficients, highest power first.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from naipsd.core.compiled import kernel
from naipsd.selection.cuts import ELECTRON, NUCLEAR


class FeatureRule(NamedTuple):
    """How a band treats one feature."""

    min_spread: float  # added in quadrature; without it a small drift would look like noise
    two_sided: bool  # if not, only high values count as noise


class _Tail(NamedTuple):
    """A spread is measured by the quantile that leaves this fraction of the events beyond it."""

    fraction: float
    normal_sigmas: float  # the same quantile of a standard normal distribution


_DEGREE = 2  # `_parabola` has it written out

# Choices: curves go through the quantiles of groups of events that are neighbours in energy.
_EVENTS_PER_GROUP = 80
_MIN_GROUPS = 3
_MAX_GROUPS = 20
_EVENTS_BEYOND_CUT = 10  # in each of the groups that place the cut
_SPAN_QUANTILES = (0.005, 0.995)  # a choice: beyond these energies the curves are held level

# Choices. The first fit looks only at the core of the band, so that noise among the tagged events cannot
# widen it. Each refit leaves out the events beyond a multiple of the previous cut.
_FIRST_TAIL = _Tail(0.2, 0.842)
_FIRST_ACCEPTANCE = 0.6
_REFIT_TAIL = _Tail(0.05, 1.645)
_REFITS = 2
_OUTLIER_DISTANCE = 2.5

_MIN_CUT = 1.0  # a choice: no cut is tighter than a pull of one
_MIN_CUT_SCALE = 0.5  # a choice: taking both bands together at most halves the cuts


def _group_count(events: int, events_per_group: float, min_groups: int) -> int:
    return int(np.clip(events // events_per_group, min(min_groups, events), _MAX_GROUPS))


def _group_quantiles(values: np.ndarray, groups: int, levels: float | list[float]) -> np.ndarray:
    """The quantiles of each of so many equal runs of rows. The first axis is the group."""
    return np.array([np.quantile(group, levels, axis=0) for group in np.array_split(values, groups)])


def _fit_curve(log_kev: np.ndarray, group_values: np.ndarray) -> np.ndarray:
    """The least-squares curve through one value, or row of values, for each group of the sorted events."""
    groups = len(group_values)
    group_log_kev = [group.mean() for group in np.array_split(log_kev, groups)]
    terms = min(_DEGREE, groups // 2) + 1  # few groups get a line or a constant
    coefficients = np.zeros((_DEGREE + 1, *group_values.shape[1:]))
    coefficients[-terms:] = np.linalg.lstsq(np.vander(group_log_kev, terms), group_values)[0]
    return coefficients


@kernel
def _parabola(quadratic: float, linear: float, constant: float, at: float) -> float:
    return (quadratic * at + linear) * at + constant


@kernel
def _fill_pulls(
    features: np.ndarray,
    log_kev: np.ndarray,
    span: np.ndarray,
    centre: np.ndarray,
    log_below: np.ndarray,
    log_above: np.ndarray,
    pulls: np.ndarray,
) -> None:
    for event in range(len(features)):
        at = min(max(log_kev[event], span[0]), span[1])
        for index in range(features.shape[1]):
            median = _parabola(centre[0, index], centre[1, index], centre[2, index], at)
            residual = features[event, index] - median
            if residual > 0:
                log_spread = _parabola(log_above[0, index], log_above[1, index], log_above[2, index], at)
            else:
                log_spread = _parabola(log_below[0, index], log_below[1, index], log_below[2, index], at)
            pulls[event, index] = residual * np.exp(-log_spread)


@kernel
def _fill_distance(
    pulls: np.ndarray,
    log_kev: np.ndarray,
    span: np.ndarray,
    two_sided: np.ndarray,
    log_cut: np.ndarray,
    distance: np.ndarray,
) -> None:
    for event in range(len(pulls)):
        cubes = 0.0
        for index in range(pulls.shape[1]):
            pull = pulls[event, index]
            size = pull if pull > 0 else -pull * two_sided[index]
            cubes += size * size * size
        at = min(max(log_kev[event], span[0]), span[1])
        distance[event] = cubes ** (1 / 3) * np.exp(-_parabola(log_cut[0], log_cut[1], log_cut[2], at))


@dataclass(frozen=True)
class Band:
    """The features of one class against energy. The names of the fields are keys in stored files."""

    span: np.ndarray  # the lowest and highest log(keV); outside, the curves are held level
    centre: np.ndarray  # (powers, features): the median
    log_below: np.ndarray  # (powers, features): the logarithm of the spread below the median
    log_above: np.ndarray  # the same above it
    two_sided: np.ndarray  # (features,): 1 or 0, as in `FeatureRule`
    log_cut: np.ndarray  # (powers,): the logarithm of the cut on the distance

    def pulls(self, features: np.ndarray, log_kev: np.ndarray) -> np.ndarray:
        """Each feature's deviation from the median, in units of the spread on that side (equation 7)."""
        features = np.ascontiguousarray(features, float)
        log_kev = np.ascontiguousarray(log_kev, float)
        pulls = np.empty(features.shape)
        _fill_pulls(features, log_kev, self.span, self.centre, self.log_below, self.log_above, pulls)
        return pulls

    def distance(self, features: np.ndarray, log_kev: np.ndarray) -> np.ndarray:
        """The 3-norm of the pulls (equation 8), divided by the cut.

        Cubes let one large pull count for more than many small ones.
        """
        log_kev = np.ascontiguousarray(log_kev, float)
        pulls = self.pulls(features, log_kev)
        distance = np.empty(len(pulls))
        _fill_distance(pulls, log_kev, self.span, self.two_sided, self.log_cut, distance)
        return distance

    @classmethod
    def _fit_once(
        cls,
        features: np.ndarray,
        log_kev: np.ndarray,
        rules: Sequence[FeatureRule],
        tail: _Tail,
        acceptance: float,
    ) -> "Band":
        """The events must be in the order of their energies."""
        groups = _group_count(len(log_kev), _EVENTS_PER_GROUP, _MIN_GROUPS)
        centre = _fit_curve(log_kev, _group_quantiles(features, groups, 0.5))
        residuals = features - np.vander(log_kev, _DEGREE + 1) @ centre
        quantiles = _group_quantiles(residuals, groups, [tail.fraction, 1 - tail.fraction])
        min_spread = np.array([rule.min_spread for rule in rules])

        def log_spread_curve(half_width: np.ndarray) -> np.ndarray:
            spread = np.maximum(half_width, 0) / tail.normal_sigmas
            return _fit_curve(log_kev, np.log(np.hypot(spread, min_spread)))

        uncut = cls(
            span=np.quantile(log_kev, _SPAN_QUANTILES),
            centre=centre,
            log_below=log_spread_curve(-quantiles[:, 0]),
            log_above=log_spread_curve(quantiles[:, 1]),
            two_sided=np.array([rule.two_sided for rule in rules], float),
            log_cut=np.zeros(_DEGREE + 1),
        )

        events_per_cut_group = max(_EVENTS_PER_GROUP, _EVENTS_BEYOND_CUT / (1 - acceptance))
        cut_groups = _group_count(len(log_kev), events_per_cut_group, min_groups=1)
        cuts = _group_quantiles(uncut.distance(features, log_kev), cut_groups, acceptance)
        return replace(uncut, log_cut=_fit_curve(log_kev, np.log(np.maximum(cuts, _MIN_CUT))))

    @classmethod
    def fit(
        cls, features: np.ndarray, log_kev: np.ndarray, rules: Sequence[FeatureRule], acceptance: float
    ) -> tuple["Band", np.ndarray]:
        """Fits the band with iterated rejection of outliers. Also gives the rows that were not rejected."""
        order = np.argsort(log_kev, kind="stable")
        features = features[order]
        log_kev = log_kev[order]
        band = cls._fit_once(features, log_kev, rules, _FIRST_TAIL, _FIRST_ACCEPTANCE)
        for _ in range(_REFITS):
            inlier = band.distance(features, log_kev) < _OUTLIER_DISTANCE
            band = cls._fit_once(features[inlier], log_kev[inlier], rules, _REFIT_TAIL, acceptance)
        return band, order[inlier]

    def with_scaled_cut(self, factor: float) -> "Band":
        log_cut = self.log_cut.copy()
        log_cut[-1] += np.log(factor)
        return replace(self, log_cut=log_cut)


@dataclass(frozen=True)
class Gate:
    """The bands of both classes. Each has a separate cut, so that neither is lost for being nearer noise."""

    bands: tuple[Band, ...]  # by label

    def score(self, features: np.ndarray, log_kev: np.ndarray) -> np.ndarray:
        """The distance from the nearer class, which is 1 at its cut (equation 9)."""
        electron = self.bands[ELECTRON].distance(features, log_kev)
        nuclear = self.bands[NUCLEAR].distance(features, log_kev)
        return np.asarray(np.minimum(electron, nuclear))

    @classmethod
    def fit(
        cls,
        features: np.ndarray,
        log_kev: np.ndarray,
        labels: np.ndarray,
        rules: Sequence[FeatureRule],
        acceptance: float,
    ) -> "Gate":
        bands = []
        inlier_rows = []
        for label in (ELECTRON, NUCLEAR):
            rows = np.flatnonzero(labels == label)
            band, inliers = Band.fit(features[rows], log_kev[rows], rules, acceptance)
            bands.append(band)
            inlier_rows.append(rows[inliers])

        # Each band also lets in events of the other class. Both cuts are therefore tightened by one factor,
        # until the class that fares worse keeps just the acceptance.
        scores = cls(tuple(bands)).score(features, log_kev)
        factor = max(float(np.quantile(scores[rows], acceptance)) for rows in inlier_rows)
        return cls(tuple(band.with_scaled_cut(max(factor, _MIN_CUT_SCALE)) for band in bands))
