"""Linear functions of a fit: its derivatives, and its difference from a reference."""

from dataclasses import dataclass, replace
from typing import ClassVar, Final, Generic, TypeVar

import numpy as np
from scipy import sparse, special

from .._utils._arrays import Array, evenly_spaced, run_lengths, run_starts, weighted_quantile
from .._utils._lazy import lazy
from ..kernels import shape_of
from ..weights._sums import FLAT, Queries, Stencil, Summand
from ._averages import Averages
from ._fit import Fit
from ._intervals import Bias
from ._plans import Path, Plan

F = TypeVar("F", bound=Fit, covariant=True)


@dataclass(frozen=True, eq=False)
class Slope(Generic[F]):
    """A difference of the fit at a wider window. A route fills in its mean and its variance."""

    fit: F
    stencil: Stencil

    bends_outside: ClassVar[bool] = False

    def mean(self, X: Array) -> Array:
        raise NotImplementedError

    def variance(self, X: Array) -> Array:
        raise NotImplementedError

    def half_width(self, X: Array, confidence: float, kind: str) -> Array:
        bias, freedom = self._bias, self.fit.noise_freedom(self._bias.points)
        if kind == "pointwise":
            multiple = bias.pointwise_multiple(freedom, confidence)
        else:
            multiple = bias.band_multiple(freedom, confidence, self._independent_errors(confidence))
        return multiple * np.sqrt(self.variance(X))

    def averages(self, X: Array, mix: sparse.csr_array) -> Averages:
        """Return sums of slopes. Their errors are those of the same differences of the fit."""
        terms, at_points = self.terms(X), self.mean(X)
        for at, _ in terms if self.stencil.cyclic else ():
            at[:, self.stencil.feature] %= 1
        parts = sparse.hstack([mix @ sparse.diags_array(c) for _, c in terms], format="csr")
        plain = self.fit.averages(np.vstack([at for at, _ in terms]), parts)
        # A difference has a bias of its own, most of all near an end.
        error = (1 + self.fit.differencing.least_bias) * plain.error
        found = replace(plain, mean=mix @ at_points, error=error, at_points=at_points)
        return found.biased_by(found.mean - plain.mean)

    def terms(self, X: Array) -> list[Summand]:
        """Return the points and the coefficients of a difference of about this slope's step."""
        queries = self._queries(X)
        return self.stencil.terms(queries.at, self._step(queries))

    @lazy
    def _plan(self) -> Plan:
        fit, path = self.fit, self.fit.plan.path
        share = fit.variance_factor.share_mise if path.share is None else path.share
        widening = fit.differencing.widening[self.stencil.order - 1]
        return Plan(Path(np.minimum(widening * path.bandwidth, FLAT), share))

    @lazy
    def _bias(self) -> Bias:
        return self._estimate_bias().at_least(self.fit.differencing.least_bias)

    def _estimate_bias(self) -> Bias:
        return self.fit.no_bias(self.fit.sample)

    def _independent_errors(self, confidence: float) -> float:
        return self.fit.independent_errors(confidence)

    def _queries(self, X: Array) -> Queries:
        at = np.clip(X, *self.fit.sample.bounds)
        return Queries(at, *self._plan.parameters(X, at, self.fit.variance_factor), X - at)

    def _width(self, queries: Queries) -> Array:
        """Return the standard deviation of what the fit resolves along the feature."""
        bandwidth = self.fit.reported_bandwidth(queries.at, queries.bandwidth)
        return shape_of(self.fit.kernel).sd * bandwidth[:, self.stencil.feature]

    def _step(self, queries: Queries) -> Array:
        return self.fit.differencing.step_for(self.stencil.order, self._width(queries))


# A numeric feature is cut at these quantiles, to look for an interaction with it.
_CUTS: Final = 0.2, 0.4, 0.6, 0.8


