"""On cells a fit costs the same for one point or all. So a path has rungs, and points blend two."""

from dataclasses import dataclass

import numpy as np

from .._arrays import Array
from .._estimates._cells import CellProblem, Rung
from ._limits import blind_limits
from ._path import Path
from ._plans import Plan, Setting

# How far the rungs reach each way, in log h.
_REACH = 4.9
# Two rungs are not perfectly correlated. Measured on their weights, this power of a blend's
# variance is nearest to the blend of theirs.
BLENDED_POWER = 0.2


class Ladder:
    """The rungs of a path, each made when first needed."""

    def __init__(self, problem: CellProblem, path: Path) -> None:
        self._problem, self._path = problem, path
        step, n_steps = problem.rung_step * path.n_bending, round(_REACH / problem.rung_step)
        steps = step * np.arange(n_steps + 1 if path.widens else 1)
        room = path.n_bending * max(problem.room_to_narrow(path.bandwidth), 0.0)
        room = min(room, steps[-1])
        narrower = np.linspace(0, room, 1 + round(room / step))
        self.positions = np.union1d(-path.span(problem.curve) - narrower, steps)

    def rung(self, index: int) -> Rung:
        bandwidth, share = self._path.at(self.positions[[index]], self._problem.curve)
        return self._problem.rung(bandwidth[0], float(share[0]))

    def blend(self, position: Array) -> list[tuple[Rung, Array, Array]]:
        """Return each rung that takes part, with its points and its share of them."""
        index = np.interp(position, self.positions, np.arange(len(self.positions)))
        parts = []
        for rung in range(int(index.min()), int(np.ceil(index.max())) + 1):
            share = 1 - np.abs(index - rung)
            if len(points := np.flatnonzero(share > 0)):
                parts.append((self.rung(rung), points, share[points]))
        return parts


@dataclass(frozen=True)
class LadderPlan(Plan):
    """Each point climbs from the middle rung until its variance passes `target`."""

    target: float
    domain: Array | None

    def position(self, X: Array, at: Array, setting: Setting) -> Array:
        problem = setting.problem
        assert isinstance(problem, CellProblem)
        ladder = Ladder(problem, self.path)
        low, high = blind_limits(problem, self.path, self.domain, at)
        wanted = np.maximum(self.target - problem.trend_variance(at), 0.0) ** BLENDED_POWER
        middle = int(np.searchsorted(ladder.positions, 0.0))
        first = ladder.rung(middle).variance(at) ** BLENDED_POWER - wanted
        position = np.zeros(len(at))
        for sign, limit in ((-1, low), (1, high)):
            points = np.flatnonzero((sign * first > 0) & (sign * limit > 0))
            excess, index = first[points], middle
            while len(points) and 0 <= index + sign < len(ladder.positions):
                here, there = ladder.positions[[index, index + sign]]
                index += sign
                after = ladder.rung(index).variance(at[points]) ** BLENDED_POWER - wanted[points]
                passed = sign * after <= 0
                part = np.where(passed, excess, 1.0) / np.where(passed, excess - after, 1.0)
                position[points] = here + part * (there - here)
                going = ~passed & (sign * limit[points] > sign * there)
                points, excess = points[going], after[going]
        return np.clip(position, low, high)
