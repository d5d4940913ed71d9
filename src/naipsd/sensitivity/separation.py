"""How the two classes' held-out scores differ, with what sampling alone would show taken out."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

REPLICAS = 200
_LEAST_EVENTS, _EVEN_BINS = 10, 5
# In errors of a fixed score's AUC. Cross-validation scatters up to √3 times more, hence the first figure.
_OVERALL_SIGMA, _BIN_SIGMA = 4.0, 2.0


@dataclass(frozen=True)
class Sample:
    """The tagged events of one energy bin, with one method's held-out scores."""

    scores: np.ndarray  # higher is more nuclear
    nuclear: np.ndarray
    weights: np.ndarray  # that give both classes one spectrum
    nuclear_share: float = 1.0  # of the events that are labelled nuclear
    nuclear_share_error: float = 0.0

    def effective(self, nuclear: bool) -> float:
        weights = self.weights[self.nuclear == nuclear]
        return float(weights.sum() ** 2 / np.sum(weights**2)) if len(weights) else 0.0

    def shares(self, place: np.ndarray, nuclear: bool) -> np.ndarray:
        own = self.nuclear == nuclear
        return np.bincount(place[own], self.weights[own], place.max() + 1) / self.weights[own].sum()

    @property
    def usable(self) -> bool:
        return min(self.nuclear_share * self.effective(True), self.effective(False)) >= _LEAST_EVENTS

    def significance(self) -> float:
        """How many errors the AUC lies above 0.5."""
        if not self.usable:
            return 0.0
        place = np.unique(self.scores, return_inverse=True)[1]
        electron = self.shares(place, False)
        auc = self.shares(place, True) @ (np.cumsum(electron) - electron / 2)
        return float(auc - 0.5) / math.sqrt((1 / self.effective(True) + 1 / self.effective(False)) / 12)


@dataclass(frozen=True)
class Separation:
    """In bins of score that rise towards the nuclear side."""

    electron: np.ndarray  # shares, all above zero
    contrast: np.ndarray  # the nuclear recoils' shares less these
    chi2_replicas: np.ndarray  # what other tagged samples of this size would give

    @classmethod
    def none(cls) -> "Separation":
        return cls(np.ones(1), np.zeros(1), np.zeros(REPLICAS))

    @property
    def chi2(self) -> float:
        return float(np.sum(self.contrast**2 / self.electron))

    @property
    def shift_overlap(self) -> float:
        """What a shift of the electron recoils' scores by one width has in common with the contrast."""
        density = np.exp(-(ndtri(np.cumsum(self.electron)[:-1]) ** 2) / 2) / math.sqrt(2 * math.pi)
        return float(np.diff(self.contrast / self.electron) @ density)

    def in_bins(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """The shares and the contrast, with the first bin cut into pieces, which changes no limit."""
        pieces = np.ones(len(self.electron), int)
        pieces[0] += count - len(pieces)
        return np.repeat(self.electron / pieces, pieces), np.repeat(self.contrast / pieces, pieces)


def _edges(scores: np.ndarray, weights: np.ndarray, events: float) -> np.ndarray:
    """Of a few bins with equal shares of electron recoils; the last is halved while enough remain."""
    even = int(np.clip(events // _LEAST_EVENTS, 2, _EVEN_BINS))
    above = list(np.arange(even - 1, 0, -1) / even)
    while above[-1] / 2 * events >= _LEAST_EVENTS:
        above.append(above[-1] / 2)
    edges = np.unique(np.quantile(scores, 1 - np.array(above), weights=weights, method="inverted_cdf"))
    return edges[edges < scores.max()]


def _unbiased_chi2(nuclear: np.ndarray, electron: np.ndarray, sample: Sample) -> np.ndarray:
    """From the shares of each class, along the last axis. It averages zero where the shapes are one."""
    n_nr, n_er = sample.effective(True), sample.effective(False)
    squares = nuclear * (n_nr * nuclear - 1) / (n_nr - 1)
    chi2 = np.sum(squares * (n_er + 1) / (n_er * electron + 1), axis=-1) - 1
    return np.maximum(chi2, 0)


def _separation(sample: Sample, believed: bool, rng: np.random.Generator) -> Separation:
    if not sample.usable:
        return Separation.none()
    # Ranks, with ties in random order, so that the bins can have any share.
    scores = np.lexsort((rng.random(len(sample.scores)), sample.scores)).argsort()
    others = ~sample.nuclear
    place = np.searchsorted(_edges(scores[others], sample.weights[others], sample.effective(False)), scores)
    nuclear, electron = sample.shares(place, True), sample.shares(place, False)
    drawn = [
        rng.multinomial(round(events), shares, REPLICAS) / round(events)
        for shares, events in ((nuclear, sample.effective(True)), (electron, sample.effective(False)))
    ]
    purity = sample.nuclear_share * rng.lognormal(
        0, sample.nuclear_share_error / sample.nuclear_share, REPLICAS
    )
    replicas = _unbiased_chi2(drawn[0], drawn[1], sample) / np.minimum(purity, 1) ** 2
    raw = float(np.sum((nuclear - electron) ** 2 / electron))
    if not (believed and raw > 0):
        return Separation(np.ones(1), np.zeros(1), replicas)
    kept = math.sqrt(min(float(_unbiased_chi2(nuclear, electron, sample)) / raw, 1))
    pure = np.maximum(electron + kept * (nuclear - electron) / sample.nuclear_share, 0)
    return Separation(electron, pure / pure.sum() - electron, replicas)


def separations(samples: list[Sample]) -> list[Separation]:
    """One for each energy bin.

    A method separates nothing unless its bins together, or one by itself, show that it does. After that a bin
    needs less proof, because what is left to learn is only how much.
    """
    sigmas = np.array([sample.significance() for sample in samples])
    shown = sigmas.sum() > _OVERALL_SIGMA * math.sqrt(len(sigmas)) or (sigmas > _OVERALL_SIGMA + 1).any()
    rng = np.random.default_rng(0)
    return [
        _separation(sample, bool(shown and sigma > _BIN_SIGMA), rng)
        for sample, sigma in zip(samples, sigmas, strict=True)
    ]
