"""Which common variance to aim at."""

from dataclasses import replace

import numpy as np

from .._arrays import Array, evenly_spaced, weighted_quantile
from .._data._sample import Sample
from .._model._fit import Fit
from .._model._path import Path
from .._model._problem import Problem, Survey
from .._model._request import Request
from .._theory._skewing import target_range
from ..weights import Evaluator, Queries
from ._asymptotics import target_for_flat_bias
from ._limits import Limits

# The share of the rows for which the ceiling must be within reach.
# And, where no pilot weighs the cost, the share whose windows it leaves alone.
CAPPED_SHARE, UNTOUCHED_SHARE = 0.9, 0.85
# The rows at which the variance is surveyed. More cost time, and barely move its quantiles.
SURVEYED_ROWS = 300
# The shares of them between which λ should do the job, and the room that a domain's target leaves.
_REACHED, DOMAIN_MARGIN = [0.1, 0.9], 1.02


def asymptotic_target(problem: Problem, request: Request, survey: Survey) -> float:
    """Return ζ / min V, with no knowledge of the bias."""
    return choose_target(
        problem, request, survey.gamma, survey.mass, survey.target_range(problem.variance_factor)
    )


def choose_target(
    problem: Problem | Fit,
    request: Request,
    lowest: Array,
    mass: Array,
    limits: tuple[float, float],
) -> float:
    if not request.least_error:
        return limits[0]
    return target_for_flat_bias(lowest, mass, limits, problem.kernel, problem.variance_factor)


def domain_points(sample: Sample, at: Array, domain: Array) -> Array:
    """Return rows inside the domain, and pushed to its edges, where the variance is largest."""
    middle = domain.mean(axis=0)
    points = np.clip(np.vstack([at, middle + 1e3 * (at - middle)]), *domain)
    return np.clip(points, *sample.bounds)


def target_for_points(
    problem: Problem, request: Request, path: Path, limits: Limits, variance: Evaluator
) -> float:
    """Return the target for a route on which each prediction finds its own position."""
    sample, factor = problem.kept, problem.variance_factor
    rows = evenly_spaced(len(sample.y), SURVEYED_ROWS)
    at, mass = sample.X[rows], sample.weight[rows] / sample.weight[rows].sum()

    def variance_at(points: Array, position: Array | float) -> Array:
        return variance(Queries.of(points, *path.at(np.zeros(len(points)) + position, factor)))

    lowest = variance_at(at, 0.0)
    target = float(weighted_quantile(lowest, mass, 0.5))
    if not path.narrows:
        widest = replace(limits, domain=None).positions(path, factor, at).high
        reached = np.minimum(variance_at(at, widest), lowest)
        untouched = weighted_quantile(lowest, mass, UNTOUCHED_SHARE)
        target = float(max(target, untouched, weighted_quantile(reached, mass, CAPPED_SHARE)))
    elif path.share is None:
        ratio = np.exp(path.span(factor))
        low, high = weighted_quantile(lowest, mass, _REACHED)
        sensible = target_range(high, low * ratio, target, ratio)
        target = choose_target(problem, request, lowest / path.corner, mass, sensible)
    if request.domain is not None and path.widens:
        points = domain_points(sample, at, request.domain)
        widest = limits.positions(path, factor, points).high
        target = max(target, DOMAIN_MARGIN * variance_at(points, widest).max())
    return target
