"""Each feature's significance, importance and interactions."""

from itertools import combinations
from typing import Final, NamedTuple

import numpy as np

from .._data._missing import MissingValues
from .._data._sample import Sample
from .._utils._arrays import CHECKED_ROWS, Array, by_weight, in_blocks
from ._findings import Finding, joint_p_value
from ._fit import Fit

# The fit is asked at about so many points in all, and for each feature at a number in this range.
_POINTS: Final = 6000
_ROWS: Final = 200, 1500
# Two of the planes' strongest features interact if the variance of their joint part is
# `_JOINT_SHARE` of that of the weaker one's effect.
_MOST_USED: Final = 8
_JOINT_SHARE: Final = 0.05
# On the scale of a link, this stands for the spread of y: that of a logit's working response at ½.
_LINK_SPREAD: Final = 2.0


class Learned(NamedTuple):
    """One entry a feature. `importance` is in the fit's standard units."""

    importance: Array
    p_value: Array
    p_nonlinear: Array
    partners: list[set[int]]
    # This is the standard deviation of y, in the same units.
    unit: float


def owners_of(findings: list[Finding], missing: MissingValues) -> Array:
    """Return the feature of each column. The last ones mark missing values."""
    return np.append(np.arange(len(findings) - len(missing.owners)), missing.owners)


def p_values_of(findings: list[Finding], missing: MissingValues) -> Array:
    """Return each feature's p-value for no effect of any kind."""
    owner = owners_of(findings, missing)
    tests: list[list[tuple[float, float]]] = [[] for _ in np.unique(owner)]
    for feature, finding in zip(owner, findings, strict=True):
        tests[feature] += finding.of_line + finding.of_curve
    return np.array(list(map(joint_p_value, tests)))


def learned_by(fit: Fit, findings: list[Finding], missing: MissingValues) -> Learned:
    sample, owner = fit.sample, owners_of(findings, missing)
    count, (low, high) = int(owner.max()) + 1, sample.bounds
    # Levels have no order, and two values can have no bend.
    is_flag = (low < high) & ((low == sample.X) | (high == sample.X)).all(axis=0)
    p_nonlinear = np.array([joint_p_value(finding.of_curve) for finding in findings])
    p_nonlinear[is_flag | (sample.n_levels > 0)] = np.nan
    shuffle, partners = _Shuffle(fit, owner, count), [set[int]() for _ in range(count)]
    for feature, finding in zip(owner.tolist(), findings, strict=True):
        partners[feature] |= set(owner[finding.partners].tolist()) - {feature}
    variances = shuffle.variances
    used = np.unique(owner[[finding.is_in_planes for finding in findings]])
    used = used[np.argsort(-variances[used], kind="stable")[:_MOST_USED]]
    for first, second in combinations(used.tolist(), 2):
        least = _JOINT_SHARE * variances[[first, second]].min()
        if second not in partners[first] and shuffle.joint_variance(first, second) > least:
            partners[first].add(second)
            partners[second].add(first)
    unit = _LINK_SPREAD if fit.noise_model.expansion else deviation_of(sample)
    p_values = p_values_of(findings, missing)
    return Learned(np.sqrt(variances), p_values, p_nonlinear[:count], partners, unit)


def deviation_of(sample: Sample) -> float:
    squares = sample.weight @ (sample.y - np.average(sample.y, weights=sample.weight)) ** 2
    return float(np.sqrt((squares + sample.scatter.sum()) / sample.weight.sum())) + 1e-300


class _Shuffle:
    """The fit at some rows, when features are taken from other rows (Sobol, 2001)."""

    def __init__(self, fit: Fit, owner: Array, count: int) -> None:
        sample, rng = fit.sample, np.random.default_rng(0)
        # A family's working weights would favour the rows where the fit is unsure.
        size = int(np.clip(_POINTS // count, *_ROWS))
        rows = by_weight(sample.count if fit.noise_model.expansion else sample.weight, size)
        self._fit, self._owner = fit, owner
        self._X, self._others = (sample.X[rng.permutation(rows)] for _ in range(2))
        self._usual = fit.mean(self._X)

        def moved(features: slice) -> Array:
            return fit.mean(np.vstack([self._mixed([j]) for j in range(count)[features]]))

        # Several features share a call, each of which costs time on a wide table.
        self._moved = in_blocks(moved, count, _POINTS // size).reshape(count, size)

    @property
    def variances(self) -> Array:
        """The variance of the fit as each feature varies, with all the others held."""
        return np.mean((self._moved - self._usual) ** 2, axis=1) / 2

    def joint_variance(self, first: int, second: int) -> float:
        """Return the variance of the interaction of two features."""
        apart = (self._moved[first] + self._moved[second] - self._usual)[:CHECKED_ROWS]
        together = self._fit.mean(self._mixed([first, second])[:CHECKED_ROWS])
        return float(np.mean((together - apart) ** 2) / 4)

    def _mixed(self, features: list[int]) -> Array:
        return np.where(np.isin(self._owner, features), self._others, self._X)


def held_out_squares(fit: Fit) -> tuple[float, float]:
    """Return the mean squared error at held-out rows, and the variance of their y."""
    errors = fit.errors
    weight = fit.sample.rows.weights[errors.rows]
    spread = np.average((errors.y - np.average(errors.y, weights=weight)) ** 2, weights=weight)
    return float(np.average((errors.y - errors.held_out) ** 2, weights=weight)), float(spread)


def held_out_r2(fit: Fit) -> float:
    missed, spread = held_out_squares(fit)
    return 1 - missed / spread if spread > 1e-20 else 0.0
