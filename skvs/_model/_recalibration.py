"""Stretches a model's prediction intervals until they hold their share of held-out rows.

This is conformalized quantile regression (Romano, Patterson and Candès, 2019), with each error
measured in the distance from the median to that end (Sesia and Candès, 2020). Both ends stretch
alike, since the direction of the next drift is unknown.
"""

from dataclasses import dataclass
from typing import Final

import numpy as np
from scipy import interpolate, special, stats

from .._arrays import Array, effective_size

# Intervals are calibrated at these coverages, and joined by lines in their normal scores.
_COVERAGES: Final = np.array(
    [0, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.85, 0.9, 0.95, 0.98, 0.99, 0.999, 0.999999]
)
_SCORES: Final = special.ndtri((1 + _COVERAGES) / 2)
# These are the quantiles that a model must give: all lower ends, then all upper ones.
LEVELS: Final = np.concatenate([1 - _COVERAGES, 1 + _COVERAGES]) / 2
# The end of a count may lie on its median. It counts as at least this share of the distance that
# normal noise with the same 99.9% interval would have.
_LEAST_REACH: Final = 0.1
# Independent rows widen the intervals for the sake of one fold at most this often.
_CHANCE: Final = 0.05


def excess(quantiles: Array, y: Array) -> Array:
    """Return how far each y lies outside each interval, as a share of that end's reach."""
    ends, reach = _ends_and_reach(quantiles)
    return ((y[:, None, None] - ends) / reach).max(axis=1)[:, 1:]


def _ends_and_reach(quantiles: Array) -> tuple[Array, Array]:
    """Return the ends, as rows × sides × coverages, and their signed distances from the median."""
    ends = quantiles.reshape(len(quantiles), 2, -1)
    deviation = (ends[:, 1:, -2:-1] - ends[:, :1, -2:-1]) / (2 * _SCORES[-2])
    least = _LEAST_REACH * deviation * _SCORES + np.spacing(np.abs(ends).clip(1e-100))
    return ends, np.maximum(np.abs(ends - ends[:, :, :1]), least) * [[-1], [1]]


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

    @classmethod
    def of(cls, folds: list[tuple[Array, Array]], least: float, most: float) -> "Recalibration":
        """Take each fold's `excess` and weights, and find the quantile that a new row stays under.

        A drift moves all rows of a fold together, so a few folds vouch for less than their rows
        would. Hence no fold may fall short of a coverage by more than chance.
        """
        excesses, weight = map(np.concatenate, zip(*folds, strict=True))
        share = _COVERAGES[1:] * (1 + 1 / effective_size(weight))
        stretch = _quantiles(excesses, weight, share)
        # A coverage that so few rows cannot vouch for is stretched as the last one that they can.
        first = max(int(np.sum(share <= 1 + 1e-12)) - 1, 0)
        stretch[first + 1 :] = np.maximum(stretch[first + 1 :], max(stretch[first], 0.0))
        for excesses, weight in folds:
            size = round(effective_size(weight))
            share = stats.binom.ppf(_CHANCE / len(folds), size, _COVERAGES[1:]) / size
            needed = np.where(share > 0, _quantiles(excesses, weight, share), -np.inf)
            stretch = np.maximum(stretch, needed)
        return cls(stretch, least, most)

    def intervals(self, quantiles: Array, coverages: Array) -> Array:
        """Return nested intervals, as rows × coverages × sides, from a model's `LEVELS`."""
        ends, reach = _ends_and_reach(quantiles)
        outward = np.sign(reach)
        moved = outward * (ends + reach * np.append(0.0, self.stretch))
        moved = outward * np.maximum.accumulate(moved, axis=2)
        join = interpolate.make_interp_spline(_SCORES, moved, k=1, axis=2)
        found = join(-special.ndtri((1 - coverages) / 2)).swapaxes(1, 2)
        lowest, highest = ends[:, 0, -1, None, None], ends[:, 1, -1, None, None]
        return found.clip(
            np.where(lowest >= self.least, self.least, -np.inf),
            np.where(highest <= self.most, self.most, np.inf),
        )
