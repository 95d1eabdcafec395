"""Array types, and the few array operations that several layers need."""

from collections.abc import Callable
from typing import Any, Final, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from ._threads import map_on_threads

Array = NDArray[Any]

# A pass takes so many rows of long arrays, or of a trend's columns. Temporaries of that size stay
# in the processor's cache.
CHUNK: Final = 1 << 15
ROW_BLOCK: Final = 1 << 12
# So many rows stand for a sample: where each costs a fit, for a first look, for a mean or a
# quantile, and for a function of the features. More cost time, and barely move the estimate.
CHECKED_ROWS: Final = 200
SCREENED_ROWS: Final = 1000
SURVEYED_ROWS: Final = 2000
PROFILED_ROWS: Final = 5000
# These are the entries of a block that stays in the cache, of a block of dense weights, and of the
# largest working array, which takes 1.6 GB.
CACHE_BLOCK, DENSE_BLOCK, MOST_ENTRIES = 1 << 17, 1 << 22, 2e8
# A relative difference below the first is rounding. The second share keeps equations regular.
ROUNDING: Final = 1e-9
NEGLIGIBLE: Final = 1e-12


def sort_with_order(values: Array) -> tuple[Array, Array]:
    """Return the sorted values and the order that sorts them."""
    size = len(values)
    low, high = (values.min(), values.max()) if size >= CHUNK else (0.0, 0.0)
    if not 1e-200 < high / 2 - low / 2 < 1e300:
        order = np.argsort(values, kind="stable")
        return values[order], order
    # Sorting integers that hold a rounded value above the row number is faster than argsort.
    index_bits = (size - 1).bit_length()
    factor = 2.0 ** (62 - index_bits) / (high - low)
    order = np.empty(size, dtype=np.int64)
    for start in range(0, size, CHUNK):
        keys = order[start : start + CHUNK]
        keys[:] = (values[start : start + CHUNK] - low) * factor
        keys <<= index_bits
        keys |= np.arange(start, start + len(keys))
    order.sort()
    order &= (1 << index_bits) - 1
    ordered = values.take(order)
    swapped = np.flatnonzero(ordered[1:] < ordered[:-1])
    if len(swapped):
        # Only values that rounded to the same key can be out of order.
        reach = 4 / factor + 4 * np.spacing(high - low)
        if len(swapped) < 1000:
            lows = np.searchsorted(ordered, ordered[swapped] - reach)
            highs = np.searchsorted(ordered, ordered[swapped] + reach, side="right")
        if len(swapped) >= 1000 or (highs - lows).sum() > size:
            lows, highs = np.array([0]), np.array([size])
        for start, stop in zip(lows, highs, strict=True):
            repair = np.argsort(ordered[start:stop], kind="stable")
            ordered[start:stop] = ordered[start:stop][repair]
            order[start:stop] = order[start:stop][repair]
    return ordered, order


def run_starts(labels: Array) -> Array:
    """Return the index at which each run of equal values (or equal rows) begins."""
    changed = labels[1:] != labels[:-1]
    if changed.ndim == 2:
        changed = changed.any(axis=1)
    return np.concatenate([[0], np.flatnonzero(changed) + 1])


def run_lengths(starts: Array, size: int) -> Array:
    """Return the length of each run, given where the runs begin."""
    return np.concatenate([starts[1:], [size]]) - starts


def blocks(size: int, step: int) -> list[slice]:
    """Cut range(size) into slices of at most `step`."""
    return [slice(start, min(start + step, size)) for start in range(0, size, step)]


def evenly_spaced(size: int, most: int) -> Array:
    """Return at most `most` indices spread evenly over range(size), ends included."""
    if size <= most:
        return np.arange(size)
    return np.linspace(0, size - 1, most).round().astype(np.intp)


def even_shares(size: int) -> Array:
    """Return numbers in (0, 1) of which any run is evenly spread, with no need of a seed."""
    return (0.5 + np.arange(size) * (5**0.5 - 1) / 2) % 1


