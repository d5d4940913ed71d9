"""Boosted decision trees on the other methods' scores and the shape variables.

LightGBM grows the trees by gradient boosting (docs/discriminants.md, equation 19). They are kept as a table
of nodes, so scoring does not need LightGBM.
"""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from naipsd.core.compiled import kernel
from naipsd.discriminants.protocol import State
from naipsd.discriminants.stacking import Inputs, has_both_classes, raises_auc, training_weights
from naipsd.pulses.containers import Pulses
from naipsd.settings.further_methods import Bdt

# Both are choices, which hold the trees back where events are few.
_FEATURE_BINS = 32  # a feature can be split only between these
_LEAF_RIDGE = 5.0  # the L2 penalty on a leaf's value

_LEAF = -1  # in the place of a node's feature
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
    """Adds to each event's score the leaf that it reaches in each tree."""
    for event in range(len(scores)):
        for tree in range(len(roots)):
            node = roots[tree]
            while feature[node] != _LEAF:
                above = features[event, feature[node]] > value[node]
                node = first_child[node] + int(above)
            scores[event] += value[node]


@dataclass(frozen=True)
class BoostedTrees:
    """The starting score plus the trees' leaves. It is in log-odds, so the folds' scores can be pooled."""

    inputs: Inputs
    roots: np.ndarray  # the first node of each tree
    feature: np.ndarray  # by node: the feature that it splits, or `_LEAF`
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
        trees = _grow(features, start, labels, weights, settings)
        model = cls._of_trees(inputs, trees)
        return model if raises_auc(model.score(pulses), start, labels, weights) else uncorrected

    @classmethod
    def _of_trees(cls, inputs: Inputs, trees: list[dict[str, Any]]) -> Self:
        """Lays the trees out breadth first. A tree without a split is left out."""
        nodes = [tree for tree in trees if "split_feature" in tree] or [_NO_TREE]
        roots = np.arange(len(nodes))
        table = []  # rows of feature, value and first child
        for node in nodes:  # the list grows as children are met
            if "split_feature" in node:
                table.append((node["split_feature"], node["threshold"], len(nodes)))
                nodes += [node["left_child"], node["right_child"]]
            else:
                table.append((_LEAF, node["leaf_value"], 0))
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
