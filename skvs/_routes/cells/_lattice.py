"""The sums that local planes need, at the nodes of a lattice that is fine enough for the window."""

import math
from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np
from scipy import sparse

from ..._data._coordinates import Coordinates
from ..._data._rows import CHUNK_ROWS, Rows
from ..._data._sample import Sample
from ..._statistics.trend import Basis, Trend, add_up_sums, weigh_terms
from ..._utils._arrays import Array
from ..._utils._kernel_shape import KernelShape
from ..._utils._messages import report
from ...weights._sums import FLAT


@dataclass(frozen=True)
class Lattice:
    """Even nodes along the features `axes`. The planes have slopes in the `straight` ones too."""

    axes: Array
    # Each axis has a table of its feature's values, and their coordinates from 0 to 1.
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
        entries = share.T.ravel(), node.T.ravel(), starts
        return sparse.csc_array(entries, (self.n_nodes, len(place)))

    def add_up(self, X: Array, weight: Array, residual: Array, variance_mass: Array) -> Array:
        """Return, side by side, the sums that `Cells` holds."""
        place = self.place(X)
        Z = self.regressors(X, place).T.copy()
        (upper, lower), weighted = np.triu_indices(len(Z)), Z * weight
        columns = np.vstack([weighted[upper] * Z[lower], weighted * residual, variance_mass])
        return self.binning(place) @ np.ascontiguousarray(columns.T)


@dataclass(frozen=True)
class Cells:
    """The sums at each node of a lattice. The weights w count observations, and r is a residual."""

    lattice: Lattice
    # These are the upper triangle of Σ w z zᵀ for the regressors z, Σ w z r, and Var(Σ w y) / σ².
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


# The step of a lattice, in standard deviations of the window, is the first of these for a smooth
# kernel and the second for one with kinks. Up to the third, the fit stays within 0.1 standard
# errors of that on the rows.
_STEP, _ROUGH_STEP, _COARSEST_STEP = 0.35, 0.15, 0.75
# A lattice holds at most this many sums (64 MB), and this many nodes along one axis.
_MOST_SUMS, _MOST_NODES = 8e6, 2000
# A given bandwidth may leave a bias of many standard errors, which a blend of rungs must follow.
# Along fewer axes than this rungs are cheap, and their step is halved.
_RUNG_STEP, _FEW_AXES = 0.175, 3


@dataclass(frozen=True)
class Resolution:
    """How closely a fit on cells follows that on the rows. Tuned on the scale benchmark."""

    # The fits that a point blends lie this far apart in log h, and reach so far each way.
    rung_step: float
    reach: float = 4.9
    # Two rungs are not perfectly correlated. Measured on their weights, this power of a blend's
    # variance is nearest to the blend of theirs.
    blended_power: float = 0.2
    # These are arguments of `GridSmoother`. This ridge caps the leverage where the exact route
    # does.
    spacing: float = 0.35
    ridge: float = 1e-3
    # The noise and the density are estimated from this many rows.
    subsample_size: int = 5000
    # The other features' part in the noise is averaged over this much of each axis.
    noise_reach: float = 0.12
    # In the variance of a derivative, a flat window acts as one of this width.
    flat_width: float = 0.2

    @classmethod
    def of(cls, lattice: Lattice) -> Self:
        return cls(_RUNG_STEP / (2 if len(lattice.axes) < _FEW_AXES else 1))


def lattice_for(
    sample: Sample, coordinates: Coordinates, bandwidth: Array, shape: KernelShape
) -> Lattice:
    """Return a lattice that resolves these bandwidths, or raise if it would be too large."""
    varies = (np.ptp(sample.X, axis=0) > 0) & (sample.n_levels == 0)
    axes, straight = (np.flatnonzero(varies & (bends == (bandwidth < FLAT))) for bends in (1, 0))
    if not len(axes):
        axes, straight = straight[:1], straight[1:]
    tables = {j: _table(coordinates, j) for j in axes.tolist()} or {0: (np.zeros(1), np.zeros(1))}
    n_regressors = 1 + len(tables) + len(straight)
    finest = _STEP if shape.smooth_width else _ROUGH_STEP
    # However wide the window, the noise needs some nodes.
    fewest = 12 if len(tables) <= _FEW_AXES else 2
    for step in np.geomspace(finest / 3, _COARSEST_STEP, 30):
        sizes = np.maximum(np.ceil(1 / (step * bandwidth[list(tables)] * shape.sd)) + 1, fewest)
        needed = np.log(n_regressors * (n_regressors + 3) / 2 + 2) + np.log(sizes.clip(4)).sum()
        # Few axes leave room for finer steps, up to a tenth of the limit.
        most = _MOST_SUMS / (1 if step >= finest else 10)
        if needed <= np.log(most) and sizes.max() < _MOST_NODES:
            return _lattice(sample, tables, straight.tolist(), sizes.astype(np.intp))
    raise ValueError(
        f"This is too large: on cells, these bandwidths for {len(axes)} features need more than "
        f"{_MOST_SUMS:,.0f} sums, or {_MOST_NODES:,} nodes along one feature. Use "
        "bandwidth='auto', wider bandwidths (a million times its range lets a feature enter as a "
        "line), or algorithm='exact' on fewer rows."
    )


def _lattice(
    sample: Sample, tables: dict[int, tuple[Array, Array]], straight: list[int], sizes: Array
) -> Lattice:
    axes = np.array(list(tables))
    knots, values = map(list, zip(*tables.values(), strict=True))
    return Lattice(axes, knots, values, np.array(straight, dtype=np.intp), sizes, sample.n_features)


def _table(coordinates: Coordinates, feature: int) -> tuple[Array, Array]:
    return coordinates.knots[feature], coordinates.values[feature]


@dataclass(frozen=True)
class Summary:
    """All that is kept of the rows. Its size does not grow with their number."""

    trend: Trend
    gram: Array
    cells: Cells
    # The factor that makes the sample's weights count observations.
    unit: float


def summarize(rows: Rows, basis: Basis, lattice: Lattice) -> Summary:
    sums, unit = add_up_sums(basis, rows)
    trend = weigh_terms(basis, sums)
    report(f"adding up the rows in {lattice.n_nodes:,} cells")
    measure = partial(_cell_sums, basis, trend.coefficients, lattice, unit)
    (table,) = rows.add_up(measure, max(CHUNK_ROWS, lattice.n_nodes // 4))
    return Summary(trend, sums.products[:-1, :-1], Cells.of(lattice, table), unit)


def _cell_sums(
    basis: Basis, coefficients: Array, lattice: Lattice, unit: float, chunk: Sample
) -> list[Array]:
    residual, weight = chunk.y - basis.combine(chunk.X, coefficients), unit * chunk.weight
    return [lattice.add_up(chunk.X, weight, residual, unit**2 * chunk.variance_mass)]
