"""Chooses the local stage's bandwidths and ridges, by leaving each row out of both stages."""

from dataclasses import dataclass, replace

import numpy as np

from .._arrays import Array, evenly_spaced, soft_minimum, softmax
from .._data._sample import Sample
from ..kernels import Kernel, get_kernel, shape_of
from ..weights import BEND, FLAT, LEVELS, LINE, PAIR, Queries, RidgeSmoother, Window, window_columns
from ._trend import Trend

# Tuned on the benchmark's tables, and on small subsamples of them.
# The search takes a fixed number of damped steps in the logarithms, so that it is continuous in
# the data. More steps fit the noise of the criterion.
_STEPS, _STEP_SIZE, _DAMPING = 25, 0.35, 0.5
# In log likelihood: the cost of log(1 + (spread/h)²), and the pull toward the start.
_BENDING_COST, _PULL = 0.5, 0.5
# The total (spread/h)² at which the search may start: what the trend leaves can be too fine to be
# seen from a wide window. And the log likelihood that each narrower start must gain.
_STARTS, _START_COST = np.array([2.0, 12.0, 50.0]), 2.0
# The share of a slope's prior variance that does not follow the feature's part in the trend.
_COMMON_RELEVANCE = 0.2
# Below this (spread/h)² a window is as good as flat.
_LEAST_BEND = 0.04
# The widenings of a local linear window that are tried for skewed lines, or another kernel.
_WIDENINGS = np.array([1.0, 1.2, 1.45, 1.75])

# Bounds on the work: the features of a local plane, and the rows left out.
_MOST_FEATURES, _LEFT_OUT, _PAIRS = 14, 600, 1.2e6


@dataclass(frozen=True)
class LeftOut:
    """Some rows, the trend's error on each without it, and the residuals of all without it."""

    rows: Array
    errors: Array
    residuals: Array
    # Which rows each may use.
    kept: Array
    mass: Array


def leave_out(
    sample: Sample, columns: Array, to_coefficients: Array, correlated_rows: int
) -> LeftOut:
    size = len(sample.y)
    rows = evenly_spaced(size, max(_LEFT_OUT, int(_PAIRS / size)))
    residual = sample.y - columns @ (to_coefficients @ sample.y)
    influence = to_coefficients[:, rows].T @ columns.T
    errors = residual[rows] / np.maximum(1 - influence[np.arange(len(rows)), rows], 1e-3)
    kept = np.abs(rows[:, None] - np.arange(size)) > max(correlated_rows, 0)
    mass = sample.weight[rows] / sample.weight[rows].sum()
    return LeftOut(rows, errors, residual + influence * errors[:, None], kept, mass)


def choose_window(sample: Sample, trend: Trend, left: LeftOut) -> Window:
    """Return the Gaussian local linear window."""
    window = _first_window(sample, trend)
    smoother = RidgeSmoother(sample.X, sample.observations, window, get_kernel("gaussian"), True)
    features, owner = np.unique(window.feature, return_inverse=True)
    spread = np.sqrt(np.bincount(owner, window.spread**2) / np.bincount(owner))
    bend = np.bincount(owner, window.relevance**2) / np.bincount(owner)
    bend, costs = bend / bend.sum(), _START_COST * np.arange(len(_STARTS))
    for index, total in enumerate(_STARTS):
        costs[index] += _loss(
            smoother, left, (spread / np.sqrt(total * bend))[owner], window.ridge
        )[0]
    total = np.exp(softmax(-costs) @ np.log(_STARTS))
    start = np.log(np.append(total * bend, window.ridge))
    point, momentum, energy = start.copy(), 0 * start, 0 * start
    for step in range(1, _STEPS + 1):
        bend, ridge = np.exp(point[:-2]), np.exp(point[-2:])
        slope = _loss(smoother, left, (spread / np.sqrt(bend))[owner], ridge)[1]
        slope = np.append(np.bincount(owner, slope[:-2]), slope[-2:]) + _PULL * (point - start)
        slope[:-2] += _BENDING_COST * bend / (1 + bend)
        # Adam (Kingma and Ba, 2015).
        momentum, energy = 0.6 * momentum + 0.4 * slope, 0.9 * energy + 0.1 * slope**2
        size = np.sqrt(energy / (1 - 0.9**step)) + _DAMPING
        point -= _STEP_SIZE * momentum / (1 - 0.6**step) / size
    bend, width = np.exp(point[:-2]), np.full(sample.n_features, FLAT)
    width[features] = np.where(bend >= min(_LEAST_BEND, bend.max()), spread / np.sqrt(bend), FLAT)
    return replace(window, width=width, ridge=np.exp(point[-2:]))


