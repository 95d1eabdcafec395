"""How far a trend goes on past the data."""

from dataclasses import replace

import numpy as np

from ..._data._clock import lattice_step
from ..._data._restrictions import MOST_SMOOTHING
from ..._data._sample import Sample
from ..._utils._arrays import Array
from ._sums import Sums
from ._terms import Bend, Bumps, Line, Pair
from ._trend import Trend

# A feature goes on past the data for at least this share of the span of its central 90%.
_LEAST_REACH = 0.5
# On this many rows, all limits on extrapolation are twice as wide as on very many.
_FEW_ROWS = 500
# A line is extrapolated in full once its squared t-statistic is this multiple of the χ² of its
# bends.
_SURE_LINE = 20.0
# Past the data, a bend lasts for (z / `_SURE_DEPARTURE`)⁴ + `_LEAST_PERSISTENCE` of their span,
# where z is the score of its departure from a line at that end.
_SURE_DEPARTURE, _LEAST_PERSISTENCE = 4.5, 0.015
_FEW_TURNS = 5.0


def unseen_range(n_rows: float) -> float:
    """Return the factor on all limits, since a small sample understates the range."""
    return 1 + _FEW_ROWS / n_rows


def with_reach(trend: Trend, sums: Sums, sample: Sample) -> Trend:
    """Return the trend with the distance past the data within which each feature levels off.

    A line that explains far more than the feature's curves is sure, and goes on much farther.
    """
    basis, score = trend.basis, np.zeros(sample.n_features)
    lines = np.flatnonzero(basis.columns_of(lambda term: isinstance(term, Line)))
    squares = trend.coefficients[lines] ** 2 / (trend.noise * trend.inverse.diagonal()[lines])
    features = [basis.terms[index].feature for index in basis.term[lines]]
    score[features] = squares
    excess = (trend.explained_squares - 2 * trend.freedom).clip(0.0)
    bending = trend.per_feature(excess, Bend, Bumps, Pair)
    factor = np.maximum(score / (_SURE_LINE * (bending + 3)), 1.0) ** 2
    factor[basis.coordinates.is_straight] = MOST_SMOOTHING
    span = np.ptp(sample.quantiles([0.05, 0.95]), axis=0).clip(0.02)
    reach = _LEAST_REACH * unseen_range(sums.count) * span * factor
    basis = replace(basis, reach=reach, persistence=_persistence(trend, sample, sums.count))
    return replace(trend, basis=basis, line_certainty=1 - 1 / factor)


def _persistence(trend: Trend, sample: Sample, count: float) -> Array:
    """Return how far each bend lasts, by how surely it departs from a line at either end.

    The variance is at least the sandwich estimate, so that a few large values cannot set a course.
    """
    basis, ends = trend.basis, np.zeros((len(trend.inverse), 2 * sample.n_features))
    for index, term in enumerate(basis.terms):
        if isinstance(term, Bend) and not sample.period[term.feature]:
            own, first = basis.term == index, 2 * term.feature
            ends[own, first : first + 2] = basis.scale[own, None] * term.departures
    through = trend.inverse @ ends
    found = basis.combine(sample.X, np.column_stack([trend.coefficients, through]))
    fitted = trend.mean(sample.X) if trend.levels else found[:, 0]
    scores = sample.observations * (sample.y - fitted)
    sandwich = scores**2 @ found[:, 1:] ** 2 * count / sample.n_effective
    variance = np.maximum(trend.noise * np.sum(ends * through, axis=0), sandwich)
    squared = (trend.coefficients @ ends) ** 2 / (variance + 1e-300)
    persistence = (squared.clip(max=1e6) / _SURE_DEPARTURE**2) ** 2 + _LEAST_PERSISTENCE
    persistence = unseen_range(count) * persistence.reshape(-1, 2)
    # A level that has turned often in the past, from year to year, will soon turn again.
    turns = trend.per_feature(trend.freedom, Bend, Bumps)
    for feature in np.flatnonzero(turns > _FEW_TURNS):
        if lattice_step(sample.distinct[feature][0]):
            persistence[feature] = persistence[feature].clip(max=_LEAST_PERSISTENCE)
    return persistence
