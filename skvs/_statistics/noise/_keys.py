"""Finds a key: columns whose values are repeated by the rows of a cluster, such as one patient's.

A key starts from one column whose tied rows share their residuals, and gains the columns whose ties
go with those. A designed factor, such as a dose or the hour of the day, has ties too. What its rows
share is the curve, so a key must either be told by several columns, or scatter from one value to
the next as noise does.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import spatial

from ..._data._rows import SEARCHED_ROWS, subsample, take_rows
from ..._data._sample import Sample
from ..._data._sketch import hash_rows
from ..._utils._arrays import SURVEYED_ROWS, Array, evenly_spaced, weighted_quantile
from ..._utils._criteria import PARAMETER_COST, SURE_SCORE, capped_moment
from ..trend import additive_trend
from ._diagnostics import chord_contrast, triples
from ._one_effect import fit_one_effect

# This share of the observations must repeat the key of another.
_REPEATED_SHARE = 0.15
# The fewest clusters that a key of several columns, and of one column, must have; and the largest
# share of the observations that one cluster may hold.
_FEWEST_VALUES, _FEWEST_ALONE, _LARGEST_SHARE = 8, 20, 0.3
# A value with this multiple of the usual number of rows is a point mass, as at 0, and is no
# evidence of a cluster.
_PILE = 20.0
# Up to so many values on a lattice are a design: hours, days of the month, or even doses.
_MOST_DESIGNED = 31
# A key that has more clusters than any of its columns has values must gain this much a row.
_MUCH = 0.05
# So many of the best single columns are grown into keys.
_MOST_STARTS = 4
# Cohen's κ between the ties of a column and of a key, above which the column joins if the
# likelihood does not fall, and above which it always joins.
_LEAST_AGREEMENT, _SURE_AGREEMENT = 0.3, 0.85
# A second column confirms a key if it ties `_TIED_TOGETHER` times as often where the first ties as
# where the first is one value apart, unless their rank correlation marks a mere recoding.
_TIED_TOGETHER, _RECODED = 5.0, 0.95
# A category with this share of the clusters' number of levels already names them.
_NAMED = 0.8
# The squared second differences of clusters' means grow by less than this share at twice the lag.
# Those of a curve grow faster.
_MOST_GROWTH = 0.3
# Each squared difference is capped at this, so that one true peak cannot decide the test.
_LARGEST_SQUARE = 5.0
# Residuals are held within this quantile of their size, for the same reason.
_CLIPPED = 0.99


class Key(NamedTuple):
    columns: Array
    # This is true if X itself shows the clusters, by several columns whose ties go together.
    is_plain: bool
    # This is the log likelihood that the clusters gain for each row.
    gain: float


def key_hash(X: Array, key: Array) -> Array:
    """Return a number that is equal for rows with the same key, in spite of rounding."""
    return hash_rows(*X[:, key].round(12).T)


def cluster_codes(X: Array, key: Array) -> Array:
    """Number the clusters in the order of their keys.

    The finest column leads, so that the order of the columns does not change the folds.
    """
    _, first, codes = np.unique(key_hash(X, key), return_index=True, return_inverse=True)
    columns = sorted(X[first][:, key].T, key=lambda values: len(np.unique(values)))
    return np.argsort(np.lexsort(columns))[codes]


def find_key(sample: Sample, is_allowed: Array) -> Key | None:
    """Return a key among the allowed columns. Copies of a row are weights, and no cluster."""
    if sample.is_curve and not sample.repeats:
        return None
    sample = _whole_clusters(sample, is_allowed)
    is_allowed = is_allowed & (sample.period == 0) & (np.ptp(sample.X, axis=0) > 0)
    columns = {j: _Column.of(sample, j) for j in np.flatnonzero(is_allowed).tolist()}
    starts = [j for j, own in columns.items() if own.is_fine and _are_repeated(sample, own.codes)]
    if not starts:
        return None
    residuals = _Residuals.of(sample)
    gains = {j: residuals.gain(columns[j].codes) for j in starts}
    starts = sorted((j for j in starts if gains[j] > 2 * PARAMETER_COST), key=lambda j: -gains[j])
    found = [key for j in starts[:_MOST_STARTS] if (key := _finest_key(j, columns, residuals))]
    # Clusters within clusters would hide the outer ones, so they must explain twice as much.
    outer = [(set(own.columns), 2 * own.gain) for own in found]
    found = [
        own for own in found if not any(k < set(own.columns) and g > own.gain for k, g in outer)
    ]
    best = max(found, key=lambda own: own.gain, default=None)
    is_whole_row = best and len(np.unique(key_hash(sample.X, best.columns))) == len(sample.y)
    return None if is_whole_row and not sample.is_curve and _is_a_surface(sample) else best


def _finest_key(start: int, columns: dict[int, "_Column"], residuals: "_Residuals") -> Key | None:
    """Return the finest key that passes. A school does, though its girls and its boys may not."""
    path, sample = _grow(start, columns, residuals), residuals.sample
    for key, codes, gain in path[::-1]:
        first, *others = (columns[j] for j in key)
        if 2 * gain < path[-1][2] or not _may_be_clusters([first, *others], codes, sample):
            continue
        is_plain = any(own.goes_with(first, sample.count) for own in others)
        # A key that splits each of its columns' values is plain only if it explains much.
        finest = max(len(columns[j].values) for j in key)
        is_plain &= finest >= _NAMED**2 * codes.max() or gain > _MUCH * sample.count.sum()
        if is_plain or _tells_clusters_alone(first, codes, residuals):
            return Key(np.sort(key), is_plain, gain / sample.count.sum())
    return None


def _whole_clusters(sample: Sample, is_allowed: Array) -> Sample:
    """Subsample by the values of the finest repeated column, so that pairs stay whole."""
    if len(sample.y) > SEARCHED_ROWS:
        for x in sorted(sample.X.T[is_allowed], key=lambda x: -len(np.unique(x[:SEARCHED_ROWS]))):
            if len(values := np.unique(x)) < SEARCHED_ROWS / _PILE:
                break
            may_repeat = len(values) <= (1 - _REPEATED_SHARE) * sample.count.sum()
            if may_repeat and _are_repeated(sample, codes := np.searchsorted(values, x)):
                draws = np.random.default_rng(0).random(len(values))
                rows = np.flatnonzero(draws[codes] < SEARCHED_ROWS / len(x))
                return subsample(take_rows(sample, rows), SEARCHED_ROWS)
    return subsample(sample, SEARCHED_ROWS)


def _is_a_surface(sample: Sample) -> bool:
    """Whether a smooth Gaussian process explains the replicates' means, up to their pure error."""
    rows, (squares, freedom) = evenly_spaced(len(sample.y), 300), sample.pure_error()
    X, y = sample.X[rows][:, np.ptp(sample.X[rows], axis=0) > 0], sample.y[rows]
    noise = squares.sum() / (freedom.sum() + 1e-12) * np.mean(1 / sample.precision) + 1e-12
    distance = spatial.distance.cdist(*[X / X.std(axis=0)] * 2)
    # A process that forgets between neighbours would be the clusters' own parts by another name.
    spacing, sizes, losses = np.median(np.sort(distance)[:, 1]), np.geomspace(1e-4, 100, 25), []
    for length in spacing * np.geomspace(2, 30, 8):
        values, vectors = np.linalg.eigh(np.exp(-((distance / length) ** 2) / 2))
        nuggets = noise + y.var() * np.append(0.0, sizes)[:, None, None]
        variance = nuggets + y.var() * sizes[:, None] * values.clip(0.0)
        losses.append((np.log(variance) + ((y - y.mean()) @ vectors) ** 2 / variance).sum(axis=2))
    least = np.min(losses, axis=(0, 2)) / 2
    return bool(least[0] < least.min() + 2 * PARAMETER_COST)