@dataclass(frozen=True, eq=False)
class FitDifference:
    """The fit at a point, less the fit with some `columns` set to reference `values`."""

    fit: Fit
    columns: Array
    values: Array

    bends_outside: ClassVar[bool] = True

    def mean(self, X: Array) -> Array:
        return (self.fit.mean(X) - self.fit.mean(self._moved(X))) * self._differs(X)

    def variance(self, X: Array) -> Array:
        terms = [*Summand.whole(X), Summand(self._moved(X), -np.ones(len(X)))]
        return self.fit.contrast_variance(terms).clip(0.0) * self._differs(X)

    def half_width(self, X: Array, confidence: float, kind: str) -> Array:
        fit, both = self.fit, np.vstack([X, self._moved(X)])
        multiples = fit.multiples(both, np.full(len(both), np.inf), confidence, kind).reshape(2, -1)
        # Near the reference it is a slope, whose bias is larger than the fit's.
        growth = max((1 + fit.differencing.least_bias) / (1 + fit.bias.mean_square), 1.0)
        variance = np.maximum(growth * self.variance(X), self._unseen(X))
        return multiples.max(axis=0) * np.sqrt(variance)

    def averages(self, X: Array, mix: sparse.csr_array) -> Averages:
        both = np.vstack([X, self._moved(X)]), sparse.hstack([mix, -mix], format="csr")
        found = self.fit.averages(*both)
        return replace(found, at_points=np.subtract(*np.split(found.at_points, 2)))

    def _unseen(self, X: Array) -> Array:
        """Return the square of a difference too faint to have been found, and so shrunk away."""
        fit, sample = self.fit, self.fit.sample
        rows = evenly_spaced(len(sample.y), 10 * fit.calibration.bias_rows)
        mass = sample.weight[rows] / sample.weight[rows].sum()
        distance = sum(self._distance(j, X, sample.X[rows, j], mass) for j in self.columns)
        within = self._unseen_freedom * distance * fit.noise(X) / fit.n_independent
        return within + self._between_groups(X)

    def _distance(self, column: int, X: Array, seen: Array, mass: Array) -> Array:
        """Return n times the variance of a plain difference in one column, on n rows of noise 1."""
        sample, x, value = self.fit.sample, X[:, column], self.values[self.columns == column][0]
        if n_levels := sample.n_levels[column]:
            share = np.bincount(seen.astype(np.intp) + 1, mass, n_levels + 1) + 1 / len(seen)
            return (1 / share[x.astype(np.intp) + 1] + 1 / share[int(value) + 1]) * (x != value)
        if sample.period[column]:
            return 8 * np.sin(np.pi * (x - value) / sample.period[column]) ** 2
        ends, spread = (seen.min(), seen.max()), mass @ (seen - mass @ seen) ** 2 + 1e-300
        return (x.clip(*ends) - np.clip(value, *ends)) ** 2 / spread

    def _between_groups(self, X: Array) -> Array:
        """Return the variance that groups add to a difference for which no interaction was found.

        Such a difference is the same everywhere, and as precise as where the groups differ least.
        But it says nothing of other points.
        """
        fit, dependence = self.fit, self.fit.noise_model.dependence
        has_groups = fit.errors_hold_offsets and not fit.sample.is_curve
        if not (has_groups and dependence and dependence.offsets):
            return np.zeros(len(X))
        effects = dependence.offsets.effects
        distance = sum(
            self._distance(column, X, own, np.full(len(own), 1 / len(own)))
            for column, own in self._values_of_groups.items()
        )
        change = effects.noise * np.square(effects(X) - effects(self._moved(X))).sum(axis=1)
        return (distance * effects.variance(X) + change) / (dependence.units.group[-1] + 1)

    @lazy
    def _values_of_groups(self) -> dict[int, Array]:
        """For each of the columns that is constant in most groups, its value in those groups."""
        dependence, found = self.fit.noise_model.dependence, {}
        assert dependence is not None
        starts = run_starts(dependence.units.group)
        has_several = run_lengths(starts, len(dependence.units)) > 1
        for column in self.columns.tolist():
            x = dependence.X[dependence.units.row, column]
            is_constant = np.minimum.reduceat(x, starts) == np.maximum.reduceat(x, starts)
            if np.mean(is_constant[has_several]) > 0.5:
                found[column] = x[starts[is_constant]]
        return found

    @lazy
    def _unseen_freedom(self) -> float:
        """The degrees of freedom of a missed interaction. They grow with its residual χ²."""
        sample, (least, growth, most) = self.fit.sample, self.fit.calibration.unseen_freedom
        if sample.is_curve:
            return 0.0
        errors, null_tail = self.fit.errors, self.fit.calibration.unseen_tail
        weight = errors.weight * (errors.count / errors.weight.sum())
        values = errors.values - np.average(errors.values, weights=weight)
        values /= np.sqrt(np.average(values**2, weights=weight)) + 1e-300

        def classes(column: int, cuts: tuple[float, ...]) -> Array:
            x = errors.forecast.X[:, column]
            if not (sample.n_levels[column] or (null_tail and len(np.unique(x)) == 2)):
                x = np.searchsorted(weighted_quantile(x, weight, cuts), x + 1e-12)
            return np.unique(x, return_inverse=True)[1]

        def squares(cell: Array) -> float:
            total, count = (np.bincount(cell, part) for part in (weight * values, weight))
            return float(np.sum(total**2 / (count + 1e-9)))

        others = [classes(j, _CUTS) for j in range(sample.n_features) if j not in self.columns]
        # The χ² of the best of several features is about this large by chance.
        level = null_tail / max(len(others), 1) if null_tail else 1.0
        shown = [
            (squares(own * (other.max() + 1) + other) - squares(other)) / max(own.max(), 1)
            - special.chdtri(other.max() + 1, level)
            for own in (classes(j, (0.5,)) for j in self.columns)
            for other in others
        ]
        return min(least + growth * max([0.0, *shown]), most)

    def _moved(self, X: Array) -> Array:
        moved = X.copy()
        moved[:, self.columns] = self.values
        return moved

    def _differs(self, X: Array) -> Array:
        return (X[:, self.columns] != self.values).any(axis=1)
