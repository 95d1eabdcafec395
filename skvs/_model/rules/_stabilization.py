"""Which common variance to aim at, how far a window may move to reach it, and the solver."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Final

import numpy as np

from ..._data._sample import Sample
from ..._paper import bias_factor
from ..._paper._shares import VarianceFactor, weight_from_share
from ..._utils._arrays import (
    Array,
    Bounds,
    by_weight,
    evenly_spaced,
    ramp,
    softmax,
    weighted_quantile,
)
from ...weights._sums import Evaluator, Queries
from .._fit import Fit
from .._plans import Path
from .._problem import Problem, Request, Survey, target_range

# V is flat at its minimum, so there the finite-sample variance can move either way with λ, and
# λ(x) would jump. The bandwidth joins in while V is still this far above it.
_CORNER = 1.03


@dataclass(frozen=True)
class Limits:
    """How far a window may move where no pilot estimates the bias. Looser limits cost error."""

    # Inside the domain the variance must be constant, whatever the bias.
    domain: Array | None = None
    # Outside it, a bandwidth may narrow and widen by these factors.
    narrowing: float = 0.4
    widening: float = 1.6
    # A window whose standard deviation is this many ranges of x is about as good as a straight
    # line.
    widest: float = 2.0

    def positions(self, path: Path, factor: VarianceFactor, at: Array) -> Bounds:
        span = path.span(factor)
        if not path.widens:
            return Bounds(np.full(len(at), -span * path.narrows), np.full(len(at), path.settling))
        inside = within(path, self.domain, at)
        widest = max(np.log(4 * self.widest / path.bandwidth.min()), np.log(self.widening))
        # Several features widen together, so each needs less, and their biases add up.
        usual = np.log(self.widening) / min(path.n_bending, 2) ** 0.5
        low, high = np.log(self.narrowing) - inside, usual + inside * (widest - usual)
        return Bounds((path.n_bending * low - span) * path.narrows, path.n_bending * high)


def stabilization_path(path: Path, request: Request, factor: VarianceFactor) -> Path:
    """Return the path along which the request lets the variance move."""
    caps = request.stabilization == "ceiling"
    if request.share is None:
        # Under a ceiling, position 0 is the plain convex combination.
        corner = float(factor.at(path.share)) if caps else min(_CORNER, factor.ratio)
        path = replace(path, share=None, corner=corner)
    return replace(path, narrows=not caps)


def within(path: Path, domain: Array | None, at: Array) -> Array:
    """Return 1 inside the domain, fading to 0 outside it so that the limits have no step."""
    if domain is None:
        return np.zeros(len(at))
    distance = np.abs(at - np.clip(at, *domain)) / np.minimum(path.bandwidth, 0.1)
    return ramp(distance.max(axis=1), 2.0, 0.0)


# A target should be within reach of `REACHED_SHARE` of the rows. Without a pilot to weigh the cost,
# a ceiling leaves the windows of `UNTOUCHED_SHARE` of them as they are.
REACHED_SHARE, UNTOUCHED_SHARE = 0.9, 0.85
# The variance is surveyed at this many rows. More cost time, and barely move its quantiles.
TARGET_ROWS, _CHECKED_ROWS = 300, 101
# λ alone should reach the target between these quantiles. A target that must be met lies this
# factor above the least variance.
CORE, TARGET_MARGIN = [0.1, 0.9], 1.02
# In choosing a target, a window counts as at most this many times the median's. Targets are
# averaged with weights of their loss to minus this power.
_MOST_VOLUME, _SHARPNESS = 3.0, 200


def asymptotic_target(problem: Problem, request: Request, survey: Survey) -> float:
    """Return ζ / min V, with no knowledge of the bias."""
    limits = survey.target_range(problem.variance_factor)
    return choose_target(problem, request, survey.gamma, survey.mass, limits)


def choose_target(
    problem: Problem | Fit,
    request: Request,
    lowest: Array,
    mass: Array,
    limits: tuple[float, float],
) -> float:
    """Return the target of least variance, or of least AMISE if the curve bends alike everywhere.

    `lowest` is each point's variance at V's minimum and the common bandwidth.
    """
    if not request.least_error:
        return limits[0]
    factor, kernel = problem.variance_factor, problem.kernel
    targets, d = np.geomspace(*limits, 33)[:, None], factor.n_features
    share = factor.stabilizing_share(lowest, targets)
    bias = bias_factor(weight_from_share(share, d), kernel.kappa2, kernel.kappa4, 1.0, d=d)
    # At a given variance, the volume of the window goes as γ V.
    volume = np.minimum(lowest / weighted_quantile(lowest, mass, 0.5), _MOST_VOLUME)
    loss = np.log((bias**2 * (volume * factor.at(share)) ** (8 / d)) @ mass)
    return float(softmax(-_SHARPNESS * loss) @ targets[:, 0])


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
    rows = evenly_spaced(len(sample.y), TARGET_ROWS)
    at, mass = sample.X[rows], sample.weight[rows] / sample.weight[rows].sum()

    def variance_at(points: Array, position: Array | float) -> Array:
        return variance(Queries.of(points, *path.at(np.zeros(len(points)) + position, factor)))

    lowest = variance_at(at, 0.0)
    target = float(weighted_quantile(lowest, mass, 0.5))
    if not path.narrows:
        widest = replace(limits, domain=None).positions(path, factor, at).high
        reached = np.minimum(variance_at(at, widest), lowest)
        untouched = weighted_quantile(lowest, mass, UNTOUCHED_SHARE)
        target = float(max(target, untouched, weighted_quantile(reached, mass, REACHED_SHARE)))
    elif path.share is None:
        ratio = np.exp(path.span(factor))
        low, high = weighted_quantile(lowest, mass, CORE)
        sensible = target_range(high, low * ratio, target, ratio)
        target = choose_target(problem, request, lowest / path.corner, mass, sensible)
    if request.domain is not None and path.widens:
        points = domain_points(sample, at, request.domain)
        widest = limits.positions(path, factor, points).high
        target = max(target, TARGET_MARGIN * variance_at(points, widest).max())
    return target


def stabilized_share(fit: Fit, domain: Array | None) -> float:
    """Return the share of the rows, or of a domain, at which the variance is on target."""
    if domain is None and fit.reached_share is not None:
        return fit.reached_share
    sample = fit.sample
    at = sample.X[by_weight(sample.weight, _CHECKED_ROWS)]
    if domain is not None and sample.is_curve:
        low, high = domain.clip(*sample.bounds)
        at = np.linspace(low, high, _CHECKED_ROWS)
    elif domain is not None:
        at = at.clip(*domain)
    return float(fit.stabilized(at, fit.queries(at)).mean())


_MOST_STEPS: Final = 14


def solve_positions(
    excess: Callable[[Array, Array], Array], start: Array, low: Array, high: Array, tolerance: float
) -> tuple[Array, Array]:
    """Return a position between `low` and `high` for each point, and the excess left there.

    `excess(points, positions)` is log(variance / target), which falls with slope about −1.
    Damped secant steps keep the result continuous in x; a bracket keeps them safe. No point
    depends on another.
    """
    position = np.clip(start, low, high)
    points = np.arange(len(position))
    left = excess(points, position)
    slope = np.ones(len(position))
    below, above = np.full(len(position), -np.inf), np.full(len(position), np.inf)
    for _ in range(_MOST_STEPS):
        too_high, too_low = left > tolerance, left < -tolerance
        below, above = np.where(too_high, position, below), np.where(too_low, position, above)
        points = np.flatnonzero((too_high & (position < high)) | (too_low & (position > low)))
        if not len(points):
            break
        old, floor, ceiling = position[points], below[points], above[points]
        new = old + np.clip(left[points] / slope[points], -1.5, 1.5)
        escaped = (new <= floor) | (new >= ceiling)
        new[escaped] = (floor[escaped] + ceiling[escaped]) / 2
        new = np.clip(new, low[points], high[points])
        found = excess(points, new)
        step = new - old
        slope[points] = np.clip((left[points] - found) * step / (step**2 + 1e-30), 0.05, 20.0)
        position[points], left[points] = new, found
    return position, left
