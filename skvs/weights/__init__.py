"""What is the smoother, given h(x) and λ(x)? Its fit, its variance and its weights.

Every estimator is this one linear smoother. It is internal: its interface may change.
"""

import numpy as np

from .._arrays import Array
from ..kernels import Kernel, shape_of
from ._compression import condense_unsorted
from ._contrast import ContrastSmoother, Stencil
from ._cyclic import WIDEST_CYCLIC, CyclicSmoother
from ._grid import NARROWEST_IN_STEPS, GridSmoother
from ._interface import (
    FLAT,
    Evaluator,
    LocalSmoother,
    Queries,
    Smoother,
    refuse_excess,
    variance_from_weights,
)
from ._lattice import Cells, Lattice
from ._line import LineSmoother
from ._panels import evaluate_by_panels, evaluate_by_table
from ._product import ProductSmoother, refuse_large_table
from ._ridge import MOST_SKEWED, RidgeSmoother, Window
from ._two_stage import TwoStageSmoother

__all__ = [
    "FLAT",
    "MOST_SKEWED",
    "NARROWEST_IN_STEPS",
    "WIDEST_CYCLIC",
    "Cells",
    "ContrastSmoother",
    "CyclicSmoother",
    "Evaluator",
    "GridSmoother",
    "Lattice",
    "LineSmoother",
    "LocalSmoother",
    "ProductSmoother",
    "Queries",
    "RidgeSmoother",
    "Smoother",
    "Stencil",
    "TwoStageSmoother",
    "Window",
    "condense_unsorted",
    "evaluate_by_panels",
    "evaluate_by_table",
    "make_smoother",
    "refuse_excess",
    "refuse_large_table",
    "variance_from_weights",
]


def make_smoother(
    X: Array,
    weight: Array,
    kernel: Kernel,
    clip: bool = True,
    period: Array | None = None,
    distinct: bool = True,
) -> LocalSmoother:
    """Return the least squares smoother that suits these rows, sorted if they are `distinct`."""

    def make(X: Array, weight: Array) -> LocalSmoother:
        if distinct and X.shape[1] == 1 and len(X) > 2:
            return LineSmoother(X[:, 0], weight, kernel, clip)
        return ProductSmoother(X, weight, kernel, clip)

    if period is None or not np.any(period):
        return make(X, weight)
    return CyclicSmoother(X, weight, period, shape_of(kernel), make)
