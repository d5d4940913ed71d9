"""Boosted decision trees on the other methods' scores and the shape variables.

LightGBM grows the trees. They are kept as a table of nodes, which is scored without it.
"""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from naipsd.core.compiled import kernel
from naipsd.discriminants.protocol import State
from naipsd.discriminants.stacking import Inputs, has_both_classes, helps, training_weights
from naipsd.pulses.containers import Pulses
from naipsd.settings.further_methods import Bdt

_FEATURE_BINS = 32
_LEAF_RIDGE = 5.0
_NO_TREE = {"leaf_value": 0.0}


def _grow(
    features: np.ndarray, start: np.ndarray, labels: np.ndarray, weights: np.ndarray, settings: Bdt
) -> list[dict[str, Any]]:
    """The root of each tree, as LightGBM describes it."""
    import lightgbm

    parameters = {
        "objective": "binary",
        "learning_rate": settings.learning_rate,
        "max_depth": settings.depth,
        "num_leaves": 2**settings.depth,
        "min_data_in_leaf": settings.min_leaf_events,
        "min_gain_to_split": settings.min_split_chi2,
        "lambda_l2": _LEAF_RIDGE,
        "max_bin": _FEATURE_BINS,
        "use_missing": False,
        "feature_pre_filter": False,
        "deterministic": True,
        "force_col_wise": True,
        "num_threads": 1,
        "seed": 0,
        "verbosity": -1,
    }
    # The Dataset bins the features, so it needs the parameters too.
    events = lightgbm.Dataset(features, labels == 1, weight=weights, init_score=start, params=parameters)
    booster = lightgbm.Booster(parameters, events)
    for _ in range(settings.trees):
        if booster.update():  # no split is left that passes
            break
    return [tree["tree_structure"] for tree in booster.dump_model()["tree_info"]]


@kernel
def _add_leaves(
    features: np.ndarray,
    roots: np.ndarray,
    feature: np.ndarray,
    value: np.ndarray,
    first_child: np.ndarray,
    scores: np.ndarray,
) -> None:
    for event in range(len(scores)):
        for tree in range(len(roots)):
            node = roots[tree]
            while feature[node] >= 0:
                node = first_child[node] + (features[event, feature[node]] > value[node])
            scores[event] += value[node]


@dataclass(frozen=True)
class BoostedTrees:
    """The starting score plus the trees' leaves: log-odds for equal classes, so the folds' scores pool."""

    inputs: Inputs
    roots: np.ndarray
    feature: np.ndarray  # by node; -1 for a leaf
    value: np.ndarray  # a leaf's value, or the largest feature value that goes to the first child
    first_child: np.ndarray  # the second follows it

    @classmethod
    def fit(cls, pulses: Pulses, labels: np.ndarray, settings: Bdt) -> Self:
        weights = training_weights(pulses.energy_kev, labels)
        inputs = Inputs.fit(pulses, labels, weights)
        uncorrected = cls._of_trees(inputs, [])
        if not has_both_classes(labels):
            return uncorrected
        start, features = inputs(pulses)
        model = cls._of_trees(inputs, _grow(features, start, labels, weights, settings))
        return model if helps(model.score(pulses), start, labels, weights) else uncorrected

    @classmethod
    def _of_trees(cls, inputs: Inputs, trees: list[dict[str, Any]]) -> Self:
        nodes = [tree for tree in trees if "split_feature" in tree] or [_NO_TREE]
        roots = np.arange(len(nodes))
        table = []
        for node in nodes:  # grows as children are met
            if "split_feature" in node:
                table.append((node["split_feature"], node["threshold"], len(nodes)))
                nodes += [node["left_child"], node["right_child"]]
            else:
                table.append((-1, node["leaf_value"], 0))
        feature, value, first_child = zip(*table, strict=True)
        return cls(inputs, roots, np.array(feature), np.array(value, float), np.array(first_child))

    def score(self, pulses: Pulses) -> np.ndarray:
        scores, features = self.inputs(pulses)
        _add_leaves(features, self.roots, self.feature, self.value, self.first_child, scores)
        return scores

    def save(self) -> State:
        return self.inputs.save() | {
            "roots": self.roots,
            "feature": self.feature,
            "value": self.value,
            "first_child": self.first_child,
        }

    @classmethod
    def load(cls, state: State) -> Self:
        arrays = (np.asarray(state[name]) for name in ("roots", "feature", "value", "first_child"))
        return cls(Inputs.load(state), *arrays)
