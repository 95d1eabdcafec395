"""Completes a choice so that the variance is constant: in its leading term, or exactly."""

from dataclasses import replace

import numpy as np

from .._arrays import Array, evenly_spaced, weighted_quantile
from .._estimates._cells import CellProblem
from .._estimates._problem import CurveProblem, Problem
from .._progress import report
from .._theory._skewing import VarianceCurve, level_range
from ..weights import FLAT, Queries
from ._ceiling import CAPPED_SHARE, UNTOUCHED_SHARE, cap_curve
from ._ladder import LadderPlan
from ._level_curve import level_curve
from ._levels import asymptotic_level, choose_level
from ._limits import blind_limits
from ._path import Path
from ._plans import AsymptoticPlan, Plan, SolvedPlan
from ._request import Choice, Request

# V is flat at its minimum, so there the finite-sample variance can move either way with λ, and
# λ(x) would jump. The bandwidth joins in while V is still this far above it.
_CORNER = 1.03
# The rows at which the variance is surveyed. More cost time, and barely move its quantiles.
SURVEYED_ROWS = 300


def stabilize(problem: Problem, request: Request, choice: Choice) -> Choice:
    """Add the positions along the path to a choice that has only its typical bandwidth."""
    report("levelling the variance")
    if request.stabilization == "asymptotic":
        return _level_leading_term(problem, request, choice)
    curve, path, caps = problem.curve, choice.plan.path, request.stabilization == "ceiling"
    if caps and isinstance(problem, CurveProblem):
        choice = cap_curve(problem, request, choice)
    else:
        choice = replace(choice, plan=Plan(levelling_path(path, request, curve)))
        if isinstance(problem, CurveProblem):
            choice = level_curve(problem, request, choice)
        else:
            choice = _level_points(problem, request, choice)
    assert choice.target is not None
    return replace(choice, zeta=choice.target * window_rows(problem, choice.plan.path))


def levelling_path(path: Path, request: Request, curve: VarianceCurve) -> Path:
    """Return the path along which the request lets the variance move."""
    caps = request.stabilization == "ceiling"
    if request.share is None:
        # Under a ceiling, position 0 is the plain convex combination.
        corner = float(curve.at(path.share)) if caps else min(_CORNER, curve.ratio)
        path = replace(path, share=None, corner=corner)
    return replace(path, narrows=not caps)


def domain_points(problem: Problem, at: Array, domain: Array) -> Array:
    """Return rows inside the domain, and pushed to its edges, where the variance is largest."""
    middle = domain.mean(axis=0)
    points = np.clip(np.vstack([at, middle + 1e3 * (at - middle)]), *domain)
    return np.clip(points, *problem.sample.bounds)


def _level_leading_term(problem: Problem, request: Request, choice: Choice) -> Choice:
    survey, curve, path = problem.survey(request.domain), problem.curve, choice.plan.path
    if path.share is not None:
        level, factor = survey.median, float(curve.exact(np.array([path.share]))[0])
    elif choice.zeta is None:
        level, factor = asymptotic_level(problem, request, survey), curve.lowest
    else:
        level, factor = choice.zeta / curve.lowest, curve.lowest
    plan = AsymptoticPlan(path, problem.gamma, float(np.log(level)), survey.domain)
    zeta = level * factor
    return Choice(plan, zeta / window_rows(problem, path), zeta, choice.amise)


def window_rows(problem: Problem, path: Path) -> float:
    """Return n h, the ratio of ζ to the variance. A flat feature's window is its range."""
    widths = np.where(path.bandwidth < FLAT, path.bandwidth, problem.kernel.roughness)
    return problem.n_independent * float(widths.prod())


def _level_points(problem: Problem, request: Request, choice: Choice) -> Choice:
    """Choose the target where each prediction will solve for its own position."""
    sample, path, curve = problem.sample, choice.plan.path, problem.curve
    rows = evenly_spaced(len(sample.y), SURVEYED_ROWS)
    at, mass = sample.X[rows], sample.weight[rows] / sample.weight[rows].sum()
    variance = problem.variance_function()

    def variance_at(points: Array, position: Array | float) -> Array:
        return variance(Queries.of(points, *path.at(np.zeros(len(points)) + position, curve)))

    lowest = variance_at(at, 0.0)
    target = float(weighted_quantile(lowest, mass, 0.5))
    if not path.narrows:
        reached = np.minimum(variance_at(at, blind_limits(problem, path, None, at)[1]), lowest)
        untouched = weighted_quantile(lowest, mass, UNTOUCHED_SHARE)
        target = float(max(target, untouched, weighted_quantile(reached, mass, CAPPED_SHARE)))
    elif path.share is None:
        ratio = np.exp(path.span(curve))
        low, high = weighted_quantile(lowest, mass, [0.1, 0.9])
        limits = level_range(high, low * ratio, target, ratio)
        target = choose_level(problem, request, lowest / path.corner, mass, limits)
    if request.domain is not None and path.widens:
        points = domain_points(problem, at, request.domain)
        widest = blind_limits(problem, path, request.domain, points)[1]
        target = max(target, 1.02 * variance_at(points, widest).max())
    plan: Plan = SolvedPlan(path, target, request.domain, steady_share=path.share is None)
    if isinstance(problem, CellProblem):
        plan = LadderPlan(path, target, request.domain)
    return replace(choice, plan=plan, target=target)
