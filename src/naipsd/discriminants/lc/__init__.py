"""LC: the projection of lnMT and LLR that has the greatest AUC. Higher is more nuclear."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from typing import Self

import numpy as np

from naipsd.discriminants.lc.angle_scan import best_angle, project, scan_angles
from naipsd.discriminants.protocol import State
from naipsd.pulses.containers import Pulses
from naipsd.settings.paper_methods import Lc


@dataclass(frozen=True)
class LinearCombination:
    """Folds choose different angles, and so different units; the centre and scale let their scores pool."""

    angle_deg: float
    centre: float  # midway between the classes' mean projections in training
    scale: float  # the standard deviation of the projections in training
    scan: Callable[[], tuple[np.ndarray, np.ndarray]]  # the whole of it is made only for a model that is kept

    @classmethod
    def fit(cls, pulses: Pulses, labels: np.ndarray, settings: Lc) -> Self:
        events = pulses.variables["lnmt"], pulses.variables["llr"], labels, settings.step_deg
        angle_deg, scan = best_angle(*events), cache(partial(scan_angles, *events))
        if not len(labels):
            return cls(angle_deg, 0.0, 1.0, scan)
        projected = project(*events[:2], angle_deg)
        centre = np.mean([projected[labels == label].mean() for label in np.unique(labels)])
        scale = projected.std() if np.ptp(projected) > 0 else 1.0
        return cls(angle_deg, float(centre), float(scale), scan)

    @property
    def angles_deg(self) -> np.ndarray:
        return self.scan()[0]

    @property
    def aucs(self) -> np.ndarray:
        return self.scan()[1]

    def score(self, pulses: Pulses) -> np.ndarray:
        projected = project(pulses.variables["lnmt"], pulses.variables["llr"], self.angle_deg)
        return (projected - self.centre) / self.scale

    def save(self) -> State:
        names = ("angle_deg", "centre", "scale", "angles_deg", "aucs")
        return {name: np.asarray(getattr(self, name)) for name in names}

    @classmethod
    def load(cls, state: State) -> Self:
        angle_deg, centre, scale = (
            np.asarray(state[name]).item() for name in ("angle_deg", "centre", "scale")
        )
        scan = np.asarray(state["angles_deg"]), np.asarray(state["aucs"])
        return cls(angle_deg, centre, scale, lambda: scan)
