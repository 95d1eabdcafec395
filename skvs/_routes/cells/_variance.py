"""The variance of a fit on cells, where the rows are no longer at hand."""

from collections.abc import Callable

import numpy as np
from scipy import ndimage

from ..._data._sample import Sample
from ..._statistics.fields._field import Field
from ..._statistics.noise._model import NoiseModel
from ..._statistics.trend import sandwich_middle
from ..._utils._arrays import Array, covariance_root
from ..._utils._lazy import lazy
from ...weights._sums import Summand
from ._grid import GridSmoother
from ._lattice import Summary


class CellVariance:
    """The variances of a trend and of planes on cells. `sample` is a subsample of the rows."""

    def __init__(
        self, summary: Summary, sample: Sample, noise: Field, model: NoiseModel, noise_reach: float
    ) -> None:
        self._summary, self._sample, self._noise, self._model = summary, sample, noise, model
        self._basis = summary.trend.basis
        self._lattice = summary.cells.lattice
        self._reach = noise_reach

    def of_trend(self, terms: list[Summand]) -> Array:
        """Return the variance of a contrast of those terms that the planes do not absorb."""
        root = self._trend_root * self._own_columns[:, None]
        return self._basis.squared_norm(terms, root) + self._model.offset_variance(terms)

    def of_planes(self, grid: GridSmoother) -> Callable[[Array], Array]:
        """Return the function that gives the variance of least squares planes."""
        covariance, lattice = grid.covariance(self._ratio), self._lattice
        # In an empty window the plane fades out, and only the size of the noise is known.
        reproduced = grid.apply(grid.cells.moments[:, : lattice.n_regressors, None])[:, 0, 0]
        covariance[:, 0, 0] += (1 - reproduced) ** 2 * self._ratio.mean() + 1e-300
        scale = np.abs(covariance[:, 0, 0])
        log_scale = grid.spline(np.log(scale))
        shape = grid.spline(covariance / scale[:, None, None], 1)

        def variance(X: Array) -> Array:
            place, z = lattice.place(X), np.column_stack([np.ones(len(X)), X[:, lattice.straight]])
            form = np.einsum("ij,ijk,ik->i", z, shape(place), z) if len(lattice.straight) else 1.0
            return np.exp(log_scale(place)) * np.abs(form)

        return variance

    @property
    def _own_columns(self) -> Array:
        return self._basis.level_columns

    @lazy
    def _trend_root(self) -> Array:
        """R, for which the coefficients have the covariance R Rᵀ."""
        return self._summary.trend.inverse @ covariance_root(self._meat)

    @lazy
    def _meat(self) -> Array:
        """Var(Φᵀ W y). Its departure from a multiple of Φᵀ W Φ is estimated on the subsample."""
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
        sums = ndimage.gaussian_filter(sums, [*(self._reach * lattice.sizes), 0]).reshape(-1, 2)
        sums += 1e-3 * sums.mean(axis=0)
        noise = self._noise(lattice.points(lattice.sizes)) * sums[:, 0] / sums[:, 1]
        return noise * cells.variance_mass / np.maximum(cells.weight, 1e-300)
