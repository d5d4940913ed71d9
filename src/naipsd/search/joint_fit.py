"""The nuclear fit of all energy bins of a run together, by one method.

Each bin has its numbers of events, and all have one change of the decay time. Equations are those of
docs/nuclear-fit.md.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import binom, chdtrc

from naipsd.search.decay_time import MAX_CHANGE, PRIOR_SIGMA, ChangeProfile
from naipsd.search.efficiency import Estimate
from naipsd.search.fraction import BinData
from naipsd.search.likelihood import Likelihood
from naipsd.search.mixture import Mixture, fit_mixture
from naipsd.search.sideband import OK

_SIGNAL_SIGMA = 3.0  # the customary threshold for evidence
_POOR_FIT_P_VALUE = 1e-4  # a choice: small, since a table has many fits
_FAST_P_VALUE = 0.02  # a choice: large, since allowing for fast events in vain only widens the intervals
# Choices: fast events score so many standard deviations beyond nuclear recoils. In simulations, those of a
# 125 ns decay that pass the noise filter lie 1 to 2 beyond them.
_FAST_SIGMAS = (1.2, 3.0)
_LIMIT_SIGMA = 1.28  # the 90% quantile of a standard normal distribution
# Relative errors of a change that is carried over: from other bins, and from the control's lnMT to another
# method. In simulations the methods' changes differ by 10 to 30% (docs/nuclear-fit.md, "How well it works").
_ERROR_BETWEEN_BINS = 0.1
_ERROR_FROM_CONTROL = 0.2
_LARGEST_TRUSTED_CHANGE = 0.95 * MAX_CHANGE  # at the fit's bound, the true change may lie beyond
_MEASURED_BELOW = PRIOR_SIGMA / 2  # a choice: with a larger error, the change is mostly assumed

# Values of the column `status`, besides those of the noise.
POOR_FIT = "the templates do not fit"
DOUBTFUL = "another bin does not fit"
OUT_OF_RANGE = "the decay time has changed too much"


@dataclass(frozen=True)
class NuclearFit:
    """The result in one energy bin."""

    counts: np.ndarray  # the selected events in each cell of score
    mixture: Mixture
    most_noise: float  # the most events among the counts that may be noise
    status: str
    change: Estimate  # of the mean time, from all bins

    @property
    def is_signal(self) -> bool:
        return self.status == OK and self.mixture.significance >= _SIGNAL_SIGMA

    def to_row(self) -> dict[str, Any]:
        """The columns of nuclear_fraction.csv."""
        mixture = self.mixture
        events = int(self.counts.sum())

        def fraction(nuclear: float) -> float:
            return min(nuclear / events, 1.0) if events else np.nan

        return {
            "events": events,
            "result": "signal" if self.is_signal else "limit",
            "nuclear_events": mixture.nuclear,
            "nuclear_low": mixture.low,
            "nuclear_high": mixture.high,
            "nuclear_limit": mixture.limit,
            "fraction": fraction(mixture.nuclear),
            "fraction_low": fraction(mixture.low),
            "fraction_high": fraction(mixture.high),
            "fraction_limit": fraction(mixture.limit),
            "significance": mixture.significance,
            "most_noise": self.most_noise,
            "chi2": mixture.chi2,
            "ndf": mixture.ndf,
            "p_value": mixture.p_value,
            "status": self.status,
            "fast_events": mixture.fast,
            "decay_time": "measured" if self.change.error < _MEASURED_BELOW else "assumed",
            "mean_time_change": self.change.value,
            "mean_time_change_error": self.change.error,
        }


def _with_purity_error(mixture: Mixture, relative_error: float) -> Mixture:
    """Adds the purity's error in quadrature, as an error of scale (equation 11)."""
    best = mixture.nuclear
    below = math.hypot(best - mixture.low, relative_error * best)
    above = math.hypot(mixture.high - best, relative_error * best)
    to_limit = math.hypot(mixture.limit - best, _LIMIT_SIGMA * relative_error * mixture.limit)
    return replace(mixture, low=max(best - below, 0), high=best + above, limit=best + to_limit)


def _p_value_at_bounds(gain: float, parameters: int) -> float:
    """Of a gain in deviance from parameters that are truly zero and may only rise (equation 8)."""
    freed = np.arange(1, parameters + 1)
    return float(binom(parameters, freed) @ chdtrc(freed, max(gain, 0)) / 2**parameters)


