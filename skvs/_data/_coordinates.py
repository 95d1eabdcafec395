"""Where a table's rows lie for the automatic rule: skewed features are drawn toward their ranks."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import interpolate

from .._utils._arrays import Array, ramp, weighted_quantile
from .._utils._lazy import lazy
from ._sample import Sample

# A skewed feature moves this share of the way to its ranks. Ranks spread a dense stretch out, and
# bend a straight line.
_RANK_SHARE = 0.5
# Warping sets in over this range of the Kolmogorov distance from a uniform distribution.
_UNEVEN = 0.04, 0.12
# The ranks are followed at this many places: more would put their noise into the curve.
_ANCHORS = 11
# A level gets a coordinate of its own if it is among so many commonest, and holds this share.
_MOST_LEVELS, _LEAST_SHARE = 48, 0.005
# A table's long tails are drawn in from this multiple of the span of the central 80% on.
_TAIL_START = 1.2
# In that span the distinct values have this weight, since most rows may hold one of them.
_DISTINCT_SHARE = 0.3
# A monotone feature's grid has at most so many steps, and that of any other feature so many.
_MONOTONE_STEPS, _OTHER_STEPS = 256, 48


@dataclass(frozen=True)
class Coordinates:
    """For each feature, a rising map onto [0, 1], or its common levels and their shares."""

    knots: list[Array]
    values: list[Array]
    n_levels: Array
    period: Array
    # Past an end, the map goes on with its mean slope over this last share of [0, 1].
    end: float = 0.05
    # For a number that took two values, this is the share of the rows at the upper one. Otherwise
    # it is 0.
    flag_share: Array | None = None
    # A trend is monotone in the features whose direction is not 0. The terms that involve them are
    # linear between the points of each feature's grid.
    directions: Array | None = None
    grids: list[Array] | None = None
    # A feature that is marked here has one line, and no other part in a fit.
    straight: Array | None = None

    @lazy
    def ends(self) -> Array:
        """The least and the greatest value of each number. A category has no ends."""
        pairs = zip(self.knots, self.n_levels, strict=True)
        return np.array([[-np.inf, np.inf] if size else own[[0, -1]] for own, size in pairs]).T

    @property
    def is_straight(self) -> Array:
        return np.zeros(len(self.knots), bool) if self.straight is None else self.straight

    def is_monotone(self, *features: int) -> bool:
        return self.directions is not None and bool(self.directions[list(features)].any())

    def with_directions(self, directions: Array, sample: Sample) -> "Coordinates":
        grids = []
        for feature, (x, _) in enumerate(sample.distinct):
            steps = _MONOTONE_STEPS if directions[feature] else _OTHER_STEPS
            if self.n_levels[feature]:
                x = np.arange(-1.0, self.n_levels[feature])
            elif len(x) > steps or self.period[feature]:
                places = np.linspace(0, 1, steps + 1)
                x = np.interp(places, self.values[feature], self.knots[feature])
            grids.append(np.unique(x))
        return replace(self, directions=directions, grids=grids)

    @property
    def is_flag(self) -> Array:
        """Which features are numbers with two values. They act as a category of two levels does."""
        return np.zeros(len(self.knots), bool) if self.flag_share is None else self.flag_share > 0

    def warp(self, feature: int, x: Array) -> Array:
        knots, values = self.knots[feature], self.values[feature]
        if len(knots) == 2:
            return np.clip((x - knots[0]) / (knots[1] - knots[0]), 0.0, 1.0)
        return np.interp(x, knots, values)

    def beyond(self, feature: int, x: Array) -> Array:
        """Return how far the map would go past 0 or 1, at the slope that it has near that end."""
        knots, values = self.knots[feature], self.values[feature]
        past = x - x.clip(knots[0], knots[-1])
        if not past.any():
            return past
        inner = np.interp([self.end, 1 - self.end], values, knots)
        return past * self.end / np.where(past < 0, inner[0] - knots[0], knots[-1] - inner[1])

    def indicators(self, feature: int, x: Array, most: int | None = None) -> Array:
        """Return a centred column for each common level. An unseen level is zero in all."""
        levels, shares = self.knots[feature][:most, None], self.values[feature][:most, None]
        return (((x == levels) - shares) * (x >= 0)).T

    def unwarp_width(self, feature: int, x: Array, width: Array) -> Array:
        """Return the width, in the feature's standard units, of a window around x."""
        knots, values, u = self.knots[feature], self.values[feature], self.warp(feature, x)
        low, high = np.maximum(u - width - 1e-9, 0.0), np.minimum(u + width + 1e-9, 1.0)
        span = np.interp(high, values, knots) - np.interp(low, values, knots)
        return width * span / (high - low)


