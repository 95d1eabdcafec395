"""The image of an interval, or of a distribution, under the inverse of a target's transformer."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._statistics.distributions._base import Distribution
from .._utils._arrays import Array
from .._utils._messages import quietly, warn

# Each step of the search for a turn keeps two thirds of the interval.
_STEPS = 70
# The direction at an end is taken over this share of the interval.
_NUDGE = 1e-6


@dataclass(frozen=True)
class Transformed(Distribution):
    """Each quantile is an end of the image of a central interval, so that they never cross."""

    size: int
    base: Distribution
    inverse: Callable[[Array], Array]

    def values(self, scores: Array) -> Array:
        ends = self.base.values(np.array([-np.abs(scores), np.abs(scores)]))
        low, high = image_of_intervals(self.inverse, ends.reshape(2, -1).T).T
        return np.where(scores.ravel() < 0, low, high).reshape(scores.shape)

    def scores(self, y: Array) -> Array:
        # The search passes through quantiles that nobody has asked for.
        with quietly():
            return super().scores(y)


def image_of_intervals(inverse: Callable[[Array], Array], ends: Array) -> Array:
    """Return the least and the greatest value over each interval.

    The inverse may fall, may turn round once, as that of a square root does, and may give NaN past
    the range of the transformer.
    """
    low, high = ends.T
    nudge = _NUDGE * (high - low)
    with np.errstate(all="ignore"):
        places = low, low + nudge, (low + high) / 2, high - nudge, high
        first, second, middle, third, last = map(inverse, places)
        turning = np.flatnonzero(np.sign(second - first) * np.sign(last - third) < 0)
    outer = np.array([first, last, middle])
    if len(turning):
        is_dip = (second < first)[turning]
        outer[2, turning] = _at_turn(inverse, low[turning], high[turning], is_dip)
    if (is_lost := np.isnan(outer[:2])).any():
        warn(
            "Some intervals reach past the values that the target's transformer can invert. "
            "They are left open at that end."
        )
        is_rising = (np.nan_to_num(second - first) >= 0) & (np.nan_to_num(last - third) >= 0)
        outer[:2][is_lost] = np.outer([-np.inf, np.inf], 2 * is_rising - 1)[is_lost]
    return np.column_stack([np.nanmin(outer, axis=0), np.nanmax(outer, axis=0)])


def _at_turn(inverse: Callable[[Array], Array], low: Array, high: Array, is_dip: Array) -> Array:
    """Return the value at the bottom of each dip, or at the top of each peak."""
    size = np.maximum(np.abs(inverse(low)), np.abs(inverse(high)))
    for _ in range(_STEPS):
        left, right = low + (high - low) / 3, high - (high - low) / 3
        lies_left = (inverse(left) < inverse(right)) == is_dip
        low, high = np.where(lies_left, low, left), np.where(lies_left, right, high)
    # A count of 0 must not be missed by rounding.
    digits = 10.0 ** (12 - np.ceil(np.log10(size)))
    return np.round(inverse(low) * digits) / digits
