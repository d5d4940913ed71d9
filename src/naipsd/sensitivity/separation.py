"""How the two classes' held-out scores differ, with what sampling alone would show taken out.

docs/sensitivity-method.md has the equations.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

# The numbers below are choices.
REPLICAS = 200  # of the parametric bootstrap
_MIN_EVENTS = 10  # of each class in an energy bin, and of electron recoils in a score bin
_MAX_EQUAL_BINS = 5
# These count errors of a fixed score's AUC. They are high because cross-validation scatters an AUC up to √3
# times more (docs/evaluation.md).
_MIN_COMBINED_SIGNIFICANCE = 4.0
_MIN_SIGNIFICANCE_ALONE = 5.0
_MIN_BIN_SIGNIFICANCE = 2.0  # for a bin of a method that has passed either of the two above


@dataclass(frozen=True)
class Sample:
    """The tagged events of one energy bin, with one method's held-out scores."""

    scores: np.ndarray  # higher is more nuclear
    nuclear: np.ndarray  # each event's label
    weights: np.ndarray  # that give both classes one spectrum
    purity: float = 1.0  # the fraction of true nuclear recoils among the events that are labelled so
    purity_error: float = 0.0

    def effective_events(self, *, nuclear: bool) -> float:
        """Return Kish's effective sample size of one class."""
        weights = self.weights[self.nuclear == nuclear]
        if len(weights) == 0:
            return 0.0
        return float(weights.sum() ** 2 / np.sum(weights**2))

    def fractions(self, score_bin: np.ndarray, *, nuclear: bool) -> np.ndarray:
        """Return the weighted fraction of one class in each score bin, given each event's bin."""
        in_class = self.nuclear == nuclear
        weights = self.weights[in_class]
        return np.bincount(score_bin[in_class], weights, score_bin.max() + 1) / weights.sum()

    @property
    def usable(self) -> bool:
        true_nuclear_events = self.purity * self.effective_events(nuclear=True)
        return min(true_nuclear_events, self.effective_events(nuclear=False)) >= _MIN_EVENTS

    def significance(self) -> float:
        """Return how many errors the AUC lies above 0.5: the Mann-Whitney test of equation 7."""
        if not self.usable:
            return 0.0
        _, distinct_score = np.unique(self.scores, return_inverse=True)
        nuclear = self.fractions(distinct_score, nuclear=True)
        electron = self.fractions(distinct_score, nuclear=False)
        electron_below = np.cumsum(electron) - electron / 2  # a tie counts half
        auc = float(nuclear @ electron_below)
        variance = (1 / self.effective_events(nuclear=True) + 1 / self.effective_events(nuclear=False)) / 12
        return (auc - 0.5) / math.sqrt(variance)


@dataclass(frozen=True)
class Separation:
    """The two classes' distributions, in bins of score that rise towards the nuclear side."""

    electron: np.ndarray  # the fraction of electron recoils in each bin; all are above zero
    contrast: np.ndarray  # the fractions of nuclear recoils less these
    chi2_replicas: np.ndarray  # what other tagged samples of this size would give

    @classmethod
    def none(cls) -> "Separation":
        """Return a single score bin, which separates nothing."""
        return cls(np.ones(1), np.zeros(1), np.zeros(REPLICAS))

    @property
    def chi2(self) -> float:
        """Pearson's chi-squared divergence of the two distributions (equation 8)."""
        return float(np.sum(self.contrast**2 / self.electron))

    @property
    def shift_overlap(self) -> float:
        """What a shift of the electron recoils' scores by one width has in common with the contrast.

        The scores are first mapped to a unit Gaussian (equation 15).
        """
        inner_edges = ndtri(np.cumsum(self.electron)[:-1])
        density_at_edges = np.exp(-(inner_edges**2) / 2) / math.sqrt(2 * math.pi)
        return float(np.diff(self.contrast / self.electron) @ density_at_edges)

    def with_bins(self, count: int) -> "Separation":
        """Return this with its first bin cut into equal pieces, to make `count` bins. No limit changes."""
        pieces = np.ones(len(self.electron), int)
        pieces[0] += count - len(pieces)
        electron = np.repeat(self.electron / pieces, pieces)
        contrast = np.repeat(self.contrast / pieces, pieces)
        return Separation(electron, contrast, self.chi2_replicas)


