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

    def at_rows(self) -> Array:
        """Return the smooth fit plus the process, at each distinct row."""
        raise NotImplementedError

    def variance(self, X: Array) -> Array:
        return self.mean_and_variance(X)[1]

    def through(self, fit: Fit, local: sparse.csr_array) -> Array:
        """Turn `local` weights on the residuals of a fit into weights on each sorted row's y."""
        weights = INDEPENDENT.on_rows(self.sample, local.toarray())
        used, by_row = np.unique(local.indices[local.data != 0]), sparse.csc_array(local)
        for part in blocks(len(used), max(DENSE_BLOCK // weights.shape[1], 1)):
            weights -= by_row[:, used[part]] @ fit.row_weights(self.sample.X[used[part]])
        return weights
