"""The same weights as fast sums: the fit, its variance and its weights, given h(x) and λ(x)."""

import numpy as np

from ..._utils._arrays import Array
from ...kernels import Kernel, shape_of
from ._contrast import ContrastSmoother, Stencil, Summand, variance_of_sum
from ._cyclic import WIDEST_CYCLIC, CyclicSmoother
from ._interface import (
    FLAT,
    Evaluator,
    LocalSmoother,
    Queries,
    Smoother,
    independent_form,
    refuse_excess,
    sum_in_blocks,
    variance_from_weights,
)
from ._line import LineSmoother
from ._product import ProductSmoother, refuse_large_table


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
