"""The bandwidth rules. Each turns a problem and a request into a choice.

For a request with stabilization, the plan needs only the bandwidth at a point of median γ.
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from .._arrays import Array, evenly_spaced, weighted_quantile
from .._estimates._problem import CurveProblem, Problem, Survey
from ..weights import FLAT
from ._asymptotics import Expansion, minimize_scalar_function
from ._expansion import expand
from ._levels import asymptotic_level
from ._path import Path
from ._plans import Plan, TabledPlan
from ._request import Choice, Request
from ._stabilize import stabilize

# In ranges of the feature. Narrower windows hold no second row, and their squares would underflow.
_NARROWEST = 1e-30


@dataclass(frozen=True)
class Rule:
    """A value of the `bandwidth` parameter."""

    choose: Callable[[Problem, Request], Choice]
    several_features: bool = True
    # Whether only the plain convex combination can use it.
    plain_only: bool = False


def choose(problem: Problem, request: Request, bandwidth: Array | str) -> Choice:
    """Apply the named rule, or take a bandwidth in the caller's units, and then stabilize."""
    first = request
    if request.stabilization == "ceiling":
        first = replace(request, stabilization=None, share=request.typical_share(problem.curve))
    if isinstance(bandwidth, str):
        choice = RULES[bandwidth].choose(problem, first)
    else:
        choice = given(np.clip(bandwidth / problem.sample.x_scale, _NARROWEST, FLAT), first)
    problem.prepare(choice.plan.path.bandwidth)
    if request.stabilization is not None:
        choice = stabilize(problem, request, choice)
    if isinstance(choice.plan, TabledPlan) and problem.sample.period[0]:
        choice = replace(choice, plan=choice.plan.closed())
    return choice


def given(bandwidth: Array, request: Request) -> Choice:
    """Return the choice of one bandwidth a feature."""
    return Choice(Plan(Path(bandwidth, request.share, widens=request.widens)))


def cross_validated(problem: Problem, request: Request) -> Choice:
    return given(problem.cross_validate(request.typical_share(problem.curve)), request)


def automatic(problem: Problem, request: Request) -> Choice:
    """Minimize the risk that the pilot foresees: at each x, or under a common variance."""
    if not (isinstance(problem, CurveProblem) and problem.pilot.resolved):
        return cross_validated(problem, request)
    share = request.typical_share(problem.curve)
    table = problem.risk(share)
    if request.stabilization is None:
        levels = table.best
        typical = weighted_quantile(levels, table.mass, 0.5)
        # h(x) is smooth, and fewer knots make predictions faster.
        kept = evenly_spaced(len(levels), len(levels) // 2 + 1)
        path = Path(np.exp([typical]), share)
        return Choice(TabledPlan(path, table.x[kept], levels[kept] - typical))

    inside = None
    if request.domain is not None:
        # The nearest points count too, so that a narrow domain holds some.
        before, after = np.append(-np.inf, table.x[:-1]), np.append(table.x[1:], np.inf)
        inside = (after > request.domain[0, 0]) & (before < request.domain[1, 0])
    target, levels = table.best_target(inside)
    bandwidth = np.exp(weighted_quantile(levels, table.mass, 0.5))
    if request.share is None:
        # Each point's bandwidth stands for its γ. The median point gets another V than was tabled.
        survey = problem.survey(request.domain)
        rise = asymptotic_level(problem, request, survey) / survey.median
        bandwidth *= rise / problem.curve.at(share)
    return replace(given(np.array([bandwidth]), request), target=target)


def plug_in(problem: Problem, request: Request) -> Choice:
    """Minimize the AMISE: methods (a) to (c) and (e) to (g) of Nishida, and local linear."""
    survey = problem.survey(request.domain)
    expansion = expand(problem, survey)
    if expansion is None:
        return _without_pilot(problem, request)
    if request.share is None:
        return _weighting_plug_in(problem, request, survey, expansion)
    shape = 1.0 if request.stabilization is None else survey.gamma / survey.median
    share = expansion.best_share(shape) if request.least_error else request.share
    bandwidth, amise = expansion.best_scale(share, shape)
    return Choice(Plan(Path(np.array([bandwidth]), share)), amise=amise)


def local_plug_in(problem: Problem, request: Request) -> Choice:
    """Minimize the asymptotic MSE at each x: methods (d) and (h)."""
    expansion = expand(problem, problem.survey(None))
    if expansion is None:
        return _without_pilot(problem, request)
    bandwidth, shares, amise = expansion.best_local(None if request.least_error else request.share)
    typical = weighted_quantile(bandwidth, expansion.mass, 0.5)
    plan = TabledPlan(
        Path(np.array([typical]), request.share),
        expansion.x,
        np.log(bandwidth / typical),
        shares if request.least_error else None,
    )
    return Choice(plan, amise=amise)


def _weighting_plug_in(
    problem: Problem, request: Request, survey: Survey, expansion: Expansion
) -> Choice:
    curve, gamma = problem.curve, survey.gamma
    path = Path(np.ones(1), None, widens=request.widens)

    def scale_and_amise(level: float) -> tuple[float, float]:
        shape, share = path.at(np.log(gamma / level), curve)
        return expansion.best_scale(share, shape[:, 0])

    level, highest = survey.level_range(curve)
    if request.least_error:
        grid = np.geomspace(level, highest, 12)
        level = minimize_scalar_function(lambda value: scale_and_amise(value)[1], grid)
    bandwidth, amise = scale_and_amise(level)
    path = replace(path, bandwidth=np.array([bandwidth]))
    return Choice(Plan(path), zeta=level * curve.lowest, amise=amise)


def _without_pilot(problem: Problem, request: Request) -> Choice:
    warnings.warn(
        "The plug-in rule needs derivatives of the curve, and these data have too few distinct x, "
        "or too fine a structure, to estimate them. Cross-validation is used in its place, and "
        "amise_ is not set.",
        UserWarning,
        stacklevel=2,
    )
    return cross_validated(problem, request)


RULES = {
    "auto": Rule(automatic),
    "cv": Rule(cross_validated),
    "plugin": Rule(plug_in, several_features=False),
    "local": Rule(local_plug_in, several_features=False, plain_only=True),
}
