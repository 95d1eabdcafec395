"""Replaces the rows in a narrow cell by a few nodes that give the same sums of smooth functions."""

from functools import cache

import numpy as np
from numpy.polynomial import chebyshev

from .._arrays import CHUNK, Array, run_lengths, run_starts

# A first pass over very narrow cells needs few nodes, and leaves little for the costly pass.
_FIRST_PASS_NODES = 5
_FIRST_PASS_CELLS = 128

# Sorted positions, and for each a row of values to be summed against a function of position.
Points = tuple[Array, Array]


class Source:
    """Sorted rows with values to sum, and their compressed versions, built when first needed."""

    def __init__(self, x: Array, columns: list[Array], n_nodes: int) -> None:
        self.x, self.columns, self.n_nodes = x, columns, n_nodes
        self._levels: dict[int, Points] = {}

    def is_built(self, level: int) -> bool:
        return any(known <= level for known in self._levels)

    def compressed(self, level: int) -> Points:
        """Return stand-ins for the rows, at most `n_nodes` in each cell of width 2**level."""
        if level not in self._levels:
            width = 2.0**level
            x, columns = self.x, self.columns
            if self.is_built(level):
                x, values = self._levels[max(known for known in self._levels if known < level)]
                columns = list(values.T)
            elif self.n_nodes > _FIRST_PASS_NODES and len(x) > CHUNK:
                x, values = _compress(x, columns, width / _FIRST_PASS_CELLS, _FIRST_PASS_NODES)
                columns = list(values.T)
            self._levels[level] = _compress(x, columns, width, self.n_nodes)
        return self._levels[level]


def _compress(x: Array, columns: list[Array], width: float, n_nodes: int) -> Points:
    first, last = np.floor(x[0] / width), np.floor(x[-1] / width)
    if last - first < len(x) / 16:
        starts = np.unique(np.searchsorted(x, np.arange(first, last + 1) * width))
    else:
        starts = run_starts(np.floor(x / width))
    cuts = np.unique(np.searchsorted(starts, np.arange(0, len(x), CHUNK), side="right") - 1)
    parts = []
    for cells, stop in zip(np.split(starts, cuts[1:]), [*starts[cuts[1:]], len(x)], strict=True):
        rows = slice(cells[0], stop)
        values = np.array([column[rows] for column in columns])
        parts.append(_compress_cells(x[rows], values, cells - cells[0], n_nodes))
    return np.concatenate([x for x, _ in parts]), np.concatenate([values for _, values in parts])


def _compress_cells(x: Array, values: Array, starts: Array, n_nodes: int) -> Points:
    counts = run_lengths(starts, len(x))
    crowded = counts > n_nodes
    if not crowded.any():
        return x, values.T
    low, high = x[starts], x[starts + counts - 1]
    middle, half = (low + high) / 2, np.where(high > low, (high - low) / 2, 1.0)
    t = (x - np.repeat(middle, counts)) / np.repeat(half, counts)

    moments = np.empty((n_nodes, len(values), len(starts)))
    previous, current = values, values * t
    t *= 2
    moments[0] = np.add.reduceat(previous, starts, axis=1)
    for degree in range(1, n_nodes):
        moments[degree] = np.add.reduceat(current, starts, axis=1)
        if degree < n_nodes - 1:
            following = current * t
            following -= previous
            previous, current = current, following

    nodes, to_node_values = _lobatto(n_nodes)
    node_x = (middle[crowded, None] + half[crowded, None] * nodes).ravel()
    node_values = (to_node_values @ moments.transpose(2, 0, 1)[crowded]).reshape(len(node_x), -1)
    if crowded.all():
        return node_x, node_values
    kept = np.repeat(~crowded, counts)
    x, values = np.concatenate([node_x, x[kept]]), np.concatenate([node_values, values.T[kept]])
    order = np.argsort(x, kind="stable")
    return x[order], values[order]


@cache
def _lobatto(n_nodes: int) -> tuple[Array, Array]:
    """Return nodes that include a cell's ends, and the map from Chebyshev moments onto them."""
    nodes = chebyshev.chebpts2(n_nodes)
    return nodes, np.linalg.inv(chebyshev.chebvander(nodes, n_nodes - 1)).T
