"""The parametric laws: of a continuous error, and of counts, amounts and shares."""

from dataclasses import dataclass
from typing import Final, Protocol

import numpy as np
from scipy import special

from ..._utils._arrays import NEGLIGIBLE, Array
from ..._utils._lazy import lazy

# A probability underflows past this normal score, which then goes on with the logarithm of y.
_LAST_SCORE: Final = 37.0
# The log tail weight and the skew are held within these.
_MOST_TAILS: Final = 1.5
_MOST_SKEW: Final = 4.0
# This share of the rows may be outliers, which would otherwise decide a thin tail.
_OUTLIERS: Final = 1e-3
# These are log E cosh(q arsinh Z) at some powers q, for a standard normal Z.
_POWERS: Final = np.linspace(0, 2 * np.exp(_MOST_TAILS), 2000)
_LOG_MOMENTS: Final = np.log(
    (special.kv((_POWERS + 1) / 2, 0.25) + special.kv((_POWERS - 1) / 2, 0.25))
    * (np.exp(0.25) / np.sqrt(8 * np.pi))
)


class Law(Protocol):
    """From a y to its normal score and back, with one set of parameters a row."""

    def scores(self, y: Array) -> Array: ...

    def values(self, scores: Array) -> Array: ...


@dataclass(frozen=True)
class SinhArcsinh:
    """y = `location` + `scale` · sinh(`power` · arsinh Z + `skew`), of Jones and Pewsey (2009)."""

    location: Array
    scale: Array
    skew: Array
    power: Array

    @classmethod
    def of(cls, mean: Array, deviation: Array, parameters: Array) -> "SinhArcsinh":
        """Return the law of a shift, a log spread, a skew and a log tail weight. Zeros are normal.

        The last two leave the mean and the variance as they are.
        """
        shift, spread, skew, tails = parameters
        skew = skew.clip(-_MOST_SKEW, _MOST_SKEW)
        power = np.exp(tails.clip(-_MOST_TAILS, _MOST_TAILS))
        first, second = np.exp(np.interp([power, 2 * power], _POWERS, _LOG_MOMENTS))
        first *= np.sinh(skew)
        variance = (np.cosh(2 * skew) * second - 1) / 2 - first**2
        scale = deviation * np.exp(spread.clip(-20, 20)) / np.sqrt(variance)
        return cls(mean + deviation * shift - scale * first, scale, skew, power)

    def scores(self, y: Array) -> Array:
        angle = (np.arcsinh((y - self.location) / self.scale) - self.skew) / self.power
        return np.where(np.isinf(y), y, np.sinh(angle.clip(-100, 100)))

    def values(self, scores: Array) -> Array:
        angle = self.power * np.arcsinh(scores) + self.skew
        return self.location + self.scale * np.sinh(angle.clip(-100, 100))

    def log_likelihood(self, y: Array, side: Array) -> Array:
        """`side` is −1 where y is only known to be at most this, 1 if at least, and otherwise 0."""
        z, squares = self.scores(y), 1 + np.square((y - self.location) / self.scale)
        density = np.sqrt((1 + z * z) / (2 * np.pi * squares)) * np.exp(-z * z / 2) / self.power
        result = (density + _OUTLIERS / np.pi / squares) / self.scale
        rows = np.flatnonzero(side)
        result[rows] = special.ndtr(-side[rows] * z[rows]) + _OUTLIERS / squares[rows] ** 0.5
        return np.log(result)


def _score(below: Array, above: Array) -> Array:
    """Return the normal score of a probability, from whichever of it and its rest is smaller."""
    return np.where(below < 0.5, 1, -1) * special.ndtri(np.minimum(below, above).clip(1e-300))


