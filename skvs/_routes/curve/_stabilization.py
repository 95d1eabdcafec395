"""Makes the finite-sample variance of a curve constant, by solving for the window at knots."""

import numpy as np

from ..._data._repeats import LEAST_TIES
from ..._model._fit import STABILIZED_WITHIN
from ..._model._plans import Path, TabledPlan
from ..._model._problem import CENTRAL, Choice, Request, target_range
from ..._model.rules._stabilization import (
    CORE,
    REACHED_SHARE,
    TARGET_MARGIN,
    TARGET_ROWS,
    Limits,
    choose_target,
    solve_positions,
    within,
)
from ..._paper._shares import VarianceFactor, offset_from_share
from ..._utils._arrays import (
    Array,
    Bounds,
    by_weight,
    evenly_spaced,
    ramp,
    weighted_quantile,
)
from ..._utils._messages import warn
from ...kernels import shape_of
from ...weights._sums import Queries, Summand
from ._fit import CurveFit
from ._knots import Knots, KnotSolver, first_mesh
from ._limits import STEEPEST, STEP_ROWS, Estimates, curve_limits
from ._risk import error_maps, pilot_bias

# Knots lie at least this many window widths apart: without a domain, with one, and where λ moves.
# Closer ones stabilize more of a steep stretch, and make it look like a jump.
_FINEST, _FINEST_IN_DOMAIN, _FINEST_FOR_SHARE = 1 / 16, 1 / 256, 1 / 8
# The centres of the skewed lines, which move with λ, must be continuous too. Their movement has
# this weight.
_TRAVEL = 0.5
# An end's effect on the variance is gone at 3.5 window widths from it, and is small at 2.
_CORE_DEPTH, _RIM_DEPTH = 3.5, 2.0
# A domain that raises the variance of a given bandwidth by more than this is reported.
_NOTABLE_RISE = 1.2
# To make up for a leap of λ, log h may move so far.
_MOST_TRIM = 0.5
# Where x comes in steps, so many lower targets are solved for, and so many points tell their risk.
_N_TARGETS, _N_RISKS = 16, 80
# This far below its lowest position, any window interpolates the means at the values of x.
_INTERPOLATING = 10.0
# A lower target may raise the risk by this factor. In a domain it may cost any risk, as long as it
# misses less than this share.
_MOST_RISK, _MOST_MISSED = 1.5, 0.33
# Without a domain, each unit by which the log target falls must gain this share of the rows.
_SHARE_PER_FALL = 0.05
# In the core of x, a window may then widen by this power of the fall in the target.
_EXTRA_WIDENING = 2.0
# The largest variance between two steps is looked for at these positions above the lowest.
_PEAK_SEARCH = np.linspace(0, 0.75, 4)


