"""The distribution of a new count, amount or share about its fitted mean.

A law of the family's kind has that mean, and a dispersion that may follow the features. Its levels
are then corrected by the training rows, so that a lognormal amount gets its own quantiles.
"""

from dataclasses import dataclass, replace
from typing import Final

import numpy as np

from .._statistics.distributions._base import Distribution, largest_score, log_probability
from .._statistics.distributions._laws import Law
from .._statistics.distributions._levels import LevelMap, fit_levels
from .._statistics.distributions._profiles import Profile, ProfileBasis, fit_profiles, total
from .._statistics.families import Family, Spread
from .._utils._arrays import Array

# Up to `_MIXED_IN` of the link's variance is added to the dispersion. More would push a gamma's
# mass to 0, so the rest moves each quantile outward on the link, by at most `_FARTHEST`.
_MIXED_IN: Final = 0.3
_FARTHEST: Final = 5.0
# The likelihood of a continuous y is that of an interval this many standard deviations long.
_RESOLUTION: Final = 0.02
# Terms of the dispersion are added in so many rounds.
_ROUNDS: Final = 4


@dataclass(frozen=True)
class Responses:
    """The first three numbers are those of a `Spread`, for all rows together."""

    family: Family
    factor: float
    extra: float
    event_rate: float
    # This is true if y times its exposure is a whole number.
    is_counted: bool
    # These give the logarithms of two multipliers: of the dispersion, and of the rate of events.
    profiles: list[Profile]
    levels: LevelMap

    def law(self, linear: Array, variance: Array, exposure: Array, logarithms: Array) -> Law:
        """Return the law where the link has this estimate and this variance."""
        spread = self._spread(variance, logarithms)
        return self.family.law(linear, spread, exposure, self.is_counted)

    def fitted(
        self, y: Array, rows: "NewResponses", bases: list[ProfileBasis], weight: Array
    ) -> "Responses":
        """Return the record that suits some held-out rows, each of which counts as `weight`."""
        linear, variance, exposure = rows.linear, rows.variance, rows.exposure
        spread = self._spread(variance, rows.logarithms)
        step = _RESOLUTION * np.sqrt(self.family.variance(linear, spread, exposure))
        step = 0.5 / exposure if self.is_counted else np.minimum(step, y / 2 + 1e-300)
        edges = np.array([y - step, y])

        def scores(logarithms: Array) -> Array:
            return self.law(linear, variance, exposure, logarithms).scores(edges)

        found = fit_profiles(lambda own: log_probability(*scores(own)), 2, bases, weight, _ROUNDS)
        low, high = scores(total(found.profiles, rows.columns, 2))
        low = np.where(self.is_counted | (y == 0), low, high)
        freedom = self.levels.freedom / (1 + found.freedom / 2)
        levels = fit_levels(low, high, bases, weight, freedom)
        return replace(self, profiles=found.profiles, levels=levels)

    def _spread(self, variance: Array, logarithms: Array) -> Spread:
        dispersion, events = np.exp(logarithms.clip(-20, 20))
        extra = self.extra * dispersion
        extra += (1 + extra) * np.expm1(np.minimum(variance, _MIXED_IN))
        return Spread(self.factor * dispersion, extra, self.event_rate * events)


@dataclass(frozen=True)
class NewResponses(Distribution):
    size: int
    responses: Responses
    linear: Array
    variance: Array
    exposure: Array
    columns: Array
    logarithms: Array

    def values(self, scores: Array) -> Array:
        own = self.responses.levels.backward(scores, self.columns, np.ones(self.size))
        if self.variance.max() <= _MIXED_IN:
            return self._law(0.0).values(own)
        pairs = zip(scores.reshape(-1, self.size), own.reshape(-1, self.size), strict=True)
        return np.reshape([self._law(score).values(one) for score, one in pairs], scores.shape)

    def scores(self, y: Array) -> Array:
        def under(score: Array | float) -> Array:
            own = self._law(score).scores(y)
            return self.responses.levels.forward(own, self.columns, np.ones(self.size))

        if self.variance.max() <= _MIXED_IN:
            return under(0.0)
        return largest_score(lambda score: score <= under(score), y.shape)

    def _law(self, score: Array | float) -> Law:
        """Return the law of the quantile at this normal score."""
        rest = np.sqrt(np.maximum(self.variance - _MIXED_IN, 0.0))
        linear = self.linear + _FARTHEST * np.tanh(score * rest / _FARTHEST)
        return self.responses.law(linear, self.variance, self.exposure, self.logarithms)
