"""Solves for the position on a path at which the finite-sample variance meets its target."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._arrays import Array

_MOST_STEPS = 14
_MOST_KNOTS = 10_000
# The log variance is solved to the first at the knots, and held to the second between them.
_AT_KNOTS, _BETWEEN_KNOTS = 2e-3, 8e-3


def solve_positions(
    excess: Callable[[Array, Array], Array], start: Array, low: Array, high: Array, tolerance: float
) -> tuple[Array, Array]:
    """Return a position between `low` and `high` for each point, and the excess left there.

    `excess(points, positions)` is log(variance / target), which falls with slope about −1.
    Damped secant steps keep the result continuous in x; a bracket keeps them safe. No point
    depends on another.
    """
    position = np.clip(start, low, high)
    points = np.arange(len(position))
    left = excess(points, position)
    slope = np.ones(len(position))
    below, above = np.full(len(position), -np.inf), np.full(len(position), np.inf)
    for _ in range(_MOST_STEPS):
        too_high, too_low = left > tolerance, left < -tolerance
        below, above = np.where(too_high, position, below), np.where(too_low, position, above)
        points = np.flatnonzero((too_high & (position < high)) | (too_low & (position > low)))
        if not len(points):
            break
        old, floor, ceiling = position[points], below[points], above[points]
        new = old + np.clip(left[points] / slope[points], -1.5, 1.5)
        escaped = (new <= floor) | (new >= ceiling)
        new[escaped] = (floor[escaped] + ceiling[escaped]) / 2
        new = np.clip(new, low[points], high[points])
        found = excess(points, new)
        step = new - old
        slope[points] = np.clip((left[points] - found) * step / (step**2 + 1e-30), 0.05, 20.0)
        position[points], left[points] = new, found
    return position, left


@dataclass(frozen=True)
class CurveSolver:
    """Solves for a function of x at knots, between which it will be interpolated."""

    # Of x and the function's values: log(variance / target), and the window's width.
    excess: Callable[[Array, Array], Array]
    width: Callable[[Array, Array], Array]
    limits: Callable[[Array], tuple[Array, Array]]

    def solve(self, x: Array, start: Array) -> Array:
        """Return the rows x, value and remaining excess."""
        solution = solve_positions(
            lambda index, values: self.excess(x[index], values), start, *self.limits(x), _AT_KNOTS
        )
        return np.array([x, *solution])

    def refine(self, table: Array, finest: float, strict: bool) -> Array:
        """Add knots where interpolation misses the target, down to `finest` window widths apart.

        A step may be right by chance where it is probed, so `strict` probes it more closely.
        """
        probes = np.array([0.25, 0.5, 0.75] if strict else [0.5])[:, None, None]
        unchecked = np.ones(table.shape[1] - 1, dtype=bool)
        while table.shape[1] < _MOST_KNOTS:
            x, values, left = table
            width, on_target = self.width(x, values), np.abs(left) < 0.1
            steps = np.diff(x) / np.minimum(width[1:], width[:-1])
            near = on_target[1:] | on_target[:-1] | (left[1:] * left[:-1] < 0)
            gaps = np.flatnonzero(unchecked & near & (steps > finest))
            between = (1 - probes) * table[:, gaps] + probes * table[:, gaps + 1]
            at, guess, hoped = np.hstack(list(between))
            error = np.abs(self.excess(at, guess) - hoped).reshape(len(probes), -1).max(axis=0)
            missed = (error > _BETWEEN_KNOTS) | (steps[gaps] > (0.5 if strict else 2.0))
            middle, guess, _ = between[len(probes) // 2]
            if not missed.any():
                break
            places = gaps[missed] + 1
            is_new = np.insert(np.zeros(len(x), dtype=bool), places, True)
            table = np.insert(table, places, self.solve(middle[missed], guess[missed]), axis=1)
            unchecked = is_new[1:] | is_new[:-1]
        return table
