"""Stabilizes the variance on a table. Each point blends the two windows that bracket the target.

The variance of a blend is a parabola in its shares, so no search is needed.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ..._model._plans import Path
from ..._paper._shares import VarianceFactor
from ..._utils._arrays import Array, membership, ramp
from ._variance import scaled

# Windows are tried at these steps in the log of the number of neighbours. The last ones stop short
# of interpolating, and of a window that is slow and blurs all detail.
_NARROWER, _WIDER = (-0.8, -1.6, -2.4, -3.2), (0.7, 1.4)


@dataclass(frozen=True)
class Blend:
    """Each point moves along the `narrower` or the `wider` positions until it meets `target`."""

    target: float
    narrower: Array
    wider: Array
    # The blend sets in as the variance misses the target by the first share to the second, so that
    # the fit does not turn sharply. A narrower window counts in full if it adds the share `useful`.
    onset: tuple[float, float] = 0.002, 0.06
    useful: float = 0.15
    # The blend goes at most this share of the way to its minimum variance, where the solution is
    # ill-conditioned.
    short_of_least: float = 0.8
    # This share of the rows has the target between its least and its greatest variance.
    reached: float = 1.0


def tried_positions(path: Path, factor: VarianceFactor) -> tuple[Array, Array]:
    """Return the positions of rising and of falling variance that the path allows."""
    span = path.span(factor)
    narrower = [-span] * (span > 0) + [step - span for step in _NARROWER if path.widens]
    wider = _WIDER if path.widens else [path.settling]
    return np.array(narrower if path.narrows else []), np.array(wider)


def blend_weights(
    blend: Blend,
    size: int,
    weights_at: Callable[[float, Array], sparse.csr_array],
    variance_of: Callable[[sparse.csr_array, Array], Array],
) -> tuple[sparse.csr_array, Array]:
    """Return the planes' weights at `size` points, and their positions on the path.

    The functions give the weights at a position, and the variance under some weights, for some
    of the points.
    """
    total = weights_at(0.0, np.arange(size))
    excess = variance_of(total, np.arange(size)) / blend.target - 1
    position = np.zeros(size)
    for sign, positions in ((-1, blend.narrower), (1, blend.wider)):
        points = np.flatnonzero(sign * excess > blend.onset[0])
        here, lacking = total[points], sign * excess[points]
        for tried in positions:
            if not len(points):
                break
            move = weights_at(tried, points) - here
            middle, end = (
                sign * (variance_of(here + share * move, points) / blend.target - 1)
                for share in (0.5, 1.0)
            )
            share, lacking = _best_share(blend, lacking, middle, end, widens=sign > 0)
            move = scaled(share, move)
            total = total + membership(points, np.ones(len(points)), size).tocsr() @ move
            position[points] += share * (tried - position[points])
            going = np.flatnonzero(lacking > blend.onset[0])
            points, here, lacking = points[going], (here + move)[going], lacking[going]
    return total, position


def _best_share(
    blend: Blend, start: Array, middle: Array, end: Array, widens: bool
) -> tuple[Array, Array]:
    """Return how far to follow the parabola through three values toward 0, and its value there."""
    slope, bend = 3 * start - 4 * middle + end, 2 * (start - 2 * middle + end)
    divisor = slope + np.sqrt(np.maximum(slope**2 - 4 * bend * start, 0.0))
    root = 2 * start / np.maximum(divisor, 2 * start)
    if widens:
        # The guard keeps rounding from deciding, where two windows are nearly the same.
        most = blend.short_of_least * slope.clip(0.0) / (2 * bend.clip(0.0) + 1e-4)
        share = np.minimum(root, most)
    else:
        share = root * ramp(start - end, 0.0, blend.useful)
    share *= ramp(start, *blend.onset)
    return share, start - share * (slope - share * bend)
