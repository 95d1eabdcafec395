"""Weighted sums of what an estimator predicts at rows that have been read."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from .._data._missing import Imputations
from .._estimator._answers import finite, means, warn_without_residuals
from .._estimator._base import FittedSmoother, on_own_threads
from .._estimator._contrasts import FittedContrast
from .._estimator._wrappers import Inner
from .._model._averages import Averages
from .._utils._arrays import Array, evenly_spaced, membership


@on_own_threads
def sums_of_fit(
    smoother: FittedSmoother, values: Array, mix: sparse.csr_array, wrapped: Inner | None = None
) -> Averages:
    """Return the sums under each row of `mix`, in the units of the outermost wrapper."""
    fit, at = smoother._place(values)
    warn_without_residuals(fit)
    scale, centre, slope = fit.sample.y_scale, fit.sample.y_centre, np.ones(len(values))
    to_outer = wrapped.to_outer if wrapped else np.asarray
    if wrapped and wrapped.transformers:
        # The inverse may be flat or steep in places, so the steeper secant over the error counts.
        some = at.points[evenly_spaced(len(at.points), 50)]
        inner = fit_at(smoother, values)
        step = scale * (2 * np.median(fit.variance(some)) ** 0.5 + 1e-6)
        with np.errstate(invalid="ignore"):
            sides = [(to_outer(inner + move) - to_outer(inner)) / move for move in (-step, step)]
        slope = np.where(np.abs(sides[0]) > np.abs(np.nan_to_num(sides[1])), *sides)
    found = fit.averages(at.points, _over_imputations(mix @ sparse.diags_array(slope), at))
    fitted = finite(to_outer(at.mean(found.at_points) * scale + centre))
    return replace(found.scaled(scale), mean=mix @ fitted, at_points=fitted)


@on_own_threads
def fit_at(smoother: FittedSmoother, values: Array) -> Array:
    """Return the smooth part alone."""
    return means(*smoother._place(values, mean_only=True))


@on_own_threads
def trend_at(smoother: FittedSmoother, values: Array) -> Array:
    fit, at = smoother._place(values, mean_only=True)
    return at.mean(fit.rough_mean(at.points))


@on_own_threads
def sums_of_contrast(contrast: FittedContrast, X: Any, mix: sparse.csr_array) -> Averages:
    at, unit = contrast._prepare(X)
    warn_without_residuals(contrast.estimator._full_fit())
    mix = _over_imputations(mix @ sparse.diags_array(unit), at)
    found = contrast._contrast.averages(at.points, mix)
    return replace(found, at_points=finite(unit * at.mean(found.at_points)))


def _over_imputations(mix: sparse.csr_array, at: Imputations) -> sparse.csr_array:
    if at.count is None:
        return mix.tocsr()
    row = np.arange(len(at.count)).repeat(at.count)
    return (mix @ membership(row, 1 / at.count[row], len(at.count))).tocsr()
