"""Levels the variance on a table. Each point blends the two windows that bracket the target.

The variance of a blend is a parabola in its shares, so the target is met exactly.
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
# A window whose variance is this near to the target is left about as it is.
_NEAR_ENOUGH = 0.015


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
    usual = weights_at(0.0, np.arange(size))
    first = variance_of(usual, np.arange(size)) - plan.target
    total, position = usual, np.zeros(size)
    for sign, ladder in ((-1, plan.narrower), (1, plan.wider)):
        points = np.flatnonzero(sign * first > 0)
        here, lacking = usual[points], sign * first[points]
        for stride, rung in zip(np.diff(ladder, prepend=0.0), ladder, strict=True):
            if not len(points):
                break
            there = weights_at(rung, points)
            after = sign * (variance_of(there, points) - plan.target)
            share, passed = np.ones(len(points)), np.flatnonzero(after <= 0)
            halfway = variance_of((here[passed] + there[passed]) / 2, points[passed]) - plan.target
            share[passed] = _crossing(
                *np.array([lacking[passed], sign * halfway, after[passed]]) / plan.target
            )
            moved = scaled(share, there - here)
            total = total + membership(points, np.ones(len(points)), size).tocsr() @ moved
            position[points] += share * stride
            going = np.flatnonzero(after > 0)
            points, here, lacking = points[going], there[going], after[going]
    return total, position


def _crossing(start: Array, middle: Array, end: Array) -> Array:
    """Return where the parabola through three values, from above 0 to below it, passes 0."""
    drop = start - end
    steepness = 3 * start - 4 * middle + end

    def root(slope: Array) -> Array:
        spread = np.sqrt(np.maximum(slope**2 + 4 * (drop - slope) * start, 0.0))
        return np.minimum(2 * start / (slope + spread + 1e-300), 1.0)

    # Where it first turns away, its root leaps as an end meets 0. That of a falling one does not.
    steady = root(np.clip(steepness, 0.0, 2 * drop))
    return steady + (root(steepness) - steady) * ramp(np.minimum(start, -end), 0.0, _NEAR_ENOUGH)