@dataclass(frozen=True)
class Amounts:
    """A gamma distribution that y has with the chance `positive`. Otherwise y is 0."""

    mean: Array
    variance: Array
    positive: Array

    @lazy
    def _shape(self) -> Array:
        return 1 / np.maximum((1 + self.variance / self.mean**2) * self.positive - 1, NEGLIGIBLE)

    def scores(self, y: Array) -> Array:
        shape, positive = self._shape, self.positive
        x = y.clip(0.0) * (positive * shape / self.mean)
        below = 1 - positive + positive * special.gammainc(shape, x)
        found = _score(below, positive * special.gammaincc(shape, x))
        if (found >= _LAST_SCORE).any():
            found += _LAST_SCORE * np.log(np.maximum(x / special.gammainccinv(shape, 1e-300), 1.0))
        return np.where((y < 0) | (y == 0) & (positive == 1), -np.inf, found)

    def values(self, scores: Array) -> Array:
        above = (special.ndtr(-scores) / self.positive).clip(1e-300, 1.0)
        scale = self.mean / self.positive / self._shape
        farther = np.exp((scores / _LAST_SCORE - 1).clip(0.0, 100.0))
        return scale * special.gammainccinv(self._shape, above) * farther


@dataclass(frozen=True)
class Beta:
    """A beta distribution with the variance of a proportion of so many `trials`."""

    mean: Array
    trials: Array

    def scores(self, y: Array) -> Array:
        below, above = (f(*self._shapes, y.clip(0, 1)) for f in (special.betainc, special.betaincc))
        return np.select([y <= 0, y >= 1], [-np.inf, np.inf], _score(below, above))

    def values(self, scores: Array) -> Array:
        return special.betaincinv(*self._shapes, special.ndtr(scores.clip(-8, 8)))

    @property
    def _shapes(self) -> tuple[Array, Array]:
        return self.mean * (self.trials - 1), (1 - self.mean) * (self.trials - 1)


@dataclass(frozen=True)
class Counts:
    """A count over its `exposure`. It is negative binomial, or Poisson if it varies no more."""

    mean: Array
    variance: Array
    exposure: Array

    def scores(self, y: Array) -> Array:
        count = np.floor(y * self.exposure + 1e-6).clip(max=1e18)
        below = self._up_to(count.clip(0.0), slice(None)).clip(1e-300, 1.0)
        return np.where(count < 0, -np.inf, special.ndtri(below))

    def values(self, scores: Array) -> Array:
        # Cantelli's inequality brackets the count, and bisection finds it.
        level = special.ndtr(scores).clip(1e-15, 1 - 1e-15)
        odds, deviation = np.sqrt(level / (1 - level)), np.maximum(self.variance, self.mean) ** 0.5
        low = np.floor(self.mean - deviation / odds - 2).clip(-1.0).ravel()
        high = np.minimum(np.ceil(self.mean + deviation * odds) + 1, self._most).ravel()
        while len(at := np.flatnonzero(high - low > 1 + 1e-12 * high)):
            middle = np.floor((low[at] + high[at]) / 2)
            is_enough = self._up_to(middle, at % len(self.mean)) >= level.ravel()[at]
            high[at[is_enough]], low[at[~is_enough]] = middle[is_enough], middle[~is_enough]
        return high.reshape(scores.shape) / self.exposure

    @property
    def _most(self) -> Array | float:
        return np.inf

    def _up_to(self, count: Array, rows: Array | slice) -> Array:
        mean = self.mean[rows]
        size = mean / np.maximum(self.variance[rows] / mean - 1, 1e-8)
        return special.betaincc(count + 1, size, mean / (mean + size))


@dataclass(frozen=True)
class Successes(Counts):
    """The binomial of fewer `effective` trials, stretched over the `exposure` of real ones."""

    effective: Array

    @property
    def _most(self) -> Array:
        return self.exposure

    def _up_to(self, count: Array, rows: Array | slice) -> Array:
        trials, effective = self.exposure[rows], self.effective[rows]
        own = (count + 0.5) * effective / trials - 0.5
        rest, chance = np.maximum(effective - own, 1e-9), self.mean[rows] / trials
        return np.where(count < trials, special.betaincc(own + 1, rest, chance), 1.0)
