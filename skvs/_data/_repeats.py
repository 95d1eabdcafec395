"""What ties, copies and weights say about the noise.

An *atom* is a distinct pair (x, y), with the total weight of its copies. Judging by atoms is what
makes weights equal repeated rows.
"""

from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Final, NamedTuple, Self

import numpy as np

from .._utils._arrays import Array, run_lengths, run_starts, sort_with_order
from .._utils._messages import warn

WEIGHT_TYPES = ("auto", "frequency", "precision")
MASSES = "variance_mass", "tuning_mass", "noise_mass"
# Counts start near 1. Weights that were only rounded, to 0.01 say, start at many times their step.
_SMALLEST_COUNT = 4
# True counts may share a factor with this probability.
_CHANCE_FACTOR = 1e-5
# X counts as tied if this share of the less common values of y share their x.
_TIED_SHARE = 1 / 3
# y piles up at a value that this share of the distinct x show, beside at least so many others.
_PILE_SHARE, _FEWEST_OTHERS = 0.05, 5
# An x with a single value of y is a pile if most others have more than `_MANY_VALUES`. One
# observation there may weigh `_HEAVIEST` times the heaviest one elsewhere.
_MANY_VALUES, _HEAVIEST = 4, 2.0
# From so many observations on, a distinct row can spare one to be held out.
LEAST_TIES: Final = 1.6


@dataclass(frozen=True)
class Repeats:
    """The rows behind the distinct rows of X. Weights are scaled to about 1 an observation."""

    # This weight of the caller's counts as 1 here.
    unit: float
    # These have one entry for each sorted row of the caller.
    group: Array
    row_weight: Array
    row_y: Array
    # These have one entry for each distinct row of X, and are described in `Sample`.
    weight: Array
    scatter: Array
    variance_mass: Array
    tuning_mass: Array
    noise_mass: Array

    def take(self, rows: Array, ties: Array) -> "Repeats":
        """Return the record of some distinct `rows`, in order, with some of their sorted `ties`."""
        sums = {name: getattr(self, name)[rows] for name in ("weight", "scatter", *MASSES)}
        group, weight, y = self.group[ties], self.row_weight[ties], self.row_y[ties]
        return replace(self, group=np.searchsorted(rows, group), row_weight=weight, row_y=y, **sums)

    @classmethod
    def summed(cls, weight: Array, *scatter_and_masses: Array) -> Self:
        """Return the sums alone, without the rows behind them."""
        none = np.empty(0)
        return cls(1.0, none.astype(np.intp), none, none, weight, *scatter_and_masses)


@dataclass(frozen=True)
class _Atoms:
    group: Array
    y: Array
    weight: Array


def merge_repeats(
    starts: Array, y: Array, given: Array, weight_type: str, merged: Array | None = None
) -> tuple[Repeats, str]:
    """Pool the sorted rows of each run that begins at `starts`, and settle the weights' type.

    Each may be the sum of so many equal rows, `merged` already.
    """
    group = np.repeat(np.arange(len(starts)), run_lengths(starts, len(y)))
    # The weights are scaled first, so that no sum or square of them can overflow.
    largest = float(given.max())
    row_weight = given / largest
    atoms = _find_atoms(group, y, row_weight)
    by_chance = _repeat_by_chance(atoms)
    # Equal rows that arose by chance are separate observations. Otherwise they are copies of one.
    if by_chance:
        owner, total, count = group, row_weight, np.ones(len(y)) if merged is None else merged
    else:
        owner, total, count = atoms.group, atoms.weight, _observations(atoms)
    unit = float(total.sum() / count.sum())
    step = _counting_step(given, largest, atoms, weight_type) if by_chance else None
    is_counted = step is not None and weight_type != "precision"
    copies = _copies_by_value(atoms, step / largest) if step and is_counted else None
    row_weight, total, unit = row_weight / unit, total / unit, unit * largest
    weight, scatter = _pool(starts, group, y, row_weight)
    if weight_type == "precision":
        masses = weight, weight, np.bincount(owner, count)
    else:
        squares = np.bincount(owner, total**2 / count)
        if weight_type == "auto":
            are_counts = by_chance and _are_whole(given) and copies is None
            weight_type = "frequency" if are_counts else "sampling"
        tuning_mass = squares if step is None else weight * (step / unit)
        if step is not None and copies is not None:
            copied = np.bincount(atoms.group, atoms.weight * copies) * (largest / unit)
            squares = tuning_mass = copied * (step / unit)
        if weight_type == "frequency":
            masses = weight / unit, tuning_mass, weight
        else:
            # This follows the tuning mass, or scaling counts would change a stabilized curve.
            masses = tuning_mass * (squares.sum() / tuning_mass.sum()), tuning_mass, weight
    return Repeats(unit, group, row_weight, y, weight, scatter, *masses), weight_type


