"""The covariance of rows whose noise is correlated in time, or within groups."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ..._data._sample import Sample
from ..._utils._arrays import (
    CHUNK,
    PROFILED_ROWS,
    Array,
    Columnar,
    evenly_spaced,
    membership,
    run_starts,
)
from ..._utils._lazy import lazy
from ..trend import Basis, Observations, Residuals, Sums, Trend
from ._places import Matern
from ._search import ALONG_X, Shared
from ._serial import Correlation

# The noise within groups is at least this share of the whole, or it would be lost in rounding.
LEAST_NOISE = 1e-6


@dataclass(frozen=True)
class Units(Columnar):
    """The distinct rows of a sample, split by group and by turn of a cycle, in order of time."""

    # Each unit has a distinct row, a group and a time, with its turns of a cycle. A place has two
    # columns instead.
    row: Array
    group: Array
    time: Array
    # These three are as in `Sample`.
    y: Array
    weight: Array
    variance_mass: Array

    @property
    def steps(self) -> Array:
        """The time from each unit to the next one of its group."""
        return np.diff(self.time)[np.diff(self.group) == 0]

    @property
    def root_precision(self) -> Array:
        return self.weight / np.sqrt(self.variance_mass)


def split_rows(
    sample: Sample, group: Array | None, turn: Array | None, shared: Shared = ALONG_X
) -> tuple[Units, Array]:
    """Return the units, and that of each sorted row. The labels are in the caller's order."""
    size, row = len(sample.y), sample.group
    x = sample.unwarped(shared.position(sample.X))
    if group is None and turn is None:
        columns = x, sample.y, sample.weight, sample.variance_mass
        return Units(np.arange(size), np.zeros(size, dtype=np.intp), *columns), row
    group, turn = (0 * row if part is None else part[sample.order] for part in (group, turn))
    y, weight = (rows := sample.rows).y, rows.weights
    order = np.lexsort((row, turn, group))
    starts = run_starts(np.column_stack([group, turn, row])[order])
    first, unit = order[starts], np.empty(len(row), dtype=np.intp)
    unit[order] = np.searchsorted(starts, np.arange(len(row)), side="right") - 1
    part = weight**2 if sample.weight_type == "sampling" else weight
    mass = np.bincount(unit, part) * (sample.variance_mass / np.bincount(row, part))[row[first]]
    total, time = np.bincount(unit, weight), x[row[first]] + turn[first]
    codes = np.unique(group[first], return_inverse=True)[1]
    return Units(row[first], codes, time, np.bincount(unit, weight * y) / total, total, mass), unit


class Covariance:
    """V = Σ + Z Zᵀ over σ², for the serial part Σ and the groups' random effects Z.

    Each column of `effects` is the value at the units of one effect, of which every group has its
    own multiple. `spread` is a factor on each unit's own variance.
    """

    def __init__(
        self,
        units: Units,
        correlation: Correlation | Matern | None,
        effects: Array | None = None,
        spread: Array | float = 1.0,
    ) -> None:
        self._root = (units.root_precision / np.sqrt(spread))[:, None]
        self._group = units.group - units.group[0]
        self.serial = correlation.whitener(units.time, units.group) if correlation else None
        self.log_determinant = self.serial.log_determinant if self.serial else 0.0
        self.has_effects = effects is not None
        if effects is not None:
            # In each group the effects are turned so that their whitened columns are orthogonal.
            white = self.serially(effects)
            sizes, turn = np.linalg.eigh(self.products_by_group(white, white))
            self._sizes = sizes.reshape(-1, 1).clip(1e-12)
            self.effects, self._white = (
                self._by_effect(np.einsum("ij,ijk->ik", part, turn[self._group]))
                for part in (effects, white)
            )
            self.log_determinant += float(np.log1p(self._sizes).sum())

    def whiten(self, columns: Array, transposed: bool = False) -> Array:
        if transposed:
            return self.serially(self._within(columns), transposed=True)
        return self._within(self.serially(columns))

    def solve(self, columns: Array) -> Array:
        """Return V⁻¹ `columns`."""
        return self.whiten(self.whiten(columns), transposed=True)

    def serially(self, columns: Array, transposed: bool = False) -> Array:
        """Whiten the columns as if the groups had no effects."""
        if not self.serial:
            return self._root * columns
        if transposed:
            return self._root * self.serial(columns, True)
        return self.serial(self._root * columns)

    def offsets(self, residuals: Array, transposed: bool = False) -> Array:
        """Return the best linear predictor of the random effects, for each column."""
        if not self.has_effects:
            return np.zeros(residuals.shape)
        if transposed:
            shrunk = self.on_effects(residuals) / (1 + self._sizes)
            return self.serially(self._white @ shrunk, transposed=True)
        return self.effects @ self.predict(residuals)

    def predict(self, residuals: Array) -> Array:
        """Return the best linear prediction of each group's multiple of each of its `effects`."""
        return self._white.T @ self.serially(residuals) / (1 + self._sizes)

    def on_effects(self, weights: Array) -> Array:
        """Return Zᵀ `weights`."""
        return self.effects.T @ weights if self.has_effects else weights[:0]

    @property
    def freedom(self) -> float:
        """The degrees of freedom that `offsets` takes from the residuals."""
        return float(np.sum(self._sizes / (1 + self._sizes))) if self.has_effects else 0.0

    @property
    def leverage(self) -> Array:
        """Each unit's part in that `freedom`."""
        return self._white.power(2) @ (1 / (1 + self._sizes[:, 0]))

    def by_group(self, columns: Array) -> Array:
        """Return the sums of the columns over each group."""
        return membership(self._group, np.ones(len(self._group)), self._group[-1] + 1) @ columns

    def products_by_group(self, first: Array, second: Array) -> Array:
        """Return firstᵀ second for each group, of shape (groups, first's, second's columns)."""
        return (self._by_effect(first).T @ second).reshape(-1, first.shape[1], second.shape[1])

    def _by_effect(self, values: Array) -> sparse.csr_array:
        size, count = values.shape
        places = (count * self._group[:, None] + np.arange(count)).ravel()
        return sparse.csr_array((values.ravel(), places, count * np.arange(size + 1)))

    def _within(self, columns: Array) -> Array:
        if not self.has_effects:
            return columns
        taken = (1 - (1 + self._sizes) ** -0.5) / self._sizes
        return columns - self._white @ (taken * (self._white.T @ columns))


