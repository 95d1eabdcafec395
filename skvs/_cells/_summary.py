"""Two passes over the rows: one for a trend, and one for the cells of what it leaves."""

from dataclasses import dataclass
from functools import partial

from .._arrays import Array
from .._data._rows import CHUNK_ROWS, Rows
from .._data._sample import Sample
from .._progress import report
from .._trend import Basis, Trend, add_up_sums, weigh_terms
from ._lattice import Cells, Lattice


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
