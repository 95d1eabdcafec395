"""How the noise of different rows hangs together: in time, and through an offset a group."""

from dataclasses import dataclass

import numpy as np

from .._arrays import Array, Columnar, membership, run_starts
from .._data._sample import Sample
from .._lazy import lazy
from .._trend import Basis
from ._serial import Correlation, Whitener


@dataclass(frozen=True)
class Units(Columnar):
    """The distinct rows of a sample, split by group and by turn of a cycle, in order of time."""

    # Each unit's distinct row, group and first feature with its turns.
    row: Array
    group: Array
    time: Array
    # As in `Sample`.
    y: Array
    weight: Array
    variance_mass: Array

    @property
    def root_precision(self) -> Array:
        return self.weight / np.sqrt(self.variance_mass)


def split_rows(sample: Sample, group: Array | None, turn: Array | None) -> tuple[Units, Array]:
    """Return the units, and that of each sorted row. The labels are in the caller's order."""
    repeats, size = sample.repeats, len(sample.y)
    row = repeats.group if repeats else np.arange(size)
    if group is None and turn is None:
        columns = sample.X[:, 0], sample.y, sample.weight, sample.variance_mass
        return Units(np.arange(size), np.zeros(size, dtype=np.intp), *columns), row
    group, turn = (0 * row if part is None else part[sample.order] for part in (group, turn))
    y, weight = (repeats.row_y, repeats.row_weight) if repeats else (sample.y, np.ones(size))
    order = np.lexsort((row, turn, group))
    starts = run_starts(np.column_stack([group, turn, row])[order])
    first, unit = order[starts], np.empty(len(row), dtype=np.intp)
    unit[order] = np.searchsorted(starts, np.arange(len(row)), side="right") - 1
    part = weight**2 if sample.weight_type == "sampling" else weight
    mass = np.bincount(unit, part) * (sample.variance_mass / np.bincount(row, part))[row[first]]
    total, time = np.bincount(unit, weight), sample.X[row[first], 0] + turn[first]
    codes = np.unique(group[first], return_inverse=True)[1]
    return Units(row[first], codes, time, np.bincount(unit, weight * y) / total, total, mass), unit


class Covariance:
    """V = Σ + `ratio` Z Zᵀ over σ², for the serial part Σ and the groups' indicators Z."""

    def __init__(self, units: Units, correlation: Correlation | None, ratio: float) -> None:
        self._root, self._group, self.ratio = units.root_precision[:, None], units.group, ratio
        self.serial = Whitener(correlation, units.time, units.group) if correlation else None
        self.log_determinant = self.serial.log_determinant if self.serial else 0.0
        if ratio:
            self._ones = self._serially(np.ones((len(units), 1)))
            self._sizes = np.bincount(units.group, self._ones[:, 0] ** 2)
            self.log_determinant += float(np.log1p(ratio * self._sizes).sum())

    def whiten(self, columns: Array, transposed: bool = False) -> Array:
        if transposed:
            return self._serially(self._within(columns), transposed=True)
        return self._within(self._serially(columns))

    def by_group(self, columns: Array) -> Array:
        """Return Zᵀ `columns`."""
        return membership(self._group, np.ones(len(self._group)), self._group[-1] + 1) @ columns

    @property
    def pull(self) -> Array:
        """The weight of each unit's residual in the best linear prediction of its offset."""
        shrunk = self.ratio / (1 + self.ratio * self._sizes)
        return self._serially(self._ones, transposed=True)[:, 0] * shrunk[self._group]

    def _serially(self, columns: Array, transposed: bool = False) -> Array:
        if not self.serial:
            return self._root * columns
        return (
            self._root * self.serial(columns, True)
            if transposed
            else self.serial(self._root * columns)
        )

    def _within(self, columns: Array) -> Array:
        if not self.ratio:
            return columns
        taken = (1 - (1 + self.ratio * self._sizes) ** -0.5) / self._sizes
        return (
            columns
            - self._ones * (self.by_group(self._ones * columns) * taken[:, None])[self._group]
        )


@dataclass(frozen=True)
class Offsets:
    """The groups' offsets, predicted from the residuals of a generalized least squares trend."""

    # Their variance, over σ² and as it is.
    ratio: float
    variance: float
    basis: Basis
    inverse: Array
    # R, for which they add about R Rᵀ to the covariance of the trend's coefficients.
    root: Array


@dataclass(frozen=True)
class Links:
    """The covariance of the units. With `offsets`, the sample's y is what they have left."""

    units: Units
    unit_of_row: Array
    # The rows of X behind `units.row`.
    X: Array
    correlation: Correlation | None
    offsets: Offsets | None

    @lazy
    def covariance(self) -> Covariance:
        return Covariance(self.units, self.correlation, self.offsets.ratio if self.offsets else 0.0)

    def unit_weights(self, weights: Array) -> Array:
        """Turn the smoother's weights on distinct rows into weights on the units' own y."""
        units = self.units
        weights = weights[:, units.row] * self._share
        if self.offsets:
            columns, to_coefficients, pull = self._trend
            taken = self.covariance.by_group(weights.T)[units.group].T * pull
            weights += (taken @ columns) @ to_coefficients - taken
        return weights

    def variance(self, weights: Array, noise: Array) -> Array:
        """Return the variance of fits with these weights on distinct rows, whose σ² is `noise`."""
        weights, serial = self.unit_weights(weights), self.covariance.serial
        scaled = weights * (np.sqrt(noise)[self.units.row] / self.units.root_precision)
        variance = serial.variance(scaled) if serial else np.square(scaled).sum(axis=1)
        if self.offsets:
            variance += self.offsets.variance * np.square(self.covariance.by_group(weights.T)).sum(
                axis=0
            )
        return variance

    @lazy
    def _share(self) -> Array:
        return self.units.weight / np.bincount(self.units.row, self.units.weight)[self.units.row]

    @lazy
    def _trend(self) -> tuple[Array, Array, Array]:
        assert self.offsets is not None
        columns, covariance = self.offsets.basis(self.X[self.units.row]), self.covariance
        solved = covariance.whiten(covariance.whiten(columns), transposed=True)
        return columns, self.offsets.inverse @ solved.T, covariance.pull
