"""The noise of rare events. The rows that judge a window hold few of them, or none."""

from functools import partial

import numpy as np

from .._arrays import Array
from .._data._repeats import find_pile
from .._data._rows import Rows
from .._data._sample import Sample
from .._fields._noise import NoiseEstimate, noise_from_squares
from .._trend import Trend
from ._embedding import Embedding
from ._neighbors import Leaves, grow_leaves
from ._trial import Guesses, Judged

# Events are rare if y has one value in this share of the rows, and so few make up the judged rows'
# squares. The planes may explain at most this share of them: more would make it a narrow peak.
_PILE, _FEWEST_EVENTS, _MOST_EXPLAINED = 0.8, 100, 0.3
# The squares are added up in leaves, for which the trend counts as so many features: the variance
# of a rate follows its mean.
_DEPTH, _TREND_SCALE = 7, 3.0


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


def noise_of_all_rows(
    sample: Sample, rows: Rows, trend: Trend, embedding: Embedding, judged: Array
) -> NoiseEstimate:
    """Return the noise from the trend's residuals. The `judged` rows of the sample stand for x."""
    points = embedding(sample.X[judged], trend.mean(sample.X[judged]))
    leaves = grow_leaves(points, np.diag(np.where(embedding.block, 1.0, _TREND_SCALE)), _DEPTH)
    squares, mass, fourths = rows.add_up(partial(_add_up, trend, embedding, leaves))
    leaf = leaves(points)
    # An event tells as much of a variance as two normal residuals do.
    freedom = 2 * _n_events(squares.sum(), fourths.sum()) * mass / mass.sum()
    freedom = (freedom / np.bincount(leaf))[leaf]
    return noise_from_squares(sample, judged, (squares / mass)[leaf] * freedom, freedom, freedom)


def _n_events(total: float, total_of_squares: float) -> float:
    return total**2 / (total_of_squares + 1e-300)


def _add_up(trend: Trend, embedding: Embedding, leaves: Leaves, chunk: Sample) -> list[Array]:
    fitted = trend.mean(chunk.X)
    squares, leaf = (
        chunk.weight * (chunk.y - fitted) ** 2 + chunk.scatter,
        leaves(embedding(chunk.X, fitted)),
    )
    return [
        np.bincount(leaf, part, leaves.number.max() + 1)
        for part in (squares, chunk.noise_mass, squares**2)
    ]
