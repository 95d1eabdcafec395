"""A fit on cells: the trend, and at each point a blend of the planes' rungs."""

from dataclasses import dataclass, field, replace
from itertools import product

import numpy as np

from ..._data._rows import CHUNK_ROWS, subsample
from ..._data._sample import Sample
from ..._model._calibration import Calibration
from ..._model._contrasts import Slope
from ..._model._fit import Contrast, Fit
from ..._model._intervals import Bias
from ..._model._plans import Path
from ..._model.rules._stabilization import Limits
from ..._utils._arrays import Array, blocks
from ..._utils._lazy import Deferred, lazy
from ...kernels import shape_of
from ...weights._sums import Stencil, Summand
from ._grid import NARROWEST_IN_STEPS, GridSmoother
from ._ladder import Ladder, Part, Rung, Rungs
from ._lattice import Resolution, Summary
from ._variance import CellVariance


@dataclass(frozen=True, eq=False, kw_only=True)
class CellFit(Fit):
    """Planes on cells. Only the weights cost more with more rows. `sample` may be a subsample."""

    summary: Summary
    resolution: Resolution
    # With limits, each point moves along the plan's path until its variance is the target.
    limits: Limits | None = None
    calibration: Calibration = field(default_factory=lambda: Calibration(bias_margin=1.25))

    def mean(self, X: Array) -> Array:
        return self._mean(X, self._blend(X))

    def variance(self, X: Array) -> Array:
        return self._variance(X, self._blend(X))

    def mean_and_variance(self, X: Array) -> tuple[Array, Array]:
        blend = self._blend(X)
        return self._mean(X, blend), self._variance(X, blend)

    def weights(self, X: Array) -> Array:
        sample, summary = self.sample, self.summary
        basis, weight = summary.trend.basis, summary.unit * sample.weight
        weights = np.zeros((len(X), len(weight)))
        for rung, points, share in self._blend(X):
            weights[points] += share[:, None] * rung.grid.weights(X[points], sample.X, weight)
        chunks = blocks(len(weight), CHUNK_ROWS)
        missed = basis(X) - sum(weights[:, rows] @ basis(sample.X[rows]) for rows in chunks)
        missed = missed @ summary.trend.inverse
        for rows in chunks:
            weights[:, rows] += missed @ basis(sample.X[rows]).T * weight[rows]
        return weights

    def slope(self, feature: int, order: int) -> Contrast:
        return CellSlope(self, Stencil.along(self.sample, feature, order))

    def contrast_variance(self, terms: list[Summand]) -> Array:
        (first, a), (second, b) = terms
        lattice, turned = self.summary.cells.lattice, first.copy()
        turned[:, lattice.straight] = second[:, lattice.straight]
        own, other, beside, between = (
            self._of_planes(X, self._blend(X))
            for X in (first, second, turned, (first + turned) / 2)
        )
        # In one window the variance is a parabola in the straight features.
        covariance = 2 * between - (own + beside) / 2
        covariance *= np.sqrt(other / beside) * self.overlap(first, second, self.plan.path)
        return self.rungs.trend_variance(terms) + a**2 * own + b**2 * other + 2 * a * b * covariance

    def overlap(self, first: Array, second: Array, path: Path, narrowing: float = 1.0) -> Array:
        """Return the correlation of two Gaussian windows, which is exp(−d² / 4h²)."""
        lattice = self.summary.cells.lattice
        width = path.bandwidth[lattice.axes] * shape_of(self.kernel).sd * narrowing
        width = (width**-4 + self.resolution.flat_width**-4) ** -0.25
        apart = (lattice.place(first) - lattice.place(second)) / (2 * width)
        return np.exp(-(apart**2).sum(axis=1))

    @property
    def n_independent(self) -> float:
        cells = self.summary.cells
        return float(cells.weight.sum() ** 2 / cells.variance_mass.sum())

    @lazy
    def rungs(self) -> Rungs:
        return Rungs(self._grid, Deferred(self._variances))

    def _grid(self, bandwidth: Array, share: float) -> GridSmoother:
        cells, shape, tuned = self.summary.cells, shape_of(self.kernel), self.resolution
        spacing = tuned.spacing if shape.smooth_width else tuned.spacing / 2
        parameters = bandwidth[cells.lattice.axes], share, self.n_skewed
        return GridSmoother(cells, shape, self.clip, *parameters, spacing, self._ridge(bandwidth))

    def _ridge(self, bandwidth: Array) -> float:
        return self.resolution.ridge

    def _variances(self) -> CellVariance:
        reach = self.resolution.noise_reach
        return CellVariance(self.summary, self._surveyed, self.noise, self.noise_model, reach)

    @lazy
    def _surveyed(self) -> Sample:
        return subsample(self.sample, self.resolution.subsample_size)

    @lazy
    def _ladder(self) -> Ladder:
        lattice, path = self.summary.cells.lattice, self.plan.path
        steps = path.bandwidth[lattice.axes] * shape_of(self.kernel).sd * (lattice.sizes - 1)
        room = float(np.log(steps.max() / NARROWEST_IN_STEPS))
        return Ladder(self.rungs, path, self.variance_factor, self.resolution, room)

    def _position(self, X: Array) -> Array:
        at = np.clip(X, *self.sample.bounds)
        if self.limits is None or self.target is None:
            return self.plan.position(X, at)
        return self._ladder.climb(at, self.target, self.limits)

    def _parameters(self, X: Array, at: Array) -> tuple[Array, Array]:
        return self.plan.path.at(self._position(X), self.variance_factor)

    def _blend(self, X: Array, shift: float = 0.0) -> list[Part]:
        return self._ladder.blend(self._position(X) + shift)

    def _mean(self, X: Array, blend: list[Part]) -> Array:
        mean = self.summary.trend.mean(X)
        for rung, points, share in blend:
            mean[points] += share * rung.mean(X[points])
        return mean

    def _variance(self, X: Array, blend: list[Part]) -> Array:
        return self.rungs.trend_variance(Summand.whole(X)) + self._of_planes(X, blend)

    def _of_planes(self, X: Array, blend: list[Part]) -> Array:
        total, power = np.zeros(len(X)), self.resolution.blended_power
        for rung, points, share in blend:
            total[points] += share * rung.variance(X[points]) ** power
        return np.maximum(total ** (1 / power), 1e-300)

    def _estimate_bias(self) -> Bias:
        bias, tuned = self.no_bias(), self.calibration
        mean, variance = self.mean_and_variance(bias.points)
        wider = self._blend(bias.points, self.plan.path.n_bending * np.log(tuned.widening))
        moved = (self._mean(bias.points, wider) - mean) / (tuned.widening**tuned.skewed_order - 1)
        return replace(bias, mean=moved / np.sqrt(variance)).at_least(self._best_squared_bias)


