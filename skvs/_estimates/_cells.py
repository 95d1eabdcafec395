"""Problems on a summary of the rows: after two passes, nothing depends on their number."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._arrays import Array
from .._data._coordinates import find_coordinates
from .._data._rows import MOST_STORED_ROWS, Rows, subsample
from .._data._sample import Sample
from .._lazy import lazy
from .._theory._skewing import VarianceCurve
from .._trend import Levels, additive_terms, make_basis
from ..kernels import Kernel, shape_of, variance_curve
from ..weights import FLAT, NARROWEST_IN_STEPS, Evaluator, GridSmoother, Queries
from ._cell_errors import CellErrors
from ._cell_lattice import lattice_for
from ._field import Field
from ._noise_model import INDEPENDENT, NoiseModel
from ._problem import Problem
from ._several import copula_density
from ._summary import Summary, summarize
from ._table import LevelProblem, MeasureNoise, joint_bandwidth

# The rows on which bandwidths are cross-validated, and which tell the noise and the density. More
# find fainter things, and cost time.
_VALIDATED_ROWS, _KEPT_ROWS = 2000, 5000
# In format 2: the widest window, in ranges, and what planes may leave and still be reported.
_WIDEST, _NOTABLY_LOCAL = 0.25, 0.99
# Tuned on the scale benchmark. A finer step costs time, and makes the blends more exact.
_RUNG_STEP = 0.35


@dataclass(frozen=True)
class Rung:
    """The local stage at one bandwidth and share. Its variance adds to `trend_variance`."""

    grid: GridSmoother
    make_variance: Callable[[GridSmoother], Callable[[Array], Array]]

    def mean(self, X: Array) -> Array:
        lattice = self.grid.lattice
        values = self._spline(lattice.place(X))
        return values[:, 0] + (values[:, 1:] * X[:, lattice.straight]).sum(axis=1)

    @lazy
    def variance(self) -> Callable[[Array], Array]:
        return self.make_variance(self.grid)

    @lazy
    def _spline(self) -> Callable[[Array], Array]:
        return self.grid.spline(self.grid.apply(self.grid.cells.response[:, :, None])[:, :, 0])


class CellProblem(Problem):
    """A trend, and local planes on the cells of its residuals. `sample` may be a subsample."""

    summary: Summary
    # See `GridSmoother`.
    _spacing: float

    def __init__(self, sample: Sample, kernel: Kernel, clip: bool, model: NoiseModel) -> None:
        stored = sample if len(sample.order) and sample.n_rows <= MOST_STORED_ROWS else None
        self.some = subsample(sample, _KEPT_ROWS)
        super().__init__(
            stored or self.some, kernel, clip, model=model if stored else model.summarized()
        )
        self._rungs: dict[tuple[float, ...], Rung] = {}

    @property
    def noise_needs_search(self) -> bool:
        return False

    @property
    def n_independent(self) -> float:
        cells = self.summary.cells
        return float(cells.moments[:, 0].sum() ** 2 / cells.variance_mass.sum())

    @lazy
    def errors(self) -> CellErrors:
        return CellErrors(self.summary, self.some, self.noise, self.model)

    @property
    def rung_step(self) -> float:
        """The step in log h between the fits that a stabilized point blends."""
        return _RUNG_STEP

    def rung(self, bandwidth: Array, share: float) -> Rung:
        key = (*bandwidth.tolist(), share)
        if key not in self._rungs:
            self._rungs[key] = Rung(
                self._grid(bandwidth, share, self._ridge_at(bandwidth)), self._local_variance
            )
        return self._rungs[key]

    def prepare(self, bandwidth: Array) -> None:
        """The summary is all that is needed."""

    def room_to_narrow(self, bandwidth: Array) -> float:
        """Return by how much log h can fall, before the lattice is too coarse for every axis."""
        lattice = self.summary.cells.lattice
        steps = bandwidth[lattice.axes] * shape_of(self.kernel).sd * (lattice.sizes - 1)
        return float(np.log(steps.max() / NARROWEST_IN_STEPS))

    def trend_mean(self, X: Array) -> Array:
        trend = self.summary.trend
        return trend.basis.combine(X, trend.coefficients)

    def trend_variance(self, X: Array) -> Array:
        return self.contrast_variance([(X, np.ones(len(X)))])

    def contrast_variance(self, terms: list[tuple[Array, Array]]) -> Array:
        """Return the variance of the trend at some points times their coefficients, added up."""
        return self.errors.trend_variance(terms, self._own_columns)

    @property
    def _own_columns(self) -> Array | None:
        """The columns of the trend whose variance the planes do not account for. None is all."""
        return None

    def variance_function(self) -> Evaluator:
        """Return the function that gives the variance, for queries with the same parameters."""

        def evaluate(queries: Queries) -> Array:
            rung = self.rung(queries.bandwidth[0], float(queries.share[0]))
            return self.trend_variance(queries.at) + rung.variance(queries.at)

        return evaluate

    def _ridge_at(self, bandwidth: Array) -> float:
        raise NotImplementedError

    def _local_variance(self, grid: GridSmoother) -> Callable[[Array], Array]:
        raise NotImplementedError

    def _grid(self, bandwidth: Array, share: float, ridge: float) -> GridSmoother:
        cells, shape = self.summary.cells, shape_of(self.kernel)
        spacing = self._spacing if shape.smooth_width else self._spacing / 2
        parameters = bandwidth[cells.lattice.axes], share, self.curve.n_features
        return GridSmoother(cells, shape, self.clip, *parameters, spacing, ridge)

    @property
    def _surveyed(self) -> Sample:
        return self.some

    def _estimate_density(self) -> Field:
        return copula_density(self.some)


class TableCells(CellProblem):
    """The automatic rule of format 2: a trend, and shrunken planes along up to three features."""

    narrowing, _spacing = 0.05, 0.75

    def __init__(
        self,
        sample: Sample,
        kernel: Kernel,
        clip: bool,
        summary: Summary,
        model: NoiseModel,
        window: list[Any],
    ) -> None:
        super().__init__(sample, kernel, clip, model)
        self.summary = summary
        # The local linear bandwidths, the ridge and their risk.
        self.window = window

    def _ridge_at(self, bandwidth: Array) -> float:
        # A window is narrowed only to raise the variance, which the ridge would hold down.
        return self.window[1] * min(bandwidth.min() / self.window[0].min(), 1.0)

    @property
    def curve(self) -> VarianceCurve:
        return variance_curve(self.kernel, len(self.summary.cells.lattice.axes))

    def effects(self, bandwidth: Array) -> list[str]:
        effects, trend = self.summary.trend.effects(), self.summary.trend
        # The planes may have found what the trend has not.
        if self.window[2] < _NOTABLY_LOCAL * self.summary.left:
            for j in self.summary.cells.lattice.axes:
                if self.window[0][j] * shape_of(self.kernel).sd < _WIDEST / 1.01:
                    effects[j] = "levels" if trend.basis.coordinates.n_levels[j] else "curve"
        return effects

    def reported_bandwidth(self, at: Array, bandwidth: Array) -> Array:
        return joint_bandwidth(self.summary.trend, self.kernel, at, bandwidth)

    def _local_variance(self, grid: GridSmoother) -> Callable[[Array], Array]:
        return self.errors.added_variance(grid)


class PlaneCells(CellProblem):
    """Any other rule: least squares planes, as on the rows, with the levels' effects taken out."""

    _spacing = 0.35

    def __init__(
        self,
        sample: Sample,
        kernel: Kernel,
        clip: bool,
        summary: Summary | None = None,
        model: NoiseModel = INDEPENDENT,
        rows: Rows | None = None,
        measure_noise: MeasureNoise | None = None,
    ) -> None:
        super().__init__(sample, kernel, clip, model)
        if sample.period.any():
            raise ValueError(
                "On cells, a period needs bandwidth='auto'. Use that, or algorithm='exact' on at "
                f"most {MOST_STORED_ROWS:,} rows."
            )
        self._rows, self._measure_noise = rows, measure_noise
        if summary is not None:
            self.summary = summary

    @property
    def rung_step(self) -> float:
        # A given bandwidth may leave a bias of many standard errors, which a blend must follow.
        # Rungs are cheap along few axes.
        return _RUNG_STEP / (2 if len(self.summary.cells.lattice.axes) > 2 else 4)

    def _ridge_at(self, bandwidth: Array) -> float:
        # It caps the leverage where the exact route does.
        return 1e-3

    def cross_validate(self, share: float) -> Array:
        """Cross-validate on a subsample, and narrow the windows at the rate of the theory."""
        some = subsample(self.some, _VALIDATED_ROWS)
        kind: type[Problem] = LevelProblem if some.n_levels.any() else Problem
        bandwidth = kind(some, self.kernel, self.clip).cross_validate(share)
        rate = 1 / ((8 if share else 4) + (bandwidth < FLAT).sum())
        factor = min(len(some.y) / self.sample.n_rows, 1.0) ** rate
        return np.where(bandwidth < FLAT, bandwidth * factor, FLAT)

    def prepare(self, bandwidth: Array) -> None:
        some, rows, self._rows = self.some, self._rows, None
        assert rows is not None
        coordinates = find_coordinates(some, warped=False)
        lattice = lattice_for(some, coordinates, bandwidth, shape_of(self.kernel))
        basis = make_basis(coordinates, additive_terms(some, 0), some.X, some.weight)
        self.summary = summarize(rows, basis, lattice)

    @property
    def _own_columns(self) -> Array:
        return self.summary.trend.basis.columns_of(lambda term: isinstance(term, Levels))

    def _local_variance(self, grid: GridSmoother) -> Callable[[Array], Array]:
        return self.errors.plane_variance(grid)

    @lazy
    def _noise_and_freedom(self) -> tuple[Field, float]:
        # The given bandwidth may be too wide, and its residuals would then hold the curve.
        assert self._measure_noise is not None
        return self._measure_noise(self.sample, self.model)
