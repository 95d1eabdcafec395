"""The columns of a trend: a constant, and its terms, centred and scaled."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce

import numpy as np

from ..._data._coordinates import Coordinates
from ..._utils._arrays import ROW_BLOCK, Array, blocks, in_blocks
from ...weights._sums import Summand
from ._terms import Inputs, Levels, ManyLevels, Term


@dataclass(frozen=True)
class Basis:
    coordinates: Coordinates
    terms: list[Term]
    # Each column has the index of its term, a centre and a scale. The constant comes first, with
    # −1.
    term: Array
    centre: Array
    scale: Array
    # Past the data, each feature levels off within this distance. With None, lines go on for ever
    # and all other terms stop at the edge.
    reach: Array | None = None
    # Below and above the data, each feature's bend lasts for these shares of its coordinate.
    persistence: Array | None = None

    def __call__(self, X: Array) -> Array:
        inputs = Inputs(self.coordinates, np.asfortranarray(X), self.reach, self.persistence)
        rows = np.empty((len(self.term), len(X)))
        rows[0], start = 1.0, 1
        for term in self.terms:
            block = term.columns(inputs)
            own = slice(start, start + len(block))
            np.subtract(block, self.centre[own, None], out=rows[own])
            rows[own] *= self.scale[own, None]
            if isinstance(term, Levels):
                rows[own] *= X[:, term.feature] >= 0
            start = own.stop
        return rows.T

    @property
    def many_levels(self) -> ManyLevels | None:
        return next((term for term in self.terms if isinstance(term, ManyLevels)), None)

    @property
    def level_columns(self) -> Array:
        return self.columns_of(lambda term: isinstance(term, Levels))

    def combine(self, X: Array, coefficients: Array) -> Array:
        """Return the columns times a vector or a matrix of coefficients, without forming them."""
        scaled = coefficients.reshape(len(self.term), -1) * self.scale[:, None]
        starts = np.searchsorted(self.term, np.arange(len(self.terms) + 1))
        owned = list(map(slice, starts, starts[1:]))
        total = np.tile(scaled[0] - self.centre[1:] @ scaled[1:], (len(X), 1))
        for rows in blocks(len(X), ROW_BLOCK):
            at, part = np.asfortranarray(X[rows]), total[rows]
            inputs = Inputs(self.coordinates, at, self.reach, self.persistence)
            for term, own in zip(self.terms, owned, strict=True):
                part += term.combine(inputs, scaled[own])
                if isinstance(term, Levels) and at[:, term.feature].min() < 0:
                    # An unseen level has no effect, so its columns are not centred.
                    part[at[:, term.feature] < 0] += self.centre[own] @ scaled[own]
        return total.reshape(len(X), *coefficients.shape[1:])

    def squared_norm(self, terms: list[Summand], root: Array) -> Array:
        """Return ‖Σ c φ(x) R‖² for terms of points x and coefficients c."""

        def evaluate(rows: slice) -> Array:
            part = reduce(np.add, (self(X[rows]) * c[rows, None] for X, c in terms)) @ root
            return np.einsum("ij,ij->i", part, part)

        return in_blocks(evaluate, len(terms[0].points), ROW_BLOCK)

    def columns_of(self, is_chosen: Callable[[Term], bool]) -> Array:
        """Return which columns belong to the chosen terms."""
        return np.array([*map(is_chosen, self.terms), False])[self.term]


def make_basis(
    coordinates: Coordinates, terms: list[Term], X: Array, weight: Array, start: Basis | None = None
) -> Basis:
    """Centre each column on these rows, and give each term a total variance of 1.

    The terms are added to those of `start`.
    """
    start = start or Basis(coordinates, [], np.array([-1]), np.zeros(1), np.ones(1))
    inputs, mass = Inputs(coordinates, np.asfortranarray(X)), weight / weight.sum()
    parts = [np.array([start.term, start.centre, start.scale])]
    for index, term in enumerate(terms, len(start.terms)):
        block = term.columns(inputs)
        centre = block @ mass
        scale = (((block - centre[:, None]) ** 2 @ mass).sum() + 1e-30) ** -0.5
        parts.append(np.array(np.broadcast_arrays(index, centre, scale)))
    owner, centre, scale = np.hstack(parts)
    return Basis(coordinates, start.terms + terms, owner.astype(np.intp), centre, scale)
