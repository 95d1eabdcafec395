"""The fit at a point, less that with some of its columns set to a reference."""

from dataclasses import dataclass

import numpy as np

from .._arrays import Array, evenly_spaced
from ..weights import Summand
from ._fit import Fit


@dataclass(frozen=True, eq=False)
class Shift:
    fit: Fit
    columns: Array
    values: Array

    def mean(self, X: Array) -> Array:
        return (self.fit.mean(X) - self.fit.mean(self._moved(X))) * self._differs(X)

    def variance(self, X: Array) -> Array:
        terms = [*Summand.whole(X), Summand(self._moved(X), -np.ones(len(X)))]
        return self.fit.contrast_variance(terms).clip(0.0) * self._differs(X)

    def half_width(self, X: Array, confidence: float, kind: str) -> Array:
        fit, bias = self.fit, self.fit.bias
        multiple = fit.pointwise_multiple if kind == "pointwise" else fit.band_multiple
        # Near the reference it is a slope, whose bias is larger than the fit's.
        squared = np.average(bias.mean**2 + bias.variance, weights=bias.mass)
        growth = max((1 + fit.differencing.least_bias) / (1 + squared), 1.0)
        return multiple(confidence) * np.sqrt(
            np.maximum(growth * self.variance(X), self._unseen(X))
        )

    def _unseen(self, X: Array) -> Array:
        """Return the square of a difference too faint to have been found, and so shrunk away."""
        fit, sample = self.fit, self.fit.sample
        rows = evenly_spaced(len(sample.y), 10 * fit.calibration.bias_rows)
        mass, distance = sample.weight[rows] / sample.weight[rows].sum(), np.zeros(len(X))
        for column, value in zip(self.columns, self.values, strict=True):
            x, seen = X[:, column], sample.X[rows, column]
            if n_levels := sample.n_levels[column]:
                share = np.bincount(seen.astype(np.intp) + 1, mass, n_levels + 1) + 1 / len(rows)
                own = 1 / share[x.astype(np.intp) + 1] + 1 / share[int(value) + 1]
                distance += own * (x != value)
            elif sample.period[column]:
                distance += 8 * np.sin(np.pi * (x - value) / sample.period[column]) ** 2
            else:
                ends = seen.min(), seen.max()
                spread = mass @ (seen - mass @ seen) ** 2 + 1e-300
                distance += (x.clip(*ends) - np.clip(value, *ends)) ** 2 / spread
        freedom = fit.calibration.unseen_freedom * (not sample.is_curve)
        return freedom * distance * fit.noise(X) / fit.n_independent

    def _moved(self, X: Array) -> Array:
        moved = X.copy()
        moved[:, self.columns] = self.values
        return moved

    def _differs(self, X: Array) -> Array:
        return (X[:, self.columns] != self.values).any(axis=1)
