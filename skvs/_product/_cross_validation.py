"""One bandwidth a feature, by gradient steps on the error of left-out rows."""

import numpy as np
from scipy import optimize

from .._arrays import Array, evenly_spaced
from .._data._sample import Sample
from .._fields._profiles import NOISE_FLOOR
from .._rules._leave_out import best_width, leave_out_loss
from ..kernels import Kernel, get_kernel, shape_of
from ..weights import FLAT, LocalSmoother, ProductSmoother, refuse_excess

# With several features, the rows left out times all rows stays near this.
_PAIRS = 1e7
_MOST_STEPS = 40
# A loss below this is the rounding of the search's data: y is a plane.
_PLANE = 1e-13
# The total bend at which searches may start, from none to a fast wiggle.
_STARTS = 0.0, 2.0, 5.0, 9.0
# A window this near to flat (h is seven standard deviations) is not worth its time.
_LEAST_BEND = 0.02
# What a feature pays for bending, in log likelihood per unit of log(1 + 1/h²). Tuned on the
# accuracy benchmark: less lets useless features bend by chance, more flattens faint curves.
_BENDING_COST = 1.0


def local_linear_bandwidths(sample: Sample) -> Array:
    """Return one Gaussian local linear bandwidth a feature. `FLAT` lets it enter as a line."""
    # The search can amplify a last bit, so a change of units must not leave one.
    y, weight = sample.y - np.average(sample.y, weights=sample.weight), sample.weight
    X, y, weight = (
        part.astype(np.float32).astype(float)
        for part in (sample.X, y, weight / weight.max() + 1e-30)
    )
    spread = np.sqrt(np.average((X - np.average(X, 0, weight)) ** 2, 0, weight))
    # A feature with two values has nothing to bend.
    free = np.flatnonzero([len(np.unique(column)) > 2 for column in X.T])
    bandwidth = np.full(sample.n_features, FLAT)
    smoother = ProductSmoother(X, weight, get_kernel("gaussian"))
    if not len(free) or len(X) <= 2 * smoother.rank + 2:
        return bandwidth
    rows = _left_out_rows(len(X))
    refuse_excess(
        20 * _MOST_STEPS * len(rows) * (len(X) + smoother.rank) * (1 + smoother.rank**2 / 64),
        "Choosing bandwidths for so many features takes too long. Drop features (PCA or "
        "SelectKBest in a pipeline), fit on a subsample, or give bandwidth as numbers.",
    )
    mass = weight[rows] / weight[rows].sum()
    cost = 2 * _BENDING_COST / len(rows)

    # The search is over a = log(1 + (spread/h)²), so that a = 0 is a bound it can rest on.
    def widths(bend: Array) -> Array:
        bandwidth[free] = spread[free] / np.sqrt(np.expm1(bend) + 1e-8)
        return bandwidth

    def objective(bend: Array) -> tuple[float, Array]:
        fitted, gradient = smoother.leave_out_gradient(y, rows, widths(bend))
        residual = fitted - y[rows]
        loss = mass @ residual**2 + NOISE_FLOOR
        chain = -0.5 * np.exp(bend) / (np.expm1(bend) + 1e-8)
        slope = 2 * (mass * residual) @ gradient[:, free] * chain / loss
        return float(np.log(loss) + cost * bend.sum()), slope + cost

    # Several starts, because a fast wiggle is invisible from a wide window.
    starts = [np.full(len(free), bend / len(free)) for bend in _STARTS]
    losses = [objective(start)[0] for start in starts]
    if losses[0] < np.log(_PLANE):
        return np.full(sample.n_features, FLAT)
    result = optimize.minimize(
        objective,
        starts[1 + int(np.argmin(losses[1:]))],
        jac=True,
        method="L-BFGS-B",
        bounds=[(0, 2 * np.log(len(X)))] * len(free),
        options={"maxfun": _MOST_STEPS, "ftol": 0.02 / len(rows), "gtol": 0.2 / len(rows)},
    )
    bend = result.x * (result.fun < losses[0])
    bandwidth = widths(bend)
    bandwidth[free[bend < _LEAST_BEND]] = FLAT
    return bandwidth


def rescale_bandwidths(
    sample: Sample, smoother: LocalSmoother, kernel: Kernel, share: float, gaussian: Array
) -> Array:
    """Convert Gaussian local linear bandwidths to another kernel or share, by one factor."""
    bends = gaussian < FLAT
    if not bends.any() or (not share and kernel == get_kernel("gaussian")):
        return gaussian

    def scaled(factor: float) -> Array:
        return np.where(bends, gaussian * factor / shape_of(kernel).sd, FLAT)

    rows = _left_out_rows(len(sample.y))
    loss = leave_out_loss(smoother, sample.X, sample.y, sample.weight, rows, share)
    factors = np.geomspace(0.9, 2.6, 6) if share else np.geomspace(0.8, 1.8, 5)
    return scaled(best_width(factors, [loss(scaled(factor)) for factor in factors], len(rows)))


def _left_out_rows(size: int) -> Array:
    return evenly_spaced(size, max(int(_PAIRS / size), 1000 if size < 50_000 else 400))
