"""Shrunken estimates of the interactions that were too faint to enter a trend.

At one point they are negligible beside the fit's variance. But they do not cancel in a mean over a
corner of the data.
"""

from dataclasses import dataclass
from typing import Final

import numpy as np

from ..._data._rows import subsample
from ..._data._sample import Sample
from ..._statistics.trend import Trend
from ..._utils._arrays import Array
from ._stages import Stages

# Only so many features are crossed, those that explain most.
_MOST_FEATURES: Final = 20


@dataclass(frozen=True)
class Unseen:
    """The function zᵀ `products` z, for the centred coordinates z of some `features`."""

    trend: Trend
    features: Array
    centre: Array
    products: Array

    @classmethod
    def of(cls, stages: Stages, sample: Sample) -> "Unseen":
        trend, rows = stages.trend, subsample(sample, stages.subsample_size)
        order = trend.ranking
        features, mass = order[sample.n_levels[order] <= 2][:_MOST_FEATURES], rows.weight
        z = _coordinates(trend, features, rows.X)
        z -= (centre := np.average(z, axis=0, weights=mass))
        scores = mass * (rows.y - trend.mean(rows.X))
        along, size = z.T * scores @ z, (z * z).T * mass @ (z * z) + 1e-300
        # Each coefficient gets the James-Stein factor, and counts only as far as the planes are
        # shrunk.
        kept = 1 - (z * z).T * scores**2 @ (z * z) / (along**2 + 1e-300)
        products = np.triu(along / size * kept.clip(0.0), 1) * (1 - stages.window.shrinkage)
        return cls(trend, features, centre, products)

    def __call__(self, X: Array) -> Array:
        z = _coordinates(self.trend, self.features, X) - self.centre
        return np.einsum("ij,ij->i", z @ self.products, z)


def _coordinates(trend: Trend, features: Array, X: Array) -> Array:
    coordinates, z = trend.basis.coordinates, X[:, features].clip(0.0, 1.0)
    for index in np.flatnonzero(coordinates.n_levels[features] == 0):
        z[:, index] = coordinates.warp(features[index], X[:, features[index]])
    return z
