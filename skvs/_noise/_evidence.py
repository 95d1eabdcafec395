"""Chooses the correlation and the variance of the offsets by restricted maximum likelihood.

Positive correlation looks like a curve. So the curve is a spline of unknown roughness, and is
integrated out under each model of the noise (Wang, 1998).
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import optimize, special

from .._arrays import Array
from .._estimates._links import Covariance, Units
from .._estimates._serial import Correlation

# The prior variances of the spline, against the noise along its leading direction.
_AMPLITUDES = np.exp(np.arange(-3.0, 30.0, 0.75))[:, None]
# In log likelihood: what a first parameter must gain, a second lag, and a nugget. A nugget lets
# the noise imitate a slow curve, so it pays most. Tuned on the noise benchmark.
_FIRST_COST, _SECOND_COST, _NUGGET_COST = 1.5, 2.0, 3.5
# On the scale of arctanh, or of the logarithm for the offsets.
_LIMIT, _RATIO_LIMITS = 3.0, (-8.0, 14.0)


@dataclass(frozen=True)
class Stretch:
    """Some units, with columns that hold the unpenalized terms, the spline's and then y."""

    units: Units
    columns: Array
    n_free: int


@dataclass(frozen=True)
class Dependence:
    correlation: Correlation | None = None
    ratio: float = 0.0


def choose_dependence(stretches: list[Stretch], step: float | None, grouped: bool) -> Dependence:
    """Return the best model. Without a `step` between neighbours it has no serial part."""

    def loss(model: Dependence) -> float:
        return -sum(_log_evidence(stretch, model) for stretch in stretches)

    def with_best_ratio(model: Dependence) -> Dependence:
        if not grouped:
            return model
        return _search(loss, lambda u: replace(model, ratio=np.exp(u)), _RATIO_LIMITS)

    plain = with_best_ratio(Dependence())
    if step is None:
        return plain
    gaps = np.concatenate([np.diff(stretch.units.time) for stretch in stretches])
    clocks = [Correlation(0.0, step=step)]
    if np.ptp(gaps) > 1e-6 * step:
        clocks.append(Correlation(0.0, by_rank=True))
    candidates = [(plain, 0.0)]
    for clock in clocks:
        found = replace(plain, correlation=clock)
        for _ in range(1 + grouped):
            found = with_best_ratio(
                _search(loss, partial(_with_first, found), (-_LIMIT / 2, _LIMIT))
            )
        candidates.append((found, _FIRST_COST))
    best = min((model for model, _ in candidates[1:]), key=loss)
    candidates.append((_refine(loss, best, "second"), _FIRST_COST + _SECOND_COST))
    candidates.append((_refine(loss, candidates[1][0], "nugget"), _FIRST_COST + _NUGGET_COST))
    return with_best_ratio(min(candidates, key=lambda pair: loss(pair[0]) + pair[1])[0])


def _with_first(model: Dependence, u: float) -> Dependence:
    assert model.correlation is not None
    return replace(model, correlation=replace(model.correlation, first=np.tanh(u)))


def _search(
    loss: Callable[[Dependence], float],
    make: Callable[[float], Dependence],
    limits: tuple[float, float],
) -> Dependence:
    """Minimize along one parameter. A grid comes first, since there can be two minima."""
    grid = np.linspace(*limits, 10)
    best = int(np.argmin([loss(make(u)) for u in grid]))
    bounds = grid[max(best - 1, 0)], grid[min(best + 1, len(grid) - 1)]
    found = optimize.minimize_scalar(
        lambda u: loss(make(u)), bounds=bounds, options={"xatol": 0.01}
    )
    return make(found.x)


def _refine(loss: Callable[[Dependence], float], start: Dependence, name: str) -> Dependence:
    """Free a second parameter of the correlation."""
    correlation = start.correlation
    assert correlation is not None

    def make(point: Array) -> Dependence:
        first, other = np.tanh(point.clip(-_LIMIT, _LIMIT))
        value = other**2 if name == "nugget" else other
        return replace(start, correlation=replace(correlation, first=first, **{name: value}))

    corner = np.array([np.arctanh(correlation.first), 0.0])
    simplex = corner + np.array(
        [[0, 0], [0.3, 0.6], [0.6, 0.3]] if name == "nugget" else [[0, 0], [0.1, 0], [0, 0.2]]
    )
    options = {"initial_simplex": simplex, "xatol": 0.03, "fatol": 0.15, "maxfev": 40}
    return make(
        optimize.minimize(lambda p: loss(make(p)), corner, method="Nelder-Mead", options=options).x
    )


def _log_evidence(stretch: Stretch, model: Dependence) -> float:
    covariance, free = Covariance(stretch.units, model.correlation, model.ratio), stretch.n_free
    white = covariance.whiten(stretch.columns)
    gram = white.T @ white
    rest = gram[free:, free:] - gram[free:, :free] @ np.linalg.solve(
        gram[:free, :free], gram[:free, free:]
    )
    values, vectors = np.linalg.eigh(rest[:-1, :-1])
    amplitude = _AMPLITUDES / max(values.max(initial=0.0), 1e-300)
    signal = amplitude * values.clip(0.0)
    left = rest[-1, -1] - (amplitude / (1 + signal)) @ (rest[-1, :-1] @ vectors) ** 2
    fit = (len(white) - free) * np.log(np.maximum(left, 1e-13 * gram[-1, -1] + 1e-300))
    size = covariance.log_determinant + np.linalg.slogdet(gram[:free, :free])[1]
    return float(special.logsumexp(-(fit + np.log1p(signal).sum(axis=1) + size) / 2))
