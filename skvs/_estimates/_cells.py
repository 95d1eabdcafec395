"""Problems on a summary of the rows: after two passes, nothing depends on their number."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from .._arrays import Array
from .._data._coordinates import find_coordinates
from .._data._rows import Rows, SampleRows, subsample
from .._data._sample import Sample
from .._lazy import lazy
from .._progress import report
from .._theory._skewing import VarianceCurve
from ..kernels import Kernel, shape_of, variance_curve
from ..weights import (
    BEND,
    FINE_PAIR,
    FLAT,
    LEVELS,
    LINE,
    MOST_SKEWED,
    PAIR,
    Evaluator,
    GridSmoother,
    Lattice,
    Queries,
    make_basis,
)
from ._cell_errors import CellErrors
from ._cell_window import choose_bandwidths
from ._field import Field
from ._problem import Problem
from ._several import copula_density, noise_from_squares
from ._summary import Summary, summarize
from ._table import DEGREE, WAVES, LevelProblem, TableProblem, joint_bandwidth
from ._trend import additive_terms, fit_trend

# The rows on which the trend's terms are chosen, on which bandwidths are cross-validated, and
# which tell the noise and the density. More find fainter things, and cost time.
SEARCHED_ROWS, _VALIDATED_ROWS, _KEPT_ROWS = 20_000, 2000, 5000
# Up to here a model keeps all its rows, for `smoother_weights`.
MOST_STORED_ROWS = 250_000
# The nodes an axis of the automatic lattice, for one to three axes. A small sample gets fewer.
_NODES, _FULL_LATTICE_ROWS = (256, 72, 28), 250_000
# The steps of a lattice for a given bandwidth, in standard deviations of the window: for a smooth
# kernel, for one with kinks, and the coarsest that keeps within 0.1 standard errors of the rows.
_STEP, _ROUGH_STEP, _COARSEST_STEP = 0.35, 0.15, 0.75
# The sums that such a lattice may hold: 64 MB.
_MOST_SUMS = 8e6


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
    _ridge: tuple[float, float]

    def __init__(self, sample: Sample, kernel: Kernel, clip: bool) -> None:
        stored = sample if len(sample.order) and sample.n_rows <= MOST_STORED_ROWS else None
        self.some = subsample(sample, _KEPT_ROWS)
        super().__init__(stored or self.some, kernel, clip)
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
        return CellErrors(self.summary, self.some, self.noise)

    def rung(self, bandwidth: Array, share: float) -> Rung:
        key = (*bandwidth.tolist(), share)
        if key not in self._rungs:
            self._rungs[key] = Rung(self._grid(bandwidth, share), self._local_variance)
        return self._rungs[key]

    def prepare(self, bandwidth: Array) -> None:
        """The summary is all that is needed."""

    def trend_mean(self, X: Array) -> Array:
        trend = self.summary.trend
        return trend.basis.combine(X, trend.coefficients)

    def trend_variance(self, X: Array) -> Array:
        raise NotImplementedError

    def variance_function(self) -> Evaluator:
        """Return the function that gives the variance, for queries with the same parameters."""

        def evaluate(queries: Queries) -> Array:
            rung = self.rung(queries.bandwidth[0], float(queries.share[0]))
            return self.trend_variance(queries.at) + rung.variance(queries.at)

        return evaluate

    def _local_variance(self, grid: GridSmoother) -> Callable[[Array], Array]:
        raise NotImplementedError

    def _grid(self, bandwidth: Array, share: float) -> GridSmoother:
        cells, shape = self.summary.cells, shape_of(self.kernel)
        spacing = self._spacing if shape.smooth_width else self._spacing / 2
        parameters = bandwidth[cells.lattice.axes], share, self.curve.n_features
        return GridSmoother(cells, shape, self.clip, *parameters, spacing, self._ridge)

    def _estimate_density(self) -> Field:
        return copula_density(self.some)


class TableCells(CellProblem):
    """The automatic rule: the full trend, and shrunken planes along up to three features."""

    target_level, narrowing = TableProblem.target_level, TableProblem.narrowing
    # Tuned on the scale benchmark. A finer grid costs time, and a smaller ridge lets the corners of
    # the data flap.
    _spacing, _ridge = 0.75, (3.0, 1.0)

    def __init__(self, sample: Sample, kernel: Kernel, clip: bool, summary: Summary) -> None:
        super().__init__(sample, kernel, clip)
        self.summary = summary

    @classmethod
    def of(cls, sample: Sample, rows: Rows, kernel: Kernel, clip: bool) -> "TableCells":
        some = subsample(sample, SEARCHED_ROWS)
        coordinates = find_coordinates(some)
        first = fit_trend(some, coordinates, WAVES, DEGREE)
        terms = first.basis.terms[(first.basis.terms[:, 0] != FINE_PAIR) | first.notable]
        # What the trend misses is most likely an interaction of features that already interact.
        shown = first.strength * first.notable
        claim = first.per_feature(shown, PAIR) + 1e-3 * first.per_feature(shown, BEND)
        claim += 1e-6 * first.per_feature(first.strength, LINE, BEND)
        bends = terms[(terms[:, 0] == BEND) & (some.period[terms[:, 1]] == 0), 1]
        axes = np.sort(bends[np.argsort(-claim[bends], kind="stable")[:MOST_SKEWED]])
        axes = axes if len(axes) else np.zeros(1, dtype=np.intp)
        n_rows = len(sample.y) if len(sample.order) else sample.n_rows
        size = _NODES[len(axes) - 1] * min(n_rows / _FULL_LATTICE_ROWS, 1) ** 0.12
        lattice = Lattice(coordinates, axes, axes[:0], np.full(len(axes), round(size)))
        basis = make_basis(coordinates, terms, some.X, some.weight)
        return cls(sample, kernel, clip, summarize(rows, basis, lattice))

    @property
    def curve(self) -> VarianceCurve:
        return variance_curve(self.kernel, len(self.summary.cells.lattice.axes))

    def cross_validate(self, share: float) -> Array:
        return choose_bandwidths(self.summary, self._grid, self.kernel, self._local_linear, share)

    def trend_variance(self, X: Array) -> Array:
        return self.errors.trend_variance(X)

    def effects(self, bandwidth: Array) -> list[str]:
        return self.summary.trend.effects()

    def reported_bandwidth(self, at: Array, bandwidth: Array) -> Array:
        return joint_bandwidth(self.summary.trend, self.kernel, at, bandwidth)

    def _local_variance(self, grid: GridSmoother) -> Callable[[Array], Array]:
        return self.errors.added_variance(grid)

    @lazy
    def _local_linear(self) -> Array:
        report("choosing the bandwidths")
        return choose_bandwidths(self.summary, self._grid, self.kernel)

    @lazy
    def _noise_and_freedom(self) -> tuple[Field, float]:
        some, rung = self.some, self.rung(self._local_linear, 0.0)
        residual = some.y - self.trend_mean(some.X) - rung.mean(some.X)
        cells, grid = self.summary.cells, rung.grid
        used = (
            self.summary.trend.freedom.sum()
            + grid.at_nodes(grid.own_weight()) @ cells.moments[:, 0]
        )
        left = max(1 - used / self.summary.gram[0, 0], 0.05)
        total = (some.scatter + some.weight * residual**2) / some.noise_mass * some.count
        return noise_from_squares(some, np.arange(len(total)), total, left * some.count)


class PlaneCells(CellProblem):
    """Any other rule: least squares planes, as on the rows, with the levels' effects taken out."""

    # A ridge this small caps the leverage where the exact route does.
    _spacing, _ridge = _STEP, (1e-3, 1e-3)

    def __init__(
        self,
        sample: Sample,
        kernel: Kernel,
        clip: bool,
        summary: Summary | None = None,
        rows: Rows | None = None,
    ) -> None:
        super().__init__(sample, kernel, clip)
        if sample.period.any():
            raise ValueError(
                "On cells, a period needs bandwidth='auto'. Use that, or algorithm='exact' on at "
                f"most {MOST_STORED_ROWS:,} rows."
            )
        self._rows = rows
        if summary is not None:
            self.summary = summary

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
        varies = (np.ptp(some.X, axis=0) > 0) & (some.n_levels == 0)
        axes, straight = (
            np.flatnonzero(varies & is_) for is_ in (bandwidth < FLAT, bandwidth >= FLAT)
        )
        if not len(axes):
            axes, straight = np.append(straight, 0)[:1], straight[1:]
        lattice = Lattice(coordinates, axes, straight, np.empty(0))
        lattice = replace(lattice, sizes=self._lattice_sizes(bandwidth[axes], lattice.n_regressors))
        basis = make_basis(coordinates, additive_terms(some, 0), some.X, some.weight)
        self.summary = summarize(rows, basis, lattice)

    def trend_variance(self, X: Array) -> Array:
        basis = self.summary.trend.basis
        return self.errors.trend_variance(X, basis.columns_of(basis.terms[:, 0] == LEVELS))

    def _lattice_sizes(self, bandwidth: Array, n_regressors: int) -> Array:
        shape, n_sums = shape_of(self.kernel), n_regressors * (n_regressors + 3) / 2 + 2
        # Few axes leave room for finer steps, up to a tenth of the limit.
        finest = _STEP if shape.smooth_width else _ROUGH_STEP
        for step in np.geomspace(finest / 3, _COARSEST_STEP, 30):
            sizes = np.maximum(np.ceil(1 / (step * bandwidth * shape.sd)) + 1, 2.0)
            # The grid has four points an axis at least.
            needed = np.log(n_sums) + np.log(np.maximum(sizes, 4)).sum()
            if (
                needed <= np.log(_MOST_SUMS if step >= finest else _MOST_SUMS / 10)
                and sizes.max() < 2000
            ):
                return sizes.astype(np.intp)
        raise ValueError(
            f"This is too large: on cells, these bandwidths for {len(bandwidth)} features need "
            f"more than {_MOST_SUMS:,.0f} sums. Use bandwidth='auto', wider bandwidths (a million "
            "times its range lets a feature enter as a line), or algorithm='exact' on at most "
            f"{MOST_STORED_ROWS:,} rows."
        )

    def _local_variance(self, grid: GridSmoother) -> Callable[[Array], Array]:
        return self.errors.plane_variance(grid)

    @lazy
    def _noise_and_freedom(self) -> tuple[Field, float]:
        # The given bandwidth may be too wide, and its residuals would then hold the curve.
        table = TableCells.of(self.sample, SampleRows(self.sample), self.kernel, self.clip)
        return table._noise_and_freedom
