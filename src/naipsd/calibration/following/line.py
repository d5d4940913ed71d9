"""Finding and measuring a line on a continuum, in runs that may each be too short to show it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from naipsd.calibration.following.pooling import ByRun

# All constants here are choices. These two are in units of `search.line_kev`.
_LOG_STEP = 0.01
_TRIALS = np.exp(np.arange(-0.9, 0.6, _LOG_STEP))  # places at which a line is sought; they take in neighbours
EDGES = np.geomspace(0.15, 4, 801)  # of a run's spectrum; bins of 0.4% are far narrower than a line

_BAND_EDGES = np.array([-4.2, -1.4, 1.4, 4.2])  # of the middle and the side bands, in line widths
_OVER_SIDE_BAND = 1.1  # a continuum is not quite straight, however many counts it has
_MIN_SIGNIFICANCE = 4.0
_PATTERN_FLOOR = 2.0  # less significance than this is noise, and takes no part in matching two spectra
_POOL_RADII = (0, 1, 2, 4, 7, 10)  # in runs
_NEARBY_RUNS = 4
_LEAST_LIGHT = 0.7  # the range in which the line is sought, over its expected place
_MOST_LIGHT = 1.25

_WAVELET_WIDTHS = 1.5  # in line widths; a narrower one is less precise, and a wider one reaches neighbours
_WAVELET_REACH = 3.5  # in its own widths
_NEWTON_STEPS = 8
# A run lacks the line if it has less than this fraction of its part of the pool's, by so many errors.
_LEAST_STRENGTH = 0.5
_LACKING_SIGMA = 3.0


@dataclass(frozen=True)
class RunSpectrum:
    """One run's spectrum. Energies here are in units of `search.line_kev`."""

    edges: np.ndarray
    counts: np.ndarray
    events: int  # of any energy

    @property
    def centres(self) -> np.ndarray:
        return (self.edges[:-1] + self.edges[1:]) / 2


@dataclass(frozen=True)
class Bump:
    position: float
    significance: float


@dataclass(frozen=True)
class Sighting:
    """The line in the spectrum in which it was identified."""

    run: int  # the index of the run about which the spectra were pooled
    line: Bump
    rivals: list[Bump]  # other bumps that might have been the line
    significances: np.ndarray  # at each trial place


def _significances(pool: Sequence[RunSpectrum], width: float) -> np.ndarray:
    """The likelihood-ratio test of a band against its fuller side band (docs/gain.md, equation 10).

    An edge of the continuum has one full side band, and so is no bump.
    """
    from scipy.special import xlogy

    band_edges = _TRIALS * (1 + width * _BAND_EDGES[:, None])
    cumulative = np.zeros_like(band_edges)
    for run in pool:
        cumulative += np.interp(band_edges, run.edges, np.cumsum(np.append(0, run.counts)))
    below, middle, above = np.diff(cumulative, axis=0).clip(0)
    side = np.maximum(below, above)
    expected_side = np.maximum(middle + side, 1e-9) / (1 + _OVER_SIDE_BAND)
    expected_middle = _OVER_SIDE_BAND * expected_side
    deviance = 2 * (xlogy(middle, middle / expected_middle) + xlogy(side, side / expected_side))
    return np.where(middle > expected_middle, np.sqrt(deviance.clip(0)), 0.0)


def _bumps(significances: np.ndarray, width: float) -> list[Bump]:
    from scipy.signal import find_peaks

    band_steps = 2 * _BAND_EDGES[2] * width / _LOG_STEP
    places, _ = find_peaks(significances, height=_MIN_SIGNIFICANCE, distance=band_steps)
    return [Bump(float(_TRIALS[place]), float(significances[place])) for place in places]


def _pools(runs: Sequence[RunSpectrum], index: int) -> Iterator[Sequence[RunSpectrum]]:
    """The run alone, and then with more and more of its neighbours."""
    for radius in _POOL_RADII:
        pool = runs[max(index - radius, 0) : index + radius + 1]
        yield pool
        if len(pool) == len(runs):
            return


def first_sighting(runs: Sequence[RunSpectrum], width: float, expected: Sequence[float]) -> Sighting | None:
    """The bump nearest to an `expected` place, in the first run that has one; `width` is relative."""
    for index in range(len(runs)):
        for pool in _pools(runs, index):
            significances = _significances(pool, width)
            bumps = [
                bump
                for bump in _bumps(significances, width)
                if _LEAST_LIGHT * min(expected) < bump.position < _MOST_LIGHT * max(expected)
            ]
            if bumps:
                line = min(bumps, key=lambda bump: np.abs(np.log(np.divide(expected, bump.position))).min())
                return Sighting(index, line, [bump for bump in bumps if bump is not line], significances)
    return None