class CellSlope(Slope[CellFit]):
    """A slope on cells. Its trend's variance is exact, and its planes' follows from their width."""

    def mean(self, X: Array) -> Array:
        trend = self.fit.summary.trend
        parts = [c * (trend.mean(at) + self._rung.mean(at)) for at, c in self._terms(X)]
        return np.sum(parts, axis=0)

    def variance(self, X: Array) -> Array:
        terms, lattice = self._terms(X), self._rung.grid.lattice
        variance = self.fit.rungs.trend_variance(terms)
        local = [self._rung.variance(term.points) for term in terms]
        if self.stencil.feature in lattice.straight and self.stencil.order == 1:
            # The planes' variance is a parabola in such a feature, and its curvature the slope's.
            before, after = terms
            bend = sum(local) - 2 * self._rung.variance((before.points + after.points) / 2)
            return variance + 2 * before.coefficient**2 * np.maximum(bend, 0.0)
        for (first, a), (second, b) in product(terms, repeat=2):
            shared = self.fit.overlap(first, second, self._plan.path, self._narrowing())
            variance += a * b * shared * np.mean(local, axis=0)
        return np.maximum(variance, 1e-300)

    def _narrowing(self) -> float:
        return 1.0

    @property
    def _rung(self) -> Rung:
        return self.fit.rungs.at(self._plan.path.bandwidth, self._plan.path.share or 0.0)

    def _terms(self, X: Array) -> list[Summand]:
        queries = self._queries(X)
        return self.stencil.terms(queries.at, self._step(queries))
