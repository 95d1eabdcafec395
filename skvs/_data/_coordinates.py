"""Where a table's rows lie for the automatic rule: skewed features are drawn toward their ranks."""

from dataclasses import dataclass

import numpy as np
from scipy import interpolate

from .._arrays import Array, ramp
from ._sample import Sample

# Tuned on the benchmark's tables. Ranks spread a dense stretch out, and bend a straight line.
_RANK_SHARE = 0.5
# The distance from a uniform distribution over which warping sets in.
_UNEVEN = 0.04, 0.12
# The ranks are followed at this many places: more would put their noise into the curve.
_ANCHORS = 11
# A level gets a coordinate of its own if it is among so many commonest, and holds this share.
_MOST_LEVELS, _LEAST_SHARE = 8, 0.02


@dataclass(frozen=True)
class Coordinates:
    """For each feature, a rising map onto [0, 1], or its common levels and their shares."""

    knots: list[Array]
    values: list[Array]
    n_levels: Array
    period: Array

    def warp(self, feature: int, x: Array) -> Array:
        knots, values = self.knots[feature], self.values[feature]
        if len(knots) == 2:
            return np.clip((x - knots[0]) / (knots[1] - knots[0]), 0.0, 1.0)
        return np.interp(x, knots, values)

    def indicators(self, feature: int, x: Array) -> Array:
        """Return a centred column for each common level. An unseen level is zero in all."""
        return ((x[:, None] == self.knots[feature]) - self.values[feature]) * (x >= 0)[:, None]

    def unwarp_width(self, feature: int, x: Array, width: Array) -> Array:
        """Return the width, in the feature's standard units, of a window around x."""
        knots, values, u = self.knots[feature], self.values[feature], self.warp(feature, x)
        low, high = np.maximum(u - width - 1e-9, 0.0), np.minimum(u + width + 1e-9, 1.0)
        return (
            width * (np.interp(high, values, knots) - np.interp(low, values, knots)) / (high - low)
        )


def find_coordinates(sample: Sample, warped: bool = True) -> Coordinates:
    knots, values = [], []
    for column, n_levels, period in zip(sample.X.T, sample.n_levels, sample.period, strict=True):
        x, at = np.unique(column, return_inverse=True)
        share = np.bincount(at, sample.weight) / sample.weight.sum()
        if n_levels:
            common = np.argsort(-share.round(12), kind="stable")[:_MOST_LEVELS]
            common = common[share[common] > _LEAST_SHARE * (1 + 1e-9)]
            table = x[common], share[common]
        elif period or len(x) == 1:
            table = np.array([0.0, period or 1.0]) + (0 if period else x[0]), np.array([0.0, 1.0])
        else:
            table = _toward_ranks(x, share, _RANK_SHARE * warped)
        knots.append(table[0])
        values.append(table[1])
    return Coordinates(knots, values, sample.n_levels, sample.period)


def _toward_ranks(x: Array, share: Array, most: float) -> tuple[Array, Array]:
    rank = np.cumsum(share) - share / 2
    rank, even = (rank - rank[0]) / (rank[-1] - rank[0]), (x - x[0]) / (x[-1] - x[0])
    pull = most * ramp(np.abs(rank - even).max(), *_UNEVEN)
    if not pull:
        return x[[0, -1]], np.array([0.0, 1.0])
    levels = np.linspace(0, 1, _ANCHORS)
    anchors = np.interp(levels, even + pull * (rank - even), x)
    fine = np.linspace(0, 1, 32 * (_ANCHORS - 1) + 1)
    return interpolate.PchipInterpolator(levels, anchors)(fine), fine