def _score_bins(sample: Sample, rng: np.random.Generator) -> np.ndarray:
    """Return each event's score bin.

    A few bins hold equal fractions of the electron recoils, and the last is halved while enough remain.
    """
    events = sample.effective_events(nuclear=False)
    equal_bins = int(np.clip(events // _MIN_EVENTS, 2, _MAX_EQUAL_BINS))
    fractions_above = list(np.arange(equal_bins - 1, 0, -1) / equal_bins)
    while fractions_above[-1] / 2 * events >= _MIN_EVENTS:
        fractions_above.append(fractions_above[-1] / 2)

    # Ties are ranked in random order, so that a bin can hold any fraction.
    tie_breaker = rng.random(len(sample.scores))
    ranks = np.lexsort((tie_breaker, sample.scores)).argsort()
    electron_ranks = ranks[~sample.nuclear]
    electron_weights = sample.weights[~sample.nuclear]
    quantiles = 1 - np.array(fractions_above)
    edges = np.unique(np.quantile(electron_ranks, quantiles, weights=electron_weights, method="inverted_cdf"))
    return np.searchsorted(edges[edges < electron_ranks.max()], ranks)


def _unbiased_chi2(nuclear: np.ndarray, electron: np.ndarray, sample: Sample) -> np.ndarray:
    """Return the bias-corrected estimator of equation 9, from each class's fractions along the last axis."""
    nuclear_events = sample.effective_events(nuclear=True)
    electron_events = sample.effective_events(nuclear=False)
    nuclear_squared = nuclear * (nuclear_events * nuclear - 1) / (nuclear_events - 1)
    inverse_electron = (electron_events + 1) / (electron_events * electron + 1)
    chi2 = np.sum(nuclear_squared * inverse_electron, axis=-1) - 1
    return np.maximum(chi2, 0)


def _chi2_replicas(
    nuclear: np.ndarray, electron: np.ndarray, sample: Sample, rng: np.random.Generator
) -> np.ndarray:
    """Return a parametric bootstrap of the chi-squared: multinomial counts, and a log-normal purity."""
    nuclear_events = round(sample.effective_events(nuclear=True))
    electron_events = round(sample.effective_events(nuclear=False))
    drawn_nuclear = rng.multinomial(nuclear_events, nuclear, REPLICAS) / nuclear_events
    drawn_electron = rng.multinomial(electron_events, electron, REPLICAS) / electron_events
    drawn_purity = sample.purity * rng.lognormal(0, sample.purity_error / sample.purity, REPLICAS)
    return _unbiased_chi2(drawn_nuclear, drawn_electron, sample) / np.minimum(drawn_purity, 1) ** 2


def _separation(sample: Sample, is_significant: bool, rng: np.random.Generator) -> Separation:
    """Return the contrast of equation 10: shrunk to the unbiased chi-squared, and corrected for purity."""
    if not sample.usable:
        return Separation.none()
    score_bin = _score_bins(sample, rng)
    nuclear = sample.fractions(score_bin, nuclear=True)
    electron = sample.fractions(score_bin, nuclear=False)
    replicas = _chi2_replicas(nuclear, electron, sample, rng)
    raw_chi2 = float(np.sum((nuclear - electron) ** 2 / electron))
    if not (is_significant and raw_chi2 > 0):
        return Separation(np.ones(1), np.zeros(1), replicas)

    unbiased_chi2 = float(_unbiased_chi2(nuclear, electron, sample))
    shrinkage = math.sqrt(min(unbiased_chi2 / raw_chi2, 1))
    pure_nuclear = np.maximum(electron + shrinkage * (nuclear - electron) / sample.purity, 0)
    pure_nuclear /= pure_nuclear.sum()
    return Separation(electron, pure_nuclear - electron, replicas)


def separations(samples: list[Sample]) -> list[Separation]:
    """Return one method's separation in each energy bin.

    A method separates nothing unless its bins together (Stouffer's method), or one by itself, show that it
    does. After that a bin needs less proof, because what is left to learn is only how much.
    """
    significances = np.array([sample.significance() for sample in samples])
    shown_together = significances.sum() > _MIN_COMBINED_SIGNIFICANCE * math.sqrt(len(samples))
    shown_alone = (significances > _MIN_SIGNIFICANCE_ALONE).any()
    method_separates = shown_together or shown_alone

    rng = np.random.default_rng(0)
    found = []
    for sample, significance in zip(samples, significances, strict=True):
        is_significant = bool(method_separates and significance > _MIN_BIN_SIGNIFICANCE)
        found.append(_separation(sample, is_significant, rng))
    return found
