"""The noise of a table, from the errors on rows that were left out of both stages."""

from functools import partial

import numpy as np

from .._arrays import Array
from .._data._repeats import find_pile
from .._data._rows import Rows
from .._data._sample import Sample
from .._fields._profiles import NoiseEstimate, noise_from_squares
from .._trend import Trend
from ._validation import Predictions, ValidationRows

# The planes' usual squared bias, in their variances. Tuned on the stabilization of tables.
_BIAS = 1.0
# A fit that rests more than this on a row's own ties has drawn near to their mean.
_MOST_ECHO = 0.02


def measure_noise(
    sample: Sample, free: Array, held_out: ValidationRows, predictions: Predictions
) -> NoiseEstimate:
    """Noise makes up the share `free` of the variance of what the trend leaves of a judged row."""
    rows, errors = held_out.rows, held_out.residuals - predictions.fitted
    count, precision = sample.count[rows], sample.precision[rows]
    # Ties measure the noise free of any bias, so where they abound they decide.
    information = (
        np.minimum(free, 1.0)
        / np.maximum(count, 1.0) ** 2
        * ((held_out.scatter == 0) | (predictions.influence < _MOST_ECHO))
    )
    total, freedom = (part[rows] for part in sample.pure_error())
    variance = predictions.variance * held_out.weight

    def estimate(bias: Array) -> NoiseEstimate:
        """The planes' variance and squared `bias` are in variances of the row's own y."""
        squares = precision * errors**2 / (1 / free + variance + bias)
        own = information / (1 + bias) ** 2
        own_freedom = own * np.minimum(count, 1.0)
        sums = total + own * squares, freedom + own_freedom
        return noise_from_squares(sample, rows, *sums, selects=True)

    noise = estimate(_BIAS * variance)
    if not variance.any():
        return noise
    # The bias does not fall with the noise, so it is most of the error where the noise is low.
    for _ in range(2):
        local = noise.variance(sample.X[rows])
        noise = estimate(_BIAS * variance * np.median(local) / local)
    return noise


# Events are rare if y has one value in this share of the rows, and so few make up the judged rows'
# squares. The planes may explain at most this share of them: more would make it a narrow peak.
_PILE, _FEWEST_EVENTS, _MOST_EXPLAINED = 0.8, 100, 0.3
# The variance of a rate follows its mean, down to this share of the usual one.
_LEAST_RATE = 0.2


def has_rare_events(
    sample: Sample, trend: Trend, held_out: ValidationRows, predictions: Predictions
) -> bool:
    if find_pile(sample.rows.y, sample.rows.weights).share < _PILE:
        return False
    held_out = held_out[: len(predictions)]
    squares = held_out.weight * (held_out.residuals**2 + held_out.scatter)
    explained = (
        held_out.weight @ held_out.residuals**2 - held_out.loss(predictions)
    ) / held_out.weight.sum()
    is_unseen = squares.sum() < trend.noise * held_out.weight.sum() / 2
    return bool(
        (is_unseen or _n_events(squares.sum(), squares @ squares) < _FEWEST_EVENTS)
        and explained < _MOST_EXPLAINED * trend.noise
    )


def noise_of_all_rows(sample: Sample, rows: Rows, trend: Trend, held_out: Array) -> NoiseEstimate:
    """Return the noise from the trend's residuals. The `held_out` rows of the sample stand for x."""
    squares, mass, fourths = rows.add_up(partial(_add_up_squares, trend))[0]
    rate = trend.mean(sample.X[held_out]) - find_pile(sample.rows.y, sample.rows.weights).value
    weight = sample.weight[held_out] / sample.weight[held_out].sum()
    rate = np.maximum(rate / (weight @ rate or np.inf), _LEAST_RATE)
    # An event tells as much of a variance as two normal residuals do.
    freedom = 2 * _n_events(squares, fourths) * weight
    total = squares / mass * rate / (weight @ rate) * freedom
    return noise_from_squares(sample, held_out, total, freedom, freedom)


def _n_events(total: float, total_of_squares: float) -> float:
    return total**2 / (total_of_squares + 1e-300)


def _add_up_squares(trend: Trend, chunk: Sample) -> list[Array]:
    squares = chunk.weight * (chunk.y - trend.mean(chunk.X)) ** 2 + chunk.scatter
    return [np.array([squares.sum(), chunk.noise_mass.sum(), squares @ squares])]
