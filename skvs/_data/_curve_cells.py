"""One feature of rows that are never in one place, summed in narrow cells."""

from dataclasses import replace
from functools import partial

import numpy as np

from .._arrays import Array, mesh_over
from ._repeats import Repeats
from ._rows import Rows
from ._sample import Sample

# One feature is summed in this many cells. Each is at most twice its share of the range wide.
CURVE_CELLS = 1 << 15
# With fewer observations than this at an x, on average, equal rows are copies.
_LONE = 1.1


def curve_cells(subsample: Sample, rows: Rows) -> Sample:
    """Return a sample in which the rows of each narrow cell are tied at their mean x."""
    x = subsample.X[:, 0]
    # The ends get cells of their own, so that the range stays what it is.
    edges = np.union1d(mesh_over(x, CURVE_CELLS)[1:], np.nextafter(x[0], np.inf))
    sums = rows.add_up(partial(_cell_sums, edges), 8 * CURVE_CELLS)[0]
    filled = np.flatnonzero(sums[0] > 0)
    weight, at, y, squares, *masses = sums[:, filled]
    at, y = (at / weight + np.append(x[0], edges)[filled]), y / weight
    old = subsample.repeats
    group, row_y = (old.group, old.row_y) if old else (np.arange(len(x)), subsample.y)
    cell = np.searchsorted(filled, np.searchsorted(edges, x[group], side="right"))
    rows_kept = cell.clip(max=len(y) - 1), old.row_weight if old else np.ones(len(x)), row_y
    scatter = np.maximum(squares - weight * y**2, 0.0)
    if old and subsample.count.mean() < _LONE and subsample.weight_type == "sampling":
        masses[:2] = (_with_copies(mass, weight, scatter < 1e-9 * squares) for mass in masses[:2])
    repeats = Repeats(old.unit if old else 1.0, *rows_kept, weight, scatter, *masses)
    return replace(subsample, X=at[:, None], y=y, repeats=repeats)


def _with_copies(mass: Array, weight: Array, is_one_row: Array) -> Array:
    """Share out a mass that is right in total. A cell with one value of y holds one observation."""
    rest = (mass.sum() - np.sum(weight**2, where=is_one_row)) / (mass @ ~is_one_row + 1e-300)
    return np.where(is_one_row, weight**2, np.minimum(mass * np.clip(rest, 0.25, 4.0), weight**2))


def _cell_sums(edges: Array, chunk: Sample) -> list[Array]:
    x, y, weight = chunk.X[:, 0], chunk.y, chunk.weight
    cell = np.searchsorted(edges, x, side="right")
    offset = np.where(cell > 0, x - edges[cell - 1], 0.0)
    columns = weight, weight * offset, weight * y, weight * y**2
    masses = chunk.variance_mass, chunk.tuning_mass, chunk.noise_mass
    return [np.array([np.bincount(cell, part, len(edges) + 1) for part in columns + masses])]
