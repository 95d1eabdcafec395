"""How far stabilization may move along a curve, as the pilot and the gaps in x tell it."""

from typing import Protocol

import numpy as np

from .._arrays import Array, Bounds
from .._fields._field import Field
from .._rules._limits import Limits, within
from ..kernels import shape_of
from ._fit import CurveFit
from ._pilot import Pilot
from ._risk import RiskTable

# Tuned on the stabilization benchmark: looser limits level more of the curve, at more error.
# Added to the pilot's limit on log h, for the difference between its bins and the rows.
_SLACK = 0.15
# At an end the variance is up to this many times what γ says, so a given h may widen as much.
_END_EFFECT = 10
# Where the target slips out of reach the solution leaps to its limit. Outside a domain the window
# may widen no faster than this per unit of x, so that the curve does not leap with it.
STEEPEST = 3.0

# Only the widest gaps are bridged, which bounds the work.
_MOST_GAPS = 200


class Estimates(Protocol):
    """What the levelling of a curve asks of its problem."""

    @property
    def pilot(self) -> Pilot: ...

    @property
    def gamma(self) -> Field: ...

    def risk(self, share: float) -> RiskTable: ...


def curve_limits(
    fit: CurveFit, estimates: Estimates, domain: Array | None, x: Array, by_risk: bool
) -> Bounds:
    """Return the lowest and highest positions. `by_risk` says that the pilot chose the target."""
    path, factor, sd = fit.plan.path, fit.variance_factor, shape_of(fit.kernel).sd
    low, high = (blind := Limits()).positions(path, factor, x[:, None])
    if not path.widens:
        return Bounds(low, high)
    origin = np.log(path.bandwidth[0])
    bridging = np.log(_bridging_width(fit, x) / sd) - origin
    bridging -= path.span(factor) * (bridging < 0)
    cap: Array | float = -path.span(factor)
    if estimates.pilot.resolved:
        share = factor.share_mise if path.share is None else path.share
        table = estimates.risk(share)
        # The position at which the path gives the variance of each tabled bandwidth.
        shift = 0.0 if path.share is not None else np.log(path.corner / factor.at(share))
        narrow, wide = (np.interp(x, table.x, end) - origin + shift for end in table.limits)
        low, wide = np.minimum(narrow, -path.span(factor)), wide + _SLACK
        if by_risk:
            high = np.maximum(wide, low)
            cap = np.interp(x, table.x, table.best) - origin + shift
        else:
            typical = np.median(estimates.gamma.log(table.x[:, None]))
            explained = estimates.gamma.log(x[:, None]) - typical + np.log(_END_EFFECT)
            high = np.maximum(np.minimum(wide, explained), high)
    low = np.clip(np.minimum(bridging, cap), low, high)
    inside = within(path, domain, x[:, None])
    widest = np.maximum(np.log(blind.widest / sd) - origin, high)
    return Bounds(low - 2 * inside, high + inside * (widest - high))


def _bridging_width(fit: CurveFit, points: Array) -> Array:
    """Return how wide a window must be to hold rows from both sides of the gaps near it.

    A narrower one continues the line of one side into the gap. That can meet any target for the
    variance, but it makes a bump out of noise.
    """
    x, path = fit.sample.X[:, 0], fit.plan.path
    gaps = np.diff(x)
    wide = np.flatnonzero(gaps > path.bandwidth[0] * shape_of(fit.kernel).sd / 50)
    wide = wide[np.argsort(gaps[wide], kind="stable")[-_MOST_GAPS:]]
    gaps = gaps[wide]
    # The last three rows before a gap, or a tight cluster there, cannot fix a slope either.
    first = np.minimum(x[np.maximum(wide - 2, 0)], x[wide] - gaps / 50)
    last = np.maximum(x[np.minimum(wide + 3, len(x) - 1)], x[wide + 1] + gaps / 50)
    distance = np.abs(points[:, None] - np.clip(points[:, None], first, last))
    return (gaps / 2 - STEEPEST * distance).max(axis=1, initial=1e-300)
