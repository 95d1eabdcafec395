"""Turns a request into a plan on a tuned table."""

import numpy as np

from .._arrays import Array, evenly_spaced, weighted_quantile
from .._progress import report
from .._rules._ceiling import CAPPED_SHARE, UNTOUCHED_SHARE
from .._rules._path import Path
from .._rules._plans import Plan
from .._rules._request import Choice, Request
from .._rules._stabilize import SURVEYED_ROWS, domain_points, levelling_path, window_rows
from ._fit import NeighborFit
from ._levelling import BlendedPlan, rungs
from ._problem import NeighborProblem

# The share of the rows at which the target must be within reach. Higher adds more noise.
_REACHED_SHARE = 0.85


def choose_plan(problem: NeighborProblem, request: Request) -> Choice:
    bandwidth = problem.bandwidth(np.zeros(1), np.array([problem.stages.window.gate]))[0]
    path = Path(bandwidth, request.typical_share(problem.curve), widens=request.widens)
    if request.stabilization is None:
        return Choice(Plan(path))
    report("levelling the variance")
    path = levelling_path(path, request, problem.curve)
    fit, (narrower, wider) = NeighborFit(problem, Plan(path), None), rungs(path, problem.curve)

    def variances(points: Array) -> list[Array]:
        found = [fit.variance_of(fit.contrast(points, at)[1]) for at in (0.0, wider[-1])]
        return [found[0], np.minimum(*found)]

    rows = evenly_spaced(len(problem.sample.y), 2 * SURVEYED_ROWS)
    at, mass = problem.sample.X[rows], problem.sample.weight[rows]
    levels = (0.5, _REACHED_SHARE) if path.narrows else (UNTOUCHED_SHARE, CAPPED_SHARE)
    target = float(max(map(weighted_quantile, variances(at), (mass, mass), levels)))
    if request.domain is not None and path.widens:
        target = max(target, 1.02 * variances(domain_points(problem, at, request.domain))[1].max())
    plan = BlendedPlan(path, target, narrower, wider)
    return Choice(plan, target, target * window_rows(problem, path))
