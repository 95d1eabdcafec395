"""Exact window sums for kernels that are polynomials in |t|, from running sums of powers."""

import numpy as np

from .._arrays import Array, run_starts
from .._theory._kernel_shape import EDGE_MARGIN
from ._compression import cell_starts, compress_finely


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
