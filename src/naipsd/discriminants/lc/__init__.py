"""LC: the projection of lnMT and LLR that has the greatest AUC. Higher is more nuclear."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from naipsd.discriminants.lc.angle_scan import best_angle, project, scan_angles
from naipsd.discriminants.protocol import State
from naipsd.pulses.containers import Pulses
from naipsd.settings.paper_methods import Lc


@dataclass(frozen=True)
class LinearCombination:
    """The standardised projection (docs/method.md, equation 12).

    Folds choose different angles, and so different units. The centre and scale let their scores be pooled.
    """

    angle_deg: float
    centre: float  # midway between the classes' mean projections in training
    scale: float  # the standard deviation of the projections in training
    angles_deg: np.ndarray  # all that were scanned
    aucs: np.ndarray  # of the training events, at each of those angles

    @classmethod
    def fit(cls, pulses: Pulses, labels: np.ndarray, settings: Lc) -> Self:
        lnmt = pulses.variables["lnmt"]
        llr = pulses.variables["llr"]
        angles_deg, aucs = scan_angles(lnmt, llr, labels, settings.step_deg)
        angle_deg = best_angle(angles_deg, aucs)
        if len(labels) == 0:
            return cls(angle_deg, 0.0, 1.0, angles_deg, aucs)

        projected = project(lnmt, llr, angle_deg)
        class_means = [projected[labels == label].mean() for label in np.unique(labels)]
        scale = projected.std() if np.ptp(projected) > 0 else 1.0
        return cls(angle_deg, float(np.mean(class_means)), float(scale), angles_deg, aucs)

    def score(self, pulses: Pulses) -> np.ndarray:
        projected = project(pulses.variables["lnmt"], pulses.variables["llr"], self.angle_deg)
        return (projected - self.centre) / self.scale

    def save(self) -> State:
        return {name: np.asarray(value) for name, value in vars(self).items()}

    @classmethod
    def load(cls, state: State) -> Self:
        return cls(
            angle_deg=np.asarray(state["angle_deg"]).item(),
            centre=np.asarray(state["centre"]).item(),
            scale=np.asarray(state["scale"]).item(),
            angles_deg=np.asarray(state["angles_deg"]),
            aucs=np.asarray(state["aucs"]),
        )