def _total(profiles: Sequence[ChangeProfile]) -> ChangeProfile:
    return ChangeProfile(np.sum([profile.deviance for profile in profiles], axis=0))


@dataclass(frozen=True)
class JointFit:
    """`bins` are those of the search window. `control` are those above it, and tell only of the change.

    `corrected` is the change that the scores have been corrected for already.
    """

    bins: Sequence[BinData]
    control: Sequence[BinData] = ()
    corrected: float = 0.0

    @cached_property
    def _prior(self) -> ChangeProfile:
        return ChangeProfile.prior(self.corrected)

    @cached_property
    def _likelihoods_and_profiles(self) -> list[tuple[Likelihood, ChangeProfile]]:
        """Of the bins and then the control. All allow for fast events if any show a sign of them."""
        without = [data.likelihood for data in (*self.bins, *self.control)]
        with_fast = [replace(likelihood, fast_sigmas=_FAST_SIGMAS) for likelihood in without]
        profiles_without = [likelihood.against_change() for likelihood in without]
        profiles_with = [likelihood.against_change() for likelihood in with_fast]

        least_without = _total([self._prior, *profiles_without]).least
        least_with = _total([self._prior, *profiles_with]).least
        p_values = [_p_value_at_bounds(least_without - least_with, len(without))]
        for index, profile in enumerate(profiles_with):
            others = profiles_without[:index] + profiles_without[index + 1 :]
            gain = least_without - _total([self._prior, profile, *others]).least
            p_values.append(len(without) * _p_value_at_bounds(gain, 1))
        if min(p_values) < _FAST_P_VALUE:
            return list(zip(with_fast, profiles_with, strict=True))
        return list(zip(without, profiles_without, strict=True))

    @cached_property
    def _trusted_profiles(self) -> dict[int, ChangeProfile]:
        """By the bin's index. A bin that fits at no change, or is full of noise, is left out."""
        trusted = {}
        all_data = (*self.bins, *self.control)
        for index, (likelihood, profile) in enumerate(self._likelihoods_and_profiles):
            ndf = max(len(likelihood.counts) - 2, 1)
            fits = chdtrc(ndf, max(profile.least, 0)) >= _POOR_FIT_P_VALUE
            if fits and all_data[index].noise.status == OK:
                trusted[index] = profile.widened(all_data[index].change_error)
        return trusted

    @cached_property
    def change(self) -> Estimate:
        """The maximum-likelihood change of the mean time, with what has been corrected for."""
        remaining = _total([self._prior, *self._trusted_profiles.values()]).estimate()
        return Estimate(self.corrected + remaining.value, remaining.error)

    def _constraint(self, index: int) -> ChangeProfile:
        """What all but this bin say of the change, with the errors of carrying it over."""
        trusted = self._trusted_profiles
        others = [trusted[other] for other in trusted if other < len(self.bins) and other != index]
        control = [trusted[other] for other in trusted if other >= len(self.bins)]
        if control:
            others.append(_total(control).widened(_ERROR_FROM_CONTROL * abs(self.change.value)))
        systematic_error = math.hypot(_ERROR_BETWEEN_BINS * self.change.value, self.bins[index].change_error)
        return _total([self._prior, *others]).widened(systematic_error)

    def _fit(self, index: int) -> NuclearFit:
        data = self.bins[index]
        likelihood, _ = self._likelihoods_and_profiles[index]
        mixture = fit_mixture(replace(likelihood, constraint=self._constraint(index)))
        mixture = _with_purity_error(mixture, data.purity_error / likelihood.purity)
        status = POOR_FIT if mixture.p_value < _POOR_FIT_P_VALUE else data.noise.status
        return NuclearFit(likelihood.counts, mixture, data.noise.events, status, self.change)

    def fits(self) -> list[NuclearFit]:
        """One for each bin of the search window. What spoils one bin's fit may lie unseen in the others."""
        fits = [self._fit(index) for index in range(len(self.bins))]
        if abs(self.change.value) > _LARGEST_TRUSTED_CHANGE:
            return [replace(fit, status=OUT_OF_RANGE) for fit in fits]
        if any(fit.status == POOR_FIT for fit in fits):
            return [replace(fit, status=DOUBTFUL) if fit.status == OK else fit for fit in fits]
        return fits
