"""The photon method where photoelectrons cannot be counted: the likelihood of the trace's slices.

Given an event's charge, the fractions of it in the slices are taken to be nearly Gaussian, about a mean for
each class. Their covariance starts as shot noise plus the measured electronic noise, and the training events
add what that leaves out, such as the jitter of the edge. The score is then linear in the trace, as the
likelihood ratio of counted photoelectrons is. See docs/discriminants.md, equations 12 to 14.

Each slice gives two sums. An axis of `sums` has the plain sums of all slices, and then the clear ones.
"""

from dataclasses import dataclass, fields
from itertools import product
from typing import NamedTuple, Self

import numpy as np

from naipsd.discriminants.products import product_by_row
from naipsd.discriminants.protocol import State
from naipsd.discriminants.stacking import has_both_classes
from naipsd.pulses.containers import Pulses, Slicing

# All of these are choices. First, the energies at which the means and covariances are fitted.
_MOST_NODES = 7
_EVENTS_PER_NODE = 300  # of both classes, were both as small as the smaller
_END_FRACTION = 0.02  # of the events, beyond the first node and beyond the last

# The regression of the means.
_ROUNDS = 3  # of reweighting
_DEGREES_OF_FREEDOM = 10.0  # of Student's t, so that an afterpulse does not decide a template
_MEAN_RIDGE = 1e-9
_DIFFERENCE_RIDGE = 1e-2  # so that a node with a single class shows no difference

# The score. With fewer degrees of freedom, the ordinary scatter of an event's distance would blur it.
_SCORE_DEGREES_OF_FREEDOM = 100.0
_EARLIER_SCORE_DEGREES_OF_FREEDOM = 10.0  # of the models that do not store theirs
_ROUGHNESS_PENALTY = 200.0  # it is a tenth of a slice's variance with about 45 events for each sum

# The modelled covariance.
_MODEL_EVENTS_PER_SUM = 2  # it counts as so many training events
_CLEAR_SHOT_FACTOR = 1.2  # what the threshold of a clear sum does to the shot noise
_CLEAR_NOISE_FACTOR = 0.02  # and to the electronic noise

# The Gaussian process. The evidence picks among the first three.
_LENGTHS = (2.0, 6.0, np.inf)  # the slices that the ratio of the templates takes to change
_ENERGY_CORRELATIONS = (0.5, 0.97)  # between the ratios at the lowest and the highest node
_VARIANCES = np.geomspace(1e-5, 30, 40)  # of the ratio
_PLAIN_CLEAR_CORRELATION = 0.9
_LINEAR_MEAN_TIMES = 4  # for about so long, a change of decay time is a straight line


def _fractions(pulses: Pulses, least_charge: float) -> np.ndarray:
    """The sums over the event's charge, as (events, sums)."""
    assert pulses.slicing
    slices = len(pulses.slicing.edges_ns) - 1
    sums = pulses.photons.count.reshape(len(pulses), 2 * slices)
    return sums / np.maximum(pulses.charge_pe, least_charge)[:, None]


def _centres(edges: np.ndarray) -> np.ndarray:
    return (edges[:-1] + edges[1:]) / 2


