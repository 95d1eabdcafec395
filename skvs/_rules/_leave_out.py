"""Cross-validation that leaves out one distinct row of X at a time.

Leaving out all ties together ignores the scale of the weights and survives duplicated rows.
"""

from collections.abc import Callable

import numpy as np
from scipy import interpolate

from .._arrays import Array, soft_minimum
from .._fields._profiles import NOISE_FLOOR
from ..weights import LocalSmoother, Queries


def leave_out_loss(
    smoother: LocalSmoother, X: Array, y: Array, weight: Array, rows: Array, share: float
) -> Callable[[Array], float]:
    predict = smoother.leave_out(y)

    def loss(bandwidth: Array) -> float:
        residual = predict(rows, Queries.of(X[rows], bandwidth, share)) - y[rows]
        return float(np.average(residual**2, weights=weight[rows])) + NOISE_FLOOR

    return loss


def best_width(widths: Array, losses: list[float], n_rows: int) -> float:
    """Return the width of least loss, averaged over those that the data cannot tell apart."""
    grid = np.linspace(np.log(widths[0]), np.log(widths[-1]), 16 * len(widths))
    curve = interpolate.Akima1DInterpolator(np.log(widths), np.log(losses))
    inside = np.clip(grid, curve.x[0], curve.x[-1])
    return float(np.exp(soft_minimum(grid, np.exp(curve(inside)), 2 * n_rows + 20)))
