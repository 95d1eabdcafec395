"""Ridge regressions at every prior variance, from one eigendecomposition."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from .._arrays import Array


@dataclass(frozen=True)
class Spectrum:
    """The penalized columns in the directions that they span, beside some free columns.

    A `ratio` is a column of prior variances of the coefficients, over the noise variance.
    """

    values: Array
    # The square of y's product with each direction, and y's own sum of squares.
    along: Array
    total: float

    @classmethod
    def of(cls, products: Array, n_free: int) -> Self:
        """The products are those of the free columns, the penalized ones and then y."""
        free, rest = slice(n_free), slice(n_free, None)
        taken = products[rest, free] @ np.linalg.solve(products[free, free], products[free, rest])
        left = products[rest, rest] - taken
        values, vectors = np.linalg.eigh(left[:-1, :-1])
        return cls(values.clip(0.0), (left[-1, :-1] @ vectors) ** 2, left[-1, -1])

    def kept(self, ratio: Array) -> Array:
        """Return the share of each direction that the fit keeps."""
        return ratio * self.values / (1 + ratio * self.values)

    def log_determinant(self, ratio: Array) -> Array:
        return np.log1p(ratio * self.values).sum(axis=1)

    def penalized_squares(self, ratio: Array) -> Array:
        return self.total - (ratio / (1 + ratio * self.values)) @ self.along

    def residual_squares(self, ratio: Array) -> Array:
        return (
            self.total - (ratio * (2 - self.kept(ratio)) / (1 + ratio * self.values)) @ self.along
        )
