"""The distribution of a new count, amount or share about its fitted mean.

A distribution of the family's kind has the right mean and variance. Its levels are then corrected
by where the training rows fell in it, so that a lognormal amount gets its own quantiles.
"""

from dataclasses import dataclass, replace
from typing import Final

import numpy as np
from scipy import special

from .._arrays import Array
from .._distributions._laws import Distribution
from .._families import Family, Spread

# The uncertainty of the link joins the variance up to this much. A gamma with more would pile up
# at 0, so the rest moves each quantile outward, by at most the second number.
_MIXED_IN: Final = 0.3
_FARTHEST: Final = 5.0
# Levels are corrected as far out as leaves so many rows beyond them, at this many places.
_ROWS_BEYOND, _N_LEVELS = 3.0, 41
# The correction counts half with this many rows.
_HALF_CORRECTED = 30.0
_SCORES = np.linspace(-7.0, 7.0, 281)


@dataclass(frozen=True)
class Responses:
    """A y of exposure w has the variance `factor` V(μ) / w + `extra` (dμ/dη)²."""

    family: Family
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
        relative = self.extra + (1 + self.extra) * np.expm1(np.minimum(variance, _MIXED_IN))
        spread = Spread(self.factor, relative)
        return self.family.law(linear, spread, exposure, self.is_counted, self.event_rate)
