"""The coordinates in which a table's rows have neighbours. The trend's value is the first."""

from dataclasses import dataclass

import numpy as np

from ..._data._coordinates import Coordinates
from ..._data._sample import Sample
from ..._statistics.trend import Trend
from ..._utils._arrays import Array

# Up to this many levels lie at the corners of a simplex. More get arbitrary places on a sphere,
# which tell only whether two rows have the same level.
_FEW_LEVELS, _DIRECTIONS = 6, 4
# The time of a plane grows as the square of its coordinates.
_MOST_COORDINATES = 32


@dataclass(frozen=True)
class Block:
    """The coordinates of one feature, which share a scale. `table` has a row for each level."""

    feature: int
    table: Array | None = None
    # Past the data, a coordinate levels off within this share of its range.
    reach: float = 0.15

    def __call__(self, coordinates: Coordinates, X: Array) -> Array:
        x = X[:, self.feature]
        if self.table is not None:
            return self.table[x.astype(np.intp)]
        u = coordinates.warp(self.feature, x)[:, None]
        if coordinates.period[self.feature]:
            return np.hstack([np.cos(2 * np.pi * u), np.sin(2 * np.pi * u)]) / (2 * np.pi)
        return u + self.reach * np.tanh(coordinates.beyond(self.feature, x)[:, None] / self.reach)


@dataclass(frozen=True)
class Embedding:
    """Maps rows to coordinates of variance 1: the trend's value, and then a block a feature."""

    coordinates: Coordinates
    blocks: list[Block]
    # Each coordinate has a block, a centre and a spread. The trend's value is block 0.
    block: Array
    centre: Array
    spread: Array
    is_continuous: Array

    def __call__(self, X: Array, trend: Array) -> Array:
        parts = [trend[:, None], *(block(self.coordinates, X) for block in self.blocks)]
        return np.ascontiguousarray((np.hstack(parts) - self.centre) / self.spread)

    @property
    def feature(self) -> Array:
        """The feature behind each coordinate, and −1 for the trend."""
        return np.array([-1, *(block.feature for block in self.blocks)])[self.block]


def make_embedding(sample: Sample, trend: Trend, fitted: Array, hidden: Array) -> Embedding:
    """Give coordinates to the features that are strongest in the trend, with variance 1.

    A feature that is `hidden` gets none, and acts through the trend's value alone. A straight one
    must not act even so, and that coordinate is then flattened.
    """
    coordinates, mass = trend.basis.coordinates, sample.weight / sample.weight.sum()
    blocks: list[Block] = []
    parts, room = [fitted[:, None]], _MOST_COORDINATES
    is_used = (np.ptp(sample.X, axis=0) > 0) & ~coordinates.is_straight
    is_used[hidden] = False
    for feature in trend.ranking[is_used[trend.ranking]].tolist():
        table = _level_table(sample, feature, fitted) if sample.n_levels[feature] else None
        own = Block(feature, table)
        columns = own(coordinates, sample.X)
        if columns.shape[1] <= room:
            blocks, parts, room = [*blocks, own], [*parts, columns], room - columns.shape[1]
    block = np.repeat(np.arange(len(parts)), [part.shape[1] for part in parts])
    centre = mass @ (points := np.hstack(parts))
    spread = np.sqrt(np.bincount(block, mass @ (points - centre) ** 2))[block]
    spread[0] = np.inf if coordinates.is_straight.any() else spread[0]
    is_inner = (points > points.min(axis=0) + 1e-9) & (points < points.max(axis=0) - 1e-9)
    is_continuous = is_inner.any(axis=0) & (np.bincount(block)[block] == 1)
    return Embedding(coordinates, blocks, block, centre, spread + 1e-9, is_continuous)


def _level_table(sample: Sample, feature: int, fitted: Array) -> Array:
    """Return the coordinates of each level, and last their mean, for an unseen one."""
    code, size = sample.X[:, feature].astype(np.intp), sample.n_levels[feature]
    weight = np.bincount(code, sample.weight, size)
    seen = np.flatnonzero(weight)
    # The levels are ordered by their mean trend, so that their names do not matter.
    means = np.bincount(code, sample.weight * fitted)[seen] / weight[seen]
    seen = seen[np.argsort(means.round(10), kind="stable")]
    if len(seen) <= _FEW_LEVELS:
        places = np.linalg.qr(np.ones((len(seen), 1)), "complete")[0][:, 1:]
    else:
        places = np.random.default_rng(0).normal(size=(len(seen), _DIRECTIONS))
        places /= np.linalg.norm(places, axis=1)[:, None]
    table = np.tile(np.average(places, axis=0, weights=weight[seen]), (size + 1, 1))
    table[seen] = places
    return table
