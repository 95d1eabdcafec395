"""Which features the planes use: those whose shuffling makes them worse."""

from typing import Final

import numpy as np

from .._arrays import Array
from ._planes import Planes
from ._stages import Stages

# In ranges of y. Smaller residuals are no sign of anything.
_ROUNDING: Final = 1e-6


def used_features(stages: Stages, n_judged: int, least_rise: float) -> Array:
    """The error at so many neighbours must rise by so many standard errors."""
    window, neighbors, feature = stages.window, stages.neighbors, stages.embedding.feature
    used = np.zeros(len(stages.embedding.coordinates.knots), dtype=bool)
    if not window.gate or np.std(neighbors.residuals) < _ROUNDING:
        return used
    own = np.random.default_rng(0).permutation(len(neighbors.weight))[:n_judged]
    points = neighbors.points[own]
    weight = neighbors.weight / neighbors.weight.mean()

    def losses(points: Array) -> Array:
        index = stages.search(points, window.n_neighbors + 2)
        offsets = (neighbors.points[index] - points[:, None]) @ window.metric
        planes = Planes(window, offsets, weight[index] * (index != own[:, None]))
        fitted = window.gate * (planes.weights() * neighbors.residuals[index]).sum(axis=1)
        return np.abs(neighbors.residuals[own] - fitted)

    usual = losses(points)
    for j in np.unique(feature[1:]):
        rise = losses(np.where(feature == j, np.roll(points, 1, axis=0), points)) - usual
        used[j] = rise.sum() > least_rise * np.sqrt(rise @ rise)
    return used
