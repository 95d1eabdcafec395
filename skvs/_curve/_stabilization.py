"""Makes the finite-sample variance of a curve constant, by solving for the window at knots."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from .._arrays import Array, Bounds, mesh_over, weighted_quantile
from .._fields._field import Field
from .._messages import warn
from .._model._plans import Path, TabledPlan
from .._model._problem import CENTRAL, Choice, Request
from .._rules._stabilization import CAPPED_SHARE, Limits, choose_target, solve_positions, within
from .._theory._skewing import VarianceFactor, offset_from_share, target_range
from ..kernels import shape_of
from ..weights import Queries, Summand
from ._fit import CurveFit
from ._pilot import Pilot
from ._risk import RiskTable

# All are tuned on the stabilization benchmark: looser limits stabilize more of the curve, at more
# error. This is added to the pilot's limit on log h, since its bins differ from the rows.
_SLACK = 0.15
# At an end the variance is up to this many times what γ says, so a given h may widen as much.
_END_EFFECT = 10
# Where the target slips out of reach the solution leaps to its limit. Outside a domain the window
# may widen no faster than this per unit of x, so that the curve does not leap with it.
STEEPEST = 3.0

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


_MOST_REFINED_KNOTS = 10_000
# The log variance is solved to the first at the knots, and held to the second between them.
_AT_KNOTS, _BETWEEN_KNOTS = 2e-3, 8e-3
# A knot whose log variance is farther off than this is out of reach, and needs no neighbours.
_NEAR_TARGET = 0.1


class Knots(NamedTuple):
    x: Array
    values: Array
    # Each knot is left with this log of its variance over the target.
    excess: Array


@dataclass(frozen=True)
class KnotSolver:
    """Solves for a function of x at knots, between which it will be interpolated."""

    # Given x and the function's values, these return log(variance / target) and the window's width.
    excess: Callable[[Array, Array], Array]
    width: Callable[[Array, Array], Array]
    limits: Callable[[Array], Bounds]

    def solve(self, x: Array, start: Array) -> Knots:
        solution = solve_positions(
            lambda index, values: self.excess(x[index], values), start, *self.limits(x), _AT_KNOTS
        )
        return Knots(x, *solution)

    def refine(self, knots: Knots, finest: float, strict: bool) -> Knots:
        """Add knots where interpolation misses the target, down to `finest` window widths apart.

        A step may be right by chance where it is probed, so `strict` probes it more closely.
        """
        probes = np.array([0.25, 0.5, 0.75] if strict else [0.5])[:, None, None]
        table, unchecked = np.array(knots), np.ones(len(knots.x) - 1, dtype=bool)
        while table.shape[1] < _MOST_REFINED_KNOTS:
            x, values, left = table
            width, on_target = self.width(x, values), np.abs(left) < _NEAR_TARGET
            steps = np.diff(x) / np.minimum(width[1:], width[:-1])
            near = on_target[1:] | on_target[:-1] | (left[1:] * left[:-1] < 0)
            gaps = np.flatnonzero(unchecked & near & (steps > finest))
            between = (1 - probes) * table[:, gaps] + probes * table[:, gaps + 1]
            at, guess, hoped = np.hstack(list(between))
            error = np.abs(self.excess(at, guess) - hoped).reshape(len(probes), -1).max(axis=0)
            missed = (error > _BETWEEN_KNOTS) | (steps[gaps] > (0.5 if strict else 2.0))
            middle, guess, _ = between[len(probes) // 2]
            if not missed.any():
                break
            places = gaps[missed] + 1
            is_new = np.insert(np.zeros(len(x), dtype=bool), places, True)
            table = np.insert(table, places, self.solve(middle[missed], guess[missed]), axis=1)
            unchecked = is_new[1:] | is_new[:-1]
        return Knots(*table)


# The first mesh has so many knots in a window's width, within these bounds on their number.
_KNOTS_PER_WIDTH, _FEWEST_KNOTS, _MOST_KNOTS = 3, 48, 4000
# Knots lie at least this many window widths apart: without a domain, with one, and where λ moves.
# Closer ones stabilize more of a steep stretch, and make it look like a jump.
_FINEST, _FINEST_IN_DOMAIN, _FINEST_FOR_SHARE = 1 / 16, 1 / 256, 1 / 8
# The tangent points, which λ moves, may not leap either. Their travel counts this much.
_TRAVEL = 0.5
# At so many window widths from an end, its effect on the variance is gone, and is small.
_CORE_DEPTH, _RIM_DEPTH = 3.5, 2.0
# A domain that raises the variance of a given bandwidth by more than this is reported.
_NOTABLE_RISE = 1.2
# A domain's target lies this factor above its least variance. To make up for a leap of λ, log h may
# move so far.
_DOMAIN_MARGIN, _MOST_TRIM = 1.01, 0.5


def stabilize_curve(
    fit: CurveFit, estimates: Estimates, request: Request, proposed: float | None
) -> Choice:
    """Return a plan whose variance is constant, with its target. A rule may have `proposed` one."""
    steps = _Stabilizer(fit, estimates, request, proposed)
    knots = steps.first_knots()
    lowest = steps.log_variance(knots, 0.0)
    target = steps.raise_for_domain(steps.choose_target(knots, lowest), knots)
    return Choice(steps.solve(knots, lowest, np.log(target)), float(target))


class _Stabilizer:
    def __init__(
        self, fit: CurveFit, estimates: Estimates, request: Request, proposed: float | None
    ) -> None:
        self.fit, self.estimates, self.request, self.proposed = fit, estimates, request, proposed
        self.path = fit.plan.path
        self.variance_factor = fit.variance_factor
        self.domain = request.domain
        self.x, self.sd = fit.sample.X[:, 0], shape_of(fit.kernel).sd
        self.width = float(self.path.bandwidth[0] * self.sd)
        self.variance = fit.variance_function()

    def log_variance(self, x: Array, position: Array | float, trim: Array | float = 0.0) -> Array:
        at = np.clip(x[:, None], *self.fit.sample.bounds)
        bandwidth, share = self.path.at(np.zeros(len(at)) + position, self.variance_factor)
        bandwidth[:, 0] *= np.exp(trim)
        return np.log(self.variance(Queries.of(at, bandwidth, share, x[:, None] - at)))

    def limits(self, x: Array) -> Bounds:
        return curve_limits(self.fit, self.estimates, self.domain, x, self.proposed is not None)

    def window(self, x: Array, position: Array) -> Array:
        return self.path.at(np.minimum(position, 0.0), self.variance_factor)[0][:, 0] * self.sd

    def first_knots(self) -> Array:
        most = min(_MOST_KNOTS, _FEWEST_KNOTS + 4 * len(self.x))
        knots = mesh_over(self.x, int(np.clip(_KNOTS_PER_WIDTH / self.width, _FEWEST_KNOTS, most)))
        if self.domain is not None:
            knots = np.union1d(
                knots, self.domain.clip(0, 1 - 1e-9) if self.fit.sample.period[0] else self.domain
            )
        if self.estimates.pilot.resolved and self.proposed is not None:
            # A sharp feature could slip between the knots, and its limit with it.
            tabled = self.estimates.risk(self.request.typical_share(self.variance_factor)).x
            if self.limits(tabled).high.min() < -1:
                knots = np.union1d(knots, tabled)
        return knots

    def choose_target(self, knots: Array, log_lowest: Array) -> float:
        """Choose from the variances at the common bandwidth, at either end of λ's range."""
        fit, path, sample = self.fit, self.path, self.fit.sample
        lowest, proposed = np.exp(log_lowest), None
        if self.proposed is not None:
            proposed = self.proposed * sample.variance_mass.sum() / sample.tuning_mass.sum()
            proposed += np.median(fit.noise_model.offset_variance(Summand.whole(knots[:, None])))
            proposed = self._under_smoothing(proposed, knots)
            if path.share is not None or fit.smoothing > 1:
                return proposed
        mass = self.estimates.pilot.bins.mass_around(knots)
        gamma = self.estimates.gamma(knots[:, None])
        # The median is taken through γ, so that the large variance at the ends does not move it.
        median = weighted_quantile(lowest / gamma, mass, 0.5) * weighted_quantile(gamma, mass, 0.5)
        if path.share is not None:
            return float(median)

        # Near the ends no λ can hold the variance. It is kept on as much as λ can reach.
        span, (core, rim) = path.span(self.variance_factor), self._away_from_the_ends(knots)
        ceiling = np.exp(self.log_variance(knots, -span))[core].min()
        floor = max(lowest[core].max(), min(lowest[rim].max(), ceiling))
        limits = target_range(floor, ceiling, median, np.exp(span))
        if proposed is not None and self.request.least_error:
            return float(np.clip(proposed, *limits))
        return choose_target(fit, self.request, lowest[rim] / path.corner, mass[rim], limits)

    def _under_smoothing(self, target: float, knots: Array) -> float:
        """Return the pilot's target as `smoothing` moves it, but within reach of most rows.

        The widest window gives a line, whose variance is large toward its ends.
        """
        if (ratio := self.fit.variance_ratio(knots)) >= 1:
            return ratio * target
        least = np.exp(self.log_variance(knots, np.log(Limits.widest / self.width)))
        mass = self.estimates.pilot.bins.mass_around(knots)
        floor = min(float(weighted_quantile(least, mass, CAPPED_SHARE)), target)
        return floor + ratio * (target - floor)

    def raise_for_domain(self, target: float, knots: Array) -> float:
        """Return a target that the worst point of the domain can reach."""
        if self.domain is None or not self.path.widens:
            return target
        inside = knots[(knots >= self.domain[0]) & (knots <= self.domain[1])]
        least = _DOMAIN_MARGIN * np.exp(self.log_variance(inside, self.limits(inside).high).max())
        if least > _NOTABLE_RISE * target and self.proposed is None:
            warn(
                "No bandwidth brings the variance at the edge of the domain down to what the "
                "given bandwidth yields inside. A larger variance, and so a narrower bandwidth, "
                "is used throughout. Narrow the domain to keep the bandwidth."
            )
        return max(target, least)

    def solve(self, knots: Array, log_lowest: Array, log_target: float) -> TabledPlan:
        """Solve at the knots, and add more until interpolation holds the variance in between."""
        path, strict = self.path, self.domain is not None
        solver = KnotSolver(
            lambda x, u: self.log_variance(x, u) - log_target, self.window, self.limits
        )
        needs_trim = strict and path.share is None and path.widens
        finest = _FINEST_FOR_SHARE if needs_trim else _FINEST_IN_DOMAIN if strict else _FINEST
        table = solver.solve(knots, log_lowest - log_target)
        knots, positions, left = solver.refine(table, finest, strict)
        gentle = _limit_slope(knots, positions, STEEPEST / self.width, path, self.variance_factor)
        inside = within(path, self.domain, knots[:, None])
        plan = TabledPlan(path, knots, gentle + inside * (positions - gentle))
        return self._trim(plan, left, log_target) if needs_trim else plan

    def _trim(self, plan: TabledPlan, left: Array, log_target: float) -> TabledPlan:
        """Lead λ across the leaps that it makes near an end, and let the bandwidth make up."""

        def position(x: Array) -> Array:
            return np.interp(x, plan.knots, plan.positions)

        def room(x: Array) -> Bounds:
            reach = _MOST_TRIM * within(self.path, self.domain, x[:, None])
            return Bounds(-reach, reach)

        trimmer = KnotSolver(
            lambda x, trim: self.log_variance(x, position(x), trim) - log_target,
            lambda x, trim: self.window(x, position(x)),
            room,
        )
        table = Knots(plan.knots, 0 * plan.knots, left)
        knots, trims, _ = trimmer.refine(table, _FINEST_IN_DOMAIN, strict=True)
        return TabledPlan(self.path, knots, position(knots), trims=trims)

    def _away_from_the_ends(self, knots: Array) -> list[Array]:
        domain = self.fit.sample.quantiles(CENTRAL) if self.domain is None else self.domain
        depth = np.minimum(knots - self.x[0], self.x[-1] - knots)
        depth = np.where((knots >= domain[0]) & (knots <= domain[1]), depth, -np.inf)
        depth /= min(self.width, depth.max() / 5) or 1.0
        return [depth >= min(steps, depth.max()) for steps in (_CORE_DEPTH, _RIM_DEPTH)]


def _limit_slope(
    x: Array, positions: Array, slope: float, path: Path, factor: VarianceFactor
) -> Array:
    """Lower the positions as little as will keep the window from growing faster than this."""
    grid = np.union1d(positions, np.linspace(positions.min(), positions.max(), 400))
    heights = np.exp(grid)
    if path.share is None:
        heights += _TRAVEL * offset_from_share(path.at(grid, factor)[1], 1.0, 1)
    height, rise = np.interp(positions, grid, heights), slope * x
    from_left = np.minimum.accumulate(height - rise) + rise
    from_right = np.minimum.accumulate((height + rise)[::-1])[::-1] - rise
    lowered = np.minimum(from_left, from_right)
    # With a very narrow bandwidth, the sums above round the heights away.
    return np.where(lowered < height - 1e-14 * slope, np.interp(lowered, heights, grid), positions)