@dataclass(frozen=True)
class RandomEffects:
    """How groups differ: each adds `basis`(x) · `loadings` · b to the mean, with b ~ N(0, σ² I)."""

    basis: Basis
    loadings: Array
    # This is σ². A row's own noise has the variance σ² exp(`basis`(x) · `log_spread`).
    noise: float
    log_spread: Array
    # If this is true, each unit's effects are in its own standard deviations, so that any two units
    # of a group have one correlation (Liang and Zeger, 1986).
    are_relative: bool = False

    def __call__(self, X: Array) -> Array:
        """Return the value of each effect at some points, over σ."""
        return self.basis.combine(X, self.loadings)

    def at_units(self, X: Array, units: Units) -> Array:
        return self(X) / (units.root_precision[:, None] if self.are_relative else 1.0)

    def variance(self, X: Array) -> Array:
        """Return the variance between groups at some points."""
        return self.noise * np.square(self(X)).sum(axis=1)

    def spread(self, X: Array) -> Array:
        return np.exp(self.basis.combine(X, self.log_spread))


@dataclass(frozen=True)
class Offsets:
    """The random effects, predicted from the residuals of a generalized least squares trend."""

    effects: RandomEffects
    # That trend has the basis of the effects, and the coefficients `inverse` Ψᵀ V⁻¹ y.
    inverse: Array
    # The groups add about R Rᵀ to the covariance of those coefficients, for this R.
    root: Array


