"""A shortcut for very many rows and a given bandwidth, where sorting would be most of the work.

The mean alone needs only sums over narrow cells. The sample is sorted when more is asked for.
"""

from typing import Any

import numpy as np

from ..._data._repeats import Repeats
from ..._data._rows import SEARCHED_ROWS
from ..._data._sample import RawRows, Sample, Schema, build_sample
from ..._utils._arrays import CHUNK, Array, evenly_spaced
from ...kernels import Kernel, shape_of

_FEWEST_ROWS = 200_000
_CELLS_PER_SD = 128


def condensed_sample(
    rows: RawRows, schema: Schema, bandwidths: Any, kernel: Kernel
) -> Sample | None:
    """Return a few weighted rows with the same fit as these, or None if that cannot be done."""
    if rows.weight is not None or rows.X.shape[1] > 1 or schema.n_levels[0]:
        return None
    x, y, bandwidth = rows.X[:, 0], rows.y, bandwidths[0]
    if len(x) < _FEWEST_ROWS or not shape_of(kernel).smooth_width:
        return None
    low, high = float(x.min()), float(x.max())
    few = y[evenly_spaced(len(y), 255)]
    y_centre, y_scale = float(np.median(few)), float(few.max()) - float(few.min())
    sds = (high - low) / bandwidth / (shape_of(kernel).smooth_width / 2)
    if not (0 < sds * _CELLS_PER_SD < len(x) / 30 and 1e-100 < y_scale < 1e100):
        return None
    n_cells = int(np.ceil(max(sds, 1.0) * _CELLS_PER_SD))
    nodes, weight, total = _condense(x, y, (low, high), y_centre, n_cells)
    # Thin windows are judged by the rows themselves, so there must be none.
    filled = np.abs(weight) > 1e-200
    if not filled[[0, -1]].all() or np.diff(nodes[filled]).max() * n_cells > _CELLS_PER_SD / 2:
        return None
    weight, nothing = weight[filled], np.empty(0)
    repeats = Repeats.summed(weight, nothing, nothing, nothing, nothing)
    means = total[filled] / weight / y_scale
    units = np.array([low]), np.array([high - low]), y_centre, y_scale
    schema_in_units = "sampling", schema.n_levels, np.zeros(1)
    return Sample(nodes[filled, None], means, *units, nothing, len(x), repeats, *schema_in_units)


def middle_sample(rows: RawRows, schema: Schema, size: int) -> Sample:
    """Return about so many neighbours from the middle of the rows, without sorting them all."""
    x = rows.X[:, 0]
    few = x[evenly_spaced(len(x), SEARCHED_ROWS)]
    low, high = np.quantile(few, 0.5 + np.array([-0.5, 0.5]) * max(size / len(x), 8 / len(few)))
    return build_sample(rows[(low <= x) & (x <= high)], schema)


def _condense(
    x: Array, y: Array, span: tuple[float, float], y_centre: float, n_cells: int
) -> tuple[Array, Array, Array]:
    """Return nodes, as fractions of the rows' `span`, each with a weight and a total of y − centre.

    They give the same sums as the rows for any function that is a cubic in each of the cells.
    """
    moments = np.zeros((2, 4, n_cells + 1))
    for start in range(0, len(x), CHUNK):
        t = x[start : start + CHUNK] - span[0]
        t *= n_cells / (span[1] - span[0])
        cell = t.astype(np.intp)
        t -= cell
        square, total = t * t, y[start : start + CHUNK] - y_centre
        terms: list[Array | float] = [1.0, t, square, square * t]
        for power, term in enumerate(terms):
            if power:
                total *= t
            np.add.at(moments[0, power], cell, term)
            np.add.at(moments[1, power], cell, total)
    nodes = np.array([0, 0.25, 0.75, 1])
    values = np.linalg.inv(np.vander(nodes, increasing=True)).T @ moments
    # A cell's last node is the next cell's first. The extra cell holds only the rows at the end.
    values[:, 0, 1:] += values[:, 3, :-1]
    weight, total = values[:, :3].transpose(0, 2, 1).reshape(2, -1)[:, :-2]
    return (np.arange(n_cells + 1)[:, None] + nodes[:3]).ravel()[:-2] / n_cells, weight, total
