"""A subsample of rows that are never in one place: the distinct X of least hash, with their ties.

It is the same whatever the order of the rows, and however these are split.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np

from .._utils._arrays import Array, Columnar, mesh_over, run_lengths, run_starts
from ._repeats import MASSES, Repeats
from ._rows import Rows, landmarks
from ._sample import RawRows, Sample, Schema, build_sample

# A sketch keeps this many values of y at one X, and on average this many.
_MOST_VALUES, _VALUES_AN_X = 32, 3


@dataclass(frozen=True)
class Atoms(Columnar):
    """Distinct pairs (X, y), with sums over the equal rows behind each."""

    group: Array
    y: Array
    weight: Array
    squared_weight: Array
    n_rows: Array


@dataclass(frozen=True)
class Scaling:
    """Brings some of the caller's rows into the units of a subsample. They stay unsorted.

    A row cannot see its copies. So each mass is a power of the weight, times the factor that makes
    it right on the subsample.
    """

    sample: Sample
    unit: float
    powers: list[int]
    factors: list[float]

    def chunk(self, rows: RawRows) -> Sample:
        sample, weight = self.sample, rows.weights / self.unit
        masses = (
            factor * weight**power for factor, power in zip(self.factors, self.powers, strict=True)
        )
        y = (rows.y - sample.y_centre) / sample.y_scale
        repeats = Repeats.summed(weight, 0 * weight, *masses)
        return replace(sample, X=sample.standardize(rows.X), y=y, repeats=repeats)


@dataclass(frozen=True)
class Sketch:
    """Each distinct row of X has its sums over all its ties, and some of its `atoms`."""

    X: Array
    weight: Array
    mean: Array
    scatter: Array
    atoms: Atoms
    n_rows: int

    @classmethod
    def of(cls, rows: RawRows) -> Self:
        """Return the rows as they are, to be merged."""
        weight, size = rows.weights, len(rows)
        atoms = Atoms(np.arange(size), rows.y, weight, weight**2, np.ones(size))
        return cls(rows.X, weight, rows.y, np.zeros(size), atoms, size)

    def sample(self, schema: Schema) -> tuple[Sample, Scaling]:
        atoms, is_precision = self.atoms, schema.weight_type == "precision"
        merged = atoms.n_rows if is_precision else atoms.weight**2 / atoms.squared_weight
        given = None if np.all(atoms.weight == 1) else atoms.weight
        sample = build_sample(RawRows(self.X[atoms.group], atoms.y, given), schema, merged=merged)
        unit = sample.repeats.unit if sample.repeats else 1.0
        sums = atoms.n_rows.sum(), atoms.weight.sum() / unit, atoms.squared_weight.sum() / unit**2
        masses = np.array([getattr(sample, name) for name in MASSES])
        # Counts give masses in proportion to the weights, and other weights to their squares.
        powers = [
            1 if np.ptp(ratio) < 1e-9 * ratio.max() else 2 for ratio in masses[:2] / sample.weight
        ]
        powers.append(0 if is_precision else 1)
        factors = [
            float(mass.sum() / sums[power]) for mass, power in zip(masses, powers, strict=True)
        ]
        sample = replace(self._with_all_ties(sample), order=sample.order[:0], n_rows=self.n_rows)
        empty = replace(sample, X=sample.X[:0], y=sample.y[:0], repeats=None)
        return sample, Scaling(empty, unit, powers, factors)

    def _with_all_ties(self, sample: Sample) -> Sample:
        """Return the sample of the atoms, with the sums of the rows that they stand for."""
        atoms, repeats = self.atoms, sample.repeats
        lacking = self.weight - np.bincount(atoms.group, atoms.weight)
        if not repeats or np.all(lacking < 1e-9 * self.weight):
            return sample
        group, owner = atoms.group[sample.order], np.zeros(len(self.X), dtype=np.intp)
        owner[group] = repeats.group
        size, own = len(sample.y), self.weight / repeats.unit
        mean, weight = (self.mean - sample.y_centre) / sample.y_scale, np.bincount(owner, own, size)
        y = np.bincount(owner, own * mean, size) / weight
        scatter = self.scatter / repeats.unit / sample.y_scale**2 + own * (mean - y[owner]) ** 2
        # The least and the greatest y are always kept, and the others stand for those that are not.
        is_drawn = _is_inner(atoms.group, atoms.y)
        drawn = np.bincount(atoms.group, atoms.weight * is_drawn)
        growth = 1 + is_drawn[sample.order] * (lacking / np.where(drawn, drawn, np.inf))[group]
        masses = {name: getattr(repeats, name) * weight / repeats.weight for name in MASSES}
        sums = {"weight": weight, "scatter": np.bincount(owner, scatter, size), **masses}
        repeats = replace(repeats, row_weight=repeats.row_weight * growth, **sums)
        return replace(sample, y=y, repeats=repeats)


def merge_sketches(n_levels: Array, size: int, *parts: Sketch) -> Sketch:
    """Return at most about `size` distinct X: fewer, if each has many values of y."""
    columns = ((part.X, part.weight, part.mean, part.scatter) for part in parts)
    X, weight, mean, scatter = map(np.concatenate, zip(*columns, strict=True))
    if not len(X):
        return parts[0]
    firsts = np.cumsum([0, *(len(part.X) for part in parts)])
    shifted = (
        replace(part.atoms, group=part.atoms.group + first).columns
        for part, first in zip(parts, firsts, strict=False)
    )
    atoms = Atoms(*map(np.concatenate, zip(*shifted, strict=True)))
    _, first, group = np.unique(hash_rows(*X.T), return_index=True, return_inverse=True)
    is_needed = np.zeros(len(first), dtype=bool)
    is_needed[landmarks(X[first], n_levels)] = True
    # A wild value or a rare event must be seen.
    for extreme in (atoms.y.min(), atoms.y.max()):
        is_needed[group[atoms.group[atoms.y == extreme]].min()] = True
    atoms = replace(atoms, group=group[atoms.group])
    atoms = _some_atoms(atoms[(atoms.group < size) | is_needed[atoms.group]])
    count = np.bincount(atoms.group, _is_inner(atoms.group, atoms.y), len(first))
    has_room = np.cumsum(count.clip(max=_MOST_VALUES - 2)) <= _VALUES_AN_X * size
    is_kept = is_needed | ((np.arange(len(first)) < size) & has_room)
    atoms = atoms[is_kept[atoms.group]]
    total = np.bincount(group, weight)
    # The mean is taken about the first of the ties, so that a lone value stays exactly what it is.
    pooled = mean[first] + np.bincount(group, weight * (mean - mean[first][group])) / total
    scatter = np.bincount(group, scatter + weight * (mean - pooled[group]) ** 2)
    total, pooled, scatter = (part[is_kept] for part in (total, pooled, scatter))
    atoms = replace(atoms, group=(np.cumsum(is_kept) - 1)[atoms.group])
    n_rows = sum(part.n_rows for part in parts)
    return Sketch(X[first[is_kept]], total, pooled, scatter, atoms, n_rows)


def _some_atoms(atoms: Atoms) -> Atoms:
    """Add up equal atoms. Keep those of least hash at each X, and its least and greatest y."""
    key = hash_rows(atoms.y)
    order = np.lexsort((key, atoms.group))
    starts = run_starts(np.column_stack([atoms.group.astype(key.dtype), key])[order])
    atoms = atoms[order]
    sums = (np.add.reduceat(part, starts) for part in atoms.columns[2:])
    atoms = Atoms(atoms.group[starts], atoms.y[starts], *sums)
    rank = np.arange(len(atoms)) - np.searchsorted(atoms.group, atoms.group)
    return atoms[(rank < _MOST_VALUES) | ~_is_inner(atoms.group, atoms.y)]


def _is_inner(group: Array, y: Array) -> Array:
    """Return which values lie between others of their sorted group."""
    starts = run_starts(group)
    low, high = (
        np.repeat(end.reduceat(y, starts), run_lengths(starts, len(y)))
        for end in (np.minimum, np.maximum)
    )
    return (low < y) & (y < high)


def hash_rows(*columns: Array) -> Array:
    key = np.zeros(len(columns[0]), dtype=np.uint64)
    for column in columns:
        # These are the steps of SplitMix64 (Steele, Lea and Flood, 2014). All NaNs hash alike.
        key ^= np.where(np.isnan(column), np.nan, column + 0.0).view(np.uint64)
        key += np.uint64(0x9E3779B97F4A7C15)
        for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
            key ^= key >> np.uint64(shift)
            key *= np.uint64(factor)
    return key


# One feature is summed in this many cells. Each is at most twice its share of the range wide.
CURVE_CELLS = 1 << 15
# With fewer observations than this at an x, on average, equal rows are copies.
_LONE = 1.1


def curve_cells(subsample: Sample, rows: Rows) -> Sample:
    """Return a sample in which the rows of each narrow cell are tied at their mean x."""
    x = subsample.X[:, 0]
    # The ends get cells of their own, so that the range stays what it is.
    edges = np.union1d(mesh_over(x, CURVE_CELLS)[1:], np.nextafter(x[0], np.inf))
    sums = rows.add_up(partial(_cell_sums, edges), 8 * CURVE_CELLS)[0]
    filled = np.flatnonzero(sums[0] > 0)
    weight, at, y, squares, *masses = sums[:, filled]
    at, y = (at / weight + np.append(x[0], edges)[filled]), y / weight
    old = subsample.repeats
    group, row_y = (old.group, old.row_y) if old else (np.arange(len(x)), subsample.y)
    cell = np.searchsorted(filled, np.searchsorted(edges, x[group], side="right"))
    rows_kept = cell.clip(max=len(y) - 1), old.row_weight if old else np.ones(len(x)), row_y
    scatter = np.maximum(squares - weight * y**2, 0.0)
    if old and subsample.count.mean() < _LONE and subsample.weight_type == "sampling":
        masses[:2] = (_with_copies(mass, weight, scatter < 1e-9 * squares) for mass in masses[:2])
    repeats = Repeats(old.unit if old else 1.0, *rows_kept, weight, scatter, *masses)
    return replace(subsample, X=at[:, None], y=y, repeats=repeats)


def _with_copies(mass: Array, weight: Array, is_one_row: Array) -> Array:
    """Share out a mass that is right in total. A cell with one value of y holds one observation."""
    rest = (mass.sum() - np.sum(weight**2, where=is_one_row)) / (mass @ ~is_one_row + 1e-300)
    return np.where(is_one_row, weight**2, np.minimum(mass * np.clip(rest, 0.25, 4.0), weight**2))


def _cell_sums(edges: Array, chunk: Sample) -> list[Array]:
    x, y, weight = chunk.X[:, 0], chunk.y, chunk.weight
    cell = np.searchsorted(edges, x, side="right")
    offset = np.where(cell > 0, x - edges[cell - 1], 0.0)
    columns = weight, weight * offset, weight * y, weight * y**2
    masses = chunk.variance_mass, chunk.tuning_mass, chunk.noise_mass
    return [np.array([np.bincount(cell, part, len(edges) + 1) for part in columns + masses])]
