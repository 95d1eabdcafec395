"""Regresses each tested column on the others (Robinson, 1988).

A term that predicts the column must stay in the reference trend, however weakly it predicts y.
Otherwise its omission would bias the column's effect.
"""

from dataclasses import replace
from typing import Final

import numpy as np

from ..._data._sample import Sample
from ..._statistics.noise._covariance import Dependence
from ..._statistics.trend import (
    Bend,
    Levels,
    Line,
    Observations,
    Season,
    Term,
    Trend,
    fit_trend,
    make_basis,
)
from ..._utils._arrays import SURVEYED_ROWS, Array, by_weight, evenly_spaced

# So many features, those that explain most of y, are explained by each other, given so many rows.
_MOST_FEATURES: Final = 12
_FEWEST_ROWS: Final = 20
# A column with less than this share of residual variance is a function of the others, as a
# threshold flag is. Its effect is then identified only by the smoothness of theirs.
_LEAST_LEFT: Final = 0.02
# A needless interaction costs a little precision and a missed one biases a test, so this many false
# discoveries are expected.
_FALSE_PAIRS: Final = 1.0


def explain_columns(
    trend: Trend, coefficients: Array, sample: Sample, dependence: Dependence | None
) -> dict[int, Trend]:
    """Return a trend of the other features for each, or for its levels' `coefficients`."""
    basis = trend.basis
    own = [term for term in basis.terms if type(term) in (Line, Bend, Season, Levels)]
    order = trend.ranking
    features = order[np.isin(order, [term.feature for term in own])][:_MOST_FEATURES].tolist()
    X, group = _drawn(sample, dependence)
    found = {}
    for feature in features if len(features) > 1 else ():
        if sample.n_levels[feature]:
            is_own = np.array([*(term.features == (feature,) for term in basis.terms), False])
            target = basis.combine(X, coefficients * is_own[basis.term])
        else:
            target = basis.coordinates.warp(feature, X[:, feature])
        rows = _independent_rows(target, group)
        if len(rows) < _FEWEST_ROWS or (deviation := target[rows].std()) < 1e-12:
            continue
        others = np.isin(np.arange(sample.n_features), features)
        others &= ~_tells(X, feature, basis.coordinates.is_flag[feature])
        # The response column is set to 0, so that it cannot help to predict itself.
        at, y = X[rows] * others, (target[rows] - target[rows].mean()) / deviation
        terms: list[Term] = [term for term in own if others[term.feature]]
        if not terms:
            continue
        additive = make_basis(replace(basis.coordinates, straight=~others), terms, at, 1 + 0 * y)
        plain = replace(sample, X=at, y=y, order=rows[:0], repeats=None)
        fitted = fit_trend(Observations(plain), additive, false_pairs=_FALSE_PAIRS)[0]
        if fitted.noise > _LEAST_LEFT:
            found[feature] = fitted
    return found


def _tells(X: Array, feature: int, is_flag: bool) -> Array:
    """Mark a feature, and any column that is constant on one side of it, if it is a flag.

    A missing-value indicator and its filled column are such a pair: a spike in that column would
    reproduce the flag.
    """
    is_own = np.arange(X.shape[1]) == feature
    sides = (X[X[:, feature] == value] for value in np.unique(X[:, feature]) if is_flag)
    return np.any([is_own, *(np.ptp(side, axis=0) == 0 for side in sides)], axis=0)


def _drawn(sample: Sample, dependence: Dependence | None) -> tuple[Array, Array | None]:
    """Return rows in proportion to their observations, and any groups, in whose order they are."""
    row, group, count = np.arange(len(sample.y)), None, sample.count
    if dependence and dependence.offsets:
        row, group = dependence.units.row, dependence.units.group
        count = (sample.count[row] * dependence.share).clip(1.0)
    drawn = by_weight(count, min(round(count.sum()), 10 * SURVEYED_ROWS))
    return sample.X[row[drawn]], None if group is None else group[drawn]


def _independent_rows(target: Array, group: Array | None) -> Array:
    """Return as many rows as are independent: one a group, if the column is constant in each."""
    centred = target - target.mean()
    totals = centred if group is None else np.bincount(group, centred)
    design_effect = max(totals @ totals / (centred @ centred + 1e-300), 1.0)
    count = np.clip(len(target) / design_effect + 1e-6, 1, SURVEYED_ROWS)
    return evenly_spaced(len(target), int(count))
