"""The fit at a point, less that with some of its columns set to a reference."""

from dataclasses import dataclass
from typing import Final

import numpy as np

from .._arrays import Array, evenly_spaced, weighted_quantile
from .._lazy import lazy
from ..weights import Summand
from ._fit import Fit

# Where a number is cut, to look for an interaction with it.
_CUTS: Final = 0.2, 0.4, 0.6, 0.8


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
        fit = self.fit
        multiple = fit.pointwise_multiple if kind == "pointwise" else fit.band_multiple
        # Near the reference it is a slope, whose bias is larger than the fit's.
        growth = max((1 + fit.differencing.least_bias) / (1 + fit.bias.mean_square), 1.0)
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
        return self._unseen_freedom * distance * fit.noise(X) / fit.n_independent

    @lazy
    def _unseen_freedom(self) -> float:
        """It grows with what the errors still show of an interaction with another feature."""
        sample, (least, growth, most) = self.fit.sample, self.fit.calibration.unseen_freedom
        if sample.is_curve:
            return 0.0
        errors = self.fit.error_shape.errors
        weight = errors.weight * (errors.count / errors.weight.sum())
        values = errors.values - np.average(errors.values, weights=weight)
        values /= np.sqrt(np.average(values**2, weights=weight)) + 1e-300

        def classes(column: int, cuts: tuple[float, ...]) -> Array:
            x = errors.forecast.X[:, column]
            if not sample.n_levels[column]:
                x = np.searchsorted(weighted_quantile(x, weight, cuts), x + 1e-12)
            return np.unique(x, return_inverse=True)[1]

        def squares(cell: Array) -> float:
            total, count = (np.bincount(cell, part) for part in (weight * values, weight))
            return float(np.sum(total**2 / (count + 1e-9)))

        others = [classes(j, _CUTS) for j in range(sample.n_features) if j not in self.columns]
        shown = [
            (squares(own * (other.max() + 1) + other) - squares(other)) / max(own.max(), 1)
            for own in (classes(j, (0.5,)) for j in self.columns)
            for other in others
        ]
        return min(least + growth * max(shown, default=0.0), most)

    def _moved(self, X: Array) -> Array:
        moved = X.copy()
        moved[:, self.columns] = self.values
        return moved

    def _differs(self, X: Array) -> Array:
        return (X[:, self.columns] != self.values).any(axis=1)
