"""Fields within a digitiser's words, given as the makers' manuals give them: by highest and lowest bit."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class BitField:
    """Bits `high` down to `low` of a word, both included. Bit 0 is the least significant."""

    high: int
    low: int

    @property
    def width(self) -> int:
        return self.high - self.low + 1

    @property
    def largest(self) -> int:
        """The greatest value that the field can hold, which is also its mask once it is shifted down."""
        return (1 << self.width) - 1

    @property
    def mask(self) -> int:
        """The field's bits, in their place in the word."""
        return self.largest << self.low

    def of(self, words: np.ndarray | np.integer) -> np.ndarray:
        """The field's value in each word."""
        return (np.asarray(words) >> self.low) & self.largest
