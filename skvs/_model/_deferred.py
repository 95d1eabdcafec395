"""A shortcut for very many rows and a given bandwidth, where sorting would be most of the work.

The mean alone needs only sums over narrow cells. The sample is sorted when more is asked for.
"""

import numpy as np

from .._arrays import Array, evenly_spaced
from .._data._repeats import Repeats
from .._data._sample import Sample, Schema, build_sample
from .._estimates._problem import CurveProblem
from .._lazy import lazy
from ..design import Design
from ..kernels import Kernel, shape_of
from ..weights import condense_unsorted
from ._curve import CurveFit
from ._fit import Fit

_FEWEST_ROWS = 200_000
_CELLS_PER_SD = 128
# In ranges of a few hundred values of y.
_WILD = 10


class Deferred:
    """A `full` fit that is made when first needed, and a `quick` one for the mean alone."""

    def __init__(
        self, quick: Fit, X: Array, y: Array, oracle: Design | None, schema: Schema
    ) -> None:
        self.quick, self._X, self._y, self._oracle = quick, X, y, oracle
        self._schema = schema

    @lazy
    def full(self) -> Fit:
        # Both samples are scaled by the range of x, so the plan carries over.
        quick, sample = self.quick, build_sample(self._X, self._y, None, self._schema)
        problem = CurveProblem(sample, quick.kernel, quick.problem.clip, design=self._oracle)
        return CurveFit(problem, quick.plan, quick.target)


def condensed_sample(x: Array, y: Array, bandwidth: float, kernel: Kernel) -> Sample | None:
    """Return a few weighted rows with the same fit as these, or None if that cannot be done."""
    if len(x) < _FEWEST_ROWS or not shape_of(kernel).smooth_width:
        return None
    low, high = float(x.min()), float(x.max())
    some = y[evenly_spaced(len(y), 255)]
    y_centre, y_scale = float(np.median(some)), float(some.max()) - float(some.min())
    # A wild value must be seen by the checks on the sorted rows.
    if max(y.max() - y_centre, y_centre - y.min()) > _WILD * y_scale:
        return None
    sds = (high - low) / bandwidth / (shape_of(kernel).smooth_width / 2)
    if not (0 < sds * _CELLS_PER_SD < len(x) / 30 and 1e-100 < y_scale < 1e100):
        return None
    n_cells = int(np.ceil(max(sds, 1.0) * _CELLS_PER_SD))
    nodes, weight, total = condense_unsorted(x, y, (low, high), y_centre, n_cells)
    # Thin windows are judged by the rows themselves, so there must be none.
    filled = np.abs(weight) > 1e-200
    if not filled[[0, -1]].all() or np.diff(nodes[filled]).max() * n_cells > _CELLS_PER_SD / 2:
        return None
    weight, nothing = weight[filled], np.empty(0)
    repeats = Repeats(1.0, nothing, nothing, nothing, weight, nothing, nothing, nothing, nothing)
    means = total[filled] / weight / y_scale
    centre, scale = np.array([low]), np.array([high - low])
    return Sample(
        nodes[filled, None],
        means,
        centre,
        scale,
        y_centre,
        y_scale,
        nothing,
        len(x),
        repeats,
        "sampling",
        np.zeros(1, dtype=int),
        np.zeros(1),
    )
