"""Rows that are only ever added up, a chunk at a time, wherever they are held."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import reduce
from typing import Protocol

import numpy as np

from .._utils._arrays import Array, blocks
from .._utils._threads import map_on_threads
from ._repeats import Repeats
from ._sample import Sample

# A chunk has this many rows, so that its columns of a trend take some tens of megabytes.
CHUNK_ROWS = 1 << 14
# A trend's terms are chosen on this many rows. More find fainter terms, and cost time.
SEARCHED_ROWS = 10_000
# Up to here a model keeps all its rows, for `smoother_weights`.
MOST_STORED_ROWS = 250_000


Measure = Callable[[Sample], list[Array]]


class Rows(Protocol):
    def add_up(self, measure: Measure, size: int = CHUNK_ROWS) -> list[Array]:
        """Return the sums of what `measure` gives for chunks of at most `size` rows."""


@dataclass(frozen=True)
class SampleRows:
    """The rows of a sample, added up on threads but always in the same order."""

    sample: Sample
    # This is the noise model's factor on each row's variance.
    inflation: Array | float = 1.0

    def add_up(self, measure: Measure, size: int = CHUNK_ROWS) -> list[Array]:
        chunks = map(self._chunk, blocks(len(self.sample.y), size))
        return add_parts(map_on_threads(measure, chunks))

    def _chunk(self, rows: slice) -> Sample:
        sample, inflation = self.sample, np.broadcast_to(self.inflation, len(self.sample.y))[rows]
        masses = inflation * sample.variance_mass[rows], inflation * sample.tuning_mass[rows]
        sums = sample.weight[rows], sample.scatter[rows]
        repeats = Repeats.summed(*sums, *masses, sample.noise_mass[rows])
        return replace(sample, X=sample.X[rows], y=sample.y[rows], repeats=repeats)


def add_parts(parts: Iterable[list[Array]]) -> list[Array]:
    return reduce(lambda total, part: list(map(np.add, total, part)), parts)


def landmarks(X: Array, n_levels: Array) -> Array:
    """Return the rows that a subsample must keep: all ends and levels, and a missing value."""
    firsts = [np.unique(X[:, j], return_index=True)[1] for j in np.flatnonzero(n_levels)]
    # NumPy takes a missing value for the least and the greatest.
    ends = [X.argmin(axis=0), X.argmax(axis=0)]
    for j in np.flatnonzero(np.isnan(X[ends[0], np.arange(X.shape[1])])):
        ends.append(np.array([np.fmin(sign * X[:, j], np.inf).argmin() for sign in (1, -1)]))
    return np.unique(np.concatenate([*ends, *firsts]))


def subsample(sample: Sample, size: int) -> Sample:
    """Return about `size` of the distinct rows. They no longer stand for the caller's rows."""
    rows = subsample_rows(sample, size)
    return sample if len(rows) == len(sample.y) else take_rows(sample, rows)


def subsample_rows(sample: Sample, size: int) -> Array:
    """Return the indices of the rows of `subsample`, in order."""
    # The limit leaves room for the landmarks, so that a subsample is its own subsample.
    if len(sample.y) <= size + 3 * sample.n_features + sample.n_levels.sum():
        return np.arange(len(sample.y))
    # The rows are drawn at random: on a grid, evenly spaced ones could all share a feature's value.
    drawn = np.random.default_rng(0).choice(len(sample.y), size, replace=False)
    return np.union1d(drawn, landmarks(sample.X, sample.n_levels))


def take_rows(sample: Sample, rows: Array) -> Sample:
    """Return these distinct rows, which must be in order."""
    if repeats := sample.repeats:
        own = np.flatnonzero(np.isin(repeats.group, rows))
        repeats = repeats.take(rows, own[:: 1 + len(own) // (4 * len(rows))])
    return replace(sample, X=sample.X[rows], y=sample.y[rows], order=rows[:0], repeats=repeats)
