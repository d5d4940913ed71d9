"""The nuclear share of the `nr` runs in each energy bin: as given, or as the scores show it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import ndtr, softmax

from naipsd.evaluation.auc import pull_from_chance
from naipsd.evaluation.checks import Check
from naipsd.evaluation.mixture import SHARES, Mixture
from naipsd.evaluation.unmixing import Share
from naipsd.settings.evaluation import Evaluation

# Trained on mixed labels, a classifier levels off at the floor, so its score would not tilt evenly.
_LINEAR_METHODS = ("lnmt", "llr", "lc", "photon")
_LEAST_PULL = 3.0  # a bin that shows no separation says nothing of the share
_LARGEST_ERROR = 0.1  # of a share that counts as fixed
_TOLERANCE = 0.1  # by which a given share may be off, since the tilt is only a model
# From bin to bin the share takes a random step. These are its possible sizes, and their prior chances.
_STEP_CHANCES = {0.0: 0.3, 0.02: 0.2, 0.04: 0.2, 0.08: 0.15, 0.16: 0.1, 0.32: 0.05}


@dataclass(frozen=True)
class TaggedBin:
    """An analysed bin. `scores` are held out, by method, and turned so that higher is more nuclear."""

    scores: Mapping[str, np.ndarray]
    labels: np.ndarray
    energy_kev: np.ndarray
    from_source: np.ndarray  # True for the events of `nr` runs; a beam's nuclear recoils count as pure

    @property
    def compared(self) -> np.ndarray:
        return self.from_source | (self.labels != 1)

    def pull(self, method: str) -> float:
        return pull_from_chance(self.scores[method][self.compared], self.from_source[self.compared])


@dataclass(frozen=True)
class Purity:
    """What is known of one bin."""

    row: dict[str, Any]  # of purity.csv
    labelled: Share | None  # of all events labelled nuclear; None if nothing is to be corrected
    check: Check | None


def _mean_and_error(chances: np.ndarray) -> tuple[float, float]:
    mean = float(chances @ SHARES)
    return mean, float(np.sqrt(chances @ (SHARES - mean) ** 2 + (SHARES[1] - SHARES[0]) ** 2 / 12))


def _step_matrix(size: float) -> np.ndarray:
    """Steps are reflected at both ends, so that no share is favoured."""
    if not size:
        return np.eye(len(SHARES))
    images = (SHARES, 2 * SHARES[0] - SHARES, 2 * SHARES[-1] - SHARES)
    chances = np.sum(
        [np.exp(-((np.subtract.outer(SHARES, image) / size) ** 2) / 2) for image in images], axis=0
    )
    return chances / chances.sum(axis=1, keepdims=True)


def pooled_posteriors(likelihoods: np.ndarray) -> np.ndarray:
    """Both are (bins, SHARES). Bins lend each other their events as far as they agree on the share."""
    posteriors, log_evidence = [], []
    for size, chance in _STEP_CHANCES.items():
        step, log_total = _step_matrix(size), np.log(chance)
        from_below, from_above = np.full((2, *likelihoods.shape), 1 / len(SHARES))
        for place in range(1, len(likelihoods)):
            below = from_below[place - 1] * likelihoods[place - 1] + 1e-300
            above = from_above[-place] * likelihoods[-place] + 1e-300
            from_below[place], from_above[-place - 1] = below @ step / below.sum(), step @ above / above.sum()
            log_total += np.log(below.sum())
        joint = from_below * likelihoods * from_above + 1e-300
        posteriors.append(joint / joint.sum(axis=1, keepdims=True))
        log_evidence.append(log_total + np.log(from_below[-1] @ likelihoods[-1] + 1e-300))
    return np.tensordot(softmax(log_evidence), posteriors, 1)


def _mixture(bin_: TaggedBin, method: str) -> Mixture | None:
    if bin_.pull(method) < _LEAST_PULL:
        return None
    rows = bin_.compared
    return Mixture.fit(bin_.scores[method][rows], bin_.from_source[rows], bin_.energy_kev[rows])


def _given(bin_: TaggedBin, share: float, posterior: np.ndarray, settings: Evaluation) -> Purity:
    fitted, error = _mean_and_error(posterior)
    passed = bool(posterior[np.abs(SHARES - share) <= _TOLERANCE].sum() > ndtr(-settings.check_sigma))
    message = f"The scores put the nuclear share of the nr runs at {fitted:.2f} ± {error:.2f}."
    if not passed and share == 1:
        message += (
            " They show two populations, one of them like the electron recoils, so the AUCs are too low and"
            " the working points keep more nuclear recoils than they say."
            " Set evaluation.nuclear_purity to fit."
        )
    elif not passed:
        message += f" Correct evaluation.nuclear_purity, which is {share:g}, or set it to fit."
    return Purity(
        {"nuclear_share": share, "error": 0.0, "status": "given"},
        None if share == 1 else Share(share).diluted(bin_.from_source, bin_.labels),
        Check("nuclear_purity", share - fitted, error, passed, message),
    )


def _fitted(bin_: TaggedBin, mixture: Mixture | None, posterior: np.ndarray, own_error: float) -> Purity:
    share, error = _mean_and_error(posterior)
    cannot = (
        "The scores overlap too much, or the events are too few, to fix the nuclear share of the nr runs."
    )
    if error > _LARGEST_ERROR:
        message = (
            f"{cannot} Its AUCs and working points are not corrected. Widen the bins, or give"
            " evaluation.nuclear_purity as a number."
        )
        row = {"nuclear_share": np.nan, "error": np.nan, "status": "not fixed"}
        return Purity(row, None, Check("nuclear_purity", own_error, error, False, message))
    influence = np.zeros(len(bin_.labels))
    if mixture:
        own, mixed = mixture.influence(posterior), bin_.from_source[bin_.compared]
        influence[bin_.compared] = own - np.where(mixed, own[mixed].mean(), own[~mixed].mean())
    outside_error = float(np.sqrt(np.maximum(error**2 - influence @ influence, 0)))
    fixed_here = own_error <= _LARGEST_ERROR
    message = f"The nuclear share of the nr runs is {share:.2f} ± {error:.2f}."
    if not fixed_here:
        message = (
            f"{cannot} The other bins give {share:.2f} ± {error:.2f}, and that is used. Quote its corrected"
            " figures only if the source's share of gamma rays is the same there."
        )
    return Purity(
        {"nuclear_share": share, "error": error, "status": "fitted" if fixed_here else "from other bins"},
        Share(share, influence, outside_error).diluted(bin_.from_source, bin_.labels),
        Check("nuclear_purity", own_error, error, fixed_here, message),
    )


def purities(bins: Sequence[TaggedBin], settings: Evaluation) -> list[Purity]:
    """For the analysed bins, in rising order. The fit is made even of a given share, to check it."""
    if not bins:
        return []
    methods = [name for name in bins[0].scores if name in _LINEAR_METHODS] or list(bins[0].scores)
    method = max(methods, key=lambda name: sum(bin_.pull(name) for bin_ in bins))
    mixtures = [_mixture(bin_, method) for bin_ in bins]
    likelihoods = np.array([each.likelihood if each else np.ones(len(SHARES)) for each in mixtures])
    results = []
    for bin_, mixture, likelihood, posterior in zip(
        bins, mixtures, likelihoods, pooled_posteriors(likelihoods), strict=True
    ):
        own_share, own_error = _mean_and_error(likelihood / likelihood.sum())
        if not bin_.from_source.any():
            result = Purity({"nuclear_share": 1.0, "error": 0.0, "status": "no nr events"}, None, None)
        elif settings.nuclear_purity == "fit":
            result = _fitted(bin_, mixture, posterior, own_error)
        else:
            result = _given(bin_, settings.nuclear_purity, posterior, settings)
        labelled = result.labelled or Share(1.0)
        result.row.update(labelled_share=labelled.value, labelled_error=labelled.error, method=method)
        result.row.update(
            bin_share=own_share if mixture else np.nan, bin_error=own_error if mixture else np.nan
        )
        results.append(result)
    return results