def with_partial_keys(codes: Array, X: Array, columns: Array, is_missing: Array) -> Array:
    """Put a row that lacks some of its key in the one cluster that has the rest of it."""
    whole, codes = np.flatnonzero(~is_missing.any(axis=1)), codes.copy()
    whole = whole[np.unique(codes[whole], return_index=True)[1]]
    patterns, kind = np.unique(is_missing, axis=0, return_inverse=True)
    for index in np.flatnonzero(patterns.any(axis=1) & ~patterns.all(axis=1) & bool(len(whole))):
        rows, rest = np.flatnonzero(kind.ravel() == index), columns[~patterns[index]]
        known, first, ties = np.unique(key_hash(X[whole], rest), True, return_counts=True)
        place = np.searchsorted(known, asked := key_hash(X[rows], rest)).clip(max=len(known) - 1)
        is_found = (known[place] == asked) & (ties[place] == 1)
        codes[rows[is_found]] = codes[whole[first[place[is_found]]]]
    return np.unique(codes, return_inverse=True)[1]


@dataclass(frozen=True)
class _Column:
    values: Array
    codes: Array
    # Two rows that are drawn at random have the same value with this probability.
    chance: float
    has_levels: bool

    @classmethod
    def of(cls, sample: Sample, feature: int) -> "_Column":
        values, codes = sample.distinct[feature]
        shares = np.bincount(codes) / len(codes)
        return cls(values, codes, float(shares @ shares), bool(sample.n_levels[feature]))

    @property
    def is_fine(self) -> bool:
        """Whether it is a number with enough values to tell clusters apart."""
        return not self.has_levels and len(self.values) >= _FEWEST_VALUES

    @property
    def is_designed(self) -> bool:
        """Whether its few values fill most of a lattice."""
        steps = np.diff(self.values)
        is_even = np.isclose(steps, steps.min(), rtol=0.01)
        return len(self.values) <= _MOST_DESIGNED and bool(is_even.mean() > 0.7)

    def goes_with(self, other: "_Column", count: Array) -> bool:
        """Whether it repeats its values where another does, and is no mere recoding of that."""
        if not self.is_fine:
            return False
        pairs, at = np.unique(self.codes * (len(other.values) + 1) + other.codes, False, True)
        joint = np.bincount(at, count)
        alone = np.bincount(other.codes, count, len(other.values) + 1)
        beside = np.append(joint[1:] * (np.diff(pairs) == 1), 0.0)
        # Each row counts once, so that a pile at one value does not decide.
        tied = count @ ((joint[at] - 1).clip(0.0) / (alone[other.codes] - 1).clip(1.0))
        by_chance = count @ (beside[at] / alone[other.codes + 1].clip(1.0))
        # A recoding of many values may have rounded some together. That of a few keeps them apart.
        may_be_recoded = len(self.values) >= _FEWEST_ALONE or len(self.values) == len(other.values)
        is_recoded = may_be_recoded and abs(np.corrcoef(self.codes, other.codes)[0, 1]) > _RECODED
        # Columns that are strongly correlated tie at near values too, but not nearly always.
        nearly_always = _SURE_AGREEMENT * count @ (alone[other.codes] > 1)
        by_chance = min(by_chance, nearly_always / _TIED_TOGETHER)
        by_chance = max(by_chance, self.chance * count.sum(), 1.0)
        return bool(tied > _TIED_TOGETHER * by_chance and not is_recoded)


