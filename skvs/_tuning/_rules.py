"""The bandwidth rules. Each turns a problem and a request into a plan.

For a request with stabilization, the plan needs only the bandwidth at a point of median γ.
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from .._arrays import Array, evenly_spaced, weighted_quantile
from .._asymptotics import Expansion, minimize_scalar_function
from .._plan import Path, Plan
from ._cross_validation import cross_validate_curve, rescale_bandwidths
from ._derivatives import expand
from ._problem import Problem, Request, Survey
from ._stabilize import asymptotic_level


@dataclass(frozen=True)
class Rule:
    """A value of the `bandwidth` parameter."""

    choose: Callable[[Problem, Request], Plan]
    several_features: bool = True
    # Whether only the plain convex combination can use it.
    plain_only: bool = False


def given(bandwidth: Array, request: Request) -> Plan:
    """Return the plan for one bandwidth a feature."""
    return Plan(Path(bandwidth, request.share, widens=request.widens))


def cross_validated(problem: Problem, request: Request) -> Plan:
    sample, kernel, share = problem.sample, problem.kernel, request.typical_share(problem.curve)
    if sample.is_curve:
        return given(np.array([cross_validate_curve(sample, kernel, share, problem.clip)]), request)
    gaussian = problem.local_linear_bandwidths
    return given(rescale_bandwidths(sample, problem.smoother, kernel, share, gaussian), request)


def automatic(problem: Problem, request: Request) -> Plan:
    """Minimize the risk that the pilot foresees: at each x, or under a common variance."""
    if not (problem.sample.is_curve and problem.pilot.resolved):
        return cross_validated(problem, request)
    share = request.typical_share(problem.curve)
    table = problem.risk(share)
    if request.stabilization is None:
        levels = table.best
        typical = weighted_quantile(levels, table.mass, 0.5)
        # h(x) is smooth, and fewer knots make predictions faster.
        kept = evenly_spaced(len(levels), len(levels) // 2 + 1)
        return Plan(Path(np.exp([typical]), share), table.x[kept], levels[kept] - typical)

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


def plug_in(problem: Problem, request: Request) -> Plan:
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
    return Plan(Path(np.array([bandwidth]), share), amise=amise)


def local_plug_in(problem: Problem, request: Request) -> Plan:
    """Minimize the asymptotic MSE at each x: methods (d) and (h)."""
    expansion = expand(problem, problem.survey(None))
    if expansion is None:
        return _without_pilot(problem, request)
    bandwidth, shares, amise = expansion.best_local(None if request.least_error else request.share)
    typical = weighted_quantile(bandwidth, expansion.mass, 0.5)
    return Plan(
        Path(np.array([typical]), request.share),
        expansion.x,
        np.log(bandwidth / typical),
        shares if request.least_error else None,
        amise=amise,
    )


def _weighting_plug_in(
    problem: Problem, request: Request, survey: Survey, expansion: Expansion
) -> Plan:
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
    return Plan(path, zeta=level * curve.lowest, amise=amise)


def _without_pilot(problem: Problem, request: Request) -> Plan:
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
