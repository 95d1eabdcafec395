"""The variance of a fit on cells, where the rows are no longer at hand."""

from collections.abc import Callable

import numpy as np
from scipy import linalg, ndimage

from .._arrays import Array
from .._data._sample import Sample
from .._lazy import lazy
from .._trend import sandwich_middle
from ..weights import GridSmoother
from ._field import Field
from ._noise_model import NoiseModel
from ._summary import Summary

# Directions of the trend that hold less of a degree of freedom are left out. They cost time.
_LEAST_FREEDOM = 0.1
_COARSE_POINTS = 350
# The other features' part in the noise is averaged over this much of each axis.
_NOISE_REACH = 0.12


class CellErrors:
    """The variances under some noise. `sample` is a subsample of the rows."""

    def __init__(self, summary: Summary, sample: Sample, noise: Field, model: NoiseModel) -> None:
        self._summary, self._sample, self._noise, self._model = summary, sample, noise, model
        self._basis, self._lattice = summary.trend.basis, summary.cells.lattice

    def trend_variance(self, terms: list[tuple[Array, Array]], columns: Array | None) -> Array:
        """Return the variance of a contrast of the trend, or of the part with these columns."""
        root = self.trend_root if columns is None else self.trend_root * columns[:, None]
        return self._basis.squared_norm(terms, root) + self._model.offset_variance(terms)

    def plane_variance(self, grid: GridSmoother) -> Callable[[Array], Array]:
        """Return the function that gives the variance of least squares planes."""
        covariance, lattice = grid.covariance(self._ratio), self._lattice
        # In an empty window the plane fades out, and only the size of the noise is known.
        reproduced = grid.apply(grid.cells.moments[:, : lattice.n_regressors, None])[:, 0, 0]
        covariance[:, 0, 0] += (1 - reproduced) ** 2 * self._ratio.mean() + 1e-300
        scale = np.abs(covariance[:, 0, 0])
        log_scale, shape = (
            grid.spline(np.log(scale)),
            grid.spline(covariance / scale[:, None, None], 1),
        )

        def variance(X: Array) -> Array:
            place, z = lattice.place(X), np.column_stack([np.ones(len(X)), X[:, lattice.straight]])
            form = np.einsum("ij,ijk,ik->i", z, shape(place), z) if len(lattice.straight) else 1.0
            return np.exp(log_scale(place)) * np.abs(form)

        return variance

    def added_variance(self, grid: GridSmoother) -> Callable[[Array], Array]:
        """Return the function that gives what smoothing the residuals adds to the trend's variance.

        With the trend H and the planes S, that is Var S(1 − H)y + 2 Cov(Hy, S(1 − H)y). The planes
        see only those terms of the trend that lie along the axes.
        """
        root, covariance, response = self._along_axes
        # All but Var Sy is a slowly changing share of the trend's variance, and costs the most.
        coarse = grid.coarser(round(_COARSE_POINTS ** (1 / len(grid.sizes))))
        own = self._basis.combine(self._lattice.points(coarse.sizes), root)
        smoothed, shared = np.split(coarse.apply(response)[:, 0].astype(float), 2, axis=1)
        carried = smoothed @ covariance
        overlap = (smoothed * (carried - 2 * shared) + 2 * own * (shared - carried)).sum(axis=1)
        trend = ((own @ covariance) * own).sum(axis=1) + 1e-300
        overlap = coarse.on_grid(overlap / trend, grid.sizes)
        if coarse is not grid:
            own = self._basis.combine(self._lattice.points(grid.sizes), root)
            trend = ((own @ covariance) * own).sum(axis=1) + 1e-300
        added = grid.covariance(self._ratio)[:, 0, 0] + overlap * trend
        # The logarithm keeps a steep rise from ringing.
        offset = np.median(trend)
        spline = grid.spline(np.log(np.maximum(added, 0.0) + offset))
        return lambda X: np.maximum(np.exp(spline(self._lattice.place(X))) - offset, 0.0)

    @lazy
    def trend_root(self) -> Array:
        """R, for which the coefficients have the covariance R Rᵀ."""
        inverse = self._summary.trend.inverse
        values, vectors = linalg.eigh(self._meat)
        return inverse @ vectors * np.sqrt(values.clip(0.0))

    @lazy
    def _meat(self) -> Array:
        """Var(Φᵀ W y). The subsample tells how it differs from a multiple of Φᵀ W Φ."""
        sample, gram = self._sample, self._summary.gram
        weight = sample.weight * (gram[0, 0] / sample.weight.sum())
        ratio = self._summary.unit * sample.variance_mass / sample.weight * self._noise(sample.X)
        ratio *= np.mean(self._model.inflation)
        return sandwich_middle(gram, self._basis(sample.X), weight, ratio)

    @lazy
    def _ratio(self) -> Array:
        """Var(Σ w y) over Σ w, at each node."""
        sample, lattice, cells = self._sample, self._lattice, self._summary.cells
        on_axes = sample.X * np.isin(np.arange(sample.n_features), lattice.axes)
        rest = self._noise(sample.X) / self._noise(on_axes)
        columns = sample.variance_mass[:, None] * np.column_stack([rest, np.ones(len(rest))])
        sums = (lattice.binning(lattice.place(sample.X)) @ columns).reshape(*lattice.sizes, 2)
        sums = ndimage.gaussian_filter(sums, [*(_NOISE_REACH * lattice.sizes), 0]).reshape(-1, 2)
        sums += 1e-3 * sums.mean(axis=0)
        noise = self._noise(lattice.points(lattice.sizes)) * sums[:, 0] / sums[:, 1]
        return noise * cells.variance_mass / np.maximum(cells.moments[:, 0], 1e-300)

    @lazy
    def _along_axes(self) -> tuple[Array, Array, Array]:
        """The trend's terms along the axes, as the directions R that make H = Φ R Rᵀ Φᵀ W.

        Then the covariance of Rᵀ Φᵀ W y, and the cells' sums for Φ R, without and with the noise.
        """
        summary, lattice = self._summary, self._lattice
        inside = self._basis.columns_of(lambda term: set(term.features) <= set(lattice.axes))
        kept = np.append(0, np.flatnonzero(inside))
        block = np.ix_(kept, kept)
        penalized = np.linalg.inv(summary.trend.inverse)[block]
        values, vectors = np.linalg.eigh(penalized)
        whitening = vectors / np.sqrt(np.maximum(values, 1e-13 * values[-1]))
        freedom, directions = np.linalg.eigh(whitening.T @ summary.gram[block] @ whitening)
        root = np.zeros((len(summary.gram), (freedom > _LEAST_FREEDOM).sum()))
        root[kept] = whitening @ directions[:, freedom > _LEAST_FREEDOM]
        at_nodes = self._basis.combine(lattice.points(lattice.sizes), root)
        at_nodes = np.hstack([at_nodes, at_nodes * self._ratio[:, None]]).astype(np.float32)
        firsts = summary.cells.moments[:, : lattice.n_regressors, None].astype(np.float32)
        return root, root.T @ self._meat @ root, firsts * at_nodes[:, None]
