"""The coordinates in which a table's rows have neighbours. The trend's value is the first."""

from dataclasses import dataclass

import numpy as np

from .._arrays import Array
from .._data._coordinates import Coordinates
from .._data._sample import Sample
from .._trend import Trend

# Up to this many levels each has a coordinate. More get a few arbitrary ones, which tell "the same
# level", and their mean trend, which tells "a like level".
_FEW_LEVELS, _DIRECTIONS = 6, 4
# The time of a plane grows as the square of its coordinates.
_MOST_COORDINATES = 32
# How far a plane goes on past the data, in ranges.
_REACH = 0.15


@dataclass(frozen=True)
class Block:
    """Coordinates of one feature that share a scale. `table` has those of each level."""

    feature: int
    table: Array | None = None

    def __call__(self, coordinates: Coordinates, X: Array) -> Array:
        x = X[:, self.feature]
        if self.table is not None:
            return self.table[x.astype(np.intp)]
        u = coordinates.warp(self.feature, x)[:, None]
        if coordinates.period[self.feature]:
            return np.hstack([np.cos(2 * np.pi * u), np.sin(2 * np.pi * u)]) / (2 * np.pi)
        return u + _REACH * np.tanh(coordinates.beyond(self.feature, x)[:, None] / _REACH)


@dataclass(frozen=True)
class Embedding:
    coordinates: Coordinates
    blocks: list[Block]
    # One entry a coordinate. The trend is block 0.
    block: Array
    centre: Array
    spread: Array
    is_continuous: Array

    def __call__(self, X: Array, trend: Array) -> Array:
        parts = [trend[:, None], *(block(self.coordinates, X) for block in self.blocks)]
        return (np.hstack(parts) - self.centre) / self.spread

    @property
    def feature(self) -> Array:
        """The feature behind each coordinate, and −1 for the trend."""
        return np.array([-1, *(block.feature for block in self.blocks)])[self.block]


def make_embedding(sample: Sample, trend: Trend, fitted: Array) -> Embedding:
    """Give coordinates to the features that are strongest in the trend, each with a variance of 1."""
    coordinates, mass = trend.basis.coordinates, sample.weight / sample.weight.sum()
    blocks, parts, room = [], [fitted[:, None]], _MOST_COORDINATES
    claim, varying = trend.per_feature(trend.strength), np.flatnonzero(np.ptp(sample.X, axis=0))
    for feature in varying[np.argsort(-claim[varying].round(6), kind="stable")].tolist():
        own = (
            _level_blocks(sample, feature, fitted) if sample.n_levels[feature] else [Block(feature)]
        )
        columns = [block(coordinates, sample.X) for block in own]
        if (size := sum(part.shape[1] for part in columns)) <= room:
            blocks, parts, room = blocks + own, parts + columns, room - size
    block = np.repeat(np.arange(len(parts)), [part.shape[1] for part in parts])
    centre = mass @ (points := np.hstack(parts))
    spread = np.sqrt(np.bincount(block, mass @ (points - centre) ** 2))[block]
    is_inner = (points > points.min(axis=0) + 1e-9) & (points < points.max(axis=0) - 1e-9)
    is_continuous = is_inner.any(axis=0) & (np.bincount(block)[block] == 1)
    return Embedding(coordinates, blocks, block, centre, spread + 1e-9, is_continuous)


def _level_blocks(sample: Sample, feature: int, fitted: Array) -> list[Block]:
    """An unseen level, in the last row of each table, lies at the mean of the others."""
    code, size = sample.X[:, feature].astype(np.intp), sample.n_levels[feature]
    weight = np.bincount(code, sample.observations, size)
    # By their mean trend, so that the names of the levels do not matter.
    usual = np.average(fitted, weights=sample.weight)
    means = np.bincount(code, sample.observations * (fitted - usual), size) / (weight + 3)
    seen = np.flatnonzero(weight)[np.argsort(means[weight > 0].round(10), kind="stable")]
    if len(seen) <= _FEW_LEVELS:
        # The corners of a simplex.
        tables = [np.linalg.qr(np.ones((len(seen), 1)), "complete")[0][:, 1:]]
    else:
        directions = np.random.default_rng(0).normal(size=(len(seen), _DIRECTIONS))
        tables = [directions / np.linalg.norm(directions, axis=1)[:, None], means[seen, None]]
    blocks = []
    for table in tables:
        full = np.tile(np.average(table, axis=0, weights=weight[seen]), (size + 1, 1))
        full[seen] = table
        blocks.append(Block(feature, full))
    return blocks