class Pile(NamedTuple):
    value: float
    share: float


def find_pile(y: Array, weight: Array) -> Pile:
    """Return the value of y that holds the most weight."""
    values, which = np.unique(y, return_inverse=True)
    total = np.bincount(which, weight)
    return Pile(float(values[total.argmax()]), float(total.max() / total.sum()))


def discount(repeats: Repeats, starts: Array, robustness: Array) -> Repeats:
    """Multiply the weight of each sorted row by its `robustness`."""
    row_weight = repeats.row_weight * robustness
    weight, scatter = _pool(starts, repeats.group, repeats.row_y, row_weight)
    part = weight / repeats.weight
    masses = {name: part * getattr(repeats, name) for name in MASSES}
    return replace(repeats, row_weight=row_weight, weight=weight, scatter=scatter, **masses)


def reweigh(repeats: Repeats, y: Array, weight: Array, unit: float) -> tuple[Repeats, Array]:
    """Give each sorted row another y, and a weight that differs by its precision.

    The mean y of each distinct row comes second.
    """
    total = np.bincount(repeats.group, weight)
    mean, part = np.bincount(repeats.group, weight * y) / total, total / repeats.weight
    scatter = np.bincount(repeats.group, weight * (y - mean[repeats.group]) ** 2)
    masses = part * repeats.variance_mass, part * repeats.tuning_mass, repeats.noise_mass
    return Repeats(unit, repeats.group, weight, y, total, scatter, *masses), mean


def lone_rows(y: Array, robustness: Array) -> Repeats:
    """Return what `discount` gives for rows without weights or ties, in much less time."""
    sums = robustness, np.zeros(len(y)), robustness, robustness, robustness
    return Repeats(1.0, np.arange(len(y)), robustness, y, *sums)


def _pool(starts: Array, group: Array, y: Array, row_weight: Array) -> tuple[Array, Array]:
    """Return the weight of each run, and the scatter of y within it."""
    if len(starts) == len(y):
        return row_weight, np.zeros(len(y))
    weight = np.add.reduceat(row_weight, starts)
    mean = np.add.reduceat(row_weight * y, starts) / weight
    return weight, np.add.reduceat(row_weight * (y - mean[group]) ** 2, starts)


def _find_atoms(group: Array, y: Array, row_weight: Array) -> _Atoms:
    if group[-1] + 1 == len(y):
        return _Atoms(group, y, row_weight)
    by_y = sort_with_order(y)[1]
    order = by_y[sort_with_order(group[by_y] * float(len(y)) + np.arange(len(y)))[1]]
    first = run_starts(np.column_stack([group, y[order]]))
    return _Atoms(group[first], y[order[first]], np.add.reduceat(row_weight[order], first))


def _repeat_by_chance(atoms: _Atoms) -> bool:
    """Whether x is tied and y is discrete, so that equal rows need not be copies."""
    same_x = atoms.group[1:] == atoms.group[:-1]
    if not same_x.any():
        return False
    values, counts = np.unique(atoms.y, return_counts=True)
    shares_x = np.append(same_x, False) | np.append(False, same_x)
    # With rare events most x show one value of y only, so the events are asked too.
    events = atoms.y != values[counts.argmax()]
    is_tied = same_x.mean() > 1 / 6 or shares_x[events].mean() > _TIED_SHARE
    # Counts with very different means share few values, but lie one step apart at each x.
    one_step = np.diff(atoms.y)[same_x] < 1.5 * np.diff(values).min()
    fills_lattice = one_step.mean() > 1 / 4 and one_step.sum() > 10
    return bool(is_tied and (len(values) <= len(atoms.y) / 2 or fills_lattice))


