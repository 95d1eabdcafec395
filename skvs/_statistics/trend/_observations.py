"""The rows to which a trend is fitted, and the residuals on which further terms are tested."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..._data._sample import Sample
from ..._utils._arrays import Array
from ._basis import Basis
from ._evidence import UPDATES, ridge_start, weigh_terms
from ._sums import Sums, Whiten, sums_of
from ._trend import Trend


@dataclass(frozen=True)
class Residuals:
    """A trend's residuals, with two estimates of the variance of weight · residual.

    A score test takes the larger of the two. The rows' own `squares` follow uneven noise. But under
    skewed noise, a stretch without a large value has small squares and a low mean, and would pass
    for a sure dip. So the pooled noise variance, times `mass`, is the other estimate.
    """

    values: Array
    squares: Array
    mass: Array
    # The squares hold this factor, which allows for correlation between the rows.
    inflation: float
    # A family tells the noise variance, which then stands for the pooled one.
    noise: float | None

    @classmethod
    def of(
        cls, sample: Sample, values: Array, inflation: float, noise: float | None
    ) -> "Residuals":
        """Cap a tied row's square at the pure error of its ties, since it holds lack of fit."""
        total, freedom = sample.pure_error()
        pooled = (total + total.sum() / max(freedom.sum(), 1e-9)) / (freedom + 1) / sample.precision
        squares = np.minimum(values**2, np.where(freedom > 2, pooled, np.inf))
        squares *= inflation * sample.weight**2
        return cls(values, squares, sample.tuning_mass, inflation, noise and inflation * noise)


@dataclass(frozen=True)
class Observations:
    """Rows whose noise is independent, or is made so by `whiten`. Each lies in a `fold`."""

    sample: Sample
    fold: Array | None = None
    whiten: Whiten | None = None
    inflation: float = 1.0
    # A family tells the noise variance.
    noise: float | None = None

    def fit(
        self, basis: Basis, start: Trend | None, n_updates: int = UPDATES
    ) -> tuple["Observations", Trend, list[Sums]]:
        """Return the rows as the trend has left them, the trend, and the sums of each fold."""
        sums = [replace(part, noise=self.noise) for part in self.sums(basis)]
        total = sum(sums[1:], sums[0])
        return self, weigh_terms(basis, total, n_updates, start or ridge_start(basis, total)), sums

    def sums(self, basis: Basis) -> list[Sums]:
        """Return the sums of each fold, with the noise whitened."""
        fold = np.zeros(len(self.sample.y), int) if self.fold is None else self.fold
        return sums_of(basis, self.sample, self.whiten, fold)

    def residuals(self, trend: Trend) -> Residuals:
        """Return the residuals from the trend, less any random effects of groups."""
        left = self.sample.y - trend.mean(self.sample.X)
        return Residuals.of(self.sample, left, self.inflation, self.noise)

    def whitener(self, trend: Trend) -> tuple[Array, Array, Callable[[Array], Array]] | None:
        """Return what a score test needs if the rows are dependent, and otherwise None.

        That is X and the residuals of some rows, and the map that whitens their columns.
        """
        return None
