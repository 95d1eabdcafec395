"""Whether the rows of a table are a series along the first feature, or several that are stacked."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._arrays import Array
from .._data._sample import Sample
from ._symptoms import MOST_ROWS, SerialSigns, middle_rows, serial_signs

# In a series, this share of the rows has a time of its own.
_UNTIED = 0.9
# The rows that are looked at. The columns that are tried, and the values that a number may have.
_SEARCHED_ROWS, _MOST_TRIED, _MOST_VALUES = 30_000, 8, 0.1
# In standard errors: how much clearer the signs must be for a further split of the rows.
_LEAST_GAIN = 2.0


@dataclass(frozen=True)
class Series:
    """The columns that tell them apart, and the signs of correlation in some `rows`."""

    columns: list[int]
    rows: Array
    signs: SerialSigns


def series_codes(X: Array, columns: list[int]) -> Array:
    if not columns:
        return np.zeros(len(X), dtype=np.intp)
    return np.unique(X[:, columns], axis=0, return_inverse=True)[1].ravel()


def find_series(sample: Sample, residuals: Callable[[Array, Array], Array]) -> Series | None:
    """Return those in which neighbours are most alike, or None if the first feature is no time."""
    searched, best = middle_rows(len(sample.y), _SEARCHED_ROWS), None
    X = sample.X[searched]
    for columns in _candidates(X, sample.n_levels):
        codes = series_codes(X, columns)
        order = np.argsort(codes, kind="stable")[middle_rows(len(X))]
        time, codes, rows = X[order, 0], codes[order], searched[order]
        if np.sum((np.diff(time) > 0) & (np.diff(codes) == 0)) <= _UNTIED * (len(time) - 1):
            continue
        signs = serial_signs(time, residuals(sample.X[rows], sample.y[rows]), codes)
        if best is None or signs.score > best.signs.score + _LEAST_GAIN:
            best = Series(columns, rows, signs)
    return best


def _candidates(X: Array, n_levels: Array) -> list[list[int]]:
    """Return no column; each that may name a series; and all the categorical or 0/1 ones."""
    n_values = {j: len(np.unique(X[:MOST_ROWS, j])) for j in range(1, X.shape[1])}
    few = [
        j
        for j, n in n_values.items()
        if n > 1 and (n_levels[j] or n < _MOST_VALUES * min(len(X), MOST_ROWS))
    ]
    few.sort(key=lambda j: not n_levels[j])
    joint = [j for j in few if n_levels[j] or n_values[j] == 2]
    return [[], *([j] for j in few[:_MOST_TRIED]), *[joint] * (len(joint) > 1)]
