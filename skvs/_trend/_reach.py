"""How far a trend goes on past the data: a line that they pin down goes far, and a curve not."""

from dataclasses import replace

import numpy as np

from .._data._sample import Sample
from ._sums import Sums
from ._terms import Bend, Bumps, Line, Pair
from ._trend import Trend

# Tuned on the benchmark's long tails and later years. The least reach, in spans of the central 90%.
_LEAST_REACH = 0.5
# On so many rows all limits are twice as wide. Tuned on subsamples of 30 to 60 rows.
_FEW_ROWS = 500
# A line is pinned down once its squared t-score is this many times what its bends explain.
_PINNED = 20.0
# Past this variance inflation a slope rests on a thin direction, and its score counts less.
_COLLINEAR = 20.0


def unseen_range(n_rows: float) -> float:
    """Return the factor on all limits, since few rows show only a part of the usual range."""
    return 1 + _FEW_ROWS / n_rows


def with_reach(trend: Trend, sums: Sums, sample: Sample) -> Trend:
    """Return the trend with the distance at which each feature levels off."""
    basis, score = trend.basis, np.zeros(sample.n_features)
    lines = np.flatnonzero(basis.columns_of(lambda term: isinstance(term, Line)))
    gram = sums.products[np.ix_(lines, lines)]
    inflation = np.linalg.inv(gram + 1e-9 * np.diag(gram.diagonal())).diagonal() * gram.diagonal()
    squares = trend.coefficients[lines] ** 2 / (trend.noise * trend.inverse.diagonal()[lines])
    features = [basis.terms[index].feature for index in basis.term[lines]]
    score[features] = squares * np.minimum(_COLLINEAR / inflation, 1.0)
    bending = trend.per_feature((trend.strength - 2 * trend.freedom).clip(0.0), Bend, Bumps, Pair)
    pinned = np.maximum(score / (_PINNED * (bending + 3)), 1.0) ** 2
    span = np.ptp(sample.quantiles([0.05, 0.95]), axis=0).clip(0.02)
    basis = replace(basis, reach=_LEAST_REACH * unseen_range(sums.count) * span * pinned)
    return replace(trend, basis=basis, pinning=1 - 1 / pinned)
