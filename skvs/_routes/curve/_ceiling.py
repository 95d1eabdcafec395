"""A ceiling on the variance of a curve: the plain windows, widened wherever they would pass it."""

from dataclasses import replace

import numpy as np

from ..._model._plans import Plan, TabledPlan
from ..._model._problem import Choice, Request
from ..._model.rules._stabilization import REACHED_SHARE, TARGET_MARGIN, UNTOUCHED_SHARE, within
from ..._utils._arrays import Array, ramp, weighted_quantile
from ...kernels import shape_of
from ...weights._sums import Queries
from ._fit import CurveFit
from ._knots import first_mesh
from ._limits import Estimates

# The factors by which a window may widen without a pilot, and with one. Wider windows lower the
# ceiling, at more error. All numbers are tuned on the accuracy benchmark.
_BLIND_WIDENING, _MOST_WIDENING = 2.0, 8.0
# Over this much widening in log h, λ passes from that of least error to that of least variance.
_SHIFT = 1.0
# The widening is smoothed over this many window widths, so that the curve does not inherit the
# jitter of the variance. It is chosen among so many values.
_SMOOTHING, _N_WIDENINGS = 0.5, 9


def cap_curve(fit: CurveFit, estimates: Estimates, request: Request, plain: Plan) -> Choice:
    """Turn the plan of the plain convex combination into one with a ceiling."""
    path, factor, sd = plain.path, fit.variance_factor, shape_of(fit.kernel).sd
    x, domain = fit.sample.X[:, 0], request.domain
    # The ceiling must hold between the knots too, so they lie twice as close as a window needs.
    knots, base = first_mesh(x, path.bandwidth[0] * sd / 2), np.zeros(1)
    if domain is not None:
        knots = np.union1d(knots, domain.clip(x[0], x[-1]))
    mass, inside = estimates.pilot.bins.mass_around(knots), within(path, domain, knots[:, None])
    room, proposed, sample = np.log(_BLIND_WIDENING) + 0 * knots, None, fit.sample
    if estimates.pilot.resolved:
        table = estimates.risk(factor.share_mise if path.share is None else path.share)
        if isinstance(plain, TabledPlan):
            base = np.interp(knots, plain.knots, plain.positions, period=sample.period[0] or None)
            proposed = table.lowest_ceiling() * fit.variance_ratio(knots)
            proposed = proposed * sample.variance_mass.sum() / sample.tuning_mass.sum()
        chosen = np.log(path.bandwidth[0] / fit.smoothing) + base
        widest = np.interp(knots, table.x, table.limits.high) - chosen
        room = widest.clip(0.0, np.log(_MOST_WIDENING))
    room = room + inside * np.maximum(-np.log(path.bandwidth[0] * sd) - base - room, 0.0)

    def parameters(widening: Array) -> tuple[Array, Array]:
        share = np.full(widening.shape, path.share)
        if request.share is None:
            share += (factor.share_min - share) * ramp(widening, 0.0, _SHIFT)
        return base + widening * request.widens, share

    widenings = np.linspace(0, 1, _N_WIDENINGS)[:, None] ** 1.5 * room
    position, share = (part.ravel() for part in parameters(widenings))
    at = np.tile(knots, _N_WIDENINGS)[:, None]
    bandwidth = path.bandwidth * np.exp(position)[:, None]
    variance = fit.variance_function()(Queries.of(at, bandwidth, share)).reshape(widenings.shape)
    # This finds the least widening at which all wider windows are under the ceiling too.
    least = variance.argmin(axis=0) <= np.arange(_N_WIDENINGS)[:, None]
    variance = np.maximum.accumulate(np.where(least, variance.min(axis=0), variance)[::-1])[::-1]

    target = weighted_quantile(variance[0], mass, UNTOUCHED_SHARE) if proposed is None else proposed
    # The aim lies a little below the ceiling, for what lies between the knots.
    variance *= TARGET_MARGIN
    target = max(target, weighted_quantile(variance[-1], mass, REACHED_SHARE))
    target = float(max(target, variance[-1, inside == 1].max(initial=0.0)))
    excess = np.log(variance / target)
    passed = np.clip(excess[:-1] / np.maximum(excess[:-1] - excess[1:], 1e-12), 0.0, 1.0)
    needed = (np.diff(widenings, axis=0) * passed * ~least[:-1]).sum(axis=0)

    width = _SMOOTHING * path.bandwidth[0] * sd * np.exp(base)
    position, share = parameters(_smooth_envelope(knots, needed, width, fit.sample.period[0]))
    shares = share if request.share is None else None
    return Choice(TabledPlan(replace(path, narrows=False), knots, position, shares), target)


def _smooth_envelope(x: Array, values: Array, width: Array, period: float) -> Array:
    """Return a smooth function that is nowhere below `values`."""
    distance = np.abs(x[:, None] - x)
    distance = np.minimum(distance, period - distance) if period else distance
    window = np.maximum(1 - (distance / np.minimum(width[:, None], width)) ** 2, 0.0) ** 2
    widest = np.where(window > 0, values, 0.0).max(axis=1)
    return window @ widest / window.sum(axis=1)
