"""What the tagged events say of a crystal, on the energy scale of the search."""

from dataclasses import dataclass, replace

import numpy as np

from naipsd.sensitivity.response import Counting
from naipsd.sensitivity.separation import Separation


@dataclass(frozen=True)
class Efficiency:
    """Of the crystal's cuts and the noise filter."""

    nuclear: float = 1.0
    nuclear_error: float = 0.0
    electron: float = 1.0
    electron_error: float = 0.0


@dataclass(frozen=True)
class Detector:
    """Each list has an entry per measured bin."""

    bins_kev: np.ndarray  # (bins, 2), rising; there may be gaps
    efficiencies: list[Efficiency]
    separations: dict[str, list[Separation]]  # by method
    counting: Counting | None  # None where the photoelectron is not known
    kev_per_model_kev: float = 1.0  # from the anchor of the analysis to that of the search

    @property
    def light_yield(self) -> float | None:
        """Photoelectrons per keV of the analysis, as its report and `brighter` count them."""
        return self.counting.pe_per_kev * self.kev_per_model_kev if self.counting else None

    def brighter(self, light_yield: float) -> "Detector":
        """If only the number of photoelectrons matters."""
        assert self.counting and self.light_yield
        more = light_yield / self.light_yield
        counting = replace(self.counting, pe_per_kev=more * self.counting.pe_per_kev)
        return replace(self, bins_kev=self.bins_kev / more, counting=counting)