def _choose_nodes_kev(energy_kev: np.ndarray, nuclear: np.ndarray) -> np.ndarray:
    smaller_class = np.bincount(nuclear).min()
    nodes = np.clip(2 * smaller_class // _EVENTS_PER_NODE, 1, _MOST_NODES)
    if nodes == 1:
        return np.quantile(energy_kev, [0.5])
    low_kev, high_kev = np.quantile(energy_kev, [_END_FRACTION, 1 - _END_FRACTION])
    has_range = high_kev > 1.01 * low_kev
    return np.geomspace(low_kev, high_kev, nodes if has_range else 1)


def _node_weights(energy_kev: np.ndarray, nodes_kev: np.ndarray) -> np.ndarray:
    """(events, nodes): linear interpolation in the logarithm of energy, level outside the nodes."""
    log_energy = np.log(np.maximum(energy_kev, nodes_kev[0]))
    by_node = [np.interp(log_energy, np.log(nodes_kev), one_node) for one_node in np.eye(len(nodes_kev))]
    return np.stack(by_node, axis=1)


def _modelled_covariance(slicing: Slicing, mean: np.ndarray, charge: float) -> np.ndarray:
    """The covariance of the fractions that shot noise, electronic noise and the baseline's error give."""
    widths_ns = np.diff(slicing.edges_ns)
    plain_shot, clear_shot = slicing.grain * charge * np.abs(mean).reshape(2, -1)
    electronic = slicing.variance_per_ns * widths_ns
    baseline = slicing.baseline_variance_per_ns2 * np.outer(widths_ns, widths_ns)
    of_plain = np.diag(plain_shot + electronic) + baseline
    of_clear = np.diag(_CLEAR_SHOT_FACTOR * clear_shot + _CLEAR_NOISE_FACTOR * electronic)
    between = np.diag(np.minimum(plain_shot, clear_shot))  # from the light that both sums hold
    return np.block([[of_plain, between], [between, of_clear]]) / charge**2


def _roughness_penalty(covariance: np.ndarray, events: float) -> np.ndarray:
    """Added to a covariance from so many events, it keeps the discriminant's weights smooth in time.

    The covariance's own errors would make them jump from slice to slice, which only adds noise to a score.
    """
    sums = len(covariance)
    of_one_kind = np.diff(np.eye(sums // 2), n=2, axis=0)
    second_differences = np.kron(np.eye(2), of_one_kind)
    local_variance = np.abs(second_differences) @ np.diag(covariance) / 4
    strength = _ROUGHNESS_PENALTY * (sums / events) ** 2
    return strength * (second_differences.T * local_variance) @ second_differences


def _regression_penalty(nodes: int) -> np.ndarray:
    """On the means and then the differences. A node with few events takes its mean from its neighbours."""
    steps = np.diff(np.eye(nodes), axis=0)
    penalty = np.diag(np.repeat([_MEAN_RIDGE, _DIFFERENCE_RIDGE], nodes))
    penalty[:nodes, :nodes] += steps.T @ steps
    return penalty


class _Regression(NamedTuple):
    """By node. The fields are those of `TraceLikelihood`, but the differences are not yet smoothed."""

    means: np.ndarray
    differences: np.ndarray
    difference_covariances: np.ndarray  # (nodes, sums, sums): the errors of the differences
    whitening: np.ndarray
    usual_distance: np.ndarray


def _regress(
    fractions: np.ndarray,
    nuclear: np.ndarray,
    node_weights: np.ndarray,
    charges: np.ndarray,
    slicing: Slicing,
) -> _Regression:
    """Robust regression under Student's t, by reweighted least squares (docs/discriminants.md, equation 12).

    `charges` are those of an event at each node.
    """
    nodes = len(charges)
    class_sign = np.where(nuclear, 0.5, -0.5)[:, None]
    design = np.hstack([node_weights, class_sign * node_weights])
    penalty = _regression_penalty(nodes)
    model_events = _MODEL_EVENTS_PER_SUM * fractions.shape[1]

    weights = np.ones(len(nuclear))
    for _ in range(_ROUNDS):
        weighted_design = design.T * weights
        inverse = np.linalg.inv(weighted_design @ design + penalty)
        coefficients = inverse @ weighted_design @ fractions
        residuals = fractions - design @ coefficients
        means = coefficients[:nodes]

        covariances = []
        penalised = []
        for near, mean, charge in zip(node_weights.T, means, charges, strict=True):
            scatter = (residuals.T * (weights * near)) @ residuals
            modelled = model_events * _modelled_covariance(slicing, mean, charge)
            of_charge = np.outer(mean, mean)  # so that an error of the charge, which spectra bias, has no say
            events = near.sum() + model_events
            covariance = (scatter + modelled) / events
            covariances.append(covariance + of_charge)
            penalised.append(covariance + of_charge + _roughness_penalty(covariance, events))
        whitening = np.linalg.inv(np.linalg.cholesky(penalised)).transpose(0, 2, 1)

        distance = np.zeros(len(nuclear))  # Mahalanobis's, squared
        for near, node_whitening in zip(node_weights.T, whitening, strict=True):
            distance += near * np.sum((residuals @ node_whitening) ** 2, axis=1)
        weights = 1 / (_DEGREES_OF_FREEDOM + distance)
        usual_distance = 1 / weights.mean(keepdims=True) - _DEGREES_OF_FREEDOM
        weights /= weights.mean()

    difference_covariances = np.array(covariances) * np.diag(inverse)[nodes:, None, None]
    return _Regression(means, coefficients[nodes:], difference_covariances, whitening, usual_distance)


def _time_kernel(mean_times: np.ndarray, length: float) -> np.ndarray:
    """The prior covariance of the ratio between any two sums, whose times are in units of the mean time."""
    is_clear, slice_index = np.divmod(np.arange(len(mean_times)), len(mean_times) // 2)
    smooth = np.exp(-0.5 * (np.subtract.outer(slice_index, slice_index) / length) ** 2)
    trend = np.log1p(mean_times / _LINEAR_MEAN_TIMES) * _LINEAR_MEAN_TIMES
    between_kinds = np.where(np.equal.outer(is_clear, is_clear), 1, _PLAIN_CLEAR_CORRELATION)
    return (smooth + np.outer(trend, trend)) * between_kinds


def _energy_kernel(nodes: int, correlation: float) -> np.ndarray:
    nodes_apart = np.abs(np.subtract.outer(np.arange(nodes), np.arange(nodes)))
    return correlation ** (nodes_apart / max(nodes - 1, 1))


def _smoothed_differences(fit: _Regression, slice_times_ns: np.ndarray) -> np.ndarray:
    """The posterior mean of the differences, by Gaussian process regression of their ratio to the means.

    The kernel is that of greatest evidence (docs/discriminants.md, equation 13).
    """
    nodes, sums = fit.differences.shape
    light = np.abs(fit.means)
    times_ns = np.tile(slice_times_ns, 2)
    mean_times = times_ns.clip(0) / np.average(np.abs(times_ns), weights=light.mean(axis=0))

    # After whitening, the measured differences are `response @ ratio` at each node, plus unit noise.
    whitening = np.linalg.inv(np.linalg.cholesky(fit.difference_covariances))
    measured = np.einsum("nij,nj->ni", whitening, fit.differences).ravel()
    response = whitening * light[:, None]
    stacked_response = response.reshape(-1, sums)

    best_evidence = -np.inf
    ratio = np.zeros((nodes, sums))
    for length, correlation in product(_LENGTHS, _ENERGY_CORRELATIONS):
        in_time = _time_kernel(mean_times, length)
        in_energy = _energy_kernel(nodes, correlation)
        signal_covariance = stacked_response @ in_time @ stacked_response.T
        signal_covariance *= np.kron(in_energy, np.ones((sums, sums)))

        # In the eigenvectors' basis, every variance can be tried at little cost.
        eigenvalues, eigenvectors = np.linalg.eigh(signal_covariance)
        components = measured @ eigenvectors
        expected_squares = 1 + _VARIANCES[:, None] * eigenvalues.clip(0)
        twice_log_evidence = -np.sum(components**2 / expected_squares + np.log(expected_squares), axis=1)
        chosen = twice_log_evidence.argmax()
        if twice_log_evidence[chosen] > best_evidence:
            best_evidence = twice_log_evidence[chosen]
            dual = (eigenvectors @ (components / expected_squares[chosen])).reshape(nodes, sums)
            ratio = _VARIANCES[chosen] * in_energy @ np.einsum("nij,ni->nj", response, dual) @ in_time
    return ratio * light


@dataclass(frozen=True)
class TraceLikelihood:
    """Fisher's linear discriminant, made robust. The names of the fields are keys of a stored model."""

    nodes_kev: np.ndarray
    edges_ns: np.ndarray  # of the slices
    least_charge: np.ndarray  # (1,): fractions of a smaller charge would be mostly noise
    means: np.ndarray  # (nodes, sums): midway between the classes
    differences: np.ndarray  # (nodes, sums): nuclear minus electron
    whitening: np.ndarray  # (nodes, sums, sums): a residual times this has unit covariance
    usual_distance: np.ndarray  # (1,): the typical square of such a residual, in training
    degrees_of_freedom: np.ndarray  # (1,): the more, the further off an event must lie to be trusted less

    @classmethod
    def fit(cls, pulses: Pulses, labels: np.ndarray) -> Self:
        slicing = pulses.slicing
        assert slicing
        edges_ns = np.array(slicing.edges_ns)
        with_light = (pulses.energy_kev > 0) & (pulses.charge_pe > 0)
        pulses = pulses[with_light]
        nuclear = labels[with_light] == 1
        if not has_both_classes(nuclear):
            return cls._untrained(edges_ns)

        nodes_kev = _choose_nodes_kev(pulses.energy_kev, nuclear)
        node_charges = nodes_kev * np.median(pulses.charge_pe / pulses.energy_kev)
        least_charge = float(np.quantile(pulses.charge_pe, _END_FRACTION)) / 2
        node_weights = _node_weights(pulses.energy_kev, nodes_kev)
        fit = _regress(_fractions(pulses, least_charge), nuclear, node_weights, node_charges, slicing)
        return cls(
            nodes_kev=nodes_kev,
            edges_ns=edges_ns,
            least_charge=np.array([least_charge]),
            means=fit.means,
            differences=_smoothed_differences(fit, _centres(edges_ns)),
            whitening=fit.whitening,
            usual_distance=fit.usual_distance,
            degrees_of_freedom=np.array([_SCORE_DEGREES_OF_FREEDOM]),
        )

    @classmethod
    def _untrained(cls, edges_ns: np.ndarray) -> Self:
        """It scores zero."""
        sums = 2 * (len(edges_ns) - 1)
        return cls(
            nodes_kev=np.ones(1),
            edges_ns=edges_ns,
            least_charge=np.ones(1),
            means=np.zeros((1, sums)),
            differences=np.zeros((1, sums)),
            whitening=np.eye(sums)[None],
            usual_distance=np.ones(1),
            degrees_of_freedom=np.ones(1),
        )

    def score(self, pulses: Pulses) -> np.ndarray:
        """The log-likelihood ratio of nuclear to electron recoil (docs/discriminants.md, equation 14)."""
        node_weights = _node_weights(pulses.energy_kev, self.nodes_kev)
        residuals = _fractions(pulses, self.least_charge.item()) - product_by_row(node_weights, self.means)
        scores = np.zeros(len(pulses))
        for near, difference, whitening in zip(node_weights.T, self.differences, self.whitening, strict=True):
            rows = np.flatnonzero(near)
            direction = difference @ whitening
            whitened = product_by_row(residuals[rows], whitening)
            gaussian_score = product_by_row(whitened, direction)

            # An event that is far from both classes, in other ways than they differ, is trusted less.
            distance = product_by_row(whitened**2, np.ones(len(direction)))
            across = distance - gaussian_score**2 / max(direction @ direction, 1e-300)
            trust = (self.degrees_of_freedom + self.usual_distance) / (self.degrees_of_freedom + across)
            scores[rows] += near[rows] * gaussian_score * trust
        return scores

    @property
    def window_ns(self) -> float:
        return float(self.edges_ns[-1])

    def template(self, label: int, energy_kev: float, times_ns: np.ndarray) -> np.ndarray:
        """The fraction of the charge per ns, at these times after the arrival."""
        class_means = self.means + (label - 0.5) * self.differences
        fractions = _node_weights(np.array([energy_kev]), self.nodes_kev)[0] @ class_means
        plain = fractions[: len(fractions) // 2]
        return np.interp(times_ns, _centres(self.edges_ns), plain / np.diff(self.edges_ns))

    def save(self) -> State:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @classmethod
    def load(cls, state: State) -> Self:
        state = {"degrees_of_freedom": np.array([_EARLIER_SCORE_DEGREES_OF_FREEDOM])} | state
        return cls(*(np.asarray(state[field.name]) for field in fields(cls)))
