"""Window sums over many rows in little time: by nodes in place of rows, or by running sums."""

from functools import cache

import numpy as np
from numpy.polynomial import chebyshev

from ..._utils._arrays import CHUNK, Array, run_lengths, run_starts
from ..._utils._kernel_shape import EDGE_MARGIN

# A first pass over very narrow cells needs few nodes, and leaves little for the costly pass.
_FIRST_PASS_NODES = 5
_FIRST_PASS_CELLS = 128

# Sorted positions, and for each a row of values to be summed against a function of position.
Points = tuple[Array, Array]


class Source:
    """Sorted rows with values to sum, and their compressed versions, built when first needed."""

    def __init__(self, x: Array, columns: list[Array], n_nodes: int) -> None:
        self.x, self.columns, self.n_nodes = x, columns, n_nodes
        self._octaves: dict[int, Points] = {}

    def is_built(self, octave: int) -> bool:
        return any(known <= octave for known in self._octaves)

    def compressed(self, octave: int) -> Points:
        """Return stand-ins for the rows, at most `n_nodes` in each cell of width 2**octave."""
        if octave not in self._octaves:
            width = 2.0**octave
            x, columns = self.x, self.columns
            if self.is_built(octave):
                x, values = self._octaves[max(known for known in self._octaves if known < octave)]
                columns = list(values.T)
            elif self.n_nodes > _FIRST_PASS_NODES and len(x) > CHUNK:
                x, values = compress_finely(x, columns, cell_starts(x, width / _FIRST_PASS_CELLS))
                if len(x) < len(self.x) / 16:
                    # This serves the next finer octave too, and may spare a second pass.
                    self._octaves[octave - 1] = _compress(
                        x, list(values.T), cell_starts(x, width / 2), self.n_nodes
                    )
                columns = list(values.T)
            self._octaves[octave] = _compress(x, columns, cell_starts(x, width), self.n_nodes)
        return self._octaves[octave]


def cell_starts(x: Array, width: float) -> Array:
    """Return the first row of each occupied cell of a lattice."""
    first, last = np.floor(x[0] / width), np.floor(x[-1] / width)
    if last - first < len(x) / 16:
        return np.unique(np.searchsorted(x, np.arange(first, last + 1) * width))
    return run_starts(np.floor(x / width))


def compress_finely(x: Array, columns: list[Array], starts: Array) -> Points:
    """Compress cells that are about a hundredth of a kernel's standard deviation wide."""
    return _compress(x, columns, starts, _FIRST_PASS_NODES)


def _compress(x: Array, columns: list[Array], starts: Array, n_nodes: int) -> Points:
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


def polynomial_sums(
    x: Array, columns: list[Array], centre: Array, radius: Array, polynomial: Array
) -> tuple[Array, Array]:
    """Return Σ K(u) uᵏ · column for k = 0, 1, 2, and Σ columns[0], over each window.

    Here u = (x − centre) / radius and K is `polynomial` in |u|. The centres are best sorted.
    """
    if 100 * len(centre) < len(x) and len(polynomial) > 3:
        # Between the edges of a few windows the rows can be compressed, whatever the degree.
        reach = radius * (1 + EDGE_MARGIN)
        edges = [np.searchsorted(x, centre - reach), np.searchsorted(x, centre + reach, "right")]
        edges += [np.searchsorted(x, centre), cell_starts(x, radius.min() / 256)]
        x, values = compress_finely(x, columns, np.setdiff1d(np.concatenate(edges), len(x)))
        columns = list(np.ascontiguousarray(values.T))
    sums = np.empty((3, len(centre), len(columns)))
    mass = np.empty(len(centre))
    # Powers are taken about an origin near the window, so that little cancels; the higher the
    # degree, the nearer.
    octave = np.floor(np.log2(radius))
    cell = np.floor(centre / np.exp2(octave - len(polynomial) // 10))
    order = np.lexsort((cell, octave))
    for block in np.split(order, run_starts(np.column_stack([octave, cell])[order])[1:]):
        sums[:, block], mass[block] = _block_sums(
            x, columns, centre[block], radius[block], polynomial
        )
    return sums, mass


def _block_sums(
    x: Array, columns: list[Array], centre: Array, radius: Array, polynomial: Array
) -> tuple[Array, Array]:
    has_odd_terms = bool(polynomial[1::2].any())
    reach = radius * (1 + EDGE_MARGIN)
    first = np.searchsorted(x, (centre - reach).min())
    rows = slice(first, np.searchsorted(x, (centre + reach).max(), side="right"))
    x = x[rows]
    edges = [np.searchsorted(x, centre - reach), np.searchsorted(x, centre + reach, side="right")]
    if has_odd_terms:
        edges.append(np.searchsorted(x, centre))
    starts = None
    if 16 * len(centre) < len(x):
        # With few windows, summing between their edges is cheaper than a sum at every row.
        marks = np.unique(np.concatenate([[0, len(x)], *edges]))
        starts, edges = marks[:-1], [np.searchsorted(marks, edge) for edge in edges]

    origin, unit = (centre.min() + centre.max()) / 2, radius.max()
    t = (x - origin) / unit
    shift, stretch = (centre - origin) / unit, unit / radius
    n_powers = len(polynomial) + 2
    running = np.zeros(1 + (len(x) if starts is None else len(starts)))
    sums = np.zeros((3, len(centre), len(columns)))
    for index, column in reversed(list(enumerate(columns))):
        # The whole window serves the even terms; right half minus left half serves the odd ones.
        moments = np.empty((1 + has_odd_terms, n_powers, len(centre)))
        term = np.array(column[rows])
        for power in range(n_powers):
            np.cumsum(term if starts is None else np.add.reduceat(term, starts), out=running[1:])
            low, high = running.take(edges[0]), running.take(edges[1])
            np.subtract(high, low, out=moments[0, power])
            if has_odd_terms:
                moments[1, power] = high + low - 2 * running.take(edges[2])
            if power < n_powers - 1:
                term *= t
        for power in range(1, n_powers):
            moments[:, power:] -= shift * moments[:, power - 1 : -1]
        factor = stretch
        for power in range(1, n_powers):
            moments[:, power] *= factor
            factor = factor * stretch
        sums[:, :, index] = sum(
            polynomial[power] * moments[power % 2, power : power + 3]
            for power in np.flatnonzero(polynomial)
        )
    return sums, moments[0, 0]
