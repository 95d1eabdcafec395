"""The trend while a table is tuned: on all rows, and without each fold of the drawn ones."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from .._arrays import Array
from .._data._rows import Rows
from .._data._sample import Sample
from .._lazy import lazy
from .._noise._model import NoiseModel
from .._trend import (
    Basis,
    HeldOut,
    Sums,
    Trend,
    add_up_sums,
    fit_trend,
    response_sums,
    weigh_terms,
    with_reach,
)
from ._embedding import Embedding

_N_FOLDS = 10
# Up to here a table follows the links between its rows, at a cost of rows × queries.
MOST_LINKED_TABLE_ROWS = 12_000
# The updates of the priors once all rows are added up, or the response has changed.
_LAST_UPDATES = 4


@dataclass(frozen=True)
class FirstStage:
    """The `subsample` chooses the terms. If it is not all, the `rows` give the coefficients."""

    subsample: Sample
    rows: Rows | None
    fold: Array
    trend: Trend
    sums: Sums
    fold_sums: list[Sums]
    # The factor that makes the sample's weights count observations.
    unit: float

    @classmethod
    def fit(
        cls, subsample: Sample, rows: Rows | None, model: NoiseModel, correlated: int
    ) -> "FirstStage":
        fold, unit = (
            _folds(len(subsample.y), correlated),
            subsample.n_effective / subsample.weight.sum(),
        )
        whiten = model.whitener(subsample) if len(subsample.y) <= MOST_LINKED_TABLE_ROWS else None
        trend, parts = fit_trend(subsample, whiten, float(np.mean(model.inflation)), fold=fold)
        sums = sum(parts[1:], parts[0])
        if rows:
            sums, own_unit = add_up_sums(trend.basis, rows)
            parts, unit = [part * (own_unit / unit) for part in parts], own_unit
            trend = weigh_terms(trend.basis, sums, _LAST_UPDATES, trend)
        return cls(subsample, rows, fold, with_reach(trend, sums, subsample), sums, parts, unit)

    @lazy
    def means(self) -> HeldOut:
        return HeldOut.of(self.trend, self.sums, self.fold_sums)

    @lazy
    def fitted(self) -> Array:
        return self.means(self.subsample.X)

    def without(self, offset: Array, offset_at: Callable[[Array], Array]) -> "FirstStage":
        """Return the fit to y less an offset, given on the subsample and as a function."""
        subsample, basis, parts = self.subsample, self.trend.basis, []
        for index, part in enumerate(self.fold_sums):
            own = self.fold == index
            change = response_sums(
                basis, subsample.X[own], subsample.y[own], subsample.weight[own], offset[own]
            )
            parts.append(part.shifted(*(self.unit * array for array in change)))
        sums = sum(parts[1:], parts[0])
        if self.rows:
            change = self.rows.add_up(partial(_response_sums, basis, offset_at))
            sums = self.sums.shifted(*(self.unit * array for array in change))
        trend = with_reach(weigh_terms(basis, sums, _LAST_UPDATES, self.trend), sums, subsample)
        return replace(self, trend=trend, sums=sums, fold_sums=parts)


@dataclass(frozen=True)
class Describer:
    """Gives the coordinates of rows, and what the trend and each fold's trend leave of them."""

    means: HeldOut
    embedding: Embedding

    def __call__(self, X: Array, y: Array) -> tuple[Array, Array]:
        fitted = self.means(X)
        return self.embedding(X, fitted[:, 0]), y[:, None] - fitted


def _response_sums(basis: Basis, offset_at: Callable[[Array], Array], chunk: Sample) -> list[Array]:
    return response_sums(basis, chunk.X, chunk.y, chunk.weight, offset_at(chunk.X))


def _folds(size: int, correlated: int) -> Array:
    """Deal the rows out at random, in runs that are longer than their shared noise."""
    run = np.arange(size) // int(np.clip(1 + 4 * correlated, 1, max(size // _N_FOLDS, 1)))
    return np.random.default_rng(1).permutation(run[-1] + 1)[run] % _N_FOLDS
