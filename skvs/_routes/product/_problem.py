"""Tunes planes under a product kernel, by cross-validation."""

from dataclasses import replace

import numpy as np
from scipy import optimize

from ..._data._rows import take_rows
from ..._data._sample import Sample
from ..._model._plans import Plan
from ..._model._problem import Choice, Problem, Request
from ..._model.rules._bandwidth import best_width, leave_out_loss
from ..._model.rules._stabilization import Limits, stabilization_path, target_for_points
from ..._statistics.fields._profiles import NOISE_FLOOR, NoiseEstimate, noise_from_squares
from ..._utils._arrays import DENSE_BLOCK, Array, evenly_spaced
from ..._utils._lazy import lazy
from ..._utils._messages import report
from ...kernels import Kernel, get_kernel, shape_of
from ...weights._sums import (
    FLAT,
    LocalSmoother,
    ProductSmoother,
    Queries,
    Smoother,
    make_smoother,
    refuse_excess,
)
from ._fit import PointSolver, ProductFit

_FEWEST_VALIDATED = 60
# The noise is estimated from as many residuals as make so many pairs with all rows, within limits.
_PAIRS, _RESIDUALS = 1e8, (1000, 5000)


class ProductProblem(Problem):
    def cross_validate(self, share: float) -> Array:
        report("cross-validating the bandwidths")
        sample = self.sample
        stride = min(self.noise_model.correlated_rows + 1, len(sample.y) // _FEWEST_VALIDATED)
        if stride > 1:
            # Rows this far apart share little of their noise, and tell about as much as all.
            apart = take_rows(sample, np.arange(0, len(sample.y), stride))
            return ProductProblem(apart, self.kernel, self.clip).cross_validate(share)
        smoother = make_smoother(sample.X, sample.weight, self.kernel, self.clip, sample.period)
        return rescale_bandwidths(sample, smoother, self.kernel, share, self._gaussian_bandwidths)

    def measure_noise(self) -> NoiseEstimate:
        sample = self.sample
        gaussian = get_kernel("gaussian")
        smoother = make_smoother(sample.X, sample.weight, gaussian, period=sample.period)
        return _noise_from_residuals(sample, smoother, self._gaussian_bandwidths)

    def build(self, choice: Choice) -> ProductFit:
        fit = self._fit(choice)
        # The smoother is made now, so that a job that is too large is reported at once.
        _ = fit.smoother
        return fit

    def stabilize(self, request: Request, choice: Choice) -> ProductFit:
        path = stabilization_path(choice.plan.path, request, self.variance_factor)
        fit, limits = self.build(Choice(Plan(path))), Limits(request.domain)
        target = target_for_points(self, request, path, limits, fit.variance_function())
        return replace(fit, target=target, solver=PointSolver(target, limits, path.share is None))

    def _fit(self, choice: Choice) -> ProductFit:
        return ProductFit(**self._common_fields(choice))

    @lazy
    def _gaussian_bandwidths(self) -> Array:
        return local_linear_bandwidths(self.sample)


def _noise_from_residuals(sample: Sample, smoother: Smoother, bandwidth: Array) -> NoiseEstimate:
    n_distinct = len(sample.y)
    rows = evenly_spaced(n_distinct, int(np.clip(_PAIRS / n_distinct, *_RESIDUALS)))
    total, freedom = (part[rows] for part in sample.pure_error())
    count, precision = sample.count, sample.precision
    for block in np.array_split(np.arange(len(rows)), 1 + len(rows) * n_distinct // DENSE_BLOCK):
        own = rows[block]
        contrast = smoother.weights(Queries.of(sample.X[own], bandwidth, 0.0))
        contrast[np.arange(len(own)), own] -= 1
        expected = precision[own] * (contrast**2 @ (1 / precision))
        # A row far from the others can have a residual of great variance, which tells no more.
        information = 1 / (np.maximum(expected, 1.0) * np.maximum(count[own], 1.0) ** 2)
        total[block] += information * precision[own] * (contrast @ sample.y) ** 2
        freedom[block] += information * expected * np.minimum(count[own], 1.0)
    return noise_from_squares(sample, rows, total, freedom)


# With several features, the rows left out times all rows stays near this.
_VALIDATED_PAIRS = 1e7
_MOST_STEPS = 40
# A loss below this is the rounding of the search's data: y is a plane.
_PLANE = 1e-13
# Searches start from these totals of log(1 + (spread / h)²), from no bend to a fast wiggle.
_STARTS = 0.0, 2.0, 5.0, 9.0
# A window this near to flat (h is seven standard deviations) is not worth its time.
_LEAST_BEND = 0.02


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
    # Each unit of a feature's bend pays Akaike's penalty, or useless ones would bend by chance.
    cost = 2 / len(rows)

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

    # There are several starts, because a fast wiggle is invisible from a wide window.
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
    return evenly_spaced(size, max(int(_VALIDATED_PAIRS / size), 1000 if size < 50_000 else 400))
