"""Two passes over the rows: one for a trend, and one for the cells of what it leaves."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from .._arrays import Array
from .._data._rows import CHUNK_ROWS, Chunk, Rows
from .._progress import report
from ..weights import Basis, Cells, Lattice
from ._trend import Sums, Trend, weigh_terms


@dataclass(frozen=True)
class Summary:
    """All that is kept of the rows. Its size does not grow with their number."""

    trend: Trend
    gram: Array
    cells: Cells
    # The factor that makes the sample's weights count observations.
    unit: float
    # The weighted sum of squares that the trend leaves.
    left: float


def summarize(rows: Rows, basis: Basis, lattice: Lattice) -> Summary:
    report("adding up the rows for the trend")
    gram, moment, total, tuning_mass = rows.add_up(partial(_trend_sums, basis))
    unit = float(gram[0, 0] / tuning_mass)
    sums = Sums(gram * unit, moment * unit, float(total) * unit, gram[0, 0] * unit)
    trend = weigh_terms(basis, sums)
    report(f"adding up the rows in {lattice.n_nodes:,} cells")
    measure = partial(_cell_sums, basis, trend.coefficients, lattice, unit)
    table, left = rows.add_up(measure, max(CHUNK_ROWS, lattice.n_nodes // 4))
    return Summary(trend, sums.gram, Cells(lattice, table), unit, float(left))


def _trend_sums(basis: Basis, chunk: Chunk) -> list[Array]:
    root, scaled = np.sqrt(chunk.weight), basis(chunk.X).T
    scaled *= root
    total = chunk.weight @ chunk.y**2 + chunk.scatter.sum()
    return [scaled @ scaled.T, scaled @ (root * chunk.y), total, chunk.tuning_mass.sum()]


def _cell_sums(
    basis: Basis, coefficients: Array, lattice: Lattice, unit: float, chunk: Chunk
) -> list[Array]:
    residual, weight = chunk.y - basis.combine(chunk.X, coefficients), unit * chunk.weight
    others = np.array([unit**2 * chunk.variance_mass, chunk.inflation * (weight * residual) ** 2])
    return [lattice.add_up(chunk.X, weight, residual, others), weight @ residual**2]
