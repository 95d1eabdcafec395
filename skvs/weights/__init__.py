"""What is the smoother, given h(x) and λ(x)? Its fit, its variance and its weights.

Every estimator is this one linear smoother. It is internal: its interface may change.
"""

from .._arrays import Array
from ..kernels import Kernel
from ._compression import condense_unsorted
from ._interface import FLAT, Evaluator, Queries, Smoother, refuse_excess
from ._line import LineSmoother
from ._panels import evaluate_by_panels, evaluate_by_table
from ._product import ProductSmoother, refuse_large_table

__all__ = [
    "FLAT",
    "Evaluator",
    "LineSmoother",
    "ProductSmoother",
    "Queries",
    "Smoother",
    "condense_unsorted",
    "evaluate_by_panels",
    "evaluate_by_table",
    "make_smoother",
    "refuse_excess",
    "refuse_large_table",
]


def make_smoother(X: Array, weight: Array, kernel: Kernel, clip: bool = True) -> Smoother:
    """Return the route that suits these distinct, sorted rows."""
    if X.shape[1] == 1 and len(X) > 2:
        return LineSmoother(X[:, 0], weight, kernel, clip)
    return ProductSmoother(X, weight, kernel, clip)
