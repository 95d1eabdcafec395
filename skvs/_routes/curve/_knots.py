"""Solves for a function of x at knots, and adds knots until interpolation is accurate."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._model.rules._stabilization import solve_positions
from ..._utils._arrays import Array, Bounds, mesh_over

# The first mesh has so many knots in a window's width, within these bounds on their number.
_KNOTS_PER_WIDTH, _FEWEST_KNOTS, _MOST_KNOTS = 3, 48, 4000
_MOST_REFINED_KNOTS = 10_000
# The log variance is solved to the first at the knots, and held to the second between them.
_AT_KNOTS, _BETWEEN_KNOTS = 2e-3, 8e-3
# A knot whose log variance is farther off than this is out of reach, and needs no neighbours.
_NEAR_TARGET = 0.1


class Knots(NamedTuple):
    x: Array
    values: Array
    # Each knot is left with this log of its variance over the target.
    excess: Array


@dataclass(frozen=True)
class KnotSolver:
    """Solves for a function of x at knots, between which it will be interpolated."""

    # Given x and the function's values, these return log(variance / target) and the window's width.
    excess: Callable[[Array, Array], Array]
    width: Callable[[Array, Array], Array]
    limits: Callable[[Array], Bounds]

    def solve(self, x: Array, start: Array) -> Knots:
        solution = solve_positions(
            lambda index, values: self.excess(x[index], values), start, *self.limits(x), _AT_KNOTS
        )
        return Knots(x, *solution)

    def refine(self, knots: Knots, finest: float, strict: bool) -> Knots:
        """Add knots where interpolation misses the target, down to `finest` window widths apart.

        A step may be right by chance where it is probed, so `strict` probes it more closely.
        """
        probes = np.array([0.25, 0.5, 0.75] if strict else [0.5])[:, None, None]
        table, unchecked = np.array(knots), np.ones(len(knots.x) - 1, dtype=bool)
        while table.shape[1] < _MOST_REFINED_KNOTS:
            x, values, left = table
            width, on_target = self.width(x, values), np.abs(left) < _NEAR_TARGET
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
        return Knots(*table)


def first_mesh(x: Array, width: float) -> Array:
    """Return knots over sorted x, which resolve a window of this standard deviation."""
    most = min(_MOST_KNOTS, _FEWEST_KNOTS + 4 * len(x))
    return mesh_over(x, int(np.clip(_KNOTS_PER_WIDTH / width, _FEWEST_KNOTS, most)))