def stabilize_curve(
    fit: CurveFit, estimates: Estimates, request: Request, proposed: float | None
) -> Choice:
    """Return a plan whose variance is constant, with its target. A rule may have `proposed` one."""
    steps = _Stabilizer(fit, estimates, request, proposed)
    knots = steps.first_knots()
    lowest = steps.log_variance(knots, 0.0)
    target = steps.raise_for_domain(steps.choose_target(knots, lowest), knots)
    target = steps.lower_for_steps(target)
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
        # Steps in x have lowered the log of the target by this much.
        self.fall = 0.0

    def log_variance(self, x: Array, position: Array | float, trim: Array | float = 0.0) -> Array:
        at = np.clip(x[:, None], *self.fit.sample.bounds)
        bandwidth, share = self.path.at(np.zeros(len(at)) + position, self.variance_factor)
        bandwidth[:, 0] *= np.exp(trim)
        return np.log(self.variance(Queries.of(at, bandwidth, share, x[:, None] - at)))

    def limits(self, x: Array) -> Bounds:
        by_risk = self.proposed is not None
        low, high = curve_limits(self.fit, self.estimates, self.domain, x, by_risk)
        if self.domain is not None and self.fit.sample.count.max() >= LEAST_TIES:
            # Between two steps the variance peaks before the window is at its narrowest.
            tried = np.minimum(low + _PEAK_SEARCH[:, None], high)
            variance = self.log_variance(np.tile(x, len(tried)), tried.ravel()).reshape(tried.shape)
            low = tried[variance.argmax(axis=0), np.arange(len(x))]
        return Bounds(low, high + self.fall * self._extra_widening(x) if self.fall else high)

    def window(self, x: Array, position: Array) -> Array:
        return self.path.at(np.minimum(position, 0.0), self.variance_factor)[0][:, 0] * self.sd

    def first_knots(self) -> Array:
        knots = first_mesh(self.x, self.width)
        if self.domain is not None:
            ends = self.domain.clip(0, 1 - 1e-9) if self.fit.sample.period[0] else self.domain
            knots = np.union1d(knots, ends)
        if len(self.x) < len(knots):
            knots = np.union1d(knots, self.x[self.fit.sample.count >= LEAST_TIES])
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

        # Near the ends no λ attains the target, so that is chosen to be attainable on as much of
        # the range as possible.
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
        floor = min(float(weighted_quantile(least, mass, REACHED_SHARE)), target)
        return floor + ratio * (target - floor)

    def raise_for_domain(self, target: float, knots: Array) -> float:
        """Return a target that the worst point of the domain can reach."""
        if self.domain is None or not self.path.widens:
            return target
        inside = knots[(knots >= self.domain[0]) & (knots <= self.domain[1])]
        least = TARGET_MARGIN * np.exp(self.log_variance(inside, self.limits(inside).high).max())
        if least > _NOTABLE_RISE * target and self.proposed is None:
            warn(
                "No bandwidth brings the variance at the edge of the domain down to what the "
                "given bandwidth yields inside. A larger variance, and so a narrower bandwidth, "
                "is used throughout. Narrow the domain to keep the bandwidth."
            )
        return max(target, least)

    def lower_for_steps(self, target: float) -> float:
        """Return the target that tied rows can reach best.

        No window gives a value of x more variance than the mean of its own rows has, and between
        two values even less. A lower target is in reach of the quiet values, but needs wider
        windows at the noisy ones.
        """
        sample, domain = self.fit.sample, self.domain
        is_free = self.path.widens and (domain is not None or self.proposed is not None)
        if not (is_free and sample.count.max() >= LEAST_TIES and self.estimates.pilot.resolved):
            return target
        if domain is None:
            x, mass = np.unique(self.x[by_weight(sample.weight, TARGET_ROWS)], return_counts=True)
        else:
            first, last = domain[:, 0].clip(*self.x[[0, -1]])
            x, mass = np.linspace(first, last, TARGET_ROWS), np.ones(TARGET_ROWS, dtype=np.intp)
        low, high = self.limits(x)
        largest, of_means = self.log_variance(x, low), self.log_variance(x, low - _INTERPOLATING)
        # Only windows that are limited by ties count here, and not those limited by sparse rows or
        # a gap.
        repeated = ramp(np.interp(x, self.x, sample.count), *STEP_ROWS)
        repeated *= largest > of_means - np.log(2)
        needed = np.log(TARGET_MARGIN * target) - largest
        if not len(falls := np.unique(needed[(needed > 0) & (repeated > 0)])):
            return target
        falls = np.append(0.0, falls[evenly_spaced(len(falls), _N_TARGETS)])[:, None]
        at, log_targets = np.tile(x, len(falls)), np.log(target) - falls.repeat(len(x))
        positions, left = solve_positions(
            lambda index, u: self.log_variance(at[index], u) - log_targets[index],
            np.zeros(len(at)),
            np.tile(low, len(falls)),
            (high + falls * self._extra_widening(x)).ravel(),
            STABILIZED_WITHIN,
        )
        is_high = left.reshape(len(falls), -1) > STABILIZED_WITHIN
        missed = np.average(is_high + repeated * (needed > falls), 1, mass)
        risk = np.array([self._risk(x, row) for row in positions.reshape(len(falls), -1)])
        # In a domain the target is met whatever the bias, unless it is unattainable on too much of
        # it.
        is_allowed = (risk <= _MOST_RISK * risk[0]) | (domain is not None) & (missed < _MOST_MISSED)
        cost = missed + _SHARE_PER_FALL * falls[:, 0] * (domain is None)
        self.fall = falls[np.where(is_allowed, cost, np.inf).argmin(), 0]
        return target * np.exp(-self.fall)

    def _risk(self, x: Array, positions: Array) -> float:
        """Return the mean squared error that the pilot foresees in the central 80% of the rows."""
        pilot, fit = self.estimates.pilot, self.fit
        core = by_weight(pilot.bins.weight, _N_RISKS)[_N_RISKS // 10 : -_N_RISKS // 10]
        rows, mass = np.unique(core, return_counts=True)
        at, rows = pilot.bins.x[rows], pilot.of_bins[rows]
        windows = self.path.at(np.interp(at, x, positions), self.variance_factor)
        maps = error_maps(pilot, fit.kernel, fit.clip, rows, Queries.of(at[:, None], *windows))
        bias, bias_variance, variance = pilot_bias(pilot, *maps)
        risk = bias**2 + fit.tuning.averaging.variance_share * bias_variance + variance
        return float(risk @ mass)

    def _extra_widening(self, x: Array) -> Array:
        if self.domain is not None:
            return np.zeros(len(x))
        return _EXTRA_WIDENING * within(self.path, self.fit.sample.quantiles(CORE), x[:, None])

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
