"""Chooses the common variance on a table."""

import numpy as np

from .._arrays import Array, evenly_spaced, weighted_quantile
from .._rules._target import (
    CAPPED_SHARE,
    DOMAIN_MARGIN,
    SURVEYED_ROWS,
    UNTOUCHED_SHARE,
    domain_points,
)
from ._fit import TableFit
from ._levelling import Blend, rungs

# The share of the rows at which the target must be within reach. Higher adds more noise.
_REACHED_SHARE = 0.9
# Where none is, the share by which it may fall short of the most that any reaches.
_NEAR_MOST = 0.02
# The targets that are tried, as quantiles of the least variance of the rows.
_CANDIDATES = np.linspace(0.3, 0.97, 68)


def choose_blend(fit: TableFit, domain: Array | None) -> Blend:
    path = fit.plan.path
    narrower, wider = rungs(path, fit.variance_factor)

    def variance(points: Array, positions: Array, left_out: Array | int = -1) -> Array:
        return np.array(
            [fit.variance_of(fit.evaluate(points, at, left_out).combination) for at in positions]
        )

    rows = evenly_spaced(len(fit.sample.y), 2 * SURVEYED_ROWS)
    at, mass = fit.sample.X[rows], fit.sample.weight[rows]
    # A row is its own nearest neighbour, which a new row has not. Every other one stands for those.
    left_out = np.where(np.arange(len(rows)) % 2 == 1, fit.stages.own_neighbor(rows), -1)
    found = variance(at, np.concatenate([[0.0], wider[-1:], narrower[-1:]]), left_out)
    if path.narrows:
        target = _reachable_target(found[0], found.min(axis=0), found.max(axis=0), mass)
    else:
        target = max(
            weighted_quantile(found[0], mass, UNTOUCHED_SHARE),
            weighted_quantile(found.min(axis=0), mass, CAPPED_SHARE),
        )
    if domain is not None and path.widens:
        found = variance(domain_points(fit.sample, at, domain), np.append(0.0, wider[-1]))
        target = max(target, DOMAIN_MARGIN * found.min(axis=0).max())
    return Blend(float(target), narrower, wider)


def _reachable_target(usual: Array, lowest: Array, highest: Array, mass: Array) -> float:
    """Return the variance nearest to the usual one that most rows, or the most possible, reach."""
    targets = weighted_quantile(lowest, mass, _CANDIDATES)
    targets = np.append(targets, median := weighted_quantile(usual, mass, 0.5))[:, None]
    reached = (
        ((lowest < targets * (1 + 1e-9)) & (targets < highest * (1 + 1e-9))) @ mass / mass.sum()
    )
    enough = targets[reached > min(_REACHED_SHARE, reached.max() - _NEAR_MOST) + 1e-9, 0]
    return float(enough[np.abs(np.log(enough / median)).argmin()])
