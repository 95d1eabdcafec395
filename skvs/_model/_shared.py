"""A smooth fit, plus the best linear prediction of what a new row shares with the known ones."""

from dataclasses import dataclass, fields
from typing import Any, Self

import numpy as np
from scipy import sparse

from .._statistics.fields._field import Field
from .._statistics.fields._profiles import NoiseEstimate
from .._statistics.noise._model import INDEPENDENT
from .._utils._arrays import DENSE_BLOCK, Array, blocks
from .._utils._lazy import Deferred
from ._fit import Fit


@dataclass(frozen=True, eq=False, kw_only=True)
class SharedFit(Fit):
    """The residuals of the `smooth` fit are a Gaussian process: over a key, a time or a place.

    Given that process the rows are independent, and their noise is only what is left.
    """

    smooth: Fit

    @classmethod
    def beside(cls, smooth: Fit, noise: Field, **own: Any) -> Self:
        # The variance is not stabilized, since the process cannot undo the noise that narrow
        # windows add.
        smooth, estimate = smooth.unstabilized, Deferred.known(NoiseEstimate(noise))
        parts = {entry.name: getattr(smooth, entry.name) for entry in fields(Fit)}
        parts.update(own, noise_model=INDEPENDENT, noise_estimate=estimate)
        return cls(**parts, smooth=smooth)

    def on_residuals(self, X: Array) -> sparse.csr_array:
        """Return the weight of each distinct row's residual in the process at some points."""
        raise NotImplementedError

    def variance(self, X: Array) -> Array:
        return self.mean_and_variance(X)[1]

    def row_weights(self, X: Array) -> Array:
        local = self.on_residuals(X)
        weights = self.smooth.row_weights(X) + INDEPENDENT.on_rows(self.sample, local.toarray())
        used, by_row = np.unique(local.indices), sparse.csc_array(local)
        for part in blocks(len(used), max(DENSE_BLOCK // weights.shape[1], 1)):
            weights -= by_row[:, used[part]] @ self.smooth.row_weights(self.sample.X[used[part]])
        return weights
