"""The laws of counts, amounts and shares."""

from collections.abc import Callable
from typing import Final, NamedTuple

import numpy as np
from scipy import special

from .._arrays import Array

# The positive part of an amount has at least this squared coefficient of variation.
_LEAST_SPREAD: Final = 1e-12


class Distribution(NamedTuple):
    """P(y < value), P(y ≤ value) and the quantile function, for one row each."""

    below: Callable[[Array], Array]
    up_to: Callable[[Array], Array]
    quantile: Callable[[float], Array]


def amounts(mean: Array, variance: Array, positive: Array) -> Distribution:
    """Return a gamma distribution that y has with the chance `positive`. Otherwise y is 0."""
    shape = 1 / np.maximum((1 + variance / mean**2) * positive - 1, _LEAST_SPREAD)
    scale = mean / positive / shape

    def up_to(y: Array) -> Array:
        return 1 - positive * special.gammaincc(shape, y / scale)

    def quantile(level: float) -> Array:
        return scale * special.gammainccinv(shape, np.minimum((1 - level) / positive, 1.0))

    return Distribution(lambda y: up_to(y) * (y > 0), up_to, quantile)


def beta(mean: Array, trials: Array) -> Distribution:
    shapes = mean * (trials - 1), (1 - mean) * (trials - 1)

    def up_to(y: Array) -> Array:
        return special.betainc(*shapes, y)

    return Distribution(up_to, up_to, lambda level: special.betaincinv(*shapes, level))


def counts(mean: Array, variance: Array, exposure: Array) -> Distribution:
    """Return the negative binomial, which is nearly Poisson's if the variance is no larger."""
    size = mean / np.maximum(variance / mean - 1, 1e-8)

    def up_to(count: Array, rows: Array | slice) -> Array:
        return special.betaincc(count + 1, size[rows], (mean / (mean + size))[rows])

    return _discrete(up_to, mean, np.maximum(variance, mean), exposure, np.inf)


def successes(mean: Array, effective: Array, trials: Array) -> Distribution:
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
