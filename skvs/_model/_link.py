"""From a fit on the scale of a link to a mean in the units of y, and its interval."""

from dataclasses import dataclass
from typing import Final, NamedTuple

import numpy as np

from .._arrays import Array
from .._data._families import inverse_link
from .._data._missing import Imputations
from ._fit import Fit
from ._responses import Responses

# On a log scale, an upper end that lies farther than this from the fit grows only as the logarithm
# of that distance, as a score interval does. Else a stretch of zeros would allow any rate at all.
_PLAIN_REACH: Final = 3.0


class Held(NamedTuple):
    """A fit on the scale of the link, and the range that it leaves only by extrapolating."""

    linear: Array
    low: Array
    high: Array


@dataclass(frozen=True)
class Link:
    """What a fit under a family keeps beside its smoother. All is on the scale of the link."""

    family: str
    # Beyond this range, rows without an event can rule nothing out.
    resolved: tuple[float, float]
    # Past the data, the fit levels off within `room` of the range that it has at the rows.
    seen: tuple[float, float]
    # The smoother holds this shift, at which the fitted total is the observed one.
    shift: float
    # This is None for a class, and in models of format 3.
    responses: Responses | None = None
    room: float = 0.7

    def held(self, fit: Fit, at: Imputations) -> Held:
        """Return the fit. A slope that went on for ever would give absurd means on a log scale."""
        linear, inside = _on_link(fit, at.points), np.clip(at.points, *fit.sample.bounds)
        edge, outside = linear.copy(), np.flatnonzero((inside != at.points).any(axis=1))
        if len(outside):
            edge[outside] = _on_link(fit, inside[outside])
        low, high = np.minimum(edge, self.seen[0]), np.maximum(edge, self.seen[1])
        free = linear.clip(low, high)
        linear = free + self.room * np.tanh((linear - free) / self.room)
        return Held(*(at.mean(part) for part in (linear, low, high)))

    def mean(self, linear: Array) -> Array:
        return inverse_link(self.family, linear)

    def widened(self, ends: Array, held: Held) -> Array:
        """Return the smoother's intervals, with what it does not know of."""
        if self.family != "binomial":
            excess = np.maximum(np.diff(ends)[:, 0] / (2 * _PLAIN_REACH), 1.0)
            ends[:, 1] -= _PLAIN_REACH * (excess - 1 - np.log(excess))
        # A total is noisy, so the fit may have been right before it was shifted.
        low, high = (ends - [max(self.shift, 0.0), min(self.shift, 0.0)]).T
        low = np.minimum(low, np.minimum(held.high, self.resolved[1]))
        high = np.maximum(high, np.maximum(held.low, self.resolved[0]))
        return np.column_stack([np.minimum(low, held.linear), np.maximum(high, held.linear)])


def _on_link(fit: Fit, points: Array) -> Array:
    return fit.mean(points) * fit.sample.y_scale + fit.sample.y_centre
