"""Stretches a model's prediction intervals until they hold their share of held-out rows.

This is conformalized quantile regression (Romano, Patterson and Candès, 2019), with each error
measured in the distance from the median to that end (Sesia and Candès, 2020). Both ends stretch
alike, since the direction of the next drift is unknown.
"""

from dataclasses import dataclass
from typing import Final

import numpy as np
from scipy import special, stats

from .._statistics.distributions._base import Distribution, interpolate_rows
from .._utils._arrays import Array, effective_size
from .._utils._criteria import SIGNIFICANCE

# Intervals are calibrated at these coverages, and joined by lines in their normal scores.
_COVERAGES: Final = np.array(
    [0, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.85, 0.9, 0.95, 0.98, 0.99, 0.999, 0.999999]
)
_SCORES: Final = special.ndtri((1 + _COVERAGES) / 2)
# These are the quantiles that a model must give: all lower ends, then all upper ones.
LEVELS: Final = np.concatenate([1 - _COVERAGES, 1 + _COVERAGES]) / 2
# A count's quantile may equal its median. Their distance is floored at this share of what normal
# noise with the same 99.9% interval would give.
_LEAST_REACH: Final = 0.1


def _deviation(quantiles: Array) -> Array:
    """Return the standard deviation of normal noise with each row's 99.9% interval."""
    return (quantiles[:, -2] - quantiles[:, len(_SCORES) - 2]) / (2 * _SCORES[-2])


def _ends_and_reach(quantiles: Array, usual: float) -> tuple[Array, Array]:
    """Return the ends, as rows × sides × coverages, and their signed distances from the median.

    A row with a point mass at its median may have no spread, and gets the `usual` deviation.
    """
    ends = quantiles.reshape(len(quantiles), 2, -1)
    deviation = np.maximum(_deviation(quantiles), usual * (ends[:, 0, 1] == ends[:, 1, 1]))
    rounding = np.spacing(np.abs(ends).clip(1e-100))
    least = _LEAST_REACH * deviation[:, None, None] * _SCORES + rounding
    return ends, np.maximum(np.abs(ends - ends[:, :, :1]), least) * [[-1], [1]]


def _excess(quantiles: Array, y: Array, usual: float) -> Array:
    """Return how far each y lies outside each interval, as a share of that end's reach."""
    ends, reach = _ends_and_reach(quantiles, usual)
    return ((y[:, None, None] - ends) / reach).max(axis=1)[:, 1:]


def _quantiles(excesses: Array, weight: Array, share: Array) -> Array:
    """Return for each column the least value that has its share of the weight at or under it."""
    held = np.cumsum(weight[np.argsort(excesses, axis=0)], axis=0) / weight.sum()
    rank = (held < share - 1e-12).sum(axis=0).clip(max=len(weight) - 1)
    return np.sort(excesses, axis=0)[rank, range(len(rank))]


@dataclass(frozen=True)
class Recalibration:
    # At each coverage above 0, both ends move out by this share of their reach.
    stretch: Array
    # No end is moved past these, where the model's own ends all keep within them.
    least: float
    most: float
    # This is the mean standard deviation of the held-out rows.
    usual: float

    @classmethod
    def of(
        cls, held_out: list[tuple[Array, Array, Array]], least: float, most: float
    ) -> "Recalibration":
        """Take each fold's quantiles at `LEVELS`, y and weights, and find the conformal quantile.

        A drift moves all rows of a fold together, so the rows are not exchangeable across folds.
        Hence no single fold may fall short of a coverage by more than chance.
        """
        usual = float(_deviation(np.vstack([quantiles for quantiles, _, _ in held_out])).mean())
        folds = [(_excess(quantiles, y, usual), weight) for quantiles, y, weight in held_out]
        excesses, weight = map(np.concatenate, zip(*folds, strict=True))
        share = _COVERAGES[1:] * (1 + 1 / effective_size(weight))
        stretch = _quantiles(excesses, weight, share)
        # A coverage that is too high to estimate from so few rows gets the stretch of the highest
        # one that is not.
        first = max(int(np.sum(share <= 1 + 1e-12)) - 1, 0)
        stretch[first + 1 :] = np.maximum(stretch[first + 1 :], max(stretch[first], 0.0))
        for excesses, weight in folds:
            size = round(effective_size(weight))
            share = stats.binom.ppf(SIGNIFICANCE / len(folds), size, _COVERAGES[1:]) / size
            needed = np.where(share > 0, _quantiles(excesses, weight, share), -np.inf)
            stretch = np.maximum(stretch, needed)
        return cls(stretch, least, most, usual)

    def of_new_rows(self, base: Distribution) -> "Stretched":
        ends, reach = _ends_and_reach(base.quantiles(LEVELS), self.usual)
        outward = np.sign(reach)
        moved = outward * (ends + reach * np.append(0.0, self.stretch))
        moved = outward * np.maximum.accumulate(moved, axis=2)
        # A point mass makes the map between quantiles ambiguous, so the base gets a slight slope.
        slope = 1e-7 * np.ptp(ends, axis=(1, 2)) + 1e-12 * np.abs(ends).max(axis=(1, 2)) + 1e-100
        ends = ends + slope[:, None, None] * _SCORES * [[-1], [1]]
        knots, moved = (np.vstack([part[:, 0, :0:-1].T, part[:, 1].T]) for part in (ends, moved))
        low = np.where(knots[0] + slope * _SCORES[-1] * 1.01 >= self.least, self.least, -np.inf)
        high = np.where(knots[-1] - slope * _SCORES[-1] * 1.01 <= self.most, self.most, np.inf)
        return Stretched(base.size, base, slope, knots, moved, low, high)


@dataclass(frozen=True)
class Stretched(Distribution):
    """A distribution whose quantiles at the `knots` have `moved`, with all others between them."""

    size: int
    base: Distribution
    slope: Array
    knots: Array
    moved: Array
    low: Array
    high: Array

    def values(self, scores: Array) -> Array:
        own = self.base.values(scores) + self.slope * scores.clip(-_SCORES[-1], _SCORES[-1])
        found = interpolate_rows(own, self.knots, self.moved).clip(self.low, self.high)
        if (lattice := self.base.lattice) is None:
            return found
        # Rounding inward leaves the same counts in each interval.
        events = found * lattice
        counts = np.where(scores < 0, np.ceil(events - 1e-6), np.floor(events + 1e-6))
        return counts / lattice + 0.0