def _observations(atoms: _Atoms) -> Array:
    """Return each atom's number of observations: one, unless x is tied and y piles up at its value.

    The observations in a pile are taken to weigh as the other atoms do, so copies of all rows
    change nothing.
    """
    size = np.bincount(atoms.group)
    is_shared = size[atoms.group] > 1
    if np.ptp(atoms.weight) == 0 or not is_shared.any():
        return np.ones(len(atoms.y))
    _, value, spread = np.unique(atoms.y, return_inverse=True, return_counts=True)
    is_pile = spread[value] >= max(_PILE_SHARE * len(size), 2)
    # Where other x have many values, one that has only one is a pile too: the controls, say.
    is_alone = ~is_shared & (is_pile | (np.median(size) > _MANY_VALUES))
    others = atoms.weight[~(is_pile | is_alone)]
    if len(others) < _FEWEST_OTHERS:
        return np.ones(len(atoms.y))
    usual, is_tied = others @ others / others.sum(), is_shared[~is_pile].mean() > _TIED_SHARE
    kinds = [is_pile & (is_shared | is_tied), is_alone]
    each = np.select(kinds, [usual, _HEAVIEST * others.max()], np.inf)
    return np.maximum(atoms.weight / each, 1.0)


def _counting_step(given: Array, largest: float, atoms: _Atoms, weight_type: str) -> float | None:
    """Return the weight of one observation, if the weights are counts up to their scale."""
    totals = atoms.weight * largest
    step = _common_factor(totals)
    if step is None:
        return None
    # A table of counts lists each pair once.
    if len(given) == len(atoms.y) or given.min() <= _SMALLEST_COUNT * step * (1 + 1e-9):
        return step
    if weight_type != "frequency" and not _are_whole(given):
        return None
    if weight_type == "auto":
        warn(
            "y is discrete and X is tied, so whole weights are taken as counts of observations. "
            "These look like survey weights, for which the intervals would be far too narrow. If "
            "they are, divide them by their mean. If they are counts, set weight_type='frequency'."
        )
    return step


def _copies_by_value(atoms: _Atoms, step: float) -> Array | None:
    """Return how often each atom's observations were copied, if that differs by the value of y.

    Weights that balance classes make all counts of one class multiples of the same number.
    """
    _, value, sizes = np.unique(atoms.y, return_inverse=True, return_counts=True)
    factors = np.zeros(len(sizes), dtype=np.int64)
    np.gcd.at(factors, value, np.rint(atoms.weight / step).astype(np.int64))
    is_sure = (sizes - 1) * np.log(factors.clip(1)) > -np.log(_CHANCE_FACTOR)
    return np.where(is_sure, factors, 1)[value] if is_sure.any() else None


def _are_whole(weights: Array) -> bool:
    rounding = np.abs(weights - weights.round())
    return bool(weights.max() < 1e11 and np.all(rounding < np.minimum(1e-9 * weights, 1e-4)))


def _common_factor(weights: Array) -> float | None:
    """Return the largest number of which all weights are whole multiples, if there is one."""
    if _are_whole(weights):
        return float(np.gcd.reduce(weights.round().astype(np.int64)))
    smallest = weights.min()
    ratios, divisor = weights / smallest, 1
    while divisor <= 100_000 and ratios.max() * divisor < 1e9:
        multiples = ratios * divisor
        broken = np.flatnonzero(np.abs(multiples - multiples.round()) > 1e-12 * multiples)
        if not len(broken):
            return float(smallest / divisor)
        fraction = Fraction(float(multiples[broken[0]])).limit_denominator(100_000)
        if fraction.denominator == 1:
            break
        divisor *= fraction.denominator
    return None
