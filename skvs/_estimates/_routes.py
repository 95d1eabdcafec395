"""Decides what kind of problem the data are. All later differences follow from its type."""

import numpy as np

from .._data._rows import Rows
from .._data._sample import Sample
from ..design import Design
from ..kernels import Kernel
from ._cells import PlaneCells, TableCells
from ._noise_model import INDEPENDENT, NoiseModel
from ._problem import CurveProblem, Problem
from ._table import LevelProblem, TableProblem, has_window

# So few rows say nothing on how much to shrink, and a plane through them all is kept.
_FEWEST_ROWS = 12
# The trend's work grows as the cube of its columns.
MOST_FEATURES_IN_TREND = 1000


def make_problem(
    sample: Sample,
    kernel: Kernel,
    clip: bool = True,
    automatic: bool = False,
    design: Design | None = None,
    model: NoiseModel = INDEPENDENT,
) -> Problem:
    """Return the problem that suits the sample. Only the `automatic` rule may shrink and warp."""
    if sample.is_curve:
        return CurveProblem(sample, kernel, clip, design, model)
    if sample.n_levels.any() and np.ptp(sample.X[:, sample.n_levels > 0], axis=0).any():
        kind = TableProblem if automatic and has_window(sample) else LevelProblem
        return kind(sample, kernel, clip, model=model)
    is_table = automatic and 1 < sample.n_features <= MOST_FEATURES_IN_TREND
    if is_table and has_window(sample) and not _is_plane(sample):
        return TableProblem(sample, kernel, clip, model=model)
    return Problem(sample, kernel, clip, design, model)


def make_cell_problem(
    sample: Sample,
    rows: Rows,
    kernel: Kernel,
    clip: bool,
    automatic: bool,
    model: NoiseModel = INDEPENDENT,
) -> Problem:
    """Return the problem on a summary of the `rows`, of which `sample` may be a subsample."""
    if automatic:
        return TableCells.of(sample, rows, kernel, clip, model)
    return PlaneCells(sample, kernel, clip, model=model, rows=rows)


def _is_plane(sample: Sample) -> bool:
    """Whether least squares fits every distinct row, other than by having as many columns."""
    columns = np.column_stack([np.ones(len(sample.y)), sample.X])
    coefficients, _, rank, _ = np.linalg.lstsq(columns, sample.y, rcond=1e-9)
    exact = np.abs(columns @ coefficients - sample.y).max() < 1e-7
    return bool(exact and (rank < len(sample.y) or len(sample.y) <= _FEWEST_ROWS))
