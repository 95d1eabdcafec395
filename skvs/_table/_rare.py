"""The noise of rare events. The rows that judge a window hold few of them, or none."""

from functools import partial

import numpy as np

from .._arrays import Array
from .._data._repeats import find_pile
from .._data._rows import Rows
from .._data._sample import Sample
from .._fields._noise import NoiseEstimate, noise_from_squares
from .._trend import Trend
from ._trial import Guesses, Judged

# Events are rare if y has one value in this share of the rows, and so few make up the judged rows'
# squares. The planes may explain at most this share of them: more would make it a narrow peak.
_PILE, _FEWEST_EVENTS, _MOST_EXPLAINED = 0.8, 100, 0.3
# The variance of a rate follows its mean, down to this share of the usual one.
_LEAST_RATE = 0.2


def has_rare_events(sample: Sample, trend: Trend, judged: Judged, guesses: Guesses) -> bool:
    if find_pile(sample.rows.y, sample.rows.weights).share < _PILE:
        return False
    judged = judged[: len(guesses)]
    squares = judged.weight * (judged.residuals**2 + judged.scatter)
    explained = (judged.weight @ judged.residuals**2 - judged.loss(guesses)) / judged.weight.sum()
    is_unseen = squares.sum() < trend.noise * judged.weight.sum() / 2
    return bool(
        (is_unseen or _n_events(squares.sum(), squares @ squares) < _FEWEST_EVENTS)
        and explained < _MOST_EXPLAINED * trend.noise
    )


def noise_of_all_rows(sample: Sample, rows: Rows, trend: Trend, judged: Array) -> NoiseEstimate:
    """Return the noise from the trend's residuals. The `judged` rows of the sample stand for x."""
    squares, mass, fourths = rows.add_up(partial(_add_up, trend))[0]
    rate = trend.mean(sample.X[judged]) - find_pile(sample.rows.y, sample.rows.weights).value
    weight = sample.weight[judged] / sample.weight[judged].sum()
    rate = np.maximum(rate / (weight @ rate or np.inf), _LEAST_RATE)
    # An event tells as much of a variance as two normal residuals do.
    freedom = 2 * _n_events(squares, fourths) * weight
    total = squares / mass * rate / (weight @ rate) * freedom
    return noise_from_squares(sample, judged, total, freedom, freedom)


def _n_events(total: float, total_of_squares: float) -> float:
    return total**2 / (total_of_squares + 1e-300)


def _add_up(trend: Trend, chunk: Sample) -> list[Array]:
    squares = chunk.weight * (chunk.y - trend.mean(chunk.X)) ** 2 + chunk.scatter
    return [np.array([squares.sum(), chunk.noise_mass.sum(), squares @ squares])]
