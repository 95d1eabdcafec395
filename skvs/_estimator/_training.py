"""Which route suits the data, and what is too large for it."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._arrays import Array
from .._data._rows import MOST_STORED_ROWS, Rows, SampleRows
from .._data._sample import Sample, Schema, build_sample
from .._data._sketch import CURVE_CELLS, curve_cells
from .._estimates._cells import PlaneCells
from .._estimates._field import Field
from .._estimates._noise_model import INDEPENDENT, NoiseModel
from .._estimates._problem import CurveProblem, Problem
from .._estimates._table import LevelProblem
from .._progress import report
from .._table import NeighborProblem
from ..kernels import Kernel, shape_of
from ..weights import refuse_large_table
from ._dask import DaskRows

# The trend's work grows as the cube of its columns, and the density holds features × features.
_MOST_FEATURES_IN_TREND, _MOST_FEATURES = 1000, 5000
# So few rows say nothing on how much to shrink, and a plane through them all is kept. And past so
# many the trend follows a plane as exactly as least squares does, in less time.
_FEWEST_ROWS, _MOST_PLANE_ROWS = 12, 4000


@dataclass(frozen=True)
class Route:
    """What the parameters say of the way to fit. Only the `automatic` rule may shrink and warp."""

    kernel: Kernel
    clip: bool = True
    automatic: bool = True
    algorithm: str = "auto"

    def problem(
        self,
        estimator: Any,
        sample: Sample,
        model: NoiseModel = INDEPENDENT,
        stream: Rows | None = None,
    ) -> Problem:
        """Return the problem that suits the rows. `sample` may be part of a `stream` of them."""
        kernel, clip, size = self.kernel, self.clip, sample.X.shape
        if sample.is_curve:
            return CurveProblem(sample, kernel, clip, estimator.oracle, model)
        has_levels = bool(np.ptp(sample.X[:, sample.n_levels > 0], axis=0).any())
        is_table = has_levels or 1 < size[1] <= _MOST_FEATURES_IN_TREND
        if self.automatic and is_table and (has_levels or stream or not _is_plane(sample)):
            return NeighborProblem.tune(sample, kernel, model, stream)
        if stream or (self._takes_cells(*size) and not (self.automatic and is_table)):
            rows = stream or SampleRows(sample, model.inflation)
            return PlaneCells(sample, kernel, clip, None, model, rows, self._measure_noise)
        if has_levels:
            return LevelProblem(sample, kernel, clip, None, model, self._measure_noise)
        return Problem(sample, kernel, clip, estimator.oracle, model)

    @staticmethod
    def sample(
        X: Array, y: Array, weight: Array | None, schema: Schema, trust: Array | None = None
    ) -> Sample:
        report(f"sorting {len(y):,} rows")
        return build_sample(X, y, weight, schema, trust)

    def dask_problem(self, estimator: Any, rows: DaskRows, bandwidth: Array | str) -> Problem:
        some = rows.sample
        if some.n_features > 1 or some.n_levels[0]:
            self._check_width(some.n_features, cells=True)
            return self.problem(estimator, some, stream=rows)
        narrowest = 8 / CURVE_CELLS * some.x_scale[0] / shape_of(self.kernel).sd
        if not isinstance(bandwidth, str) and bandwidth[0] < narrowest:
            raise ValueError(
                f"From Dask, the rows are summed in {CURVE_CELLS:,} cells, which resolve a "
                f"bandwidth of {narrowest:.3g} or more, got {bandwidth[0]:g}."
            )
        report(f"adding up the rows in {CURVE_CELLS:,} cells")
        return self.problem(estimator, curve_cells(some, rows))

    def check_size(self, X: Array, weight: Array | None) -> None:
        """Refuse what is too large now, before the rows are sorted."""
        X = X if weight is None or weight.all() else X[weight > 0]
        n_rows, n_features = X.shape
        cells = self._takes_cells(n_rows, n_features)
        self._check_width(n_features, cells)
        if cells or n_features == 1:
            return
        if n_rows > MOST_STORED_ROWS:
            raise ValueError(
                f"This is too large: {n_rows:,} rows of {n_features} features. The cost of "
                f"algorithm='exact' is rows × queries, and its limit is {MOST_STORED_ROWS:,} rows. "
                "Use algorithm='auto'."
            )
        has_trend = self.automatic and n_features <= _MOST_FEATURES_IN_TREND
        if n_rows * n_features**2 > 1e8 and not has_trend:
            # Copies of rows and redundant features cost nothing, so these two are lower bounds.
            distinct = len(np.unique(X @ np.sqrt(np.arange(2.0, n_features + 2))))
            some = X[:: 1 + n_rows // 500]
            refuse_large_table(distinct, int(np.linalg.matrix_rank(some - some[0])))

    def _takes_cells(self, n_rows: int, n_features: int) -> bool:
        is_asked = (
            n_rows > MOST_STORED_ROWS if self.algorithm == "auto" else self.algorithm == "cells"
        )
        return n_features > 1 and is_asked

    def _measure_noise(self, sample: Sample, model: NoiseModel) -> tuple[Field, float]:
        stages = NeighborProblem.tune(sample, self.kernel, model).stages
        return stages.noise, stages.noise_freedom

    @staticmethod
    def _check_width(n_features: int, cells: bool) -> None:
        limit = _MOST_FEATURES_IN_TREND if cells else _MOST_FEATURES
        if n_features > limit:
            raise ValueError(
                f"This is too large: X has {n_features:,} features, and the limit is {limit:,}"
                f"{' on cells' * cells}. Drop features, with PCA or SelectKBest in a pipeline."
            )


def _is_plane(sample: Sample) -> bool:
    """Whether least squares fits every distinct row, other than by having as many columns."""
    if len(sample.y) > _MOST_PLANE_ROWS:
        return False
    columns = np.column_stack([np.ones(len(sample.y)), sample.X])
    coefficients, _, rank, _ = np.linalg.lstsq(columns, sample.y, rcond=1e-9)
    exact = np.abs(columns @ coefficients - sample.y).max() < 1e-7
    return bool(exact and (rank < len(sample.y) or len(sample.y) <= _FEWEST_ROWS))