@dataclass(frozen=True)
class Dependence:
    """The covariance of the units. With `offsets`, those have been subtracted from y."""

    units: Units
    unit_of_row: Array
    # `units.row` indexes these rows.
    X: Array
    correlation: Correlation | Matern | None
    offsets: Offsets | None

    @lazy
    def covariance(self) -> Covariance:
        return self.covariance_of(slice(None))

    @lazy
    def parts(self) -> list[tuple[slice, Covariance]]:
        """Stretches of the units, which a table's trend takes for independent, to bound its memory.

        They end where a group with effects does.
        """
        group, size = self.units.group, len(self.units)
        starts = np.arange(0, size, CHUNK)
        starts = np.unique(np.searchsorted(group, group[starts])) if self.offsets else starts
        parts = map(slice, starts, [*starts[1:], size])
        return [(part, self.covariance_of(part)) for part in parts]

    @lazy
    def growth(self) -> float:
        """The usual variance of a unit's noise with its group's effects, over σ²."""
        if not self.offsets:
            return 1.0
        return float(np.mean(np.sum(self._between_and_within, axis=0)))

    def design_effect(self, count: float = 0.0) -> float:
        """Return Kish's factor on the variance of a mean of the units, or of their `count` rows."""
        sizes, (between, within) = np.bincount(self.units.group), self._between_and_within
        tied = max(count / len(self.units), 1.0)
        return float(1 + (tied * sizes.mean() - 1) * np.mean(between / (between + tied * within)))

    @lazy
    def _between_and_within(self) -> tuple[Array, Array]:
        assert self.offsets is not None
        units = self.units[evenly_spaced(len(self.units), PROFILED_ROWS)]
        effects = self.offsets.effects
        X = self.X[units.row]
        between = np.square(effects.at_units(X, units)).sum(axis=1) * units.root_precision**2
        return between, effects.spread(X)

    def at_rows(self, values: Array) -> Array:
        """Return the means of some values of the units at each distinct row."""
        return np.bincount(self.units.row, self.share * values)

    def covariance_of(self, part: slice) -> Covariance:
        units = self.units[part]
        if not self.offsets:
            return Covariance(units, self.correlation)
        X, effects = self.X[units.row], self.offsets.effects
        return Covariance(units, self.correlation, effects.at_units(X, units), effects.spread(X))

    def noise_loadings(
        self, covariance: Covariance, part: slice, weights: Array, noise: Array
    ) -> Array:
        """Return M, for which Mᵀ M is the covariance of `weights`ᵀ y over a `part` of the units.

        The columns are the weights of different sums, and `noise` is σ² at each distinct row.
        """
        units = self.units[part]
        own = weights * (np.sqrt(noise[units.row]) / units.root_precision)[:, None]
        own = covariance.serial.on_innovations(own) if covariance.serial else own
        scale = self.offsets.effects.noise**0.5 if self.offsets else 0.0
        return np.vstack([own, scale * covariance.on_effects(weights)])

    def unit_weights(self, weights: Array) -> Array:
        """Turn the smoother's weights on distinct rows into weights on the units' own y."""
        weights = weights[:, self.units.row] * self.share
        if self.offsets:
            columns, to_coefficients = self._trend
            taken = self.covariance.offsets(weights.T, transposed=True).T
            weights += (taken @ columns) @ to_coefficients - taken
        return weights

    def on_rows(self, sample: Sample, weights: Array) -> Array:
        """Turn weights on the units into weights on the sorted rows."""
        row_weight = sample.repeats.row_weight if sample.repeats else 1.0
        return (weights / self.units.weight)[:, self.unit_of_row] * row_weight

    def variance(self, weights: Array, noise: Array) -> Array:
        """Return the variance of fits with these weights on distinct rows, whose σ² is `noise`."""
        return np.square(self.loadings(weights, noise)).sum(0)

    def loadings(self, weights: Array, noise: Array) -> Array:
        """Return M, for which Mᵀ M is the covariance of the same fits."""
        on_units = self.unit_weights(weights).T
        return self.noise_loadings(self.covariance, slice(None), on_units, noise)

    def offsets_beside(self, trend: Trend) -> Array:
        """Return each unit's random effect, predicted from the residuals of a trend."""
        if not self.offsets:
            return np.zeros(len(self.units))
        left = (self.units.y - trend.mean(self.X)[self.units.row])[:, None]
        return np.vstack([covariance.offsets(left[part]) for part, covariance in self.parts])[:, 0]

    def taken_from(self, sample: Sample) -> Array:
        """Return the offset that was subtracted from each sorted row of the sample."""
        rows = sample.rows
        left = np.bincount(self.unit_of_row, rows.weights * rows.y) / self.units.weight
        return (self.units.y - left)[self.unit_of_row]

    @lazy
    def share(self) -> Array:
        """Each unit's part in the weight of its distinct row."""
        return self.units.weight / np.bincount(self.units.row, self.units.weight)[self.units.row]

    @lazy
    def _trend(self) -> tuple[Array, Array]:
        assert self.offsets is not None
        columns = self.offsets.effects.basis(self.X[self.units.row])
        return columns, self.offsets.inverse @ self.covariance.solve(columns).T


@dataclass(frozen=True, kw_only=True)
class DependentObservations(Observations):
    """Dependent rows, to which a trend is fitted by generalized least squares, a part at a time.

    `sample` holds the distinct rows that are `drawn`, with the groups' offsets still in y. The sums
    are those of all units, and `fold` has one entry a unit.
    """

    dependence: Dependence
    drawn: Array

    def sums(self, basis: Basis) -> list[Sums]:
        parts = self.dependence.parts
        return self._add_up(own.whiten(self._columns(basis, part)) for part, own in parts)

    def marginal_sums(self, basis: Basis) -> list[Sums]:
        """Return the sums of each fold, as if the units were independent."""
        root = self.dependence.units.root_precision[:, None]
        parts = self.dependence.parts
        return self._add_up(root[part] * self._columns(basis, part) for part, _ in parts)

    def residuals(self, trend: Trend) -> Residuals:
        offsets = self.dependence.at_rows(self.dependence.offsets_beside(trend))[self.drawn]
        sample = self.sample
        left = sample.y - offsets - trend.mean(sample.X)
        return Residuals.of(sample, left, self.inflation, self.noise)

    def whitener(self, trend: Trend) -> tuple[Array, Array, Callable[[Array], Array]]:
        part, covariance = self.dependence.parts[0]
        X = self.dependence.X[self.dependence.units.row[part]]
        return X, self.dependence.units.y[part] - trend.mean(X), covariance.whiten

    def _columns(self, basis: Basis, part: slice) -> Array:
        units = self.dependence.units[part]
        return np.column_stack([basis(self.dependence.X[units.row]), units.y])

    def _add_up(self, whitened: Iterator[Array]) -> list[Sums]:
        assert self.fold is not None
        totals: list[Sums] = []
        for (part, _), white in zip(self.dependence.parts, whitened, strict=True):
            folds = (white[self.fold[part] == k] for k in range(self.fold.max() + 1))
            sums = [Sums(rows.T @ rows, len(rows)) for rows in folds]
            totals = [a + b for a, b in zip(totals, sums, strict=True)] if totals else sums
        return totals
