"""The points to which planes are fitted, and the search for the nearest of them.

They are the rows, or the means of the rows in the leaves of a k-d tree. Means are exact for a plane
and add up block by block, so they serve wide windows, and Dask.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import spatial

from ..._data._rows import Rows
from ..._data._sample import Sample
from ..._utils._arrays import Array, evenly_spaced, in_blocks, membership
from ..._utils._lazy import lazy

# This gives the coordinates of some rows, and their residuals from the trend and each refit.
Describe = Callable[[Array, Array], tuple[Array, Array]]


@dataclass(frozen=True)
class Neighbors:
    points: Array
    residuals: Array
    # These two are as in `Sample`. The second holds the noise model's inflation.
    weight: Array
    variance_mass: Array


@dataclass(frozen=True)
class Leaves:
    """A k-d tree in the space of a `metric`. At each depth, each node has an axis and a cut."""

    metric: Array
    axes: list[Array]
    cuts: list[Array]
    # The leaves that hold a row are numbered from 0.
    number: Array

    def __call__(self, points: Array) -> Array:
        flat, node = (points @ self.metric).ravel(), np.zeros(len(points), dtype=np.intp)
        starts = np.arange(len(points)) * self.metric.shape[1]
        for axis, cut in zip(self.axes, self.cuts, strict=True):
            node = 2 * node + (flat[starts + axis[node]] > cut[node])
        return self.number[node]

    def pool(self, rows: Rows, describe: Describe) -> Neighbors:
        """Return the means of the rows in each leaf."""
        points, residuals, masses = rows.add_up(partial(self._add_up, describe))
        # A leaf that was grown beside another trend may have lost its rows.
        masses[masses[:, 0] == 0] = 1e-9 * masses.mean(axis=0)
        return Neighbors(points / masses[:, :1], residuals / masses[:, :1], *masses.T)

    def _add_up(self, describe: Describe, chunk: Sample) -> list[Array]:
        points, residuals = describe(chunk.X, chunk.y)
        members = membership(self(points), chunk.weight, self.number.max() + 1)
        masses = np.column_stack([np.ones(len(points)), chunk.variance_mass / chunk.weight])
        return [members @ part for part in (points, residuals, masses)]


def grow_leaves(points: Array, metric: Array, depth: int) -> Leaves:
    """Cut each node at its mean, along the axis on which its points spread most."""
    points, node, axes, cuts = points @ metric, np.zeros(len(points), dtype=np.intp), [], []
    for size in (2**step for step in range(depth)):
        members = membership(node, 1 / np.bincount(node)[node], size)
        mean = members @ points
        spread = members @ (points - mean[node]) ** 2
        # On discrete features several axes spread alike, and rounding must not choose among them.
        most = spread.max(axis=1)
        axes.append((spread >= (1 - 1e-6) * most[:, None]).argmax(axis=1))
        cuts.append(np.where(most > 1e-14, mean[range(size), axes[-1]] + 1e-9, np.inf))
        node = 2 * node + (points[np.arange(len(node)), axes[-1][node]] > cuts[-1][node])
    return Leaves(metric, axes, cuts, np.cumsum(np.bincount(node, minlength=2**depth) > 0) - 1)


# A block holds this many distances, so that it stays in the processor's cache.
_DISTANCE_BLOCK = 1 << 19
# For each point that a tree looks at, it takes as long as this many distances do.
_TREE_COST = 12.0
# A rough search looks only at branches that may hold a point this much nearer than those found.
_SLACK = 1.2
_SURVEYED, _LEAF_SIZE = 1500, 40


class Search:
    """Finds the nearest points: by a tree where few directions matter, and else among all pairs."""

    def __init__(self, points: Array, metric: Array, count: int, rough: bool = False) -> None:
        """Prepare for about `count` neighbours a query. If `rough`, a few may be missed."""
        # A tree cuts along the axes, so those are turned to where the points spread.
        some = points[evenly_spaced(len(points), _SURVEYED)] @ metric
        some -= some.mean(axis=0)
        # Another tree would miss other points, so rounding must decide neither the order of equal
        # eigenvalues nor the signs of the axes.
        uneven = np.sqrt(np.arange(2.0, len(metric) + 2))
        turn = np.linalg.eigh(some.T @ some + np.diag(1e-4 * np.sum(some**2) * uneven))[1]
        turn *= np.copysign(1.0, uneven @ turn)
        self._metric, self._slack = metric @ turn, _SLACK * rough
        self._points, self._count = points @ self._metric, min(count, len(points))
        self._tree = None
        if _TREE_COST * self._looked_at() < len(points):
            self._tree = spatial.KDTree(self._points, _LEAF_SIZE, balanced_tree=False)
        self._order = None
        if self._tree is not None and not rough:
            # A tree is a quarter faster if the points of each leaf lie together in memory.
            self._order = self._tree.indices
            self._tree = spatial.KDTree(self._points[self._order], _LEAF_SIZE, balanced_tree=False)

    def __call__(self, queries: Array, count: int) -> Array:
        """Return the indices of the nearest points, in no order."""
        if count >= len(self._points):
            return np.tile(np.arange(len(self._points)), (len(queries), 1))
        queries = queries @ self._metric
        if self._tree is not None:
            index = self._tree.query(queries, count, self._slack)[1]
            return index if self._order is None else self._order[index]
        step = max(_DISTANCE_BLOCK // len(self._points), 16)
        return in_blocks(lambda rows: self._among_all(queries[rows], count), len(queries), step)

    def _looked_at(self) -> float:
        """Return about how many points lie in the box round a query's neighbours."""
        size = len(self._points)
        if size < _TREE_COST * self._count:
            return size
        some = self._points[evenly_spaced(size, _SURVEYED)]
        offsets = np.abs(some - some[evenly_spaced(len(some), 10)[1:-1], None])
        rank = max(self._count * len(some) / size, 2.0)
        radius = np.partition(np.einsum("qij,qij->qi", offsets, offsets), int(rank))[:, int(rank)]
        inside = (offsets <= np.sqrt(radius)[:, None, None]).all(axis=2).sum(axis=1)
        return float(self._count * inside.mean() / rank)

    @lazy
    def _terms(self) -> tuple[Array, int]:
        """The points with their squared norms, padded to equal groups, and the size of a group."""
        size, group = len(self._points), int(np.sqrt(len(self._points) / self._count / 2)) or 1
        terms = np.zeros((self._points.shape[1] + 1, size + -size % group))
        terms[:-1, :size], terms[-1] = -2 * self._points.T, 1e300
        terms[-1, :size] = np.einsum("ij,ij->i", self._points, self._points)
        return terms, group

    def _among_all(self, queries: Array, count: int) -> Array:
        # The k nearest points lie in the k groups whose own nearest is nearest.
        terms, group = self._terms
        squares = np.column_stack([queries, np.ones(len(queries))]) @ terms
        if group == 1 or count * group >= len(self._points):
            return np.argpartition(squares, count - 1)[:, :count]
        least = squares.reshape(len(queries), group, -1).min(axis=1)
        groups = np.argpartition(least, count - 1)[:, None, :count]
        index = (groups + least.shape[1] * np.arange(group)[:, None]).reshape(len(queries), -1)
        rows = np.arange(len(queries))[:, None]
        nearest = np.argpartition(squares.take(index + rows * terms.shape[1]), count - 1)
        return index[rows, nearest[:, :count]]
