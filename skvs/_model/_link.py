"""From a fit on the scale of a link to a mean in the units of y, and its interval."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._data._missing import Imputations
from .._statistics.families import Family
from .._utils._arrays import Array
from ._fit import Fit
from ._responses import Responses


class Held(NamedTuple):
    """A fit on the scale of the link, and the range that it leaves only by extrapolating."""

    linear: Array
    low: Array
    high: Array


@dataclass(frozen=True)
class Link:
    """What a fit under a family keeps beside its smoother. All is on the scale of the link."""

    family: Family
    # Outside this range, a sample without events has no power to exclude a value of the link.
    resolved: tuple[float, float]
    # Past the data, the fit levels off within `room` of the range that it has at the rows.
    seen: tuple[float, float]
    # Above this it levels off anywhere. On a log scale it is at most about the largest y.
    top: float
    # The smoother holds this shift, at which the fitted total is the observed one.
    shift: float
    # These are the distribution of a new y, and the share of the held-out deviance that the fit
    # explains. Both are None for a class, and in models of format 3.
    responses: Responses | None = None
    explained: float | None = None
    # These are the same for a row of a known cluster.
    known_responses: Responses | None = None
    known_explained: float | None = None
    room: float = 0.5
    # On a log scale, an upper end that lies farther than this from the fit grows only as the
    # logarithm of that distance, as a score interval does. Else a stretch of zeros would allow any
    # rate at all.
    plain_reach: float = 2.0

    def held(self, fit: Fit, at: Imputations) -> Held:
        """Return the fit. A slope that went on for ever would give absurd means on a log scale."""
        linear, inside = _on_link(fit, at.points), np.clip(at.points, *fit.sample.bounds)
        edge, outside = linear.copy(), np.flatnonzero((inside != at.points).any(axis=1))
        if len(outside):
            edge[outside] = _on_link(fit, inside[outside])
        low, high = np.minimum(edge, self.seen[0]), np.maximum(edge, self.seen[1])
        low, high = low.clip(max=self.top), high.clip(max=self.top)
        return Held(*(at.mean(part) for part in (self.levelled(linear, low, high), low, high)))

    def levelled(self, linear: Array, low: Array | float, high: Array | float) -> Array:
        free = linear.clip(low, high)
        return free + self.room * np.tanh((linear - free) / self.room)

    def widened(self, ends: Array, held: Held) -> Array:
        """Widen the smoother's intervals for levelling off, the shift, and missing events."""
        middle, below = ends.mean(axis=1), np.diff(ends)[:, 0] / 2
        above, excess = below, np.maximum(below / self.plain_reach, 1.0)
        if not self.family.is_bounded:
            above = np.minimum(below, self.plain_reach * (1 + np.log(excess)))
        # The interval also covers the fit before it was levelled off, and before it was shifted to
        # the observed total.
        rivals = [held.linear, middle, middle - self.shift]
        low = np.minimum(np.min(rivals, axis=0) - below, held.high.clip(max=self.resolved[1]))
        high = np.maximum(np.max(rivals, axis=0) + above, held.low.clip(self.resolved[0]))
        return np.column_stack([low, high])


def _on_link(fit: Fit, points: Array) -> Array:
    return fit.mean(points) * fit.sample.y_scale + fit.sample.y_centre
