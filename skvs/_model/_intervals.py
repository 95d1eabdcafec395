"""The multiples of the standard error that give intervals their stated coverage.

At x the error of the fit, in standard errors, is Z + β(x). The pilot gives the mean and variance
of the bias β. The estimate of the noise has its own error, which makes Z follow Student's t.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import optimize, special

from .._arrays import Array, evenly_spaced, mesh_over, ramp, weighted_quantile
from ..kernels import shape_of
from ._curve import CurveFit
from ._fit import Fit

_MESH_SIZE = 400
# A one-sided 95% bound.
_BIAS_SDS = 1.65
# A row pulls the fit toward itself by a little more than variance / noise. This power of what is
# left matches the variance of residuals under a Gaussian kernel.
_OWN_PULL = 1.5
# On few rows the pilot can miss a whole bend. Bands widen by this much, as the rows fall from the
# first number to the second. Tuned on the coverage benchmark.
_FEW_ROWS_MARGIN, _FEW_ROWS = 0.09, (320, 110)
_MOST_RESIDUALS = 20_000


def pointwise_multiplier(fit: Fit, level: float) -> float:
    """Return the c for which fit ± c · se covers the curve at `level`, on average over the data."""
    miss = _miss_rate(fit)
    return _solve(lambda c: fit.errors.mass @ miss(c), 1 - level)


def simultaneous_multiplier(fit: Fit, level: float) -> float:
    """Return the c for which fit ± c · se covers the whole curve at `level`."""
    errors = fit.errors
    if not isinstance(fit, CurveFit):
        # The bias is known only roughly here, and its largest value is what counts.
        count, miss = fit.independent_errors(level), _miss_rate(fit, fit.bias_margin)
        return _solve(lambda c: -count * np.log1p(-0.999 * errors.mass @ miss(c)), -np.log(level))

    # The tube formula (Sun and Loader, 1994): a miss at the start, or a crossing on the way.
    x, length = _path_length(fit)
    # One place decides whether a band covers, so the bias is taken at its upper bound.
    bound = np.abs(errors.bias_mean) + _BIAS_SDS * np.sqrt(errors.bias_variance)
    bias, freedom = (np.interp(x, errors.points[:, 0], part) for part in (bound, _freedom(fit)))

    def crossings(c: float) -> float:
        room = np.array([c - bias, c + bias])
        rate = np.exp(-freedom / 2 * np.log1p(np.maximum(room, 0.0) ** 2 / freedom)).sum(axis=0)
        at_an_end = special.stdtr(freedom[[0, -1]], -room[:, [0, -1]]).sum() / 2
        return float(length @ rate / (2 * np.pi) + at_an_end)

    margin = 1 + _FEW_ROWS_MARGIN * float(ramp(np.log(fit.sample.n_effective), *np.log(_FEW_ROWS)))
    return max(margin * _solve(crossings, 1 - level), pointwise_multiplier(fit, level))


MULTIPLIERS = {"pointwise": pointwise_multiplier, "simultaneous": simultaneous_multiplier}


def residual_quantiles(fit: Fit, level: float) -> Array:
    """Return the two quantiles of a new y's error, in its standard deviations."""
    sample, repeats = fit.sample, fit.sample.repeats
    y = repeats.row_y if repeats else sample.y
    rows = evenly_spaced(len(y), _MOST_RESIDUALS if sample.is_curve else 2000)
    groups, at = np.unique(repeats.group[rows] if repeats else rows, return_inverse=True)
    X = sample.X[groups]
    (mean, variance), noise = fit.mean_and_variance(X), fit.noise(X)
    variance = np.maximum(variance - fit.problem.model.offset_variance(X), 0.0)
    weight = repeats.row_weight[rows] if repeats else np.ones(len(rows))
    own_noise = noise[at]
    if sample.weight_type == "precision":
        own_noise, weight = own_noise / weight, np.ones(len(rows))
    free = np.maximum(1 - variance[at] / own_noise, 0.05) ** _OWN_PULL
    residuals = (y[rows] - mean[at]) / np.sqrt(own_noise * free)
    weight = weight * free

    count = min(sample.n_effective, len(rows)) * np.mean(np.bincount(at, free) / np.bincount(at))
    tails = np.array([1 - level, 1 + level]) / 2
    normal = special.stdtrit(max(count, 1.0), tails)
    # The k-th of n sorted residuals leaves k / (n + 1) of new ones below it.
    own = weighted_quantile(residuals, weight, (tails * (count + 1) - 0.5) / count)
    # Beyond the last residual the sample says nothing, and Student's t sets a least width.
    widest = np.array([min(own[0], normal[0]), max(own[1], normal[1])])
    seen = np.clip(count * tails[0] - 1, 0.0, 1.0)
    return seen * own + (1 - seen) * widest


def _freedom(fit: Fit) -> Array:
    """Return the degrees of freedom that match the error of the estimated noise."""
    return np.clip(
        2 / (fit.noise.error(fit.errors.points) + fit.problem.model.doubt + 1e-7), 1.0, None
    )


def _miss_rate(fit: Fit, bias_margin: float = 1.0) -> Callable[[float], Array]:
    mean, spread = bias_margin * fit.errors.bias_mean, np.sqrt(1 + fit.errors.bias_variance)
    freedom = _freedom(fit)
    return lambda c: special.stdtr(freedom, (np.array([mean, -mean]) - c) / spread).sum(axis=0)


def _solve(falling: Callable[[float], Any], value: float) -> float:
    high = 4.0
    while falling(high) > value:
        high *= 4
    return float(optimize.brentq(lambda c: falling(c) - value, 0.0, high, xtol=1e-12))


def _path_length(fit: CurveFit) -> tuple[Array, Array]:
    """Return the middles of a mesh, and the angle that the weights turn through in each step."""
    rows = fit.sample.X[:, 0]
    edges = mesh_over(rows, _MESH_SIZE)
    x, width = (edges[1:] + edges[:-1]) / 2, np.diff(edges)
    n_rows = np.diff(np.interp(edges, rows, np.arange(len(rows))))
    bandwidth = fit.queries(x[:, None]).bandwidth[:, 0] * shape_of(fit.kernel).sd
    step = np.minimum(np.maximum(bandwidth / 8, width / (100 * n_rows + 100)), width)
    before, after = (fit.queries((x + sign * step / 2)[:, None]) for sign in (-1, 1))
    covariance = fit.smoother.covariance(fit.variance_mass())
    sd_before, sd_after = (np.sqrt(covariance(side, side)) for side in (before, after))
    angle = np.arccos(np.clip(covariance(before, after) / sd_before / sd_after, -1.0, 1.0))
    return x, np.minimum(angle * width / np.maximum(step, 1e-300), np.pi / 2 * (n_rows + 1))
