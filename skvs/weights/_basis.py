"""The columns of a trend: a constant, and terms of one or two features."""

from dataclasses import dataclass
from functools import reduce

import numpy as np
from numpy.polynomial import legendre

from .._arrays import Array
from .._data._coordinates import Coordinates

# The kinds of term. Saved models hold these numbers.
LINE, BEND, LEVELS, PAIR, FINE_PAIR = range(5)
# The prior's standard deviation falls by these powers of the frequency, or of the degree. The
# first is the cubic spline's. The second is tuned on the benchmark's tables.
_BEND_DECAY, _PAIR_DECAY = 2.0, 1.5
_BLOCK = 1 << 13


@dataclass(frozen=True)
class Basis:
    """`terms` has the columns kind, feature, second feature and size."""

    coordinates: Coordinates
    terms: Array
    # For each term of levels, the column of each level. Those too rare for one have none.
    level_columns: list[Array]
    # One entry a column, which the constant leads.
    term: Array
    centre: Array
    scale: Array

    def __call__(self, X: Array) -> Array:
        rows = np.empty((len(self.term), len(X)))
        rows[0], start = 1.0, 1
        for index in range(len(self.terms)):
            block = self.raw_term(index, X)
            own = slice(start, start + len(block))
            np.subtract(block, self.centre[own, None], out=rows[own])
            rows[own] *= self.scale[own, None]
            if self.terms[index, 0] == LEVELS:
                rows[own] *= X[:, self.terms[index, 1]] >= 0
            start = own.stop
        return rows.T

    def combine(self, X: Array, coefficients: Array) -> Array:
        """Return the columns times the coefficients, a block of rows at a time."""
        starts = range(0, len(X), _BLOCK)
        return np.concatenate([self(X[start : start + _BLOCK]) @ coefficients for start in starts])

    def squared_norm(self, terms: list[tuple[Array, Array]], root: Array) -> Array:
        """Return ‖Σ c φ(x) R‖² for terms of points x and coefficients c."""
        result = np.empty(len(terms[0][0]))
        for rows in (slice(start, start + _BLOCK) for start in range(0, len(result), _BLOCK)):
            part = reduce(np.add, (self(X[rows]) * c[rows, None] for X, c in terms)) @ root
            result[rows] = np.einsum("ij,ij->i", part, part)
        return result

    def raw_term(self, index: int, X: Array) -> Array:
        """Return a term before centring and scaling, with one row for each of its columns."""
        kind, feature, other, size = self.terms[index]
        x, coordinates = X[:, feature], self.coordinates
        if kind == LINE:
            return x[None]
        if kind == LEVELS:
            return self.level_columns[feature][x.astype(np.intp)] == np.arange(size)[:, None]
        if kind >= PAIR:
            first, second = (factor(coordinates, j, X[:, j], size) for j in (feature, other))
            products = (first[:, None] * second).reshape(-1, len(X))
            # A fine pair has what the pair of half its degree lacks.
            is_fine = np.maximum(*np.indices((len(first), len(second)))).ravel() >= size // 2
            return products[is_fine] if kind == FINE_PAIR else products
        u = coordinates.warp(feature, x)
        if coordinates.period[feature]:
            return _harmonics(u, size, _BEND_DECAY)
        return _sines(np.pi * u, size) * np.arange(1.0, size + 1)[:, None] ** -_BEND_DECAY

    def columns_of(self, chosen: Array) -> Array:
        """Return which columns belong to the chosen terms."""
        return np.append(False, chosen[self.term[1:]])


def make_basis(coordinates: Coordinates, terms: Array, X: Array, weight: Array) -> Basis:
    """Centre each column on these rows, and give each term a total variance of 1."""
    level_columns = [np.empty(0)] * X.shape[1]
    for _, feature, _, size in terms[terms[:, 0] == LEVELS]:
        total = np.bincount(X[:, feature].astype(np.intp), weight, coordinates.n_levels[feature])
        level_columns[feature] = np.full(len(total) + 1, -1)
        level_columns[feature][np.argsort(-total.round(9), kind="stable")[:size]] = np.arange(size)
    raw = Basis(coordinates, terms, level_columns, *[np.empty(0)] * 3)
    mass, parts = weight / weight.sum(), [np.array([[-1.0], [0.0], [1.0]])]
    for index in range(len(terms)):
        block = raw.raw_term(index, X)
        centre = block @ mass
        scale = (((block - centre[:, None]) ** 2 @ mass).sum() + 1e-30) ** -0.5
        parts.append(np.array(np.broadcast_arrays(index, centre, scale)))
    term, centre, scale = np.hstack(parts)
    return Basis(coordinates, terms, level_columns, term.astype(np.intp), centre, scale)


def factor(coordinates: Coordinates, feature: int, x: Array, size: int) -> Array:
    """Return the functions of one feature, one a row, whose products make an interaction."""
    if coordinates.n_levels[feature]:
        return coordinates.indicators(feature, x).T
    u = coordinates.warp(feature, x)
    if coordinates.period[feature]:
        return _harmonics(u, size + size % 2, _PAIR_DECAY)
    degree = np.arange(1.0, size + 1)[:, None]
    return legendre.legvander(2 * u - 1, size).T[1:] * np.sqrt(2 * degree + 1) / degree**_PAIR_DECAY


def _sines(angle: Array, size: int) -> Array:
    """Return sin(k · angle) for k = 1 to `size`, by a recurrence that is faster than `sin`."""
    rows, twice_cosine = np.zeros((size + 1, len(angle))), 2 * np.cos(angle)
    rows[1] = np.sin(angle)
    for k in range(2, size + 1):
        np.multiply(twice_cosine, rows[k - 1], out=rows[k])
        rows[k] -= rows[k - 2]
    return rows[1:]


def _harmonics(u: Array, size: int, decay: float) -> Array:
    k = np.arange(1.0, max(size // 2, 1) + 1)[:, None]
    angle = 2 * np.pi * k * u
    return np.vstack([np.sin(angle) / k**decay, np.cos(angle) / k**decay])
