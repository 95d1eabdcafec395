"""What a fit has learned of each feature: how surely it matters, how much, and beside which."""

from dataclasses import dataclass
from itertools import combinations
from typing import Final

import numpy as np

from .._arrays import Array
from .._data._missing import MissingValues
from ._findings import Finding, joint_p_value
from ._fit import Fit, errors_at_rows

# The fit is asked at about so many points in all, and for each feature at a number in this range.
_POINTS: Final = 20_000
_ROWS: Final = 50, 1500
# Among so many features that the planes use, two interact if their joint part has this share of
# the lesser one's variance, on so many rows.
_MOST_USED: Final = 8
_JOINT_SHARE: Final = 0.05
_PAIRED_ROWS: Final = 200


@dataclass(frozen=True)
class Learned:
    """One entry a feature. `importance` is in the fit's standard units."""

    importance: Array
    p_value: Array
    p_nonlinear: Array
    partners: list[set[int]]


def learned_by(fit: Fit, findings: list[Finding], missing: MissingValues) -> Learned:
    """Join the findings of each feature's column with those of its indicator of missing values."""
    sample, count = fit.sample, fit.sample.n_features - len(missing.owners)
    owner, tests = np.append(np.arange(count), missing.owners), np.ones((2, count))
    shuffle, partners = _Shuffle(fit, owner, count), [set[int]() for _ in range(count)]
    for feature in range(count):
        own = [findings[column] for column in np.flatnonzero(owner == feature)]
        tests[0, feature] = joint_p_value(
            [test for one in own for test in one.of_line + one.of_curve]
        )
        tests[1, feature] = joint_p_value(own[0].of_curve)
        partners[feature] = {int(owner[other]) for one in own for other in one.partners} - {feature}
        # Levels have no order, and two values can have no bend.
        x, (low, high) = sample.X[:, feature], (end[feature] for end in sample.bounds)
        is_flag = low < high and np.isin(x, (low, high)).all()
        tests[1, feature] = np.nan if sample.n_levels[feature] or is_flag else tests[1, feature]
    variances = np.array([shuffle.variance(feature) for feature in range(count)])
    used = np.unique(owner[[one.is_in_planes for one in findings]])
    used = used[np.argsort(-variances[used], kind="stable")[:_MOST_USED]]
    for first, second in combinations(used.tolist(), 2):
        if shuffle.joint_variance(first, second) > _JOINT_SHARE * variances[[first, second]].min():
            partners[first].add(second)
            partners[second].add(first)
    return Learned(np.sqrt(variances), tests[0], tests[1], partners)


class _Shuffle:
    """The fit at some rows, when features are taken from other rows (Sobol, 2001)."""

    def __init__(self, fit: Fit, owner: Array, count: int) -> None:
        sample, rng = fit.sample, np.random.default_rng(0)
        size, cumulative = int(np.clip(_POINTS // count, *_ROWS)), np.cumsum(sample.weight)
        rows = np.searchsorted(cumulative, (np.arange(size) + 0.5) / size * cumulative[-1])
        self._fit, self._owner, self._moved = fit, owner, dict[int, Array]()
        self._X, self._others = (sample.X[rng.permutation(rows)] for _ in range(2))
        self._usual = fit.mean(self._X)

    def variance(self, feature: int) -> float:
        """Return the variance of the fit as the feature varies, with all the others held."""
        self._moved[feature] = self._at([feature], len(self._X))
        return float(np.mean((self._moved[feature] - self._usual) ** 2) / 2)

    def joint_variance(self, first: int, second: int) -> float:
        """Return the variance of what two features add only together, once each has had its own."""
        apart = (self._moved[first] + self._moved[second] - self._usual)[:_PAIRED_ROWS]
        return float(np.mean((self._at([first, second], _PAIRED_ROWS) - apart) ** 2) / 4)

    def _at(self, features: list[int], size: int) -> Array:
        is_moved = np.isin(self._owner, features)
        return self._fit.mean(np.where(is_moved, self._others[:size], self._X[:size]))


def held_out_r2(fit: Fit) -> float:
    """Return the share of the variance of y that the fit explains at rows which it has not seen."""
    errors = errors_at_rows(fit)
    weight = fit.sample.rows.weights[errors.rows]
    spread = np.average((errors.y - np.average(errors.y, weights=weight)) ** 2, weights=weight)
    missed = np.average((errors.y - errors.held_out) ** 2, weights=weight)
    return float(1 - missed / spread) if spread > 1e-20 else 0.0
