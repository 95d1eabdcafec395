"""Solves for the position on a path at which the finite-sample variance meets its target."""

from collections.abc import Callable
from typing import Final

import numpy as np

from .._arrays import Array

_MOST_STEPS: Final = 14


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
