"""The purity of the `nr` runs in each energy bin: as given, or as the scores show it.

The purity is the fraction of their events that are true nuclear recoils. Tables and messages call it the
nuclear share (docs/evaluation.md, "Impure neutron runs").
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import ndtr, softmax

from naipsd.evaluation.auc import null_pull
from naipsd.evaluation.checks import Check
from naipsd.evaluation.purity_likelihood import PURITY_GRID, PurityLikelihood
from naipsd.evaluation.unmixing import PurityEstimate
from naipsd.settings.evaluation import Evaluation

# Trained on mixed labels, a classifier levels off at the floor, so its score would not tilt evenly.
_LINEAR_METHODS = ("lnmt", "llr", "lc", "photon")

# The numbers below are choices.
_MIN_PULL = 3.0  # a bin that shows no separation says nothing of the purity
_MAX_ERROR = 0.1  # of a purity that is used; a larger one would correct more bins, and less reliably
_TOLERANCE = 0.1  # by which a given purity may be off, since the tilt is only a model
# From bin to bin the purity takes a Gaussian step. These are its possible widths, and the prior of each.
_STEP_PRIOR = {0.0: 0.3, 0.02: 0.2, 0.04: 0.2, 0.08: 0.15, 0.16: 0.1, 0.32: 0.05}
_TINY = 1e-300  # keeps a product of likelihoods above zero

_CANNOT_FIX = (
    "The scores overlap too much, or the events are too few, to fix the nuclear share of the nr runs."
)


@dataclass(frozen=True)
class TaggedBin:
    """An analysed bin. `scores` are held out, by method, and signed so that higher is more nuclear."""

    scores: Mapping[str, np.ndarray]
    labels: np.ndarray
    energy_kev: np.ndarray
    from_source: np.ndarray  # True for the events of `nr` runs; a beam's nuclear recoils count as pure

    @property
    def in_fit(self) -> np.ndarray:
        """Whether each event enters the fit, which compares the `nr` runs with the electron recoils."""
        return self.from_source | (self.labels != 1)

    def pull(self, method: str) -> float:
        """How clearly a method separates those two samples, as the Mann-Whitney z (equation 28)."""
        return null_pull(self.scores[method][self.in_fit], self.from_source[self.in_fit])


@dataclass(frozen=True)
class BinPurity:
    """What is known of one bin's purity."""

    row: dict[str, Any]  # of purity.csv
    labelled: PurityEstimate | None  # of all events labelled nuclear; None if nothing is to be corrected
    check: Check | None


def _mean_and_error(posterior: np.ndarray) -> tuple[float, float]:
    """The mean and standard deviation of a distribution over `PURITY_GRID`, with the grid's coarseness."""
    mean = float(posterior @ PURITY_GRID)
    variance = posterior @ (PURITY_GRID - mean) ** 2
    grid_step = PURITY_GRID[1] - PURITY_GRID[0]
    return mean, float(np.sqrt(variance + grid_step**2 / 12))


def _transition_matrix(step_width: float) -> np.ndarray:
    """The probability of going from the row's purity to the column's, between one bin and the next.

    Steps are reflected at both ends of the grid, so that no purity is favoured.
    """
    if step_width == 0:
        return np.eye(len(PURITY_GRID))
    reflected_below = 2 * PURITY_GRID[0] - PURITY_GRID
    reflected_above = 2 * PURITY_GRID[-1] - PURITY_GRID
    density = np.zeros((len(PURITY_GRID), len(PURITY_GRID)))
    for destinations in (PURITY_GRID, reflected_below, reflected_above):
        steps = np.subtract.outer(PURITY_GRID, destinations)
        density += np.exp(-((steps / step_width) ** 2) / 2)
    return density / density.sum(axis=1, keepdims=True)


def _forward_backward(likelihoods: np.ndarray, transition: np.ndarray) -> tuple[np.ndarray, float]:
    """Each bin's posterior given all the bins, and the log of the evidence, for one width of step."""
    n_bins = len(likelihoods)
    flat = 1 / len(PURITY_GRID)

    from_lower_bins = np.full(likelihoods.shape, flat)
    log_evidence = 0.0
    for index in range(n_bins - 1):
        updated = from_lower_bins[index] * likelihoods[index] + _TINY
        from_lower_bins[index + 1] = updated @ transition / updated.sum()
        log_evidence += np.log(updated.sum())
    log_evidence += np.log(from_lower_bins[-1] @ likelihoods[-1] + _TINY)

    from_higher_bins = np.full(likelihoods.shape, flat)
    for index in range(n_bins - 1, 0, -1):
        updated = from_higher_bins[index] * likelihoods[index] + _TINY
        from_higher_bins[index - 1] = transition @ updated / updated.sum()

    posteriors = from_lower_bins * likelihoods * from_higher_bins + _TINY
    return posteriors / posteriors.sum(axis=1, keepdims=True), log_evidence


def pooled_posteriors(likelihoods: np.ndarray) -> np.ndarray:
    """The posteriors of a hidden Markov model, averaged over the width of its steps (equation 23).

    Both arrays are (bins, PURITY_GRID). Bins lend each other their events as far as they agree on the purity.
    """
    posteriors = []
    log_weights = []
    for step_width, prior in _STEP_PRIOR.items():
        posterior, log_evidence = _forward_backward(likelihoods, _transition_matrix(step_width))
        posteriors.append(posterior)
        log_weights.append(np.log(prior) + log_evidence)
    return np.tensordot(softmax(log_weights), posteriors, axes=1)