@dataclass(frozen=True)
class _Residuals:
    """The residuals of the distinct rows, and each one's weighted squares with its pure error."""

    sample: Sample
    fitted: Array
    values: Array
    squares: Array

    @classmethod
    def of(cls, sample: Sample) -> "_Residuals":
        """Take those of an additive trend that is too stiff to interpolate the clusters."""
        fitted = additive_trend(sample, is_stiff=True).mean(sample.X)
        values, pure = sample.y - fitted, sample.pure_error()[0]
        limit = weighted_quantile(np.abs(values), sample.count, _CLIPPED)
        values = values.clip(-limit, limit)
        values -= np.average(values, weights=sample.precision)
        squares = sample.precision * values**2 + pure + 1e-24
        return cls(sample, fitted / (fitted.std() + 1e-12), values, squares)

    def sums(self, codes: Array, column: Array | float = 1.0) -> tuple[Array, Array]:
        """Return the precision of each cluster's multiple of a column, and its score."""
        weighted = self.sample.precision * column
        return np.bincount(codes, weighted * column), np.bincount(codes, weighted * self.values)

    def gain(self, codes: Array) -> float:
        """Return the log likelihood gained by a random intercept, and a slope along the fit."""
        means = np.bincount(codes, self.sample.precision * self.fitted) / self.sums(codes)[0]
        is_cluster, count, gain = ~_are_piles(self.sample, codes), self.sample.count.sum(), 0.0
        for column in (1.0, self.fitted - means[codes]):
            precision, total = (part[is_cluster] for part in self.sums(codes, column))
            gain += fit_one_effect(precision, total, self.squares.sum(), count).gain
        return round(float(gain), 6)

    def scatter_as_noise(self, column: _Column) -> bool:
        """Whether tied rows agree more than rows at neighbouring values do, at any lag alike."""
        precision, total = self.sums(column.codes)
        # Each cluster's own squares allow for uneven noise.
        variance = np.bincount(column.codes, self.squares) / precision
        variance /= np.bincount(column.codes, self.sample.count).clip(1.0)
        middle, squares = np.arange(2, len(total) - 2), []
        for three in (triples(middle, 1), triples(middle, 2)):
            contrast = chord_contrast(column.values[three])
            distance = (contrast * (total / precision)[three]).sum(axis=0)
            squares.append(distance**2 / (contrast**2 * variance[three]).sum(axis=0))
        near, far = squares
        excess = np.minimum(near, _LARGEST_SQUARE) - 1
        first, second = (capped_moment(_LARGEST_SQUARE, power) for power in (1, 2))
        spread = min(excess.var(), second - first**2)
        # Neighbouring triples overlap, which about doubles the variance of their sum.
        is_sure = excess.sum() > SURE_SCORE * np.sqrt(2 * len(excess) * spread)
        return bool(is_sure and np.mean((far - near) / (far + near + 1e-300)) < _MOST_GROWTH)


