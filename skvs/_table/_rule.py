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
_REACHED_SHARE = 0.9


def choose_plan(problem: NeighborProblem, request: Request) -> Choice:
    bandwidth = problem.bandwidth(np.zeros(1), np.array([problem.stages.window.gate]))[0]
    path = Path(bandwidth, request.typical_share(problem.curve), widens=request.widens)
    if request.stabilization is None:
        return Choice(Plan(path))
    report("levelling the variance")
    path = levelling_path(path, request, problem.curve)
    fit, (narrower, wider) = NeighborFit(problem, Plan(path), None), rungs(path, problem.curve)

    def variance(points: Array, positions: Array, left_out: Array | int = -1) -> Array:
        return np.array(
            [fit.variance_of(fit.contrast(points, at, left_out)[1]) for at in positions]
        )

    rows = evenly_spaced(len(problem.sample.y), 2 * SURVEYED_ROWS)
    at, mass = problem.sample.X[rows], problem.sample.weight[rows]
    # A row is its own nearest neighbour, which a new row has not. Every other one stands for those.
    owner = problem.stages.owner[rows]
    is_alone = np.bincount(problem.stages.owner + 1)[owner + 1] == 1
    left_out = np.where(is_alone & (np.arange(len(rows)) % 2 == 1), owner, -1)
    found = variance(at, np.concatenate([[0.0], wider[-1:], narrower[-1:]]), left_out)
    if path.narrows:
        target = _reachable_target(found[0], found.min(axis=0), found.max(axis=0), mass)
    else:
        target = max(
            weighted_quantile(found[0], mass, UNTOUCHED_SHARE),
            weighted_quantile(found.min(axis=0), mass, CAPPED_SHARE),
        )
    if request.domain is not None and path.widens:
        found = variance(domain_points(problem, at, request.domain), np.append(0.0, wider[-1]))
        target = max(target, 1.02 * found.min(axis=0).max())
    target = float(target)
    plan = BlendedPlan(path, target, narrower, wider)
    return Choice(plan, target, target * window_rows(problem, path))


def _reachable_target(usual: Array, lowest: Array, highest: Array, mass: Array) -> float:
    """Return the variance nearest to the usual one that most rows, or the most possible, reach."""
    targets = weighted_quantile(lowest, mass, np.linspace(0.3, 0.97, 68))
    targets = np.append(targets, median := weighted_quantile(usual, mass, 0.5))[:, None]
    reached = (
        ((lowest < targets * (1 + 1e-9)) & (targets < highest * (1 + 1e-9))) @ mass / mass.sum()
    )
    enough = targets[reached > min(_REACHED_SHARE, reached.max() - 0.02) + 1e-9, 0]
    return float(enough[np.abs(np.log(enough / median)).argmin()])
