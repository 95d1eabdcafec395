"""The interface of a distribution, and the wrappers that need no fit.

Probabilities are passed as normal scores, which keep their precision in both tails. Parameters have
one entry a row, and arguments have the rows along their last axis.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Final

import numpy as np
from scipy import special

from ..._utils._arrays import Array

# No sample tells the tails past the normal score `_FAR`. They are drawn out so that the score only
# tends to `_LAST`, where a probability still differs from 1 in double precision.
_FAR: Final = 5.0
_LAST: Final = 8.0
# Bisection searches this far, on a logarithmic scale, in so many steps.
_WIDEST_SCORE: Final = 1e3
_HALVINGS: Final = 56


class Distribution:
    """The distribution of a new y at each of `size` rows."""

    size: int
    # If this is set, y times it is a whole number.
    lattice: Array | None = None

    def values(self, scores: Array) -> Array:
        """Return the quantiles at these normal scores."""
        raise NotImplementedError

    def scores(self, y: Array) -> Array:
        """Return the normal score of P(Y ≤ y)."""
        return largest_score(lambda scores: self.values(scores) <= y, y.shape)

    def cdf(self, y: Array) -> Array:
        scores = self.scores(y)
        excess = (np.abs(scores) - _FAR).clip(0.0) / (_LAST - _FAR)
        drawn_in = np.copysign(_LAST - (_LAST - _FAR) / (1 + np.log1p(excess)), scores)
        return special.ndtr(np.where((excess > 0) & np.isfinite(scores), drawn_in, scores))

    def quantiles(self, levels: Array) -> Array:
        """Return one column a level."""
        return self._at(np.tile(special.ndtri(levels)[:, None], self.size))

    def draws(self, count: int, random: np.random.RandomState) -> Array:
        return self._at(random.standard_normal((self.size, count)).T)

    def _at(self, scores: Array) -> Array:
        share = ((np.abs(scores) - _FAR) / (_LAST - _FAR)).clip(0.0, 0.85)
        drawn_out = np.copysign(_FAR + (_LAST - _FAR) * np.expm1(share / (1 - share)), scores)
        return np.ascontiguousarray(self.values(np.where(share > 0, drawn_out, scores)).T)


def largest_score(holds: Callable[[Array], Array], shape: tuple[int, ...]) -> Array:
    """Return the score up to which a condition holds, infinite if it always or never does."""
    widest = np.arcsinh(_WIDEST_SCORE)
    low, high = np.full(shape, -widest), np.full(shape, widest)
    for _ in range(_HALVINGS):
        is_low = holds(np.sinh(middle := (low + high) / 2))
        low, high = np.where(is_low, middle, low), np.where(is_low, high, middle)
    return np.select([low == -widest, high == widest], [-np.inf, np.inf], np.sinh(low))


def log_probability(low: Array, high: Array) -> Array:
    """Return the log probability between two normal scores, with a floor for wild rows."""
    side = np.where(low > 0, -1.0, 1.0)
    return np.log(side * (special.ndtr(side * high) - special.ndtr(side * low)) + 1e-12)


def interpolate_rows(x: Array, knots: Array, values: Array) -> Array:
    """Interpolate with each row's own rising `knots` and `values`, and go on at slope 1 past them.

    The tables have the rows along their last axis, where either may have one entry for all.
    """
    (knots, values), shape = np.broadcast_arrays(knots, values), x.shape
    x, rows = x.reshape(-1, shape[-1]), np.arange(knots.shape[1])
    inside, step = x.clip(knots[0], knots[-1]), np.zeros(x.shape, dtype=np.intp)
    for power in range((len(knots) - 2).bit_length())[::-1]:
        ahead = np.minimum(step + (1 << power), len(knots) - 2)
        step = np.where(knots[ahead, rows] <= inside, ahead, step)
    start, low = knots[step, rows], values[step, rows]
    slope = (values[step + 1, rows] - low) / (knots[step + 1, rows] - start)
    return (low + slope * (inside - start) + (x - inside)).reshape(shape)


@dataclass(frozen=True)
class Joined(Distribution):
    """One distribution for each set of rows, which a mask picks."""

    size: int
    parts: list[tuple[Array, Distribution]]
    lattice: Array | None = None

    def values(self, scores: Array) -> Array:
        result = np.empty(scores.shape)
        for rows, part in self.parts:
            result[..., rows] = part.values(scores[..., rows])
        return result

    def scores(self, y: Array) -> Array:
        result = np.empty(y.shape)
        for rows, part in self.parts:
            result[..., rows] = part.scores(y[..., rows])
        return result