def find_coordinates(sample: Sample, warped: bool = True, short_tails: bool = False) -> Coordinates:
    """Return each feature's map onto [0, 1]. With `short_tails`, far rows take little room."""
    tables, flag_share, uneven = [], [], {}
    for feature, (x, at) in enumerate(sample.distinct):
        n_levels, period = sample.n_levels[feature], sample.period[feature]
        share = np.bincount(at, sample.weight) / sample.weight.sum()
        flag_share.append(share[-1] * (len(x) == 2 and not (n_levels or period)))
        if n_levels:
            common = np.argsort(-share.round(12), kind="stable")[:_MOST_LEVELS]
            common = common[share[common] > _LEAST_SHARE * (1 + 1e-9) * (len(x) > 2)]
            tables.append((x[common], share[common]))
            continue
        ends = [0.0, period] if period else [x[0], x[-1] + (len(x) == 1)]
        tables.append((np.array(ends), np.array([0.0, 1.0])))
        if warped and not period and len(x) > 2 and _toward_ranks(x, share)[0]:
            uneven[feature] = x, share
    for feature, table in zip(uneven, _warps(list(uneven.values()), short_tails), strict=True):
        tables[feature] = table
    knots, values = map(list, zip(*tables, strict=True))
    shares = np.array(flag_share)
    return Coordinates(knots, values, sample.n_levels, sample.period, flag_share=shares)


def _warps(uneven: list[tuple[Array, Array]], short_tails: bool) -> list[tuple[Array, Array]]:
    """Return the knots and the values of a monotone cubic, for each feature's values and shares."""
    steps, fine = np.linspace(0, 1, _ANCHORS), np.linspace(0, 1, 32 * (_ANCHORS - 1) + 1)
    anchors, (middle, scale) = np.empty((len(uneven), _ANCHORS)), np.empty((2, len(uneven), 1))
    for j, (x, share) in enumerate(uneven):
        if short_tails:
            weight = share + _DISTINCT_SHARE / len(x)
            low, middle[j], high = weighted_quantile(x, weight, [0.1, 0.5, 0.9])
            scale[j] = _TAIL_START * (high - low)
            x = np.arcsinh((x - middle[j]) / scale[j])
        anchors[j] = np.interp(steps, _toward_ranks(x, share)[1], x)
    knots = interpolate.PchipInterpolator(steps, anchors, axis=1)(fine) if uneven else anchors
    if short_tails:
        knots = middle + scale * np.sinh(knots)
        knots[:, [0, -1]] = np.reshape([x[[0, -1]] for x, _ in uneven], (-1, 2))
    return [(own, fine) for own in knots]


def _toward_ranks(x: Array, share: Array) -> tuple[float, Array]:
    """Return how far some values move toward their ranks, and their places in [0, 1] then."""
    rank = np.cumsum(share) - share / 2
    rank, even = (rank - rank[0]) / (rank[-1] - rank[0]), (x - x[0]) / (x[-1] - x[0])
    rank_share = _RANK_SHARE * float(ramp(np.abs(rank - even).max(), *_UNEVEN))
    return rank_share, even + rank_share * (rank - even)
