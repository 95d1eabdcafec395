"""Levels the variance on a table. Each point blends the two windows that bracket the target.

The variance of a blend is a parabola in its shares, so no search is needed.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from .._arrays import Array, ramp
from .._rules._path import SETTLING, Path
from .._rules._plans import Plan
from .._theory._skewing import VarianceCurve
from ._neighbors import membership
from ._variance import scaled

# The steps in the logarithm of the number of neighbours. The last ones stop short of interpolating,
# and of a window that is slow and blurs all detail.
_NARROWER, _WIDER = (-0.8, -1.6, -2.4, -3.2), (0.7, 1.4)
# As shares of the target: the misses over which mending sets in, so that the fit does not turn
# sharply there; and what a narrower window must add to count in full.
_ONSET, _USEFUL = (0.012, 0.04), 0.15
# A blend stops this far toward its least variance, where a small change would move it a long way.
_SHORT_OF_LEAST = 0.8


@dataclass(frozen=True)
class BlendedPlan(Plan):
    """Each point moves along the `narrower` or the `wider` positions until it meets `target`."""

    target: float
    narrower: Array
    wider: Array


def rungs(path: Path, curve: VarianceCurve) -> tuple[Array, Array]:
    """Return the positions of rising and of falling variance that the path allows."""
    span = path.span(curve)
    narrower = [-span] * (span > 0) + [step - span for step in _NARROWER if path.widens]
    wider = _WIDER if path.widens else [SETTLING]
    return np.array(narrower if path.narrows else []), np.array(wider)


def level(
    plan: BlendedPlan,
    size: int,
    weights_at: Callable[[float, Array], sparse.csr_array],
    variance_of: Callable[[sparse.csr_array, Array], Array],
) -> tuple[sparse.csr_array, Array]:
    """Return the planes' weights at `size` points, and their positions on the path.

    The functions give the weights at a position, and the variance under some weights, for some
    of the points.
    """
    total = weights_at(0.0, np.arange(size))
    excess = variance_of(total, np.arange(size)) / plan.target - 1
    position = np.zeros(size)
    for sign, ladder in ((-1, plan.narrower), (1, plan.wider)):
        points = np.flatnonzero(sign * excess > _ONSET[0])
        here, lacking = total[points], sign * excess[points]
        for rung in ladder:
            if not len(points):
                break
            move = weights_at(rung, points) - here
            middle, end = (
                sign * (variance_of(here + share * move, points) / plan.target - 1)
                for share in (0.5, 1.0)
            )
            share, lacking = _best_share(lacking, middle, end, widens=sign > 0)
            move = scaled(share, move)
            total = total + membership(points, np.ones(len(points)), size).tocsr() @ move
            position[points] += share * (rung - position[points])
            going = np.flatnonzero(lacking > _ONSET[0])
            points, here, lacking = points[going], (here + move)[going], lacking[going]
    return total, position


def _best_share(start: Array, middle: Array, end: Array, widens: bool) -> tuple[Array, Array]:
    """Return how far to follow the parabola through three values toward 0, and its value there."""
    slope, bend = 3 * start - 4 * middle + end, 2 * (start - 2 * middle + end)
    divisor = slope + np.sqrt(np.maximum(slope**2 - 4 * bend * start, 0.0))
    root = 2 * start / np.maximum(divisor, 2 * start)
    if widens:
        # The guard keeps rounding from deciding, where two windows are nearly the same.
        share = np.minimum(root, _SHORT_OF_LEAST * slope.clip(0.0) / (2 * bend.clip(0.0) + 1e-4))
    else:
        share = root * ramp(start - end, 0.0, _USEFUL)
    share *= ramp(start, *_ONSET)
    return share, start - share * (slope - share * bend)
