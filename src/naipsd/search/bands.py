"""Where each class's traits lie against energy, and how far an event is from the nearer class."""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from naipsd.core.compiled import kernel

_DEGREE = 2  # of every curve, in the logarithm of the energy; `_pull` has it written out
_GROUP_EVENTS, _LEAST_GROUPS, _MOST_GROUPS = 80, 3, 20
_EVENTS_BEYOND_CUT = 10  # in each group that places the cut
# The share of events beyond a spread's quantile, and that quantile of a normal distribution.
_TAIL, _ROBUST_TAIL = (0.05, 1.645), (0.2, 0.842)
_GROSS = 2.5  # times the cut. Tagged events further out are taken for noise, and do not shape the band.
_FIRST_ACCEPTANCE = 0.6


def _groups(events: int, least_events: float, least_groups: int) -> list[slice]:
    """Of events that are in the order of their energies."""
    count = int(np.clip(events // least_events, min(least_groups, events), _MOST_GROUPS))
    size, larger = divmod(events, count)
    return [
        slice(*ends) for ends in pairwise(size * place + min(place, larger) for place in range(count + 1))
    ]


def _quantiles(values: np.ndarray, groups: list[slice], *shares: float) -> np.ndarray:
    """Of each group's rows, as (shares, groups, ...). One sort is much quicker than `np.quantile`."""
    found = []
    for rows in groups:
        ordered = np.sort(values[rows].T.copy()).T
        along, below = np.modf(np.array(shares) * (len(ordered) - 1))
        low, high = (ordered[np.minimum(below.astype(int) + step, len(ordered) - 1)].T for step in (0, 1))
        found.append((low + along * (high - low)).T)
    return np.stack(found, axis=1)


def _curve(log_kev: np.ndarray, groups: list[slice], values: np.ndarray) -> np.ndarray:
    """The polynomial, highest power first, through one row of `values` for each group."""
    degree = min(_DEGREE, len(groups) // 2)
    powers = np.vander([log_kev[rows].mean() for rows in groups], degree + 1)
    fitted = np.linalg.lstsq(powers, values, rcond=None)[0]
    return np.ascontiguousarray(np.concatenate([np.zeros((_DEGREE - degree, *fitted.shape[1:])), fitted]))


@kernel
def _pull(
    traits: np.ndarray,
    log_kev: np.ndarray,
    span: np.ndarray,
    centre: np.ndarray,
    log_below: np.ndarray,
    log_above: np.ndarray,
    two_sided: np.ndarray,
    log_cut: np.ndarray,
    pulls: np.ndarray,
    distance: np.ndarray,
) -> None:
    """Fills the last two, from the fields of a `Band`."""
    for event in range(len(traits)):
        at = span[0] if log_kev[event] < span[0] else span[1] if log_kev[event] > span[1] else log_kev[event]
        cubes = 0.0
        for trait in range(traits.shape[1]):
            apart = traits[event, trait] - (
                (centre[0, trait] * at + centre[1, trait]) * at + centre[2, trait]
            )
            spread = log_above if apart > 0 else log_below
            pull = apart * np.exp(-((spread[0, trait] * at + spread[1, trait]) * at + spread[2, trait]))
            pulls[event, trait] = pull
            cubes += pull * pull * (pull if pull > 0 else -pull * two_sided[trait])
        distance[event] = cubes ** (1 / 3) * np.exp(-((log_cut[0] * at + log_cut[1]) * at + log_cut[2]))


@dataclass(frozen=True)
class Band:
    """One class. The curves are polynomials, held level outside `span`."""

    span: np.ndarray
    centre: np.ndarray  # (powers, traits)
    log_below: np.ndarray  # of the spread on each side of the centre
    log_above: np.ndarray
    two_sided: np.ndarray  # by trait; if not, only high values count
    log_cut: np.ndarray  # (powers,)

    def _measured(self, traits: np.ndarray, log_kev: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        pulls, distance = np.empty(traits.shape), np.empty(len(traits))
        given = np.ascontiguousarray(traits, float), np.ascontiguousarray(log_kev, float)
        curves = self.centre, self.log_below, self.log_above
        _pull(*given, self.span, *curves, self.two_sided, self.log_cut, pulls, distance)
        return pulls, distance

    def pulls(self, traits: np.ndarray, log_kev: np.ndarray) -> np.ndarray:
        return self._measured(traits, log_kev)[0]

    def distance(self, traits: np.ndarray, log_kev: np.ndarray) -> np.ndarray:
        """1 at the cut. Cubes let one telling trait count for more than many small ones."""
        return self._measured(traits, log_kev)[1]

    @classmethod
    def _fit_once(
        cls,
        traits: np.ndarray,
        log_kev: np.ndarray,
        kinds: np.ndarray,
        tail: tuple[float, float],
        keep: float,
    ) -> "Band":
        groups = _groups(len(log_kev), _GROUP_EVENTS, _LEAST_GROUPS)
        centre = _curve(log_kev, groups, _quantiles(traits, groups, 0.5)[0])
        below, above = _quantiles(
            traits - np.vander(log_kev, _DEGREE + 1) @ centre, groups, tail[0], 1 - tail[0]
        )
        log_below, log_above = (
            _curve(log_kev, groups, np.log(np.hypot(np.maximum(reach, 0) / tail[1], kinds[:, 0])))
            for reach in (-below, above)
        )
        span = _quantiles(log_kev, [slice(None)], 0.005, 0.995)[:, 0]
        band = cls(span, centre, log_below, log_above, kinds[:, 1].copy(), np.zeros(_DEGREE + 1))
        groups = _groups(len(log_kev), max(_GROUP_EVENTS, _EVENTS_BEYOND_CUT / (1 - keep)), 1)
        cuts = np.log(np.maximum(_quantiles(band.distance(traits, log_kev), groups, keep)[0], 1.0))
        return replace(band, log_cut=_curve(log_kev, groups, cuts))

    @classmethod
    def fit(
        cls, traits: np.ndarray, log_kev: np.ndarray, kinds: np.ndarray, acceptance: float
    ) -> tuple["Band", np.ndarray]:
        """And the rows that shaped it. `kinds` has each trait's least spread, and whether it is two-sided."""
        order = np.argsort(log_kev, kind="stable")
        traits, log_kev = traits[order], log_kev[order]
        band = cls._fit_once(traits, log_kev, kinds, _ROBUST_TAIL, _FIRST_ACCEPTANCE)
        for _ in range(2):
            sound = band.distance(traits, log_kev) < _GROSS
            band = cls._fit_once(traits[sound], log_kev[sound], kinds, _TAIL, acceptance)
        return band, order[sound]


@dataclass(frozen=True)
class Gate:
    """Both classes' bands. Each has its own cut, so that neither is lost for being more like noise."""

    bands: tuple[Band, ...]  # by label

    def score(self, traits: np.ndarray, log_kev: np.ndarray) -> np.ndarray:
        return np.asarray(np.minimum(*[band.distance(traits, log_kev) for band in self.bands]))

    @classmethod
    def fit(
        cls, traits: np.ndarray, log_kev: np.ndarray, labels: np.ndarray, kinds: np.ndarray, acceptance: float
    ) -> "Gate":
        classes = [(traits[labels == label], log_kev[labels == label]) for label in (0, 1)]
        bands, sound = zip(*(Band.fit(*events, kinds, acceptance) for events in classes), strict=True)
        # The other class's band lets in some more.
        cuts = [
            np.quantile(cls(bands).score(*events)[own], acceptance)
            for events, own in zip(classes, sound, strict=True)
        ]
        shift = np.append(np.zeros(_DEGREE), np.log(max(*cuts, 0.5)))
        return cls(tuple(replace(band, log_cut=band.log_cut + shift) for band in bands))