def _best_method(bins: Sequence[TaggedBin]) -> str:
    """The method that separates most clearly over all bins; a linear one, if there is any."""
    methods = list(bins[0].scores)
    linear_methods = [name for name in methods if name in _LINEAR_METHODS]
    total_pull = {}
    for name in linear_methods or methods:
        total_pull[name] = sum(bin_.pull(name) for bin_ in bins)
    return max(total_pull, key=lambda name: total_pull[name])


def _fit_bin(bin_: TaggedBin, method: str) -> PurityLikelihood | None:
    if bin_.pull(method) < _MIN_PULL:
        return None
    rows = bin_.in_fit
    return PurityLikelihood.fit(bin_.scores[method][rows], bin_.from_source[rows], bin_.energy_kev[rows])


def _given_purity(bin_: TaggedBin, given: float, posterior: np.ndarray, settings: Evaluation) -> BinPurity:
    """Use the purity of the settings. Its check fails if the `posterior` rules out every value near it."""
    fitted, error = _mean_and_error(posterior)
    near_given = np.abs(PURITY_GRID - given) <= _TOLERANCE
    passed = bool(posterior[near_given].sum() > ndtr(-settings.check_sigma))
    message = f"The scores put the nuclear share of the nr runs at {fitted:.2f} ± {error:.2f}."
    if not passed and given == 1:
        message += (
            " They show two populations, one of them like the electron recoils, so the AUCs are too low and"
            " the working points keep more nuclear recoils than they say."
            " Set evaluation.nuclear_purity to fit."
        )
    elif not passed:
        message += f" Correct evaluation.nuclear_purity, which is {given:g}, or set it to fit."

    labelled = None
    if given != 1:
        labelled = PurityEstimate(given).of_all_labelled(bin_.from_source, bin_.labels)
    return BinPurity(
        row={"nuclear_share": given, "error": 0.0, "status": "given"},
        labelled=labelled,
        check=Check("nuclear_purity", given - fitted, error, passed, message),
    )


def _influence(bin_: TaggedBin, fit: PurityLikelihood | None, posterior: np.ndarray) -> np.ndarray:
    """Each event's influence on the purity (equation 24), less its sample's mean: the sizes are fixed."""
    influence = np.zeros(len(bin_.labels))
    if fit is not None:
        uncentred = fit.influence(posterior)
        mixed = bin_.from_source[bin_.in_fit]
        sample_mean = np.where(mixed, uncentred[mixed].mean(), uncentred[~mixed].mean())
        influence[bin_.in_fit] = uncentred - sample_mean
    return influence


def _fitted_purity(
    bin_: TaggedBin, fit: PurityLikelihood | None, posterior: np.ndarray, bin_error: float
) -> BinPurity:
    """Use the mean of the `posterior`, if it is precise enough. `bin_error` is that of this bin alone."""
    purity, error = _mean_and_error(posterior)
    if error > _MAX_ERROR:
        message = (
            f"{_CANNOT_FIX} Its AUCs and working points are not corrected. Widen the bins, or give"
            " evaluation.nuclear_purity as a number."
        )
        return BinPurity(
            row={"nuclear_share": np.nan, "error": np.nan, "status": "not fixed"},
            labelled=None,
            check=Check("nuclear_purity", bin_error, error, False, message),
        )

    influence = _influence(bin_, fit, posterior)
    external_variance = np.maximum(error**2 - influence @ influence, 0)
    estimate = PurityEstimate(purity, influence, float(np.sqrt(external_variance)))

    fixed_by_this_bin = bin_error <= _MAX_ERROR
    if fixed_by_this_bin:
        status = "fitted"
        message = f"The nuclear share of the nr runs is {purity:.2f} ± {error:.2f}."
    else:
        status = "from other bins"
        message = (
            f"{_CANNOT_FIX} The other bins give {purity:.2f} ± {error:.2f}, and that is used. Quote its"
            " corrected figures only if the source's share of gamma rays is the same there."
        )
    return BinPurity(
        row={"nuclear_share": purity, "error": error, "status": status},
        labelled=estimate.of_all_labelled(bin_.from_source, bin_.labels),
        check=Check("nuclear_purity", bin_error, error, fixed_by_this_bin, message),
    )


def purities(bins: Sequence[TaggedBin], settings: Evaluation) -> list[BinPurity]:
    """The purity of each analysed bin, as given or as a posterior mean (equation 23).

    Give the bins in rising energy. The fit is made even of a given purity, to check it.
    """
    if not bins:
        return []
    method = _best_method(bins)
    fits = [_fit_bin(bin_, method) for bin_ in bins]
    flat = np.ones(len(PURITY_GRID))
    likelihoods = np.array([fit.likelihood if fit else flat for fit in fits])
    posteriors = pooled_posteriors(likelihoods)

    results = []
    for bin_, fit, likelihood, posterior in zip(bins, fits, likelihoods, posteriors, strict=True):
        bin_purity, bin_error = _mean_and_error(likelihood / likelihood.sum())
        if not bin_.from_source.any():
            row = {"nuclear_share": 1.0, "error": 0.0, "status": "no nr events"}
            result = BinPurity(row, labelled=None, check=None)
        elif settings.nuclear_purity == "fit":
            result = _fitted_purity(bin_, fit, posterior, bin_error)
        else:
            result = _given_purity(bin_, settings.nuclear_purity, posterior, settings)

        labelled = result.labelled or PurityEstimate(1.0)
        result.row["labelled_share"] = labelled.value
        result.row["labelled_error"] = labelled.error
        result.row["method"] = method
        result.row["bin_share"] = bin_purity if fit else np.nan
        result.row["bin_error"] = bin_error if fit else np.nan
        results.append(result)
    return results