def _are_piles(sample: Sample, codes: Array) -> Array:
    sizes = np.bincount(codes, sample.count)
    return sizes > min(_LARGEST_SHARE * sizes.sum(), _PILE * sizes.mean())


def _are_repeated(sample: Sample, codes: Array) -> bool:
    """Whether enough observations repeat another's code."""
    sizes = np.bincount(codes, sample.count)
    repeats = np.sum((sizes - 1).clip(0.0), where=~_are_piles(sample, codes))
    return bool(repeats >= _REPEATED_SHARE * sizes.sum())


def _grow(
    start: int, columns: dict[int, _Column], residuals: _Residuals
) -> list[tuple[list[int], Array, float]]:
    """Return ever finer keys with their codes and gains, as long as the likelihood does not fall.

    It rises where two clusters had one value by chance. It falls where a column only changes
    slowly within a cluster.
    """
    key, codes = [start], columns[start].codes
    path = [(key, codes, gain := residuals.gain(codes))]
    while True:
        first, second = _tied_pairs(codes)
        # So often two observations of a cluster lie at one distinct row, and agree in all columns.
        sizes = np.bincount(codes, count := residuals.sample.count)
        tied = count @ ((count - 1).clip(0.0) / sizes[codes]) / (sizes - 1).clip(0.0).sum()
        agreement = {}
        for j in columns.keys() - key:
            own = columns[j]
            differ = np.sum(own.codes[first] != own.codes[second]) / max(len(first), 1)
            share = 1 - (1 - tied) * differ
            agreement[j] = round((share - own.chance) / (1 - own.chance), 9)
        products = residuals.values[first] * residuals.values[second]
        joining = [j for j in sorted(agreement) if agreement[j] > _LEAST_AGREEMENT]
        for j in sorted(agreement.keys() - joining):
            # A column that agrees less must part rows that share nothing, as patients of one age.
            agree = columns[j].codes[first] == columns[j].codes[second]
            parted, kept = products @ ~agree * agree.sum(), products @ agree * (~agree).sum()
            if agree.any() and parted < kept / 4:
                joining += [j] * columns[j].goes_with(columns[start], count)
        before = codes.max()
        for j in sorted(joining, key=lambda j: -agreement[j]):
            finer = np.unique(codes * len(codes) + columns[j].codes, return_inverse=True)[1]
            found = gain if finer.max() == codes.max() else residuals.gain(finer)
            is_better = found >= gain or agreement[j] > _SURE_AGREEMENT
            if is_better and _are_repeated(residuals.sample, finer):
                path.append((key := [*key, j], codes := finer, gain := found))
        if codes.max() == before:
            return path


def _tied_pairs(codes: Array) -> tuple[Array, Array]:
    """Return some random pairs of distinct rows with the same code."""
    order = np.random.default_rng(0).permutation(len(codes))
    order = order[np.argsort(codes[order], kind="stable")]
    at = np.flatnonzero(np.diff(codes[order]) == 0)
    at = at[evenly_spaced(len(at), SURVEYED_ROWS)]
    return order[at], order[at + 1]


def _may_be_clusters(columns: list[_Column], codes: Array, sample: Sample) -> bool:
    """Whether none of them is huge, and they are not just the levels of a category or a design."""
    sizes = np.bincount(codes, sample.count)
    named = [own for own in columns if own.has_levels or (own.is_fine and own.is_designed)]
    are_named = any(len(own.values) >= _NAMED * len(sizes) for own in named)
    return not are_named and bool(sizes.max() <= _LARGEST_SHARE * sizes.sum())


def _tells_clusters_alone(column: _Column, codes: Array, residuals: _Residuals) -> bool:
    has_enough = len(column.values) >= max(_FEWEST_ALONE, _NAMED**2 * (codes.max() + 1))
    return has_enough and not column.is_designed and residuals.scatter_as_noise(column)
