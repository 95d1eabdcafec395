"""Completes a plan so that the variance is constant: in its leading term, or exactly."""

import warnings
from dataclasses import replace

import numpy as np

from .._arrays import Array, evenly_spaced, mesh_over, ramp, weighted_quantile
from .._asymptotics import level_for_flat_bias, level_range
from .._field import Field
from .._plan import SETTLING, Path, Plan
from .._sample import Sample
from .._skewing import VarianceCurve, offset_from_share
from ..weights import FLAT, Evaluator, Queries
from ._problem import Problem, Request, Survey
from ._solver import CurveSolver, solve_positions

# V is flat at its minimum, so there the finite-sample variance can move either way with λ, and
# λ(x) would jump. The bandwidth joins in while V is still this far above it.
_CORNER = 1.03
# How far a bandwidth may always widen, and how far it may narrow where no pilot sets a limit.
_WIDENING, _NARROWING = 1.6, 0.4
# In ranges of x and standard deviations of the kernel: about as good as a straight line.
_WIDEST = 2.0
# Where the target slips out of reach the solution leaps to its limit. Outside a domain the window
# may widen no faster than this per unit of x, so that the curve does not leap with it.
_STEEPEST = 3.0
# The same holds for the tangent points, which λ moves. Their travel counts this much.
_TRAVEL = 0.5
# Only the widest gaps are bridged, which bounds the work.
_MOST_GAPS = 200
# The tolerance in the log variance where each point is solved for.
_AT_POINTS = 1e-4


def stabilize(problem: Problem, request: Request, plan: Plan) -> Plan:
    """Add the positions along the path to a plan that has only its typical bandwidth."""
    if request.stabilization == "asymptotic":
        return _stabilize_leading_term(problem, request, plan)
    corner = min(_CORNER, problem.curve.ratio) if request.share is None else 1.0
    plan = replace(plan, path=replace(plan.path, corner=corner), domain=request.domain)
    exact = _stabilize_curve if problem.sample.is_curve else _set_target
    plan = exact(problem, request, plan)
    assert plan.target is not None
    return replace(plan, zeta=plan.target * _window_rows(problem, plan.path))


def asymptotic_level(problem: Problem, request: Request, survey: Survey) -> float:
    """Return ζ / min V, with no knowledge of the bias."""
    return _choose_level(
        problem, request, survey.gamma, survey.mass, survey.level_range(problem.curve)
    )


def fit_variance(problem: Problem) -> Evaluator:
    """Return the function that gives the variance of the fit."""
    sample = problem.sample
    return problem.smoother.variance(sample.variance_mass * problem.noise(sample.X))


def solve_at_points(
    plan: Plan, sample: Sample, curve: VarianceCurve, noise: Field, variance: Evaluator, at: Array
) -> tuple[Array, Array]:
    """Return the bandwidths and shares that meet the target at points with several features."""
    assert plan.target is not None
    path = plan.path
    low, high = _blind_limits(path, curve, plan.domain, at)
    # A variance near the noise's own can be had only by interpolating.
    ceiling = noise(at) * sample.variance_mass.sum() / sample.tuning_mass.sum() / 3
    ceiling = np.maximum(ceiling, variance(Queries.of(at, *path.at(np.zeros(len(at)), curve))))
    target = np.minimum(plan.target, ceiling * 100 ** _within(path, plan.domain, at))

    def excess(points: Array, position: Array) -> Array:
        return np.log(variance(Queries.of(at[points], *path.at(position, curve))) / target[points])

    everywhere, position = np.arange(len(at)), np.zeros(len(at))
    if not plan.steady_share:
        return path.at(solve_positions(excess, position, low, high, _AT_POINTS)[0], curve)

    # Near an edge several λ give one variance, and a solver would leap between them. A fixed
    # number of plain steps is continuous in x, and the bandwidth makes up what they leave.
    for _ in range(2 if path.widens else 6):
        position = np.clip(position + excess(everywhere, position), low, high)
    bandwidth, share = path.at(position, curve)
    if not path.widens:
        return bandwidth, share
    span, scaling = path.span(curve), replace(path, share=0.0)

    def excess_at_share(points: Array, position: Array) -> Array:
        queries = Queries.of(at[points], scaling.at(position, curve)[0], share[points])
        return np.log(variance(queries) / target[points])

    position -= np.clip(position, -span, 0.0)
    position = solve_positions(excess_at_share, position, low + span, high, _AT_POINTS)[0]
    return scaling.at(position, curve)[0], share


