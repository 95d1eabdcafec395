"""What a fit says at some points, in the units of y."""

import numpy as np

from .._data._missing import Imputations
from .._data._rows import MOST_STORED_ROWS
from .._model._errors import Forecast
from .._model._fit import Fit
from .._model._model import Model, Support
from .._statistics.distributions._base import Distribution
from .._utils._arrays import DENSE_BLOCK, Array, blocks
from .._utils._messages import warn
from ..weights._sums._interface import refuse_large_matrix


def means(fit: Fit, at: Imputations) -> Array:
    return in_units_of_y(fit, at.mean(fit.mean(at.points)))


def means_and_errors(fit: Fit, at: Imputations) -> Array:
    warn_without_residuals(fit)
    mean, variance = at.mix(*fit.mean_and_variance(at.points))
    std = finite(np.sqrt(variance) * fit.sample.y_scale)
    return np.column_stack([in_units_of_y(fit, mean), std])


def noise_variances(fit: Fit, at: Imputations) -> Array:
    warn_without_residuals(fit)
    scale = fit.sample.y_scale
    return finite(at.mean(fit.noise_of_new_row(at.points)) * scale * scale)


def row_weights(fit: Fit, at: Imputations) -> Array:
    sample, points = fit.sample, at.points
    if not len(sample.order):
        raise ValueError(
            "smoother_weights needs the rows, and this model keeps only a summary of them: it "
            f"was fitted from Dask, or on more than {MOST_STORED_ROWS:,} rows of several "
            "features. predict(X, return_std=True) works."
        )
    refuse_large_matrix(len(points), sample.n_rows)
    result = np.zeros((len(points), sample.n_rows))
    for rows in blocks(len(points), max(1, 4 * DENSE_BLOCK // sample.n_rows)):
        result[rows, sample.order] = fit.row_weights(points[rows])
    return at.mean(result)


def mean_intervals(
    fit: Fit, support: Support, at: Imputations, confidence: float, kind: str
) -> Array:
    _check_residuals(fit)
    mean, variance = at.mix(*fit.mean_and_variance(at.points))
    places = at.mean(at.points)
    ends = in_units_of_y(fit, fit.interval(places, mean, variance, confidence, kind))
    if support.top is None:
        return ends
    multiples = fit.multiples(places, variance, confidence, kind)
    return support.confine(fit, at.mean(fit.noise(at.points)), ends, variance, multiples)


def new_rows(fit: Fit, model: Model, at: Imputations) -> Distribution:
    _check_residuals(fit)
    points, noise = at.points, fit.noise_of_new_row(at.points)
    known = noise if fit.errors_hold_offsets else fit.noise(points) * fit.sample.noise_unit
    mean, variance = map(finite, fit.mean_and_error(points))
    own = Forecast(points, mean, variance, known)
    return model.error_shape(fit).about(own, at, noise, fit.sample)


def in_units_of_y(fit: Fit, values: Array) -> Array:
    values *= fit.sample.y_scale
    values += fit.sample.y_centre
    return finite(values)


def _check_residuals(fit: Fit) -> None:
    if not fit.noise_estimate.value.has_residuals and fit.sample.n_effective <= 2:
        raise ValueError(
            "Intervals need residual degrees of freedom, and 2 distinct rows leave none: "
            "the line passes through both. Fit on at least 3 rows."
        )
    warn_without_residuals(fit)


def finite(values: Array) -> Array:
    if not np.isfinite(values).all():
        raise ValueError(
            "The result overflows: X lies too far outside the training range, or y is too large."
        )
    return values


def warn_without_residuals(fit: Fit) -> None:
    if not fit.noise_estimate.value.has_residuals:
        warn(
            "No residual degrees of freedom are left: the fit passes through every row. The "
            "variance of y stands in for the noise. Use more rows or fewer features."
        )
