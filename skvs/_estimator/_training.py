"""Which route suits the data, and what is too large for it."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._arrays import Array
from .._data._rows import SampleRows
from .._data._sample import Sample, Schema, build_sample
from .._data._sketch import CURVE_CELLS, curve_cells
from .._estimates._cells import MOST_STORED_ROWS
from .._estimates._noise_model import INDEPENDENT, NoiseModel
from .._estimates._problem import Problem
from .._estimates._routes import MOST_FEATURES_IN_TREND, make_cell_problem, make_problem
from .._progress import report
from ..kernels import Kernel, shape_of
from ..weights import refuse_large_table
from ._dask import DaskRows

# Up to here the automatic rule sums over the rows. It takes a few seconds there.
_MOST_EXACT_ROWS, _MOST_LINKED_ROWS = 4000, 12_000
# The density holds a matrix of features × features.
_MOST_FEATURES = 5000


@dataclass(frozen=True)
class Route:
    """What the parameters say of the way to fit. Only the `automatic` rule may shrink and warp."""

    kernel: Kernel
    clip: bool = True
    automatic: bool = True
    algorithm: str = "auto"
    # Whether rows may share their noise, which cells follow only roughly.
    linked: bool = False

    def takes_cells(self, n_rows: int, n_features: int) -> bool:
        if n_features == 1 or self.algorithm != "auto":
            return n_features > 1 and self.algorithm == "cells"
        shrinks = self.automatic and n_features <= MOST_FEATURES_IN_TREND
        most = _MOST_LINKED_ROWS if self.linked else _MOST_EXACT_ROWS
        return n_rows > (most if shrinks else MOST_STORED_ROWS)

    def problem(self, estimator: Any, sample: Sample, model: NoiseModel = INDEPENDENT) -> Problem:
        if self.takes_cells(len(sample.y), sample.n_features):
            rows = SampleRows(sample, model.inflation)
            return make_cell_problem(sample, rows, *self._settings, model)
        return make_problem(sample, *self._settings, estimator.oracle, model)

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
            return make_cell_problem(some, rows, *self._settings)
        narrowest = 8 / CURVE_CELLS * some.x_scale[0] / shape_of(self.kernel).sd
        if not isinstance(bandwidth, str) and bandwidth[0] < narrowest:
            raise ValueError(
                f"From Dask, the rows are summed in {CURVE_CELLS:,} cells, which resolve a "
                f"bandwidth of {narrowest:.3g} or more, got {bandwidth[0]:g}."
            )
        report(f"adding up the rows in {CURVE_CELLS:,} cells")
        return make_problem(curve_cells(some, rows), *self._settings, estimator.oracle)

    @property
    def _settings(self) -> tuple[Kernel, bool, bool]:
        return self.kernel, self.clip, self.automatic

    def check_size(self, X: Array, weight: Array | None) -> None:
        """Refuse what is too large now, before the rows are sorted."""
        X = X if weight is None or weight.all() else X[weight > 0]
        n_rows, n_features = X.shape
        cells = self.takes_cells(n_rows, n_features)
        self._check_width(n_features, cells)
        if cells or n_features == 1:
            return
        if n_rows > MOST_STORED_ROWS:
            raise ValueError(
                f"This is too large: {n_rows:,} rows of {n_features} features. The cost of "
                f"algorithm='exact' is rows × queries, and its limit is {MOST_STORED_ROWS:,} rows. "
                "Use algorithm='auto'."
            )
        if n_rows * n_features**2 > 1e8 and not (
            self.automatic and n_features <= MOST_FEATURES_IN_TREND
        ):
            # Copies of rows and redundant features cost nothing, so these two are lower bounds.
            distinct = len(np.unique(X @ np.sqrt(np.arange(2.0, n_features + 2))))
            some = X[:: 1 + n_rows // 500]
            refuse_large_table(distinct, int(np.linalg.matrix_rank(some - some[0])))

    @staticmethod
    def _check_width(n_features: int, cells: bool) -> None:
        limit = MOST_FEATURES_IN_TREND if cells else _MOST_FEATURES
        if n_features > limit:
            raise ValueError(
                f"This is too large: X has {n_features:,} features, and the limit is {limit:,}"
                f"{' on cells' * cells}. Drop features, with PCA or SelectKBest in a pipeline."
            )
