"""The one question that rules and intervals ask of the noise: the variance of Σ wᵢ εᵢ."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Final

import numpy as np

from ..._data._sample import Sample
from ..._utils._arrays import Array
from ...weights._sums import (
    Evaluator,
    Queries,
    Smoother,
    Summand,
    independent_form,
    variance_from_weights,
)
from ..fields._field import Field
from ..trend import Expansion
from ._covariance import Dependence, Offsets


@dataclass(frozen=True)
class NoiseModel:
    """What the noise is like, beyond its size and the weights. By default it is independent."""

    # Every variance is multiplied by this, for robust weights and the design effect of clusters.
    gain: float = 1.0
    # The variance of a long window is that of independent rows, times this factor for each row or
    # for all.
    inflation: Array | float = 1.0
    # The logarithm of the estimated inflation has this variance.
    sampling_variance: float = 0.0
    # This is σ²(x), where an estimate that assumes independence would be wrong.
    known: Field | None = None
    # Taking out offsets, or pooling replicates, lowers the noise in the sample. This restores it.
    restored: float = 1.0
    # If replicates were pooled, the weight of each sorted row has been divided by this.
    design_effect: Array | None = None
    dependence: Dependence | None = None
    offsets: Offsets | None = None
    # If this is true, variances follow the covariance of the rows, in place of `inflation`.
    is_exact: bool = False
    # A table stacks this many series, without offsets. Their rows are interleaved.
    n_series: int = 1
    # Under a family, y is a working response. Only tuning needs to know.
    expansion: Expansion | None = field(default=None, metadata={"is_saved": False})

    def variance_mass(self, sample: Sample, noise: Field) -> Array:
        """Return the Var(weight · y) of independent rows that would act as these do."""
        return sample.variance_mass * self.inflation * noise(sample.X)

    def variance(self, smoother: Smoother, sample: Sample, noise: Field) -> Evaluator:
        """Return the function that gives the variance of the smoother's fit."""
        if self.is_exact:
            form = self.quadratic_form(sample, noise)
            return variance_from_weights(smoother, len(sample.order), form)
        independent = smoother.variance(self.variance_mass(sample, noise))
        if not self.offsets:
            return independent

        def with_offsets(queries: Queries) -> Array:
            terms = Summand.whole(queries.at + queries.beyond)
            return independent(queries) + self.offset_variance(terms)

        return with_offsets

    def quadratic_form(self, sample: Sample, noise: Field) -> Callable[[Array], Array]:
        """Return the function that gives the variance of each row of weights."""
        if dependence := self.dependence:
            variance = self.restored * noise(sample.X)
            return lambda weights: self.gain * dependence.variance(weights, variance)
        return independent_form(sample.weight, self.variance_mass(sample, noise))

    def covariance(self, sample: Sample, noise: Field, weights: Array) -> Array:
        """Return the covariances between the rows of weights."""
        if dependence := self.dependence:
            loadings = dependence.loadings(weights, self.restored * noise(sample.X))
            return self.gain * loadings.T @ loadings
        return weights * (self.variance_mass(sample, noise) / sample.weight**2) @ weights.T

    def offset_variance(self, terms: list[Summand]) -> Array:
        """Return about what the offsets add to the variance of a contrast."""
        if not (offsets := self.offsets):
            return np.zeros(len(terms[0].points))
        return self.gain * offsets.effects.basis.squared_norm(terms, offsets.root)

    def of_new_row(self, X: Array, noise: Array) -> Array:
        """Return the variance of a y from a new group, given σ² as the sample shows it."""
        return self.restored * noise + (self.offsets.effects.variance(X) if self.offsets else 0.0)

    def on_rows(self, sample: Sample, weights: Array) -> Array:
        """Turn a smoother's weights on distinct rows into weights on the sorted rows' own y."""
        repeats = sample.repeats
        if self.offsets and (dependence := self.dependence):
            return dependence.on_rows(sample, dependence.unit_weights(weights))
        if not repeats:
            return weights
        return (weights / repeats.weight)[:, repeats.group] * repeats.row_weight

    def summarized(self) -> "NoiseModel":
        """Return the model without anything that has one entry a row."""
        inflation = float(np.mean(self.inflation))
        return replace(self, inflation=inflation, dependence=None, is_exact=False, expansion=None)

    def whiten(self, sample: Sample, columns: Array, transposed: bool = False) -> Array:
        """Apply the map that leaves independent noise of one variance, or its transpose."""
        root = np.sqrt(sample.observations)[:, None]
        if not self._runs_along(sample):
            return columns * root
        assert self.dependence is not None and self.dependence.covariance.serial is not None
        serial, rows = self.dependence.covariance.serial, self.dependence.units.row
        white, root, columns = np.empty(columns.shape), root[rows], columns[rows]
        white[rows] = root * serial(columns, True) if transposed else serial(root * columns)
        return white

    def whitener(self, sample: Sample) -> Callable[[Array], Array] | None:
        """Return `whiten` for this sample, unless its weights alone do that."""
        return partial(self.whiten, sample) if self._runs_along(sample) else None

    @property
    def correlated_rows(self) -> int:
        """How many rows on either side share much of a row's noise."""
        inflation = float(np.mean(self.inflation)) / self.gain if self.known else 1.0
        correlation = self.dependence.correlation if self.dependence else None
        return round(correlation.span(inflation) if correlation else inflation - 1) * self.n_series

    def _runs_along(self, sample: Sample) -> bool:
        """Whether the correlation is serial in the sample's own order, within each series."""
        if not (self.dependence and self.dependence.correlation):
            return False
        rows = self.dependence.units.row
        rows = np.sort(rows) if self.n_series > 1 else rows
        return np.array_equal(rows, np.arange(len(sample.y)))


# A saved model's known clusters answer under this one.
INDEPENDENT: Final = NoiseModel(gain=1.0, inflation=1.0, restored=1.0)
