"""Smooths the shares of rows that have some properties, along one number or over some levels."""

from dataclasses import dataclass
from typing import Final

import numpy as np

from .._arrays import Array, membership

# A number is cut into so many bins. With more levels than that, each has too few rows.
_BINS: Final = 60
# The windows that are tried: in shares of the rows, and for levels in rows of the pooled share.
_WIDTHS: Final = 0.03, 0.05, 0.08, 0.13, 0.22, 0.5
_PRIOR_ROWS: Final = 10.0, 40.0, 160.0, 640.0


@dataclass(frozen=True)
class Along:
    """A table with one row a knot. Levels have a first knot of −1, for an unseen one."""

    knots: Array
    table: Array
    period: float = 0.0

    def __call__(self, x: Array) -> Array:
        period = self.period or None
        return np.column_stack([np.interp(x, self.knots, c, period=period) for c in self.table.T])


def smooth_shares(
    x: Array, marks: Array, weight: Array, n_levels: int = 0, period: float = 0.0
) -> tuple[Along, float]:
    """Return the share of each column of `marks`, and its gain over the pooled one.

    The gain is in left-out squared error over the variance: about twice a log likelihood, if
    `weight` counts observations.
    """
    pooled = weight @ marks / weight.sum()
    values, place = np.unique(x, return_inverse=True)
    if len(values) < 2 or n_levels > _BINS:
        return Along(np.zeros(1), pooled[None]), 0.0
    if not n_levels:
        mass = np.bincount(place, weight)
        rank = (np.cumsum(mass) - mass / 2) / mass.sum()
        place = np.unique((rank * _BINS + 1e-9).astype(np.intp), return_inverse=True)[1][place]
    members = membership(place, weight, place.max() + 1)
    count, sums = members.sum(axis=1), members @ marks
    knots, variance = members @ x / count, pooled * (1 - pooled) + 1e-9

    def gain(smoother: Array) -> float:
        shares, own = smoother @ sums, np.minimum(smoother.diagonal(), 0.9)[:, None]
        squares = (sums * (1 - shares) ** 2 + (count[:, None] - sums) * shares**2) / (1 - own) ** 2
        return float(
            count.sum() / (1 - 1 / max(count.sum(), 2.0)) ** 2 * np.mean(variance > 2e-9)
            - np.mean(squares.sum(axis=0) / variance)
        )

    smoothers = _shrinkers(count) if n_levels else _local_lines(count, knots, period)
    gains = list(map(gain, smoothers))
    table = smoothers[int(np.argmax(gains))] @ sums
    if n_levels:
        every = np.tile(pooled, (n_levels + 1, 1))
        every[1 + values.astype(np.intp)] = table
        knots, table = np.arange(-1.0, n_levels), every
    return Along(knots, table.clip(0.0, 1.0), period), max(gains)


def _shrinkers(count: Array) -> list[Array]:
    own = np.eye(len(count))
    return [(own + prior / count.sum()) / (count + prior)[:, None] for prior in _PRIOR_ROWS]


def _local_lines(count: Array, knots: Array, period: float) -> list[Array]:
    """Return the matrices that take the bins' sums to the smoothed shares."""
    place = knots / period if period else (np.cumsum(count) - count / 2) / count.sum()
    offset, smoothers = place - place[:, None], []
    offset -= offset.round() * bool(period)
    for width in _WIDTHS:
        kernel = np.exp(-0.5 * (offset / width) ** 2)
        kernel /= (kernel @ count)[:, None]
        centre = (kernel * offset @ count)[:, None]
        spread = (kernel * (offset - centre) ** 2 @ count)[:, None] + 0.01 * width**2
        smoothers.append(kernel * (1 - centre * (offset - centre) / spread))
    return smoothers
