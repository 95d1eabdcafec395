"""How far the window of a stabilized curve may narrow and widen at each x."""

from typing import Protocol

import numpy as np

from ..._model.rules._stabilization import Limits, within
from ..._statistics.fields._field import Field
from ..._utils._arrays import Array, Bounds, ramp
from ...kernels import shape_of
from ._fit import CurveFit
from ._pilot import Pilot
from ._risk import RiskTable, fewest_steps

# All are tuned on the stabilization benchmark: looser limits stabilize more of the curve, at more
# error. This is added to the pilot's limit on log h, since its bins differ from the rows.
_SLACK = 0.15
# At an end the variance is up to this many times what γ says, so a given h may widen as much.
_END_EFFECT = 10
# Where the target becomes unattainable, the solution jumps to its limit. Outside a domain, the
# bandwidth's slope in x is capped at this, so that the curve stays continuous.
STEEPEST = 3.0
# A value of x comes to count as a step over this range of its number of rows.
STEP_ROWS = 1.5, 5.0
# Inside a domain log h may fall this much further, except on steps, where it interpolates already.
_DOMAIN_NARROWING = 2.0

# Only the widest gaps are bridged, which bounds the work.
_MOST_GAPS = 200


class Estimates(Protocol):
    """The estimates that stabilizing a curve needs from its problem."""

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
        # This shift gives the position at which the path has the variance of a tabled bandwidth.
        shift = 0.0 if path.share is not None else np.log(path.corner / factor.at(share))
        narrow, wide = (np.interp(x, table.x, end) - origin + shift for end in table.limits)
        # The caller's smoothing moves the pilot's limits, but a window may still narrow as far.
        moved = np.log(fit.smoothing)
        low, wide = np.minimum(narrow + min(moved, 0.0), -path.span(factor)), wide + moved + _SLACK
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
    if domain is not None:
        count = np.interp(x, fit.sample.X[:, 0], fit.sample.count)
        low = low - _DOMAIN_NARROWING * inside * (1 - ramp(count, *STEP_ROWS))
    return Bounds(low, high + inside * (widest - high))


def _bridging_width(fit: CurveFit, points: Array) -> Array:
    """Return how wide a window must be to hold rows from both sides of the gaps near it.

    A narrower one continues the line of one side into the gap. That can meet any target for the
    variance, but it makes a bump out of noise.
    """
    x, path = fit.sample.X[:, 0], fit.plan.path
    gaps = np.diff(x)
    wide = np.flatnonzero(gaps > path.bandwidth[0] * shape_of(fit.kernel).sd / 50)
    wide = wide[np.argsort(gaps[wide], kind="stable")[-_MOST_GAPS:]]
    before, gaps, after = (gaps.take(wide + step, mode="clip") for step in (-1, 0, 1))
    # The last three rows before a gap, or a tight cluster there, cannot fix a slope either.
    left, right = (
        fit.sample.count.take(wide[:, None] + steps, mode="clip").clip(1.0).cumsum(axis=1)
        for steps in ([0, -1], [1, 2])
    )
    first = x.take(wide - (left <= 2.5).sum(axis=1), mode="clip")
    last = x.take(wide + 1 + (right < 2.5).sum(axis=1), mode="clip")
    first, last = np.minimum(first, x[wide] - gaps / 50), np.maximum(last, x[wide + 1] + gaps / 50)
    # Between two heavily tied values the window need only join their means, unless it would then
    # extrapolate the slope of a shorter step beside them.
    width = gaps * fewest_steps(np.minimum(left[:, 0], right[:, 0])).clip(max=0.5)
    width = np.maximum(width, (gaps - np.minimum(before, after)) / 2)
    distance = np.abs(points[:, None] - np.clip(points[:, None], first, last))
    return (width - STEEPEST * distance).max(axis=1, initial=1e-300)
