"""Finds the rows that no tail of the others explains, and that no feature or season does either.

In any tail the logarithms of the largest values lie about Hill's index apart, over their rank
(Rényi, 1953). A gross error leaves a gap that is many times wider.
"""

import numpy as np
from scipy import special

from ..._data._clock import CALENDAR
from ..._data._sample import RawRows, Sample
from ..._data._sketch import hash_rows
from ..._utils._arrays import PROFILED_ROWS, Array, evenly_spaced

# A gap between two ranked distances must span `_GAP` of Hill's indices on the log scale, and a
# factor of `_RATIO`. The index is estimated from the next `_HILL_ROWS` rows.
_GAP, _RATIO, _HILL_ROWS = 6.0, 3.0, 10
# Ordinary rows lie within so many median distances, and gross errors past that.
_WILD = 12.0
# At most this share of the rows are errors.
_MOST_SHARE = 0.2


def far_in_y(rows: RawRows, is_date: Array) -> Array:
    """Mark the rows whose y lies far from that of all the others."""
    few = rows.y[evenly_spaced(len(rows), PROFILED_ROWS)]
    distance = rows.y - np.median(np.unique(few))
    suspects, usual = _past_a_gap(rows, distance)
    if not suspects.any():
        return suspects
    # The rows of a burst crowd together, though only some of them may lie past a gap.
    wild = suspects | (np.abs(distance) > _WILD * usual)
    is_explained = _are_explained(rows.X, rows.y, suspects, is_date)
    return suspects & ~(is_explained | _are_explained(rows.X, rows.y, wild, is_date))


def far_from_fit(sample: Sample, left: Array | None, is_date: Array) -> Array:
    """Mark the sorted rows that lie far from a trend that leaves `left`, or from neighbours."""
    rows = sample.rows
    if left is None:
        distance = _from_neighbours(rows)
    else:
        distance = rows.y - (sample.y - left)[sample.group]
        # Where there is little noise, a trend misses a corner by many times its usual error.
        distance = np.sign(distance) * np.hypot(distance, 0.05 * np.std(rows.y - distance))
    if sample.weight_type == "precision":
        distance = distance * np.sqrt(rows.weights)
    if not (suspects := _past_a_gap(rows, distance)[0]).any():
        return suspects
    return suspects & ~_are_explained(sample.in_units_of_x(rows.X), rows.y, suspects, is_date)


def _past_a_gap(rows: RawRows, distance: Array) -> tuple[Array, float]:
    """Mark the rows past a gap in either tail. If there are any, give the usual distance too."""
    suspects = np.zeros(len(rows), dtype=bool)
    few = np.abs(distance[evenly_spaced(len(rows), PROFILED_ROWS)])
    farthest = max(distance.max(), -distance.min())
    if not few.any() or farthest < 0.75 * _WILD * np.median(few[few > 0]):
        return suspects, np.nan
    # Copies of a row are one observation.
    _, atoms = np.unique(hash_rows(*rows.X.T, rows.y), return_index=True)
    own, y = distance[atoms], rows.y[atoms]
    if len(own) < 8 or len(np.unique(y)) < 4:
        return suspects, np.nan
    usual = np.median(np.abs(own[own != 0]))
    for side in (1, -1):
        suspects |= side * distance >= _start_of_errors(side * own, y, usual)
    return suspects, float(usual)


