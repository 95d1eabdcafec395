"""How far stabilization may move along a path, before it interpolates or oversmooths."""

import numpy as np

from .._arrays import Array, ramp
from .._estimates._problem import CurveProblem, Problem
from ..kernels import shape_of
from ._path import SETTLING, Path

# Tuned on the stabilization benchmark: looser limits level more of the curve, at more error.
# How far a bandwidth may always widen.
_WIDENING = 1.6
# Added to the pilot's limit on log h, for the difference between its bins and the rows.
_SLACK = 0.15
# At an end the variance is up to this many times what γ says, so a given h may widen as much.
_END_EFFECT = 10
# Where the target slips out of reach the solution leaps to its limit. Outside a domain the window
# may widen no faster than this per unit of x, so that the curve does not leap with it.
STEEPEST = 3.0

# In ranges of x and standard deviations of the kernel: about as good as a straight line.
_WIDEST = 2.0
# Only the widest gaps are bridged, which bounds the work.
_MOST_GAPS = 200


def curve_limits(
    problem: CurveProblem, path: Path, domain: Array | None, x: Array, by_risk: bool
) -> tuple[Array, Array]:
    """Return the lowest and highest positions. `by_risk` says that the pilot chose the target."""
    curve, sd = problem.curve, shape_of(problem.kernel).sd
    low, high = blind_limits(problem, path, None, x[:, None])
    if not path.widens:
        return low, high
    origin = np.log(path.bandwidth[0])
    bridging = np.log(_bridging_width(problem, path, x) / sd) - origin
    bridging -= path.span(curve) * (bridging < 0)
    cap: Array | float = -path.span(curve)
    if problem.pilot.resolved:
        share = curve.share_mise if path.share is None else path.share
        table = problem.risk(share)
        # The position at which the path gives the variance of each tabled bandwidth.
        shift = 0.0 if path.share is not None else np.log(path.corner / curve.at(share))
        narrow, wide = (np.interp(x, table.x, level) - origin + shift for level in table.limits)
        low, wide = np.minimum(narrow, -path.span(curve)), wide + _SLACK
        if by_risk:
            high = np.maximum(wide, low)
            cap = np.interp(x, table.x, table.best) - origin + shift
        else:
            typical = np.median(problem.gamma.log(table.x[:, None]))
            explained = problem.gamma.log(x[:, None]) - typical + np.log(_END_EFFECT)
            high = np.maximum(np.minimum(wide, explained), high)
    low = np.clip(np.minimum(bridging, cap), low, high)
    inside = within(path, domain, x[:, None])
    widest = np.maximum(np.log(_WIDEST / sd) - origin, high)
    return low - 2 * inside, high + inside * (widest - high)


def _bridging_width(problem: CurveProblem, path: Path, points: Array) -> Array:
    """Return how wide a window must be to hold rows from both sides of the gaps near it.

    A narrower one continues the line of one side into the gap. That can meet any target for the
    variance, but it makes a bump out of noise.
    """
    x = problem.sample.X[:, 0]
    gaps = np.diff(x)
    wide = np.flatnonzero(gaps > path.bandwidth[0] * shape_of(problem.kernel).sd / 50)
    wide = wide[np.argsort(gaps[wide], kind="stable")[-_MOST_GAPS:]]
    gaps = gaps[wide]
    # The last three rows before a gap, or a tight cluster there, cannot fix a slope either.
    first = np.minimum(x[np.maximum(wide - 2, 0)], x[wide] - gaps / 50)
    last = np.maximum(x[np.minimum(wide + 3, len(x) - 1)], x[wide + 1] + gaps / 50)
    distance = np.abs(points[:, None] - np.clip(points[:, None], first, last))
    return (gaps / 2 - STEEPEST * distance).max(axis=1, initial=1e-300)


def blind_limits(
    problem: Problem, path: Path, domain: Array | None, at: Array
) -> tuple[Array, Array]:
    """Return the limits of the position where no pilot tells the bias."""
    span = path.span(problem.curve)
    if not path.widens:
        return np.full(len(at), -span * path.narrows), np.full(len(at), SETTLING)
    inside = within(path, domain, at)
    widest = max(np.log(4 * _WIDEST / path.bandwidth.min()), np.log(_WIDENING))
    # Several features widen together, so each needs less, and their biases add up.
    usual = np.log(_WIDENING) / min(path.n_bending, 2) ** 0.5
    low, high = np.log(problem.narrowing) - inside, usual + inside * (widest - usual)
    return (path.n_bending * low - span) * path.narrows, path.n_bending * high


def within(path: Path, domain: Array | None, at: Array) -> Array:
    """Return 1 inside the domain, fading to 0 outside it so that the limits have no step."""
    if domain is None:
        return np.zeros(len(at))
    distance = np.abs(at - np.clip(at, *domain)) / np.minimum(path.bandwidth, 0.1)
    return ramp(distance.max(axis=1), 2.0, 0.0)
