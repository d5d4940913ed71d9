"""What the tagged events say of a crystal, on the energy scale of the search."""

from dataclasses import dataclass, replace

import numpy as np

from naipsd.core.curve import Curve
from naipsd.sensitivity.response import Counting
from naipsd.sensitivity.separation import Separation


@dataclass(frozen=True)
class Efficiency:
    """The fraction of each class that passes the crystal's cuts and the noise filter."""

    nuclear: float = 1.0
    nuclear_error: float = 0.0
    electron: float = 1.0
    electron_error: float = 0.0


@dataclass(frozen=True)
class Detector:
    """A crystal as measured. Each list has an entry for each of `bins_kev`."""

    bins_kev: np.ndarray  # (bins, 2), rising; there may be gaps
    efficiencies: list[Efficiency]
    separations: dict[str, list[Separation]]  # by method
    counting: Counting | None  # None where the photoelectron is not known
    kev_per_model_kev: float = 1.0  # from the anchor of the analysis to that of the search
    trigger: Curve | None = None  # its efficiency, which multiplies the others

    @property
    def light_yield(self) -> float | None:
        """Photoelectrons per keV of the analysis, as its report and `brighter` count them."""
        return self.counting.pe_per_kev * self.kev_per_model_kev if self.counting else None

    def brighter(self, light_yield: float) -> "Detector":
        """Return the projection to another light yield, if only the number of photoelectrons matters."""
        assert self.counting and self.light_yield
        ratio = light_yield / self.light_yield
        counting = replace(self.counting, pe_per_kev=ratio * self.counting.pe_per_kev)
        trigger = self.trigger
        if trigger:
            # The projected search may start below the table, where nothing is taken to trigger.
            energy_kev = np.concatenate([[0, trigger.energy_kev[0]], trigger.energy_kev]) / ratio
            trigger = replace(trigger, energy_kev=energy_kev, values=np.append([0, 0], trigger.values))
        return replace(self, bins_kev=self.bins_kev / ratio, counting=counting, trigger=trigger)
