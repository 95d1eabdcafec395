"""The errors that a fit would make at new rows, as its own rows show them."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._data._sample import Sample
from .._statistics.distributions._profiles import ProfileBasis, bases_of
from .._utils._arrays import Array


class Forecast(NamedTuple):
    """The fit at some points, its variance, and that of the noise."""

    X: Array
    mean: Array
    variance: Array
    noise: Array

    @property
    def spread(self) -> Array:
        return self.variance + self.noise

    @property
    def columns(self) -> Array:
        """What the law of an error may follow: the features, the fit and its uncertainty."""
        # Rounding keeps a constant column exactly constant.
        rest = np.round([self.mean, np.log(self.variance / self.noise + 1e-12)], 9)
        return np.column_stack([self.X, *rest])

    def bases(self, sample: Sample, weight: Array) -> list[ProfileBasis]:
        """Return the terms of those columns. On a curve, the last two only repeat the first."""
        size = 1 if sample.is_curve else sample.n_features + 2
        n_levels, period = (
            np.pad(part, (0, 2))[:size] for part in (sample.n_levels, sample.period)
        )
        return bases_of(self.columns[:, :size], weight, n_levels, period)


@dataclass(frozen=True)
class Errors:
    """The errors of some sorted `rows`, whose effective sample size is `count`."""

    forecast: Forecast
    rows: Array
    y: Array
    # This is about what the fit would predict without the row, and the variance of its error.
    held_out: Array
    spread: Array
    # These are the standardized errors, which also allow for each row's pull on the noise.
    values: Array
    weight: Array
    count: float
