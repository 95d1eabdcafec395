"""Tests a monotone constraint, by the χ² that it costs the free fit."""

import numpy as np
from scipy import optimize

from .._utils._arrays import CHECKED_ROWS, Array, by_weight, evenly_spaced
from .._utils._criteria import SURE_SCORE
from ..weights._sums import Summand
from ._fit import Fit

# The fit is followed along the feature at so many quantiles, from so many rows of a table.
_QUANTILES, _ROWS = 24, 40
# The constraint must cost this share of what the feature explains, which the ripples beside a step
# do not.
_LEAST_SHARE = 0.01


def is_contradicted(free: Fit, feature: int, direction: int) -> bool:
    sample = free.sample
    rows = [0] if sample.is_curve else by_weight(sample.weight, _ROWS)
    x = sample.quantiles((np.arange(_QUANTILES) + 0.5) / _QUANTILES)[:, feature]

    def at(values: Array) -> Array:
        points = sample.X[rows].repeat(_QUANTILES, axis=0)
        points[:, feature] = np.tile(values, len(rows))
        return points

    points, middle = at(x), at(np.full(_QUANTILES, np.median(x)))
    curves = direction * free.mean(points).reshape(-1, _QUANTILES)
    moved = curves - [optimize.isotonic_regression(curve).x for curve in curves]
    precision = free.n_independent * sample.noise_unit / free.noise_of_new_row(points)
    cost = np.mean(precision * moved.ravel() ** 2)
    explained = np.mean(precision * (curves - curves.mean(axis=1, keepdims=True)).ravel() ** 2)
    if cost < max(SURE_SCORE**2, _LEAST_SHARE * explained):
        return False
    some = evenly_spaced(len(points), CHECKED_ROWS)
    terms = [*Summand.whole(points[some]), Summand(middle[some], -np.ones(len(some)))]
    # A difference between two points has twice the variance of each.
    freedom = np.mean(precision[some] * free.contrast_variance(terms)) / 2
    return bool(cost > SURE_SCORE**2 + freedom)
