"""What the caller asks of a fit's shape: how smooth, whether additive, and where monotone."""

from dataclasses import dataclass

import numpy as np

from .._utils._arrays import Array

# This much smoothing leaves lines, to rounding. It stands for any more, and for infinity.
MOST_SMOOTHING = 1e12


@dataclass(frozen=True)
class Restrictions:
    smoothing: float = 1.0
    interactions: bool = True
    # The fit rises along a column with 1, and falls with −1. With None, all columns are free.
    directions: Array | None = None
    # Each column of a table may have a factor on the smoothing of its own curve.
    own_smoothing: Array | None = None

    @property
    def straight(self) -> Array | None:
        """Which columns are to be one line each, if any are."""
        marks = None if self.own_smoothing is None else self.own_smoothing >= MOST_SMOOTHING
        return marks if marks is not None and marks.any() else None

    @property
    def factors(self) -> Array | float:
        """The factor on each curve. A straight column has none to smooth."""
        own = self.own_smoothing
        return self.smoothing if own is None else np.where(own < MOST_SMOOTHING, own, 1.0)

    @property
    def is_smoothed(self) -> bool:
        return bool(np.any(self.factors != 1))

    @property
    def only_smoothing(self) -> "Restrictions":
        return Restrictions(self.smoothing, own_smoothing=self.own_smoothing)

    def held(self, n_columns: int) -> Array:
        """Mark the columns that are monotone or straight. Nothing local may depend on them."""
        marks = [own != 0 for own in (self.directions, self.straight) if own is not None]
        return np.any([np.zeros(n_columns, dtype=bool), *marks], axis=0)

    @property
    def is_linear(self) -> bool:
        return self.smoothing >= MOST_SMOOTHING

    @property
    def is_additive(self) -> bool:
        return self.is_linear or not self.interactions

    def padded(self, n_columns: int) -> "Restrictions":
        """Return the same for further columns that are free, such as marks of missing values."""
        directions, own = (
            None if part is None else np.pad(part, (0, n_columns - len(part)), constant_values=free)
            for part, free in ((self.directions, 0), (self.own_smoothing, 1))
        )
        return Restrictions(self.smoothing, self.interactions, directions, own)


UNRESTRICTED = Restrictions()
