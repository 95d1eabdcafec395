"""The noise of a table, from the errors on rows that were held out of both stages."""

from dataclasses import replace
from functools import partial

import numpy as np

from ..._data._repeats import find_pile
from ..._data._sample import Sample
from ..._statistics.fields._pairs import with_pair
from ..._statistics.fields._profiles import NoiseEstimate, noise_from_squares
from ..._statistics.trend import Trend
from ..._utils._arrays import Array
from ._first_stage import FirstStage
from ._validation import Predictions, ValidationRows

# Events are rare if y has one value in `_PILE` of the rows, and the held-out rows hold fewer than
# `_FEWEST_EVENTS` others.
_PILE, _FEWEST_EVENTS = 0.8, 100
# If the planes explain more than this share of the residual variance, the events form a narrow peak
# and not a rare rate.
_MOST_EXPLAINED = 0.3
# The variance of a rare rate follows its mean, down to this share of the usual variance.
_LEAST_RATE = 0.2


def measure_noise(
    first: FirstStage, rows: ValidationRows, predictions: Predictions
) -> NoiseEstimate:
    """Return σ²(x), from the held-out errors less the estimation variance of both stages."""
    sample, own = first.table.subsample, rows[: len(predictions)]
    if has_rare_events(sample, first.trend, own, predictions):
        return _noise_of_rare_events(first, rows.rows)
    count, precision = sample.count[own.rows], sample.precision[own.rows]
    noise_share = _noise_share(first, own)
    # At the best bandwidth the planes' squared bias is about as large as their variance.
    variance = predictions.variance * own.weight
    errors = own.residuals - predictions.fitted
    squares = precision * errors**2 / (1 / noise_share + 2 * variance)
    # Replicates estimate the noise without bias, so their estimate dominates where there are many.
    information = np.minimum(noise_share, 1.0) / (np.maximum(count, 1.0) * (1 + variance)) ** 2
    total, freedom = (part[own.rows] for part in sample.pure_error())
    sums = total + information * squares, freedom + information * np.minimum(count, 1.0)
    found = noise_from_squares(sample, own.rows, *sums, selects=True)
    return replace(found, variance=with_pair(found.variance, sample.X[own.rows], *sums))


def _noise_share(first: FirstStage, rows: ValidationRows) -> Array:
    """Return the noise variance over the variance of each row's residual from the trend."""
    if first.table.has_groups:
        # These are training residuals, so they are corrected for the trend's degrees of freedom.
        taken = first.trend.blended_freedom / first.sums.total.count
        return np.full(len(rows), 1 / max(1 - taken, 0.2))
    leverage = first.trend.leverage(first.table.subsample.X[rows.rows], blended=True)
    return (1 - first.unit * rows.weight * leverage).clip(1e-9)


def has_rare_events(
    sample: Sample, trend: Trend, rows: ValidationRows, predictions: Predictions
) -> bool:
    """Whether y is nearly always one value, and the held-out rows show too few of the others."""
    if find_pile(sample.rows.y, sample.rows.weights).share < _PILE:
        return False
    squares = rows.weight * (rows.residuals**2 + rows.scatter)
    expected = trend.noise * rows.weight.sum()
    explained = rows.weight @ rows.residuals**2 - rows.loss(predictions)
    are_few = _n_events(squares.sum(), squares @ squares) < _FEWEST_EVENTS
    are_missed = are_few or squares.sum() < expected / 2
    return bool(are_missed and explained < _MOST_EXPLAINED * expected)


def _noise_of_rare_events(first: FirstStage, rows: Array) -> NoiseEstimate:
    """Take the size of the noise from the residuals of all rows, and its shape from the rate."""
    sample, trend = first.table.subsample, first.trend
    squares, mass, fourths = first.table.every_row.add_up(partial(_add_up_squares, trend))[0]
    rate = trend.mean(sample.X[rows]) - find_pile(sample.rows.y, sample.rows.weights).value
    weight = sample.weight[rows] / sample.weight[rows].sum()
    rate = np.maximum(rate / (weight @ rate or np.inf), _LEAST_RATE)
    # One event carries as much information about a variance as two normal residuals.
    freedom = 2 * _n_events(squares, fourths) * weight
    total = squares / mass * rate / (weight @ rate) * freedom
    return noise_from_squares(sample, rows, total, freedom, freedom)


def _n_events(total: float, total_of_squares: float) -> float:
    """Return Kish's effective number of the squared residuals that make up a total, at least 1."""
    return max(total**2 / (total_of_squares + 1e-300), 1.0)


def _add_up_squares(trend: Trend, chunk: Sample) -> list[Array]:
    squares = chunk.weight * (chunk.y - trend.mean(chunk.X)) ** 2 + chunk.scatter
    return [np.array([squares.sum(), chunk.noise_mass.sum(), squares @ squares])]
