"""The distribution of a new count, amount or share about its fitted mean.

A distribution of the family's kind has the right mean and variance. Its levels are then corrected
by where the training rows fell in it, so that a lognormal amount gets its own quantiles.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Final, NamedTuple

import numpy as np
from scipy import special

from .._arrays import Array
from .._data._families import Family

# The uncertainty of the link joins the variance up to this much. A gamma with more would pile up
# at 0, so the rest moves each quantile outward, by at most the second number.
_MIXED_IN: Final = 0.3
_FARTHEST: Final = 5.0
# The positive part of an amount has at least this squared coefficient of variation.
_LEAST_SPREAD: Final = 1e-12
# Levels are corrected as far out as leaves so many rows beyond them, at this many places.
_ROWS_BEYOND, _N_LEVELS = 3.0, 41
# The correction counts half with this many rows.
_HALF_CORRECTED = 30.0
_SCORES = np.linspace(-7.0, 7.0, 281)


class Distribution(NamedTuple):
    """P(y < value), P(y ≤ value) and the quantile function, for one row each."""

    below: Callable[[Array], Array]
    up_to: Callable[[Array], Array]
    quantile: Callable[[float], Array]


@dataclass(frozen=True)
class Responses:
    """A y of exposure w has the variance `factor` V(μ) / w + `extra` (dμ/dη)²."""

    family: str
    power: float
    factor: float
    extra: float
    # This is true if y times its exposure is a whole number.
    is_counted: bool
    # An amount is 0 with the chance exp(−`event_rate` · w · μ^(2 − power)).
    event_rate: float
    # The variance is estimated with so many degrees of freedom, and the tails allow for that.
    freedom: float
    # A level with one of these normal scores is moved by its correction, and others in between.
    scores: Array
    corrections: Array

    def quantiles(self, linear: Array, variance: Array, exposure: Array, levels: Array) -> Array:
        """Return one column a level, where the link has this estimate and this variance."""
        scores, rest = special.ndtri(levels), np.sqrt(np.maximum(variance - _MIXED_IN, 0.0))
        corrections = np.interp(scores, self.scores, self.corrections)
        moved = special.ndtr(special.stdtrit(self.freedom, levels) + corrections)
        columns = []
        for score, level in zip(scores, moved.clip(1e-15, 1 - 1e-15), strict=True):
            shift = _FARTHEST * np.tanh(score * rest / _FARTHEST)
            columns.append(self._distribution(linear + shift, variance, exposure).quantile(level))
        order, result = np.argsort(levels), np.column_stack(columns)
        result[:, order] = np.maximum.accumulate(result[:, order], axis=1)
        return result

    def corrected(
        self, y: Array, linear: Array, variance: Array, exposure: Array, weight: Array
    ) -> "Responses":
        """Return the record whose levels hold for these rows, each of which counts as `weight`.

        A count is spread evenly over the levels of its step (Czado, Gneiting and Held, 2009).
        """
        found, count = self._distribution(linear, variance, exposure), float(weight.sum())
        low, high = found.below(y), found.up_to(y)
        grid, step = special.ndtr(_SCORES), np.maximum(high - low, 1e-14)
        shares = np.array([weight @ ((u - low) / step).clip(0.0, 1.0) for u in grid]) / count
        scores = np.linspace(-1, 1, _N_LEVELS) * -special.ndtri(min(_ROWS_BEYOND / count, 0.4))
        corrections = np.interp(special.ndtr(scores), shares + 1e-12 * grid, _SCORES) - scores
        corrections *= count / (count + _HALF_CORRECTED)
        return replace(self, scores=scores, corrections=corrections)

    def _distribution(self, linear: Array, variance: Array, exposure: Array) -> Distribution:
        family = Family(self.family, self.power)
        linear = linear.clip(*(-30, 30) if family.is_share else (-150, 150))
        mean, slope = family.mean(linear), family.slope(linear)
        if family.is_share and self.is_counted:
            exposure = np.maximum(exposure.round(), 1.0)
        relative = self.extra + (1 + self.extra) * np.expm1(np.minimum(variance, _MIXED_IN))
        spread = self.factor * slope**self.power / exposure + relative * slope**2
        if family.is_share:
            # No share varies more than a single trial.
            trials = np.maximum(slope / spread, 1 + 1e-9)
            return _successes(mean, trials, exposure) if self.is_counted else _beta(mean, trials)
        if self.is_counted:
            return _counts(mean * exposure, spread * exposure**2, exposure)
        events = self.event_rate * exposure * mean ** (2 - self.power)
        return _amounts(mean, spread, -np.expm1(-events))


def _amounts(mean: Array, variance: Array, positive: Array) -> Distribution:
    """Return a gamma distribution that y has with the chance `positive`. Otherwise y is 0."""
    shape = 1 / np.maximum((1 + variance / mean**2) * positive - 1, _LEAST_SPREAD)
    scale = mean / positive / shape

    def up_to(y: Array) -> Array:
        return 1 - positive * special.gammaincc(shape, y / scale)

    def quantile(level: float) -> Array:
        return scale * special.gammainccinv(shape, np.minimum((1 - level) / positive, 1.0))

    return Distribution(lambda y: up_to(y) * (y > 0), up_to, quantile)


def _beta(mean: Array, trials: Array) -> Distribution:
    shapes = mean * (trials - 1), (1 - mean) * (trials - 1)

    def up_to(y: Array) -> Array:
        return special.betainc(*shapes, y)

    return Distribution(up_to, up_to, lambda level: special.betaincinv(*shapes, level))


def _counts(mean: Array, variance: Array, exposure: Array) -> Distribution:
    """Return the negative binomial, which is nearly Poisson's if the variance is no larger."""
    size = mean / np.maximum(variance / mean - 1, 1e-8)

    def up_to(count: Array, rows: Array | slice) -> Array:
        return special.betaincc(count + 1, size[rows], (mean / (mean + size))[rows])

    return _discrete(up_to, mean, np.maximum(variance, mean), exposure, np.inf)


