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

    def brighter(self, pe_per_kev: float) -> "Detector":
        """If only the number of photoelectrons matters."""
        assert self.counting
        return replace(
            self,
            bins_kev=self.bins_kev * self.counting.pe_per_kev / pe_per_kev,
            counting=replace(self.counting, pe_per_kev=pe_per_kev),
        )
