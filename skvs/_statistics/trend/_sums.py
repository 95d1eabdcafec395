"""The cross products from which a trend is fitted. Those of chunks of rows add up."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import linalg

from ..._data._rows import Rows
from ..._data._sample import Sample
from ..._utils._arrays import ROW_BLOCK, Array, blocks, membership
from ..._utils._messages import report
from ._basis import Basis

# This maps columns, with one entry a distinct row, to ones whose noise is white.
Whiten = Callable[[Array], Array]


@dataclass(frozen=True)
class Sums:
    """The weighted cross products of the columns and then y. The weights add up to `count`."""

    products: Array
    count: float
    # The columns and y are also summed at each level of `ManyLevels`, if the trend has such a term.
    by_level: Array | None = None
    # A family tells the noise variance. With None it is estimated from the residuals.
    noise: float | None = None

    @property
    def spread(self) -> float:
        """The variance of y."""
        (total, along), squares = self.products[0, [0, -1]], self.products[-1, -1]
        return float(max(squares - along**2 / total, 1e-24) / self.count)

    def __add__(self, other: "Sums") -> "Sums":
        by_level = None if self.by_level is None else self.by_level + other.by_level
        return Sums(self.products + other.products, self.count + other.count, by_level, self.noise)

    def __sub__(self, other: "Sums") -> "Sums":
        by_level = None if self.by_level is None else self.by_level - other.by_level
        return Sums(self.products - other.products, self.count - other.count, by_level, self.noise)

    def __mul__(self, factor: float) -> "Sums":
        by_level = None if self.by_level is None else factor * self.by_level
        return Sums(factor * self.products, factor * self.count, by_level, self.noise)

    def shifted(self, last: Array, by_level: Array) -> "Sums":
        """Return the sums after `response_sums`' changes to those that hold y."""
        products, levels = self.products.copy(), self.by_level
        products[-1] += last
        products[:-1, -1] += last[:-1]
        if levels is not None:
            levels = np.column_stack([levels[:, :-1], levels[:, -1] + by_level])
        return Sums(products, self.count, levels, self.noise)


def response_sums(basis: Basis, X: Array, y: Array, weight: Array, offset: Array) -> list[Array]:
    """Return how the last row of the products, and each level's sum, change with y − `offset`."""
    term = basis.many_levels
    weighted_residuals = -weight * offset
    last = np.zeros(len(basis.term) + 1)
    for rows in blocks(len(y), ROW_BLOCK):
        last[:-1] += weighted_residuals[rows] @ basis(X[rows])
    last[-1] = weighted_residuals @ (2 * y - offset)
    if term is None:
        return [last, np.zeros(0)]
    return [last, np.bincount(term.index(X) + 1, weighted_residuals, term.size + 1)[1:]]


def sums_of(basis: Basis, sample: Sample, whiten: Whiten | None, fold: Array) -> list[Sums]:
    """Return the sums of each fold of the rows."""
    weight, result = sample.observations, []
    scatter = sample.scatter * weight / sample.weight
    columns = basis(sample.X) if not whiten and len(fold) < ROW_BLOCK else None
    white = whiten(np.column_stack([basis(sample.X), sample.y])) if whiten else None
    for rows in (np.flatnonzero(fold == k) for k in range(fold.max() + 1)):
        if white is None:
            own = None if columns is None else columns[rows]
            products, by_level = _products(basis, sample.X[rows], sample.y[rows], weight[rows], own)
        else:
            products, by_level = white[rows].T @ white[rows], None
        products[-1, -1] += scatter[rows].sum()
        result.append(Sums(products, weight[rows].sum(), by_level if basis.many_levels else None))
    return result


def sums_of_columns(basis: Basis, sample: Sample, columns: Array, noise: float | None) -> Sums:
    """Return the sums of independent rows, at which the basis has been evaluated already."""
    weight = sample.observations
    products, by_level = _products(basis, sample.X, sample.y, weight, columns)
    products[-1, -1] += sample.scatter @ (weight / sample.weight)
    return Sums(products, weight.sum(), by_level if basis.many_levels else None, noise)


def add_up_sums(basis: Basis, rows: Rows) -> tuple[Sums, float]:
    """Return the sums, and the factor that makes the rows' weights count observations."""
    report("adding up the rows for the trend")
    products, by_level, tuning_mass = rows.add_up(partial(_chunk_sums, basis))
    unit = float(products[0, 0] / tuning_mass)
    return Sums(products, products[0, 0], by_level if basis.many_levels else None) * unit, unit


def sandwich_middle(gram: Array, columns: Array, weight: Array, ratio: Array) -> Array:
    """Estimate Σ w ratio φ φᵀ over all rows from a subsample, given that Σ w φ φᵀ is `gram`."""
    scaled = columns * np.sqrt(weight)[:, None]
    # One average row is added, for the directions that the subsample has missed.
    guard = gram / len(weight) + np.diag(1e-9 * gram.diagonal() + 1e-12)
    whole, part = (linalg.cholesky(square + guard) for square in (gram, scaled.T @ scaled))
    scaled *= np.sqrt(ratio)[:, None]
    carry = linalg.solve_triangular(part, whole)
    return carry.T @ (scaled.T @ scaled + np.average(ratio, weights=weight) * guard) @ carry


def _chunk_sums(basis: Basis, chunk: Sample) -> list[Array]:
    products, by_level = _products(basis, chunk.X, chunk.y, chunk.weight)
    products[-1, -1] += chunk.scatter.sum()
    return [products, by_level, chunk.tuning_mass.sum()]


def _products(
    basis: Basis, X: Array, y: Array, weight: Array, columns: Array | None = None
) -> tuple[Array, Array]:
    term, size = basis.many_levels, len(basis.term) + 1
    products, by_level = np.zeros((size, size)), np.zeros((term.size if term else 0, size))
    for rows in blocks(len(y), ROW_BLOCK):
        root = np.sqrt(weight[rows])
        scaled = np.empty((size, len(root)))
        np.multiply((basis(X[rows]) if columns is None else columns[rows]).T, root, out=scaled[:-1])
        scaled[-1] = root * y[rows]
        products += scaled @ scaled.T
        if term:
            by_level += membership(term.index(X[rows]), root, len(by_level)) @ scaled.T
    return products, by_level
