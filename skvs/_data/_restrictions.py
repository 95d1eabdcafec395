"""What the caller asks of a fit's shape: how smooth, whether additive, and where monotone."""

from dataclasses import dataclass

import numpy as np

from .._arrays import Array

# This much smoothing leaves lines, to rounding. It stands for any more, and for infinity.
MOST_SMOOTHING = 1e12


@dataclass(frozen=True)
class Restrictions:
    smoothing: float = 1.0
    interactions: bool = True
    # The fit rises along a column with 1, and falls with −1. With None, all columns are free.
    directions: Array | None = None

    @property
    def is_linear(self) -> bool:
        return self.smoothing >= MOST_SMOOTHING

    @property
    def is_additive(self) -> bool:
        return self.is_linear or not self.interactions

    def padded(self, n_columns: int) -> "Restrictions":
        """Return the same for further columns that are free, such as marks of missing values."""
        if self.directions is None:
            return self
        directions = np.pad(self.directions, (0, n_columns - len(self.directions)))
        return Restrictions(self.smoothing, self.interactions, directions)


UNRESTRICTED = Restrictions()