def by_weight(weight: Array, size: int) -> Array:
    """Return `size` indices, each of which stands for an equal share of the weight."""
    passed = np.cumsum(weight)
    # The shift keeps equal weights from meeting a share exactly, where rounding would decide.
    return np.searchsorted(passed, (np.arange(size) + 0.5 + 1e-6) * (passed[-1] / size))


def effective_size(weight: Array) -> float:
    """Return the number of equal weights whose mean would be as precise."""
    return float(weight.sum() ** 2 / (weight @ weight))


def weighted_quantile(values: Array, weights: Array, shares: Any) -> Any:
    """Return quantiles that move continuously with the values and ignore the weights' scale."""
    order = np.argsort(values, kind="stable")
    ordered = weights[order]
    cumulative = np.cumsum(ordered)
    return np.interp(shares, (cumulative - ordered / 2) / cumulative[-1], values[order])


def covariance_root(covariance: Array) -> Array:
    """Return an R with R Rᵀ = `covariance`, which may be singular."""
    values, vectors = np.linalg.eigh(covariance)
    return vectors * np.sqrt(values.clip(0.0))


def symmetric_root(covariance: Array) -> Array:
    """Return the root that does not depend on the signs or the order of the eigenvectors.

    A simulation must use this one, or its result would differ between builds of LAPACK.
    """
    values, vectors = np.linalg.eigh(covariance)
    return vectors * np.sqrt(values.clip(0.0)) @ vectors.T


def ramp(value: Array, zero: float, one: float) -> Array:
    """Return a smooth step that is 0 at `zero` and 1 at `one`."""
    t = np.minimum(np.maximum((value - zero) / (one - zero), 0.0), 1.0)
    return t * t * (3 - 2 * t)


def softmax(log_weights: Array, axis: int = 0) -> Array:
    """Normalize log weights; SciPy's version costs several times as much on small arrays."""
    weights = np.exp(log_weights - log_weights.max(axis=axis, keepdims=True))
    return weights / weights.sum(axis=axis, keepdims=True)


def soft_minimum(grid: Array, losses: Array, sharpness: float) -> Any:
    """Return the mean of `grid` under weights loss^(−sharpness), along the first axis.

    Unlike the position of the minimum, it moves continuously with the losses.
    """
    return grid @ softmax(-sharpness * np.log(np.maximum(losses, 1e-300)))


def mesh_over(x: Array, size: int) -> Array:
    """Return points across sorted `x`, a compromise of equal steps and equal numbers of rows."""
    rows = evenly_spaced(len(x), 16 * size)
    position = (rows / (len(x) - 1) + (x[rows] - x[0]) / (x[-1] - x[0])) / 2
    return np.interp(np.linspace(0, 1, size), position, x[rows])


def close_circle(x: Array, *tables: Array) -> list[Array]:
    """Repeat the first and last entries of tables over sorted `x`, one turn of length 1 away."""
    ends = [np.concatenate([table[-1:], table, table[:1]]) for table in tables]
    return [np.concatenate([x[-1:] - 1, x, x[:1] + 1]), *ends]


def in_blocks(
    evaluate: Callable[[slice], Array], size: int, step: int, threaded: bool = False
) -> Array:
    """Join what `evaluate` gives for slices of range(size), at most `step` long."""
    parts = blocks(size, max(step, 1))
    if len(parts) < 2:
        return evaluate(parts[0]) if parts else np.empty(0)
    return np.concatenate(list((map_on_threads if threaded else map)(evaluate, parts)))


def membership(owner: Array, weight: Array, size: int) -> sparse.csc_array:
    """Return the matrix that adds up rows by their owner. A row with the owner −1 has none."""
    places = owner.clip(0), np.arange(len(owner) + 1)
    return sparse.csc_array((weight * (owner >= 0), *places), (size, len(owner)))


class Bounds(NamedTuple):
    low: Array
    high: Array


class Columnar:
    """A dataclass of arrays with one entry a row, which can be indexed like one array."""

    @property
    def columns(self) -> list[Array]:
        return list(vars(self).values())

    def __getitem__(self, index: Array | slice) -> Self:
        return type(self)(*(column[index] for column in self.columns))

    def __len__(self) -> int:
        return len(next(iter(vars(self).values())))