def _start_of_errors(distance: Array, y: Array, usual: float) -> float:
    """Return the least distance past a gap in the upper tail, or infinity if there is none."""
    most = int(_MOST_SHARE * len(distance))
    order = np.argsort(-distance, kind="stable")[: most + _HILL_ROWS + 1]
    tail = np.pad(np.maximum(distance[order], usual), (0, _HILL_ROWS + 1), constant_values=usual)
    gaps, rank = -np.diff(np.log(tail)), np.arange(1, most + 1)
    for k in rank[(gaps[:most] > np.log(_RATIO)) & (tail[:most] > _WILD * usual)][::-1]:
        rest = np.log(tail[k : k + min(_HILL_ROWS, len(distance) // 4)])
        hill = np.mean(rest[:-1] - rest[-1]) if len(rest) > 1 else 0.0
        # No tail, however long, repeats one far value.
        is_code = k > 1 and len(np.unique(y[order[:k]])) <= k / 2
        is_apart = k * gaps[k - 1] > (_GAP + 2 * np.log(k)) * hill
        # Few rows tell the index badly, but they can show that the others have no tail at all.
        has_no_tail = tail[k] < _WILD / 2 * usual and len(np.unique(y)) > len(y) / 2
        is_apart |= has_no_tail and gaps[k - 1] > np.log(2 * _RATIO)
        is_huge = gaps[k - 1] > _GAP * hill + np.log(_RATIO) * 2
        if is_apart and (is_code or is_huge or tail[k] < _WILD * usual):
            return float(tail[k - 1])
    return np.inf


def _from_neighbours(rows: RawRows) -> Array:
    """Return each row's distance from the six around it on a curve, in units of their spread."""
    x, y = rows.X[:, 0], rows.y
    own, of_row = y, None
    if (x[1:] == x[:-1]).any():
        # Ties are put in an order that follows neither y nor the caller's rows. Copies count once.
        order = np.lexsort((np.sin(1e4 * y), x))
        is_new = np.append(True, (np.diff(x[order]) != 0) | (np.diff(y[order]) != 0))
        x, own = x[order[is_new]], y[order[is_new]]
        of_row = (np.cumsum(is_new) - 1)[np.argsort(order)]
    steps = np.abs(np.diff(own))
    few = steps[evenly_spaced(len(steps), PROFILED_ROWS)]
    if len(own) < 8 or steps.max() < _WILD * np.median(few):
        return np.zeros(len(y))
    place = np.arange(len(own))[:, None]
    around = (place - 3).clip(0, len(own) - 7) + np.arange(6)
    around += around >= place
    near, (first, last) = np.sort(own[around]), x[around[:, [0, -1]]].T
    beyond = (x - x.clip(first, last)) / (last - first + 1e-300)
    middle = near[:, 2:4].mean(axis=1)
    distance, spread = own - middle, 2 * np.sort(np.abs(near - middle[:, None]))[:, 4]
    # At an end, the curve may go on more steeply the way that it came.
    rise = own[around[:, 3:]].sum(axis=1) - own[around[:, :3]].sum(axis=1)
    reach = np.abs(beyond) * (distance * beyond * rise >= 0)
    usual = np.median(spread[spread > 0]) if spread.any() else 1.0
    found = distance / np.maximum(usual, spread * (1 + 2 * reach))
    return found if of_row is None else found[of_row]


def _are_explained(X: Array, y: Array, suspects: Array, is_date: Array) -> Array:
    """Mark the suspects that lie far out in X, crowd along a feature, or recur in time."""
    _, atoms, of_row = np.unique(hash_rows(*X.T, y), return_index=True, return_inverse=True)
    X, y, suspects = X[atoms], y[atoms], suspects[atoms]
    explained, own = np.zeros(len(y), dtype=bool), np.flatnonzero(suspects)
    _, value, repeats = np.unique(y[own], return_inverse=True, return_counts=True)
    for x, is_time in zip(X.T, is_date, strict=True):
        low, high = x[~suspects].min(), x[~suspects].max()
        explained[own] |= np.abs(x[own] - x[own].clip(low, high)) > (high - low) / 2
        values, at = np.unique(x, return_inverse=True)
        step = np.median(np.diff(values, append=np.inf))
        explained[own] |= _crowd(at, suspects)[own] | _recur(x[own], step, is_time)
    # Where y is continuous, a far value that recurs exactly is a code wherever it lies.
    explained[own] &= (repeats[value] < 3) | (len(np.unique(y)) < len(y) / 4)
    return explained[of_row]


def _crowd(at: Array, suspects: Array) -> Array:
    """Mark the rows in any run of values that holds more suspects than chance would put there."""
    total, held = np.bincount(at), np.bincount(at, suspects)
    is_full = held >= total / 3
    # One ordinary value does not end a run.
    is_full[1:-1] |= is_full[:-2] & is_full[2:]
    run = np.cumsum(np.diff(is_full, prepend=False))
    total, held = np.bincount(run, total), np.bincount(run, held)
    rate = (suspects.sum() - held + 1) / len(at)
    chance = special.betainc(held.clip(1), total - held + 1, rate) * (at.max() + 1)
    # Two wild rows side by side are not yet a peak.
    is_run = (held >= 3) | (total > np.bincount(run)) & (held > 0)
    return ((chance < 1e-3) & is_run & (held >= total / 3))[run[at]]


def _recur(times: Array, step: float, is_date: bool) -> bool:
    """Whether some times come at equal distances, or two of them a year apart."""
    gaps = np.diff(np.unique(times))
    if not len(gaps) or gaps.min() < 3.5 * step:
        return False
    turns = np.rint(gaps / gaps.min())
    period = gaps.sum() / turns.sum()
    is_yearly = is_date and abs(period - CALENDAR[2]) < CALENDAR[1]
    slack = max(CALENDAR[1] * is_yearly, min(0.1 * period, 2.5 * step) * is_date, step / 2)
    is_even = np.abs(gaps - turns * period).max() <= slack and turns.mean() < 1.7
    return bool(is_even and (is_yearly or len(gaps) >= 2))