def _stabilize_leading_term(problem: Problem, request: Request, plan: Plan) -> Plan:
    survey, curve = problem.survey(request.domain), problem.curve
    if plan.path.share is not None:
        level, factor = survey.median, float(curve.exact(np.array([plan.path.share]))[0])
    elif plan.zeta is None:
        level, factor = asymptotic_level(problem, request, survey), curve.lowest
    else:
        level, factor = plan.zeta / curve.lowest, curve.lowest
    return replace(
        plan,
        gamma=problem.gamma,
        log_reference=float(np.log(level)),
        domain=survey.domain,
        target=level * factor / _window_rows(problem, plan.path),
        zeta=level * factor,
    )


def _window_rows(problem: Problem, path: Path) -> float:
    """Return n h, the ratio of ζ to the variance. A flat feature's window is its range."""
    sample = problem.sample
    widths = np.where(path.bandwidth < FLAT, path.bandwidth, problem.kernel.roughness)
    return float(sample.weight.sum() ** 2 / sample.variance_mass.sum() * widths.prod())


def _choose_level(
    problem: Problem, request: Request, lowest: Array, mass: Array, limits: tuple[float, float]
) -> float:
    if not request.least_error:
        return limits[0]
    return level_for_flat_bias(lowest, mass, limits, problem.kernel, problem.curve)


def _set_target(problem: Problem, request: Request, plan: Plan) -> Plan:
    """Choose the target where each prediction will solve for its own position."""
    sample, path, curve = problem.sample, plan.path, problem.curve
    rows = evenly_spaced(len(sample.y), 300)
    at, mass = sample.X[rows], sample.weight[rows] / sample.weight[rows].sum()
    variance = fit_variance(problem)

    def variance_at(points: Array, position: Array | float) -> Array:
        return variance(Queries.of(points, *path.at(np.zeros(len(points)) + position, curve)))

    lowest = variance_at(at, 0.0)
    target = float(weighted_quantile(lowest, mass, 0.5))
    if path.share is None:
        ratio = np.exp(path.span(curve))
        low, high = weighted_quantile(lowest, mass, [0.1, 0.9])
        limits = level_range(high, low * ratio, target, ratio)
        target = _choose_level(problem, request, lowest / path.corner, mass, limits)
    if plan.domain is not None and path.widens:
        # Pushing rows outward tries the edges and corners, where the variance is largest.
        middle = plan.domain.mean(axis=0)
        points = np.clip(np.vstack([at, middle + 1e3 * (at - middle)]), *plan.domain)
        points = np.clip(points, *sample.bounds)
        widest = _blind_limits(path, curve, plan.domain, points)[1]
        target = max(target, 1.02 * variance_at(points, widest).max())
    return replace(plan, target=target, steady_share=path.share is None)


