"""Levels the finite-sample variance along one feature, by solving at knots."""

import numpy as np

from .._arrays import Array, Bounds, mesh_over, weighted_quantile
from .._model._path import Path
from .._model._plans import TabledPlan
from .._model._problem import CENTRAL
from .._model._request import Choice, Request
from .._rules._limits import within
from .._rules._target import choose_target
from .._theory._skewing import VarianceFactor, offset_from_share, target_range
from .._warnings import warn
from ..kernels import shape_of
from ..weights import Queries, Summand
from ._fit import CurveFit
from ._knots import Knots, KnotSolver
from ._limits import STEEPEST, Estimates, curve_limits

# The first mesh: knots in a window's width, within these bounds. Refinement adds the rest.
_KNOTS_PER_WIDTH, _FEWEST_KNOTS, _MOST_KNOTS = 3, 48, 4000
# The closest knots, in window widths, without and with a domain. Closer ones level more of a steep
# stretch, and make it look like a jump. Chosen as the finest that showed none.
_FINEST, _FINEST_IN_DOMAIN, _FINEST_FOR_SHARE = 1 / 16, 1 / 256, 1 / 8
# The tangent points, which λ moves, may not leap either. Their travel counts this much.
_TRAVEL = 0.5
# Depths from an end, in window widths: where the end is no longer felt, and only a little.
_CORE_DEPTH, _RIM_DEPTH = 3.5, 2.0
# A domain that raises the variance of a given bandwidth by more than this is reported.
_NOTABLE_RISE = 1.2
# The room that a domain's target leaves, and how far log h may make up for a leap of λ.
_DOMAIN_MARGIN, _MOST_TRIM = 1.01, 0.5


def level_curve(
    fit: CurveFit, estimates: Estimates, request: Request, proposed: float | None
) -> Choice:
    """Return a plan whose variance is constant, with its target. A rule may have `proposed` one."""
    steps = _Leveller(fit, estimates, request, proposed)
    knots = steps.first_knots()
    lowest = steps.log_variance(knots, 0.0)
    target = steps.raise_for_domain(steps.choose_target(knots, lowest), knots)
    return Choice(steps.solve(knots, lowest, np.log(target)), float(target))


class _Leveller:
    def __init__(
        self, fit: CurveFit, estimates: Estimates, request: Request, proposed: float | None
    ) -> None:
        self.fit, self.estimates, self.request, self.proposed = fit, estimates, request, proposed
        self.path, self.variance_factor, self.domain = (
            fit.plan.path,
            fit.variance_factor,
            request.domain,
        )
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
                knots,
                self.domain.clip(0, 1 - 1e-9) if self.fit.sample.period[0] else self.domain,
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
            if path.share is not None:
                return proposed
        mass, gamma = (
            self.estimates.pilot.bins.mass_around(knots),
            self.estimates.gamma(knots[:, None]),
        )
        # Taken through γ, so that the large variance at the ends does not move it.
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
