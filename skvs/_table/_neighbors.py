"""What the planes are fitted to: the rows, or their means in the leaves of a k-d tree.

Means are exact for a plane and add up block by block. So they serve wide windows, and Dask.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from .._arrays import Array, membership
from .._data._rows import Rows
from .._data._sample import Sample

# Gives the coordinates of some rows, and their residuals from the trend and from each fold's.
Describe = Callable[[Array, Array], tuple[Array, Array]]


@dataclass(frozen=True)
class Neighbors:
    points: Array
    residuals: Array
    # As in `Sample`, with the noise model's inflation.
    weight: Array
    variance_mass: Array


@dataclass(frozen=True)
class Leaves:
    """For each depth, each node's axis and cut, in the space of a `metric`."""

    metric: Array
    axes: list[Array]
    cuts: list[Array]
    # The number of each leaf among those that hold a row.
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
        axes.append(spread.argmax(axis=1))
        cuts.append(
            np.where(spread.max(axis=1) > 1e-14, mean[range(size), axes[-1]] + 1e-9, np.inf)
        )
        node = 2 * node + (points[np.arange(len(node)), axes[-1][node]] > cuts[-1][node])
    return Leaves(metric, axes, cuts, np.cumsum(np.bincount(node, minlength=2**depth) > 0) - 1)
