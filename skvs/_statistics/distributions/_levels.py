"""Recalibrates a law by the probability integral transforms of held-out rows.

The correction is shrunk toward the identity, so it matters only for shapes that the law lacks, such
as two modes. Student's t then widens the tails for the estimated parameters.
"""

from dataclasses import dataclass
from typing import Final

import numpy as np
from scipy import special

from ..._utils._arrays import ROW_BLOCK, Array, blocks, even_shares, weighted_quantile
from ._base import interpolate_rows
from ._profiles import Profile, ProfileBasis, least_gain

# Levels are corrected at so many places, as far out as leaves this many rows beyond them.
_PLACES: Final = 41
_ROWS_BEYOND: Final = 2.0
# Anderson and Darling's statistic seldom passes this under a law that was fitted to the rows.
_USUAL_MISFIT: Final = 0.6
# A change along a column is judged at the places whose share has this binomial variance, since one
# far row could decide the others. Those count as so many tests.
_CENTRAL: Final = 0.04
_TESTS: Final = 2.0


@dataclass(frozen=True)
class LevelMap:
    """Takes the law's normal scores at the `knots` to the `corrected` ones, joined by lines."""

    knots: Array
    corrected: Profile
    freedom: float

    @classmethod
    def plain(cls, freedom: float) -> "LevelMap":
        return cls(np.arange(2.0), Profile(0, np.zeros(1), np.arange(2.0)[:, None]), freedom)

    def forward(self, scores: Array, columns: Array, share: Array) -> Array:
        """Return the scores of a new y, with this `share` of the correction at each row."""
        t, freedom = self._along(scores, columns, share, 1), self._freedom
        return np.sign(t) * self._factor * np.sqrt(freedom * np.log1p(t * t / freedom))

    def backward(self, scores: Array, columns: Array, share: Array) -> Array:
        exponent = np.minimum(np.square(scores / self._factor) / self._freedom, 200.0)
        t = np.sign(scores) * np.sqrt(self._freedom * np.expm1(exponent))
        return self._along(t, columns, share, -1)

    @property
    def _freedom(self) -> float:
        return float(np.clip(self.freedom, 1.0, 1e9))

    @property
    def _factor(self) -> float:
        """Wallace's (1959) normal approximation to Student's t holds however far out."""
        return (8 * self._freedom + 1) / (8 * self._freedom + 3)

    def _along(self, scores: Array, columns: Array, share: Array, direction: int) -> Array:
        knots, result = self.knots[:, None], np.empty(scores.shape)
        for rows in blocks(len(share), ROW_BLOCK):
            is_pooled = len(self.corrected.knots) == 1
            table = self.corrected.table if is_pooled else self.corrected(columns[rows])
            if share[rows].min() < 1:
                table = knots + share[rows] * (table - knots)
            result[..., rows] = interpolate_rows(scores[..., rows], *(knots, table)[::direction])
        return result


def fit_levels(
    low: Array, high: Array, bases: list[ProfileBasis], weight: Array, freedom: float
) -> LevelMap:
    """Correct a law in which each row has a score from `low` to `high`.

    A count or a censored row is spread evenly over its levels (Czado, Gneiting and Held, 2009).
    """
    count, start, end = weight.sum(), special.ndtr(low), special.ndtr(high)
    if count < 4 * _ROWS_BEYOND:
        return LevelMap.plain(freedom)
    places = np.linspace(-1, 1, _PLACES) * special.ndtri(1 - _ROWS_BEYOND / count)
    is_point = end - start < 1e-9
    spread = special.ndtri(start + even_shares(len(start)) * (end - start))
    scores = np.where(is_point, high, spread).clip(-30, 30)
    knots = np.unique(np.round(weighted_quantile(scores, weight, special.ndtr(places)), 6))
    if len(knots) < 2:
        return LevelMap.plain(freedom)
    own = special.ndtr(knots)[:, None]
    marks = ((own - start) / np.maximum(end - start, 1e-9)).clip(0.0, 1.0)
    marks = np.where(is_point, high <= knots[:, None], marks)
    pooled = ((marks @ weight + own[:, 0]) / (count + 1))[:, None].clip(1e-9, 1 - 1e-9)
    variance = pooled * (1 - pooled)
    misfit = count * np.mean(np.square(pooled - own) / variance)
    shares = own + max(1 - _USUAL_MISFIT / (misfit + 1e-300), 0.0) * (pooled - own)

    local = bases[0].combined(0 * shares)
    residuals, best = (marks - pooled) / np.sqrt(variance) * weight, least_gain(len(bases), weight)
    is_central = variance[:, 0] >= min(_CENTRAL, variance.max())
    for basis in bases[1:]:
        scores, information = residuals @ basis.at_rows.T, basis.at_rows * weight @ basis.at_rows.T
        (gain,), (prior,) = basis.best_priors(scores[None, is_central], information[None])
        if _TESTS * gain > best:
            solved = np.linalg.solve(information + np.diag(1 / prior), scores.T).T
            local, best = basis.combined(np.sqrt(variance) * solved), _TESTS * gain
    # A change along a column may thin a tail, but never empty it.
    table = np.sort((shares + local.table).clip(shares / 10, 1 - (1 - shares) / 10), axis=0)
    table = special.ndtri(table.clip(1e-12, 1 - 1e-12)) + 1e-6 * knots[:, None]
    return LevelMap(knots, Profile(local.column, local.knots, table, local.period), freedom)