def _matching_bump(pool: Sequence[RunSpectrum], width: float, sighting: Sighting) -> Bump | None:
    """The line, told from its neighbours by the shift at which all bumps best match the sighting's."""
    significances = _significances(pool, width)
    pattern = (significances - _PATTERN_FLOOR).clip(0)
    known_pattern = (sighting.significances - _PATTERN_FLOOR).clip(0)
    overlaps = np.correlate(pattern, known_pattern, "full")
    factors = np.exp(_LOG_STEP * (np.arange(len(overlaps)) - (len(_TRIALS) - 1)))
    allowed = (factors > _LEAST_LIGHT) & (factors < _MOST_LIGHT)
    if not overlaps[allowed].any():
        return None
    expected = sighting.line.position * factors[allowed][overlaps[allowed].argmax()]
    near = (bump for bump in _bumps(significances, width) if abs(np.log(bump.position / expected)) < width)
    return next(near, None)


@dataclass(frozen=True)
class _WaveletSums:
    """Sums over events of the Ricker wavelet, which is blind to a straight continuum, and of its slopes."""

    events: float  # within its reach
    height: float
    height_variance: float
    slope: float  # this and the next two are derivatives by the position's logarithm
    slope_variance: float
    curvature: float

    @classmethod
    def of(cls, pool: Sequence[RunSpectrum], position: float, width: float) -> "_WaveletSums":
        scale = _WAVELET_WIDTHS * width
        counts = np.concatenate([run.counts for run in pool])
        distance = (np.concatenate([run.centres for run in pool]) / position - 1) / scale
        gaussian = np.exp(-(distance**2) / 2)
        height = (1 - distance**2) * gaussian
        slope = distance * (3 - distance**2) * gaussian / scale
        curvature = -(3 - 6 * distance**2 + distance**4) * gaussian / scale**2
        return cls(
            events=float(counts @ (np.abs(distance) < _WAVELET_REACH)),
            height=float(counts @ height),
            height_variance=float(counts @ height**2),
            slope=float(counts @ slope),
            slope_variance=float(counts @ slope**2),
            curvature=float(counts @ curvature),
        )


def _top(pool: Sequence[RunSpectrum], position: float, width: float) -> float | None:
    """Where the wavelet's sum is greatest, by Newton's method (docs/gain.md, equation 11)."""
    for _ in range(_NEWTON_STEPS):
        sums = _WaveletSums.of(pool, position, width)
        if sums.curvature >= 0:
            return None
        position *= np.exp(np.clip(-sums.slope / sums.curvature, -width / 2, width / 2))
    return float(position)


@dataclass(frozen=True)
class _Line:
    pool: Sequence[RunSpectrum]
    top: float


def _log_position_in_run(run: RunSpectrum, line: _Line, width: float) -> tuple[float, float] | None:
    """The one-step estimator from the pool's top, and its error (docs/gain.md, equation 12).

    It is None if the run lacks the line, and NaN if it is only too short to have an event there.
    """
    of_pool = _WaveletSums.of(line.pool, line.top, width)
    of_run = _WaveletSums.of([run], line.top, width)
    exposure = run.events / sum(each.events for each in line.pool)
    least_height = _LEAST_STRENGTH * exposure * of_pool.height
    if of_run.height < least_height - _LACKING_SIGMA * np.sqrt(exposure * of_pool.height_variance):
        return None
    if not of_run.events:
        return np.nan, np.nan
    fraction = of_run.events / of_pool.events
    curvature = fraction * of_pool.curvature
    error = np.sqrt(fraction * of_pool.slope_variance) / abs(curvature)
    return np.log(line.top) - of_run.slope / curvature, error


def _line_around(runs: Sequence[RunSpectrum], index: int, width: float, sighting: Sighting) -> _Line | None:
    """The line in the smallest pool about a run that shows it."""
    for pool in _pools(runs, index):
        bump = _matching_bump(pool, width, sighting)
        if bump and (top := _top(pool, bump.position, width)):
            return _Line(pool, top)
    return None


def log_positions(runs: Sequence[RunSpectrum], width: float, sighting: Sighting) -> tuple[ByRun, np.ndarray]:
    """The logarithm of the line's position in each run, and whether the line was found there.

    A run borrows the line's strength from a pool. Only its events give its position, so the runs' errors are
    independent.
    """
    lines = [_line_around(runs, index, width, sighting) for index in range(len(runs))]
    positions = ByRun(np.full(len(runs), np.nan), np.full(len(runs), np.nan))
    found = np.zeros(len(runs), bool)
    for index, run in enumerate(runs):
        line = lines[index]
        # Beside a sudden change, a run's pool may show the other side's line, or a blur of both.
        if line is None or len(line.pool) > 1:
            nearby = filter(None, lines[max(index - _NEARBY_RUNS, 0) : index + _NEARBY_RUNS + 1])
            line = max(
                nearby, key=lambda other: _WaveletSums.of([run], other.top, width).height, default=None
            )
        if line and (in_run := _log_position_in_run(run, line, width)):
            positions.value[index], positions.error[index] = in_run
            found[index] = True
    return positions, found
