"""A quantity that is measured in time intervals through a run, and its smoothing."""

from dataclasses import dataclass

import numpy as np

_MAX_INTERVALS = 100  # a choice: the smoothing solves a system of this size for each trial
# A choice: a change within a run is believed if it is e^4, or 55, times as likely as none.
_MIN_LOG_BAYES_FACTOR = 4.0
# The trial variances of a drift and of a random walk, in units of the mean squared error. A choice: from
# too small to notice up to 30 errors.
_TRIAL_VARIANCES = np.geomspace(0.01, 1000, 16)
# A choice: each walk is also tried with a much stronger drift, of this many times its variance plus the
# trial variance at this index, which is about two squared errors.
_STRONG_DRIFT_FACTOR = 30
_STRONG_DRIFT_FLOOR_INDEX = 7

# A choice: a run's mean gain or afterglow is corrected for only beyond this many errors.
CORRECTION_SIGMA = 2.5


@dataclass(frozen=True)
class Curve:
    """A quantity at the mean times of a run's intervals. An interval without a measurement is left out."""

    time_ns: list[int]
    measured: list[float]
    error: list[float]
    applied: list[float]  # what is corrected for: smoothed, and neutral unless it differs significantly

    @classmethod
    def empty(cls) -> "Curve":
        return cls([], [], [], [])

    def at(self, timestamp_ns: np.ndarray, neutral: float) -> np.ndarray:
        """The applied value at these times, by linear interpolation; `neutral` if nothing was measured."""
        if not self.applied:
            return np.full(len(timestamp_ns), neutral)
        if len(self.applied) == 1:
            return np.full(len(timestamp_ns), self.applied[0])
        # The origin is subtracted as an integer, because a float cannot hold a timestamp to the nanosecond.
        origin_ns = self.time_ns[0]
        times_ns = _extended_by_half_a_step(np.array(self.time_ns) - origin_ns)
        values = _extended_by_half_a_step(np.array(self.applied))
        return np.interp(timestamp_ns - origin_ns, times_ns, values.clip(0))


def _extended_by_half_a_step(values: np.ndarray) -> np.ndarray:
    before = 1.5 * values[0] - 0.5 * values[1]
    after = 1.5 * values[-1] - 0.5 * values[-2]
    return np.concatenate([[before], values, [after]])


@dataclass(frozen=True)
class Intervals:
    """A division of a run into time intervals with equal numbers of events."""

    of_event: np.ndarray  # the index of each event's interval
    mean_time_ns: np.ndarray  # of each interval

    @classmethod
    def of(cls, time_ns: np.ndarray, wanted: float) -> "Intervals":
        """As near to the `wanted` number of intervals as the events allow."""
        count = int(np.clip(wanted, 1, min(_MAX_INTERVALS, len(time_ns))))
        rank = np.argsort(np.argsort(time_ns, kind="stable"))
        of_event = rank * count // len(time_ns)
        origin_ns = time_ns.min()
        mean_offset_ns = np.bincount(of_event, time_ns - origin_ns) / np.bincount(of_event)
        return cls(of_event, origin_ns + mean_offset_ns.astype(np.int64))

    def __len__(self) -> int:
        return len(self.mean_time_ns)


@dataclass(frozen=True)
class Smoothed:
    mean: float
    mean_error: float
    change: np.ndarray  # about the mean, in each interval; zeros unless it is significant


def _trial_variances(mean_squared_error: float) -> list[tuple[float, float]]:
    """Pairs of the variances of the drift and of the random walk."""
    variances = _TRIAL_VARIANCES * mean_squared_error
    trials = []
    for walk in variances:
        strong_drift = _STRONG_DRIFT_FACTOR * walk + variances[_STRONG_DRIFT_FLOOR_INDEX]
        trials += [(walk, walk), (strong_drift, walk)]
    return trials + [(drift, 0.0) for drift in variances]


def _regression(prior: np.ndarray, residuals: np.ndarray, errors: np.ndarray) -> tuple[float, np.ndarray]:
    """The log marginal likelihood and the posterior mean (docs/conditions.md, equations 6 and 7)."""
    covariance = prior + np.diag(errors**2)
    solved = np.linalg.solve(covariance, residuals)
    log_likelihood = -(residuals @ solved + np.linalg.slogdet(covariance).logabsdet) / 2
    return log_likelihood, prior @ solved


def smoothed(time_ns: np.ndarray, values: np.ndarray, errors: np.ndarray) -> Smoothed:
    """Gaussian process regression with a drift and a random walk (docs/conditions.md, equations 5 to 7)."""
    weights = errors**-2
    mean = float(np.average(values, weights=weights))
    mean_error = float(weights.sum() ** -0.5)
    residuals = values - mean

    elapsed = (time_ns - time_ns[0]) / max(time_ns[-1] - time_ns[0], 1)
    drift = np.outer(elapsed - 0.5, elapsed - 0.5)
    walk = np.minimum.outer(elapsed, elapsed)
    mean_squared_error = np.mean(errors**2)
    constant = np.full_like(drift, _TRIAL_VARIANCES[-1] * mean_squared_error)

    steady_log_likelihood, _ = _regression(constant, residuals, errors)
    log_likelihood_to_beat = steady_log_likelihood + _MIN_LOG_BAYES_FACTOR
    best_change = np.zeros(len(values))
    for drift_variance, walk_variance in _trial_variances(mean_squared_error):
        prior = drift_variance * drift + walk_variance * walk + constant
        log_likelihood, change = _regression(prior, residuals, errors)
        if log_likelihood > log_likelihood_to_beat:
            log_likelihood_to_beat = log_likelihood
            best_change = change
    return Smoothed(mean, mean_error, best_change)