def _successes(mean: Array, effective: Array, trials: Array) -> Distribution:
    """Return the binomial of fewer `effective` trials, stretched over the real ones."""
    effective = np.minimum(effective, trials)

    def up_to(count: Array, rows: Array | slice) -> Array:
        own = (count + 0.5) * (effective / trials)[rows] - 0.5
        below_all = special.betaincc(own + 1, np.maximum(effective[rows] - own, 1e-9), mean[rows])
        return np.where(count < trials[rows], below_all, 1.0)

    return _discrete(up_to, mean * trials, trials**2 / effective, trials, trials)


def _discrete(
    up_to: Callable[[Array, Array | slice], Array],
    mean: Array,
    variance: Array,
    exposure: Array,
    most: Array | float,
) -> Distribution:
    """Return the distribution of a count over its exposure, given that of the count."""

    def at(y: Array, less: int) -> Array:
        count = np.rint(y * exposure) - less
        return up_to(count.clip(0.0), slice(None)) * (count >= 0)

    def quantile(level: float) -> Array:
        # Cantelli's inequality brackets the count, and halving finds it.
        low = np.floor(mean - np.sqrt(variance * (1 - level) / level) - 2).clip(-1.0)
        high = np.minimum(np.ceil(mean + np.sqrt(variance * level / (1 - level))) + 1, most)
        while len(rows := np.flatnonzero(high - low > 1 + 1e-12 * high)):
            middle = np.floor((low[rows] + high[rows]) / 2)
            is_enough = up_to(middle, rows) >= level
            high[rows[is_enough]], low[rows[~is_enough]] = middle[is_enough], middle[~is_enough]
        return high / exposure

    return Distribution(lambda y: at(y, 1), lambda y: at(y, 0), quantile)