def _stabilize_curve(problem: Problem, request: Request, plan: Plan) -> Plan:
    """Solve on a mesh, and refine the mesh until interpolation holds the variance in between."""
    sample, path, curve = problem.sample, plan.path, problem.curve
    x, width = sample.X[:, 0], float(path.bandwidth[0] * problem.kernel._shape.sd)
    knots = mesh_over(x, int(np.clip(3 / width, 48, min(4000, 48 + 4 * len(x)))))
    if plan.domain is not None:
        knots = np.union1d(knots, plan.domain)
    if problem.pilot.resolved and plan.target is not None:
        # A sharp feature could slip between the knots, and its limit with it.
        tabled = problem.risk(request.typical_share(curve)).x
        if _curve_limits(problem, request, plan, tabled)[1].min() < -1:
            knots = np.union1d(knots, tabled)
    variance = fit_variance(problem)

    def log_variance(points: Array, position: Array | float, trim: Array | float = 0.0) -> Array:
        at = np.clip(points, x[0], x[-1])[:, None]
        bandwidth, share = path.at(np.zeros(len(at)) + position, curve)
        bandwidth[:, 0] *= np.exp(trim)
        return np.log(variance(Queries.of(at, bandwidth, share, points[:, None] - at)))

    def limits(points: Array) -> tuple[Array, Array]:
        return _curve_limits(problem, request, plan, points)

    lowest = log_variance(knots, 0.0)
    highest = lowest if path.share is not None else log_variance(knots, -path.span(curve))
    target = _curve_target(problem, request, plan, knots, np.exp(lowest), np.exp(highest))
    if plan.domain is not None and path.widens:
        inside = knots[(knots >= plan.domain[0]) & (knots <= plan.domain[1])]
        least = 1.01 * np.exp(log_variance(inside, limits(inside)[1]).max())
        if least > 1.2 * target and plan.target is None:
            warnings.warn(
                "No bandwidth brings the variance at the edge of the domain down to what the "
                "given bandwidth yields inside. A larger variance, and so a narrower bandwidth, "
                "is used throughout. Narrow the domain to keep the bandwidth.",
                UserWarning,
                stacklevel=2,
            )
        target = max(target, least)

    def window(points: Array, position: Array) -> Array:
        return path.at(np.minimum(position, 0.0), curve)[0][:, 0] * problem.kernel._shape.sd

    level = np.log(target)
    solver = CurveSolver(lambda points, u: log_variance(points, u) - level, window, limits)
    table = solver.solve(knots, lowest - level)
    # Steps too fine to follow are left unstabilized: following them would look like a jump.
    strict = plan.domain is not None
    finest = 1 / 256 if strict else 1 / 16
    needs_trim = strict and path.share is None and path.widens
    knots, positions, left = solver.refine(table, 1 / 8 if needs_trim else finest, strict)
    within = _within(path, plan.domain, knots[:, None])
    gentle = _limit_slope(knots, positions, _STEEPEST / width, path, curve)
    positions = gentle + within * (positions - gentle)
    plan = replace(plan, knots=knots, positions=positions, target=float(target))
    if not needs_trim:
        return plan

    # Near an end several λ can give one variance, and the solution leaps from one to another. In
    # a domain, λ is led across the leap, and the bandwidth makes up the difference.
    def position(points: Array) -> Array:
        return np.interp(points, knots, positions)

    def room(points: Array) -> tuple[Array, Array]:
        reach = 0.5 * _within(path, plan.domain, points[:, None])
        return -reach, reach

    trimmer = CurveSolver(
        lambda points, trim: log_variance(points, position(points), trim) - level,
        lambda points, trim: window(points, position(points)),
        room,
    )
    finer, trims, _ = trimmer.refine(np.array([knots, 0 * knots, left]), finest, strict)
    return replace(plan, knots=finer, positions=position(finer), trims=trims)


def _limit_slope(
    x: Array, positions: Array, slope: float, path: Path, curve: VarianceCurve
) -> Array:
    """Lower the positions as little as will keep the window from growing faster than this."""
    grid = np.union1d(positions, np.linspace(positions.min(), positions.max(), 400))
    heights = np.exp(grid)
    if path.share is None:
        heights += _TRAVEL * offset_from_share(path.at(grid, curve)[1], 1.0, 1)
    height, rise = np.interp(positions, grid, heights), slope * x
    from_left = np.minimum.accumulate(height - rise) + rise
    from_right = np.minimum.accumulate((height + rise)[::-1])[::-1] - rise
    lowered = np.minimum(from_left, from_right)
    # With a very narrow bandwidth, the sums above round the heights away.
    return np.where(lowered < height - 1e-14 * slope, np.interp(lowered, heights, grid), positions)


def _curve_target(
    problem: Problem, request: Request, plan: Plan, knots: Array, lowest: Array, highest: Array
) -> float:
    """Choose the target from the variances at the common bandwidth, at either end of λ's range."""
    sample, path, curve = problem.sample, plan.path, problem.curve
    proposed = None
    if plan.target is not None:
        proposed = plan.target * sample.variance_mass.sum() / sample.tuning_mass.sum()
        if path.share is not None:
            return proposed
    mass, gamma = problem.pilot.bins.mass_around(knots), problem.gamma(knots[:, None])
    # Taken through γ, so that the large variance at the ends does not move it.
    median = weighted_quantile(lowest / gamma, mass, 0.5) * weighted_quantile(gamma, mass, 0.5)
    if path.share is not None:
        return float(median)

    first, last = sample.quantiles([0.05, 0.95]) if plan.domain is None else plan.domain
    depth = np.minimum(knots - sample.X[0, 0], sample.X[-1, 0] - knots)
    depth = np.where((knots >= first) & (knots <= last), depth, -np.inf)
    depth /= min(path.bandwidth[0] * problem.kernel._shape.sd, depth.max() / 5) or 1.0
    # Near the ends no λ can hold the variance. It is kept on as much of the rest as λ can reach.
    core, rim = (depth >= min(steps, depth.max()) for steps in (3.5, 2.0))
    ceiling = highest[core].min()
    floor = max(lowest[core].max(), min(lowest[rim].max(), ceiling))
    limits = level_range(floor, ceiling, median, np.exp(path.span(curve)))
    if proposed is not None and request.least_error:
        return float(np.clip(proposed, *limits))
    return _choose_level(problem, request, lowest[rim] / path.corner, mass[rim], limits)


