"""Evaluates a piecewise smooth function at very many points from its values at a few."""

from collections.abc import Callable

import numpy as np
from numpy.polynomial import chebyshev
from scipy import ndimage

from ..._utils._arrays import CHUNK, Array

_NODES = chebyshev.chebpts2(18)
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(_NODES, len(_NODES) - 1))
_TO_POWERS = np.column_stack(
    [
        np.pad(chebyshev.cheb2poly(term), (0, len(_NODES)))[: len(_NODES)]
        for term in np.eye(len(_NODES))
    ]
)
_WORTH_A_PANEL = 2 * len(_NODES)
# A cubic's error is 0.02 times the largest fourth difference near it on a smooth function, and up
# to this multiple on one with many small kinks.
_ERROR_PER_DIFFERENCE = 0.08


def evaluate_by_panels(
    function: Callable[[Array], Array],
    x: Array,
    kinks: Array,
    scale: Callable[[Array], Array],
    tolerance: Callable[[Array], Array | float],
) -> Array:
    """Return `function` at sorted `x`, by polynomials wherever they prove accurate.

    A panel never spans one of the known `kinks` or more than the local length `scale`. It is
    halved until its Chebyshev series has died down to `tolerance` (a function of its values), or
    until it holds so few points that they are evaluated one by one.
    """
    result = np.empty(len(x))
    pending = np.ones(len(x), dtype=bool)
    cuts = np.unique(np.concatenate([[0, len(x)], np.searchsorted(x, kinks)]))
    starts, stops = cuts[:-1], cuts[1:]
    while True:
        large = stops - starts >= _WORTH_A_PANEL
        starts, stops = starts[large], stops[large]
        if not len(starts):
            break
        middle, half = (x[starts] + x[stops - 1]) / 2, (x[stops - 1] - x[starts]) / 2
        tried = np.flatnonzero(2 * half <= scale(middle))
        done = np.zeros(len(starts), dtype=bool)
        if len(tried):
            nodes = middle[tried, None] + half[tried, None] * _NODES
            values = function(nodes.ravel()).reshape(nodes.shape)
            series = values @ _TO_SERIES.T
            limit = np.zeros(len(tried)) + tolerance(values)
            done[tried] = np.abs(series[:, -3:]).max(axis=1) <= limit
            for panel, terms, small in zip(tried, series, limit, strict=True):
                if done[panel]:
                    rows = slice(starts[panel], stops[panel])
                    _fill(result[rows], x[rows], middle[panel], half[panel], terms, small)
                    pending[rows] = False
        splits = np.clip(np.searchsorted(x, middle, side="right"), starts + 1, stops - 1)[~done]
        starts, stops = np.append(starts[~done], splits), np.append(splits, stops[~done])
    if pending.any():
        result[pending] = function(x[pending])
    return result


def _fill(out: Array, x: Array, middle: float, half: float, series: Array, small: float) -> None:
    size = 1 + int(np.flatnonzero(np.append(True, np.abs(series[1:]) > small / 4))[-1])
    powers = _TO_POWERS[:size, :size] @ series[:size]
    for start in range(0, len(x), CHUNK):
        t = (x[start : start + CHUNK] - middle) / (half or 1.0)
        part = out[start : start + CHUNK]
        part[:] = powers[-1]
        for coefficient in powers[-2::-1]:
            part *= t
            part += coefficient


def evaluate_by_table(
    function: Callable[[Array], Array],
    x: Array,
    span: tuple[float, float],
    n_cells: int,
    tolerance: float,
) -> Array:
    """Return `function` at unsorted `x`, from cubics on equal cells of `span`, with no sorting.

    Points outside the span, or in a cell whose cubic is not accurate, are evaluated one by one.
    """
    low, width = span[0], (span[1] - span[0]) / n_cells
    values = function(low + width * np.arange(n_cells + 1))
    first, second, third = (np.diff(values, order) for order in (1, 2, 3))
    # Each inner cell's cubic passes through its own ends and their neighbours.
    slopes = first[1:-1] - second[:-1] / 2 - third / 6
    powers = np.array([values[1:-2], slopes, second[:-1] / 2, third / 6])
    fourth = ndimage.maximum_filter1d(np.abs(np.diff(third, append=third[-1])), 5)
    powers[0, _ERROR_PER_DIFFERENCE * fourth > tolerance] = np.nan
    powers = np.pad(powers, ((0, 0), (2, 2)), constant_values=np.nan)

    result = np.empty(len(x))
    for start in range(0, len(x), CHUNK):
        t = np.clip((x[start : start + CHUNK] - (low - width)) / width, 0, n_cells + 1)
        cell = t.astype(np.intp)
        t -= cell
        part = powers[3].take(cell, out=result[start : start + CHUNK], mode="wrap")
        for coefficients in powers[2::-1]:
            part *= t
            part += coefficients.take(cell, mode="wrap")
    pending = np.flatnonzero(np.isnan(result))
    result[pending] = function(x[pending])
    return result
