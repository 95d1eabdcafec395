"""The smoother on cells: planes are solved at the points of a grid, and splines join them.

A product kernel filters the cells' sums one axis at a time, so the rows are never visited.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import cache, reduce
from itertools import combinations_with_replacement
from typing import Final

import numpy as np
from scipy import interpolate, ndimage

from ..._paper._shares import offset_from_share
from ..._utils._arrays import DENSE_BLOCK, Array, in_blocks
from ..._utils._kernel_shape import KernelShape
from ...weights._sums import FLAT
from ._lattice import Cells, grid_of

# The standard deviation of a window is at least this many steps of the lattice.
NARROWEST_IN_STEPS: Final = 1.0
# Sharing a row between two nodes spreads it with this variance, in squared steps.
_BINNING_VARIANCE: Final = 1 / 6
_SPLINE_POINTS: Final = 4


class GridSmoother:
    """The convex combination at one `bandwidth` an axis and one `share`.

    The grid's points lie `spacing` standard deviations of the window apart. `ridge` is the
    penalty on the fitted value, in rows. The slopes get a third of it.
    """

    def __init__(
        self,
        cells: Cells,
        shape: KernelShape,
        clip: bool,
        bandwidth: Array,
        share: float,
        n_skewed: int,
        spacing: float,
        ridge: float,
        most_points: float = np.inf,
    ) -> None:
        self.cells, self.lattice = cells, cells.lattice
        self._settings = shape, clip, bandwidth, share, n_skewed, spacing, ridge
        step = 1 / (self.lattice.sizes - 1)
        width = np.maximum(bandwidth * shape.sd, NARROWEST_IN_STEPS * step)
        self.sizes = np.minimum(np.ceil(1 / (spacing * width)) + 1, self.lattice.sizes)
        self.sizes = np.clip(self.sizes, _SPLINE_POINTS, most_points).astype(np.intp)
        self._points = [np.linspace(0, 1, size) for size in self.sizes]

        reach = offset_from_share(share, shape.sd**2, n_skewed) * width / shape.sd * bool(share)
        narrowed = np.sqrt(width**2 - _BINNING_VARIANCE * step**2) / shape.sd
        self._filters = []
        axes = zip(self._points, self.lattice.sizes, reach, narrowed, strict=True)
        for points, size, shift, h in axes:
            centres = points + shift * np.array([[0], [-1], [1]])
            centres = centres.clip(0, 1) if clip and h < FLAT / 2 else centres
            distance = (np.linspace(0, 1, size) - centres[:, :, None]) / h
            self._filters.append(shape.profile(distance) / shape.peak)

        # A line is named by its shift along each axis: none, down or up.
        skewed = np.flatnonzero((bandwidth < FLAT) & (share > 0))
        unit = np.eye(len(step), dtype=int)
        lines = [(0,) * len(step)] + [tuple(k * unit[j]) for j in skewed for k in (1, 2)]
        self._lines = sorted(lines)
        portions = np.full(len(self._lines), share / (2 * n_skewed))
        portions[0] = 1 - portions[1:].sum()
        self._solve(portions, np.minimum(width, 0.3), ridge)

    def coarser(self, most_points: int) -> "GridSmoother":
        """Return the same smoother with at most so many points an axis."""
        if self.sizes.max() <= most_points:
            return self
        return GridSmoother(self.cells, *self._settings, most_points)

    def apply(self, response: Array) -> Array:
        """Smooth columns of sums Σ w z r, of shape (nodes, regressors, columns).

        At each point, the result has the value and then the slope of each straight feature.
        """
        filters = [part.astype(response.dtype) for part in self._filters]
        sums = _filter(response, filters, self._lines)
        planes = (plane.astype(response.dtype).transpose(0, 2, 1) for plane in self._planes)
        return reduce(np.add, map(np.matmul, planes, sums))

    def covariance(self, ratio: Array) -> Array:
        """Return the covariance of what `apply` gives, where a node's Var(Σ w y) is ratio · Σ w."""
        products = []
        for filters in self._filters:
            # Rows between two nodes take part in both.
            spread = ndimage.convolve1d(filters, np.array([1, 4, 1]) / 6, mode="mirror")
            product = filters[:, None] * spread
            products.append((product + product.swapaxes(0, 1)).reshape(9, *filters.shape[1:]) / 2)
        pairs = {
            tuple(3 * np.array(self._lines[a]) + self._lines[b]): (a, b)
            for a, b in combinations_with_replacement(range(len(self._lines)), 2)
        }
        keys, total = sorted(pairs), 0.0
        filtered = _filter(self.cells.moments * ratio[:, None], products, keys)
        for (a, b), sums in zip(map(pairs.__getitem__, keys), filtered, strict=True):
            part = self._planes[a].transpose(0, 2, 1) @ (self._square(sums) @ self._planes[b])
            total += part if a == b else part + part.transpose(0, 2, 1)
        return np.asarray(total)

    def spline(self, values: Array, degree: int = 3) -> Callable[[Array], Array]:
        """Return the function of a place that joins values at the grid's points."""
        knots, maps = zip(*(_spline_map(size, degree) for size in self.sizes.tolist()), strict=True)
        coefficients = next(_filter(values, [part[None] for part in maps], self._lines[:1]))
        shaped = coefficients.reshape(*self.sizes, *values.shape[1:])
        return interpolate.NdBSpline(knots, shaped, degree)

    def on_grid(self, values: Array, sizes: Array) -> Array:
        """Return that spline at the points of another even grid."""
        cardinal = self._cardinal([np.linspace(0, 1, size) for size in sizes])
        return next(_filter(values, [part[None] for part in cardinal], self._lines[:1]))

    def weights(self, X: Array, rows: Array, weight: Array) -> Array:
        """Return the weight of each of the `rows` behind the cells, at each point of X."""
        lattice, place = self.lattice, self.lattice.place(rows)
        spread, Z = lattice.binning(place).T, lattice.regressors(rows, place) * weight[:, None]
        backward = [part.transpose(0, 2, 1) for part in self._filters]

        def evaluate(part: slice) -> Array:
            block = X[part]
            reach = _outer([part.T for part in self._cardinal(lattice.place(block).T)])[:, None]
            straight = np.vstack([np.ones(len(block)), block[:, lattice.straight].T])
            at_nodes = sum(
                next(_filter(plane @ straight * reach, backward, [line]))
                for line, plane in zip(self._lines, self._planes, strict=True)
            )
            at_rows = spread @ np.reshape(at_nodes, (lattice.n_nodes, -1))
            return np.einsum("ip,ipq->qi", Z, at_rows.reshape(*Z.shape, -1))

        step = DENSE_BLOCK // (max(lattice.n_nodes, len(rows)) * Z.shape[1])
        return in_blocks(evaluate, len(X), step)

    def _solve(self, portions: Array, width: Array, ridge: float) -> None:
        size, n_axes = self.lattice.n_regressors, len(self.sizes)
        wanted = np.zeros((self.sizes.prod(), size, size - n_axes))
        wanted[:, 0, 0], wanted[:, 1 : 1 + n_axes, 0] = 1.0, grid_of(self.sizes) - 0.5
        wanted[:, 1 + n_axes :, 1:] = np.eye(size - n_axes - 1)
        at = wanted[:, :, 0]
        scales = np.concatenate([[0.0], width**2, np.full(size - n_axes - 1, 1e-3)])
        penalty = ridge * (at[:, :, None] * at[:, None] + np.diag(scales) / 3)
        moments = _filter(self.cells.moments, self._filters, self._lines)
        self._planes = [
            portion * np.linalg.solve(self._square(sums) + penalty, wanted)
            for portion, sums in zip(portions, moments, strict=True)
        ]

    def _square(self, triangle: Array) -> Array:
        upper, lower = np.triu_indices(self.lattice.n_regressors)
        index = np.empty((self.lattice.n_regressors,) * 2, dtype=np.intp)
        index[upper, lower] = index[lower, upper] = np.arange(len(upper))
        return triangle.take(index, axis=1)

    def _cardinal(self, places: Sequence[Array] | Array) -> list[Array]:
        """Return, for each axis, the weights of the grid's points in the spline at some places."""
        maps = (_spline_map(size, 3) for size in self.sizes.tolist())
        return [interpolate.BSpline(*part, 3)(u) for part, u in zip(maps, places, strict=True)]


def _filter(
    values: Array, filters: list[Array], keys: Sequence[tuple[int, ...]]
) -> Iterator[Array]:
    """Yield `values`, one row a node, after the matrix that each key names along each axis.

    Keys that start alike share that work, so they are best sorted.
    """
    path: list[tuple[int, Array]] = []
    for key in keys:
        n_points = 1
        for axis, index in enumerate(key):
            matrix = filters[axis][index]
            if axis >= len(path) or path[axis][0] != index:
                source = path[axis - 1][1] if axis else values
                path[axis:] = [(index, matrix @ source.reshape(n_points, matrix.shape[1], -1))]
            n_points *= len(matrix)
        yield path[-1][1].reshape(n_points, *values.shape[1:])


def _outer(factors: list[Array]) -> Array:
    """Multiply one factor an axis, column by column, into one row a point."""
    product = factors[0]
    for factor in factors[1:]:
        product = (product[:, None] * factor).reshape(-1, factor.shape[1])
    return product


@cache
def _spline_map(size: int, degree: int) -> tuple[Array, Array]:
    """Return the knots, and the matrix that turns even values into B-spline coefficients."""
    spline = interpolate.make_interp_spline(np.linspace(0, 1, size), np.eye(size), degree)
    return spline.t, spline.c