def _curve_limits(problem: Problem, request: Request, plan: Plan, x: Array) -> tuple[Array, Array]:
    """Return the positions between which a curve neither interpolates nor oversmooths."""
    path, curve = plan.path, problem.curve
    low, high = _blind_limits(path, curve, None, x[:, None])
    if not path.widens:
        return low, high
    origin = np.log(path.bandwidth[0])
    bridging = np.log(_bridging_width(problem, path, x) / problem.kernel._shape.sd) - origin
    bridging -= path.span(curve) * (bridging < 0)
    cap: Array | float = -path.span(curve)
    if problem.pilot.resolved:
        share = request.typical_share(curve) if path.share is None else path.share
        table = problem.risk(share)
        # The position at which the path gives the variance of each tabled bandwidth.
        shift = 0.0 if path.share is not None else np.log(path.corner / curve.at(share))
        narrow, wide = (np.interp(x, table.x, level) - origin + shift for level in table.limits)
        low = np.minimum(narrow, -path.span(curve))
        # The slack absorbs the difference between the table's bins and the rows.
        wide += 0.15
        if plan.target is None:
            # A given bandwidth widens no more than γ and the nearness of an end can explain.
            log_gamma = problem.gamma.log(x[:, None]) - np.median(
                problem.gamma.log(table.x[:, None])
            )
            high = np.maximum(np.minimum(wide, log_gamma + np.log(10)), high)
        else:
            high = np.maximum(wide, low)
            cap = np.interp(x, table.x, table.best) - origin + shift
    low = np.clip(np.minimum(bridging, cap), low, high)
    within = _within(path, plan.domain, x[:, None])
    widest = np.maximum(np.log(_WIDEST / problem.kernel._shape.sd) - origin, high)
    return low - 2 * within, high + within * (widest - high)


def _bridging_width(problem: Problem, path: Path, points: Array) -> Array:
    """Return how wide a window must be to hold rows from both sides of the gaps near it.

    A narrower one continues the line of one side into the gap. That can meet any target for the
    variance, but it makes a bump out of noise.
    """
    x = problem.sample.X[:, 0]
    gaps = np.diff(x)
    wide = np.flatnonzero(gaps > path.bandwidth[0] * problem.kernel._shape.sd / 50)
    wide = wide[np.argsort(gaps[wide], kind="stable")[-_MOST_GAPS:]]
    gaps = gaps[wide]
    # The last three rows before a gap, or a tight cluster there, cannot fix a slope either.
    first = np.minimum(x[np.maximum(wide - 2, 0)], x[wide] - gaps / 50)
    last = np.maximum(x[np.minimum(wide + 3, len(x) - 1)], x[wide + 1] + gaps / 50)
    distance = np.abs(points[:, None] - np.clip(points[:, None], first, last))
    return (gaps / 2 - _STEEPEST * distance).max(axis=1, initial=1e-300)


def _blind_limits(
    path: Path, curve: VarianceCurve, domain: Array | None, at: Array
) -> tuple[Array, Array]:
    """Return the limits of the position where no pilot tells the bias."""
    span = path.span(curve)
    if not path.widens:
        return np.full(len(at), -span), np.full(len(at), SETTLING)
    within = _within(path, domain, at)
    widest = max(np.log(4 * _WIDEST / path.bandwidth.min()), np.log(_WIDENING))
    # Several features widen together, so each needs less, and their biases add up.
    usual = np.log(_WIDENING) / min(path.n_bending, 2) ** 0.5
    low, high = np.log(_NARROWING) - within, usual + within * (widest - usual)
    return path.n_bending * low - span, path.n_bending * high


def _within(path: Path, domain: Array | None, at: Array) -> Array:
    """Return 1 inside the domain, fading to 0 outside it so that the limits have no step."""
    if domain is None:
        return np.zeros(len(at))
    distance = np.abs(at - np.clip(at, *domain)) / np.minimum(path.bandwidth, 0.1)
    return ramp(distance.max(axis=1), 2.0, 0.0)
