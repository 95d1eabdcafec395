"""The sums that local planes need, kept at the nodes of a lattice. Sums of chunks add up."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import sparse

from .._arrays import Array


@dataclass(frozen=True)
class Lattice:
    """Even nodes along the features `axes`. The planes have slopes in the `straight` ones too."""

    axes: Array
    # For each axis, a feature's values and their coordinates from 0 to 1.
    knots: list[Array]
    values: list[Array]
    straight: Array
    sizes: Array
    n_features: int

    @property
    def n_regressors(self) -> int:
        return 1 + len(self.axes) + len(self.straight)

    @property
    def n_nodes(self) -> int:
        return math.prod(self.sizes.tolist())

    def place(self, X: Array) -> Array:
        """Return the coordinates along the axes, from 0 to 1."""
        return np.column_stack(list(map(np.interp, X.T[self.axes], self.knots, self.values)))

    def points(self, sizes: Array) -> Array:
        """Return the nodes of an even grid as rows of X, with zero for the other features."""
        X = np.zeros((math.prod(sizes.tolist()), self.n_features))
        for axis, u in enumerate(grid_of(sizes).T):
            X[:, self.axes[axis]] = self._value_at(axis, u)
        return X

    def _value_at(self, axis: int, place: Array) -> Array:
        return np.interp(place, self.values[axis], self.knots[axis])

    def regressors(self, X: Array, place: Array) -> Array:
        return np.column_stack([np.ones(len(X)), place - 0.5, X[:, self.straight]])

    def binning(self, place: Array) -> sparse.csc_array:
        """Return the matrix that shares each row among the corners of its cell, by nearness."""
        node, share = np.zeros((1, len(place)), dtype=np.int32), np.ones((1, len(place)))
        for u, size in zip(place.T, self.sizes.tolist(), strict=True):
            position = u * (size - 1)
            below = np.minimum(position.astype(np.int32), size - 2)
            node, above = node * size + below, share * (position - below)
            node, share = np.vstack([node, node + 1]), np.vstack([share - above, above])
        starts = np.arange(0, node.size + 1, len(node), dtype=np.int32)
        return sparse.csc_array(
            (share.T.ravel(), node.T.ravel(), starts), (self.n_nodes, len(place))
        )

    def add_up(self, X: Array, weight: Array, residual: Array, variance_mass: Array) -> Array:
        """Return, side by side, the sums that `Cells` holds."""
        place = self.place(X)
        Z = self.regressors(X, place).T.copy()
        (upper, lower), weighted = np.triu_indices(len(Z)), Z * weight
        columns = np.vstack([weighted[upper] * Z[lower], weighted * residual, variance_mass])
        return self.binning(place) @ np.ascontiguousarray(columns.T)


@dataclass(frozen=True)
class Cells:
    """One row a node. The weights w count observations, and r is a trend's residual."""

    lattice: Lattice
    # The upper triangle of Σ w z zᵀ, for the regressors z; Σ w z r; and Var(Σ w y) / σ².
    moments: Array
    response: Array
    variance_mass: Array

    @classmethod
    def of(cls, lattice: Lattice, sums: Array) -> Self:
        moments, response, mass = np.split(sums, [-1 - lattice.n_regressors, -1], axis=1)
        return cls(lattice, moments.copy(), response.copy(), mass.ravel())

    @property
    def weight(self) -> Array:
        return self.moments[:, 0]


def grid_of(sizes: Array) -> Array:
    """Return the points of an even grid on the unit cube, one a row."""
    return np.indices(sizes.tolist()).reshape(len(sizes), -1).T / (sizes - 1)
