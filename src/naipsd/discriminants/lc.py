"""LC: the projection of lnMT and LLR that has the greatest AUC. Higher is more nuclear."""

from dataclasses import asdict, dataclass
from typing import Self

import numpy as np

from naipsd.discriminants.angle_scan import project, scan_angles
from naipsd.discriminants.protocol import State
from naipsd.pulses.containers import Pulses
from naipsd.settings.paper_methods import Lc


@dataclass(frozen=True)
class LinearCombination:
    """Folds choose different angles, and so different units; the centre and scale let their scores pool."""

    angle_deg: float
    centre: float  # midway between the classes' mean projections in training
    scale: float  # the standard deviation of the projections in training
    angles_deg: np.ndarray
    aucs: np.ndarray

    @classmethod
    def fit(cls, pulses: Pulses, labels: np.ndarray, settings: Lc) -> Self:
        lnmt, llr = pulses.variables["lnmt"], pulses.variables["llr"]
        angles_deg, aucs = scan_angles(lnmt, llr, labels, settings.step_deg)
        # Of equally good angles, the nearest to lnMT, which needs no training.
        angle_deg = float(min(angles_deg[aucs == aucs.max()], key=abs))
        if not len(labels):
            return cls(angle_deg, 0.0, 1.0, angles_deg, aucs)
        projected = project(lnmt, llr, angle_deg)
        centre = np.mean([projected[labels == label].mean() for label in np.unique(labels)])
        scale = projected.std() if np.ptp(projected) > 0 else 1.0
        return cls(angle_deg, float(centre), float(scale), angles_deg, aucs)

    def score(self, pulses: Pulses) -> np.ndarray:
        projected = project(pulses.variables["lnmt"], pulses.variables["llr"], self.angle_deg)
        return (projected - self.centre) / self.scale

    def save(self) -> State:
        return {name: np.asarray(value) for name, value in asdict(self).items()}

    @classmethod
    def load(cls, state: State) -> Self:
        angle_deg, centre, scale = (
            np.asarray(state[name]).item() for name in ("angle_deg", "centre", "scale")
        )
        return cls(angle_deg, centre, scale, np.asarray(state["angles_deg"]), np.asarray(state["aucs"]))