def widen_window(
    sample: Sample, window: Window, left: LeftOut, kernel: Kernel, share: float
) -> Window:
    """Convert the Gaussian local linear window to another kernel or share, by one factor."""
    if not share and kernel == get_kernel("gaussian"):
        return window

    def widened(factor: float) -> Window:
        return replace(window, width=np.where(window.width < FLAT, window.width * factor, FLAT))

    smoother, losses = RidgeSmoother(sample.X, sample.observations, window, kernel, True), []
    for factor in _WIDENINGS:
        smoother.window = widened(factor)
        queries = Queries.of(sample.X[left.rows], bandwidth_of(smoother.window, kernel), share)
        fitted = np.einsum("ij,ij->i", smoother.block_weights(queries, left.kept), left.residuals)
        losses.append(left.mass @ (fitted - left.errors) ** 2)
    return widened(np.exp(soft_minimum(np.log(_WIDENINGS), np.array(losses), len(left.rows))))


def bandwidth_of(window: Window, kernel: Kernel) -> Array:
    return np.where(window.width < FLAT, window.width / shape_of(kernel).sd, FLAT)


def _first_window(sample: Sample, trend: Trend) -> Window:
    coordinates, mass = trend.basis.coordinates, sample.weight / sample.weight.sum()
    part = trend.per_feature(trend.strength, LINE, BEND, LEVELS, PAIR) + 1e-9
    usable = np.unique(trend.basis.terms[:, 1])
    usable = usable[[len(coordinates.knots[feature]) > 0 for feature in usable]]
    features = np.sort(usable[np.argsort(-part[usable], kind="stable")[:_MOST_FEATURES]])
    columns, owner = window_columns(coordinates, features, sample.X)
    centre = mass @ columns
    spread = np.sqrt(mass @ (columns - centre) ** 2 + 1e-30)
    part = part[owner] / np.bincount(owner)[owner]
    relevance = np.sqrt(_COMMON_RELEVANCE + (1 - _COMMON_RELEVANCE) * part / part.mean())
    ridge = np.array([2.0, 2.0 * len(owner)])
    return Window(coordinates, owner, centre, spread, relevance, np.ones(sample.n_features), ridge)


def _loss(
    smoother: RidgeSmoother, left: LeftOut, width: Array, ridge: Array
) -> tuple[float, Array]:
    """Return the negative log likelihood, and its slope in each log(1/h²) and each log ridge."""
    U, Z = smoother.U, smoother.Z
    at, z = U[left.rows], Z[left.rows]
    kernel = smoother.kernel(at, np.broadcast_to(width, at.shape))
    kernel *= left.kept
    system = smoother.system(kernel, z, ridge[None])
    kernel *= smoother.weight
    solved = np.linalg.solve(system, np.stack([(kernel * left.residuals) @ Z, z], axis=2))
    plane, direction = solved[..., 0], solved[..., 1]
    fitted = (plane * z).sum(axis=1)
    miss = fitted - left.errors
    error, count = left.mass @ miss**2 + 1e-30, 1 / (left.mass @ left.mass)
    pull = count * left.mass * miss / error
    # d(fit) / d(log Kᵢ) is row i's weight times its residual from the local plane.
    kernel *= (direction * pull[:, None]) @ Z.T
    kernel *= left.residuals - plane @ Z.T
    squares = kernel.sum(axis=0) @ U**2 + kernel.sum(axis=1) @ at**2
    squares -= 2 * (at * (kernel @ U)).sum(axis=0)
    on_value = pull @ ((direction * z).sum(axis=1) * fitted)
    on_slopes = pull @ (direction[:, 1:] * plane[:, 1:]).sum(axis=1)
    slope = np.append(-0.5 * squares / width**2, -ridge * [on_value, on_slopes])
    return count / 2 * np.log(error), slope
