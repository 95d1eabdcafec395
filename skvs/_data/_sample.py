"""The training data in canonical form: distinct rows of X, sorted, centred and scaled.

Everything downstream sees only this form. That is why row order, units and the scale of the
weights cannot affect a fit, and why weights equal repeated rows.
"""

import math
from dataclasses import dataclass, field, replace
from typing import Final

import numpy as np

from .._utils._arrays import (
    PROFILED_ROWS,
    Array,
    Bounds,
    evenly_spaced,
    run_starts,
    sort_with_order,
    weighted_quantile,
)
from .._utils._lazy import lazy
from ._clock import Cycles
from ._repeats import Repeats, discount, lone_rows, merge_repeats
from ._warp import Warp

# Values of one feature are tied if they differ by less than both: the error that a long
# computation leaves, against their own size; and a negligible part of the feature's range.
_TIED_IN_SIZE, _TIED_IN_RANGES = 2e-12, 1e-10
# Among very many values a few lie that near by chance. Below this share they are left apart, since
# pooling would triple the time and memory of a fit.
_NEAR_BY_CHANCE = 1e-4
# A place on a circle is rounded to this many decimals of a turn.
_TURN_DIGITS = 11
# The rows still support a domain or a slope that lies this share of their range past them.
SUPPORTED: Final = 0.05


@dataclass(frozen=True)
class RawRows:
    """The caller's rows as numbers, in their own units and order."""

    X: Array
    y: Array
    weight: Array | None = None

    def __getitem__(self, rows: Array | slice) -> "RawRows":
        weight = None if self.weight is None else self.weight[rows]
        return RawRows(self.X[rows], self.y[rows], weight)

    def __len__(self) -> int:
        return len(self.y)

    @property
    def weights(self) -> Array:
        return np.ones(len(self.y)) if self.weight is None else self.weight

    @property
    def counted(self) -> "RawRows":
        """The rows of positive weight. The others may hold anything."""
        return self if self.weight is None or self.weight.all() else self[self.weight > 0]


@dataclass(frozen=True)
class Sample:
    """Distinct rows `X` with their mean response `y`, both in standard units."""

    X: Array
    y: Array
    x_centre: Array
    x_scale: Array
    y_centre: float
    y_scale: float
    # This has the place of each sorted row among the caller's `n_rows`, and is empty in a
    # subsample.
    order: Array
    n_rows: int
    repeats: Repeats | None
    # "sampling", "frequency" or "precision".
    weight_type: str
    # Each feature has a number of levels, whose codes X holds, and a period. Either is 0 if it has
    # none.
    n_levels: Array
    period: Array
    # A curve's X may have passed through this map too, after it was centred and scaled.
    warp: Warp | None = None
    # A table's trend has terms for these seasons.
    seasons: list[Cycles] = field(default_factory=list)

    @property
    def n_features(self) -> int:
        return self.X.shape[1]

    @property
    def is_curve(self) -> bool:
        """Whether there is one feature, with enough distinct values to bend a line."""
        return self.n_features == 1 and len(self.y) > 2 and not self.n_levels[0]

    @property
    def weight(self) -> Array:
        """The total weight of each distinct row."""
        return self.repeats.weight if self.repeats else self._filled(1.0)

    @property
    def scatter(self) -> Array:
        """The weighted sum of squares of y about its mean at each distinct row."""
        return self.repeats.scatter if self.repeats else self._filled(0.0)

    @property
    def variance_mass(self) -> Array:
        """Var(weight · y) / σ² for standard errors."""
        return self.repeats.variance_mass if self.repeats else self._filled(1.0)

    @property
    def tuning_mass(self) -> Array:
        """Var(weight · y) / σ² for tuning, which the scale of the weights may not affect."""
        return self.repeats.tuning_mass if self.repeats else self._filled(1.0)

    @property
    def noise_mass(self) -> Array:
        """The expected weighted sum of squares of the noise at each distinct row, over σ²."""
        return self.repeats.noise_mass if self.repeats else self._filled(1.0)

    @property
    def precision(self) -> Array:
        """σ² over the variance of y at each distinct row."""
        return self.weight**2 / self.tuning_mass if self.repeats else self._filled(1.0)

    @property
    def count(self) -> Array:
        """The effective number of independent observations at each distinct row."""
        return self.precision * self.noise_mass / self.weight if self.repeats else self._filled(1.0)

    @property
    def noise_unit(self) -> float:
        """The noise variance of a row to which the caller gave weight 1, over σ²."""
        return self.repeats.unit if self.repeats and self.weight_type == "precision" else 1.0

    @property
    def n_effective(self) -> float:
        """Kish's effective number of independent observations."""
        if not self.repeats:
            return float(len(self.y))
        return float(self.weight.sum() ** 2 / self.tuning_mass.sum())

    @property
    def volume(self) -> float:
        """The product of the features' ranges, by which a density is rescaled."""
        return math.prod(self.x_scale.tolist())

    @lazy
    def bounds(self) -> Bounds:
        """The smallest and the largest value of each feature. An unseen level has the code −1."""
        low, high = self.X[[0, -1]] if self.is_curve else (self.X.min(axis=0), self.X.max(axis=0))
        low = np.where(self.n_levels > 0, -1.0, np.where(self.period > 0, 0.0, low))
        return Bounds(low, np.where(self.period > 0, self.period, high))

    @lazy
    def distinct(self) -> list[tuple[Array, Array]]:
        """For each feature, its sorted values and the place of each row among them."""
        return [np.unique(x, return_inverse=True) for x in self.X.T]

    @property
    def observations(self) -> Array:
        """The weights, scaled so that they add up to the effective sample size."""
        return self.weight * (self.n_effective / self.weight.sum())

    @property
    def rows(self) -> RawRows:
        """The sorted rows behind the distinct ones, in standard units."""
        if repeats := self.repeats:
            return RawRows(self.X[repeats.group], repeats.row_y, repeats.row_weight)
        return RawRows(self.X, self.y)

    @property
    def group(self) -> Array:
        """The distinct row that each sorted row belongs to."""
        return self.repeats.group if self.repeats else np.arange(len(self.y))

    @property
    def schema(self) -> "Schema":
        """The schema of these rows, in standard units."""
        return Schema(self.weight_type.replace("sampling", "auto"), self.n_levels, self.period)

    def without(self, offset: Array) -> "Sample":
        """Return the sample with an offset taken from the y of each sorted row."""
        if not (repeats := self.repeats):
            return replace(self, y=self.y - offset)
        row_y = repeats.row_y - offset
        y = np.bincount(repeats.group, repeats.row_weight * row_y) / repeats.weight
        # The scatter may be that of groups' means, so only its change is taken from the rows.
        new, old = row_y - y[repeats.group], repeats.row_y - self.y[repeats.group]
        change = np.bincount(repeats.group, repeats.row_weight * (new**2 - old**2))
        scatter = (repeats.scatter + change).clip(0.0)
        return replace(self, y=y, repeats=replace(repeats, row_y=row_y, scatter=scatter))

    def pure_error(self) -> tuple[Array, Array]:
        """Return the sum of squares among the ties at each distinct row, and its freedom."""
        return self.scatter / self.weight * self.precision, np.maximum(self.count - 1, 0.0)

    def quantiles(self, shares: list[float] | Array) -> Array:
        """Return weighted quantiles, with one row a share and one column a feature."""
        if self.is_curve and not self.repeats:
            rank = np.clip(np.array(shares) * len(self.y) - 0.5, 0, len(self.y) - 1)[:, None]
            below = np.minimum(rank[:, 0].astype(np.intp), len(self.y) - 2)
            return self.X[below] + (rank - below[:, None]) * (self.X[below + 1] - self.X[below])
        return np.column_stack([weighted_quantile(x, self.weight, shares) for x in self.X.T])

    def standardize(self, X: Array) -> Array:
        """Convert rows from the caller's units."""
        shifted = X - self.x_centre
        shifted /= self.x_scale
        for feature in np.flatnonzero(self.period):
            shifted[:, feature] %= self.period[feature]
        return self.warp(shifted) if self.warp else shifted

    def unwarped(self, X: Array) -> Array:
        return self.warp.inverse(X) if self.warp else X

    def in_units_of_x(self, X: Array) -> Array:
        """Undo `standardize`."""
        return self.x_centre + self.x_scale * self.unwarped(X)

    def lengths_at(self, X: Array) -> Array:
        """Return the length of a standard unit at some points, in the caller's units."""
        return self.x_scale / (self.warp.slope(self.unwarped(X)) if self.warp else np.ones(X.shape))

    def reordered(self, rows: Array) -> "Sample":
        """Return a table with its distinct rows in another order, such as that of their time."""
        repeats, ties = self.repeats, rows
        if repeats:
            group = np.argsort(rows)[repeats.group]
            ties = np.argsort(group, kind="stable")
            repeats = replace(repeats.take(rows, ties), group=group[ties])
        X, y = self.X[rows], self.y[rows]
        return replace(self, X=X, y=y, order=self.order[ties], repeats=repeats)

    def warped(self, warp: Warp) -> "Sample":
        return replace(self, X=warp(self.X), warp=warp)

    def _filled(self, value: float) -> Array:
        return np.broadcast_to(value, len(self.y))


@dataclass(frozen=True)
class Schema:
    """What is known of a table beforehand. See `Sample`; `period` is in the caller's units."""

    weight_type: str
    n_levels: Array
    period: Array


def build_sample(
    rows: RawRows, schema: Schema, robustness: Array | None = None, merged: Array | None = None
) -> Sample:
    """Bring validated data into canonical form. The arguments are left as they are.

    A row with less than full `robustness` counts as that part of an observation. `merged` is as in
    `merge_repeats`.
    """
    X, y, weight = rows.X, rows.y, rows.weight
    n_rows, weight_type = len(y), schema.weight_type
    kept = None
    if weight is not None or robustness is not None:
        # Weights this far below the largest vanish in rounding, and their squares underflow.
        counts = True if weight is None else weight > 1e-100 * weight.max()
        kept = np.flatnonzero(counts & (True if robustness is None else robustness > 0))
        if len(kept) < n_rows:
            X, y, weight = X.take(kept, axis=0), y[kept], None if weight is None else weight[kept]
    X, order, x_centre, x_scale = _sort_and_scale(X, schema)
    y = y.take(order)
    low, high = y.min(), y.max()
    y_centre = float(np.median(y[evenly_spaced(len(y), 255)]))
    y_scale = float(_spread(low, high, "y"))
    y -= y_centre
    y /= y_scale

    repeats = None
    new_row = _differs_from_previous(X, x_centre / x_scale)
    if weight is None and robustness is not None and new_row.all():
        repeats = lone_rows(y, robustness[kept][order])
    elif kept is not None or not new_row.all():
        starts = np.concatenate([[0], np.flatnonzero(new_row) + 1])
        given = np.ones(len(y)) if weight is None else weight[order]
        merged = None if merged is None else merged[order if kept is None else kept[order]]
        repeats, weight_type = merge_repeats(starts, y, given, weight_type, merged)
        if robustness is not None:
            repeats = discount(repeats, starts, robustness[kept][order])
        if len(starts) < len(y):
            X, y = X[starts], np.add.reduceat(repeats.row_weight * y, starts) / repeats.weight
    order = order if kept is None else kept[order]
    taken = "sampling" if weight_type == "auto" else weight_type
    features = schema.n_levels, schema.period / x_scale
    units = x_centre, x_scale, y_centre, y_scale
    return Sample(X, y, *units, order, n_rows, repeats, taken, *features)


def _sort_and_scale(X: Array, schema: Schema) -> tuple[Array, Array, Array, Array]:
    wraps, coded = schema.period > 0, schema.n_levels > 0
    if wraps.any():
        # Places are rounded, so that x and x + period are one value, whatever their last bits.
        X, period = X.copy(), schema.period[wraps]
        X[:, wraps] = (X[:, wraps] % period / period).round(_TURN_DIGITS) % 1 * period
    column, order = sort_with_order(X[:, 0])
    if X.shape[1] == 1:
        X = column[:, None]
        centre, scale = X[len(X) // 2].copy(), _spread(X[0], X[-1], "X")
    else:
        same = column[1:] == column[:-1]
        tied = np.flatnonzero(np.append(same, False) | np.append(False, same))
        order[tied] = order[tied][np.lexsort(X[order[tied]].T[::-1])]
        X = X[order]
        scale = _spread(X.min(axis=0), X.max(axis=0), "X")
        distinct = run_starts(X)
        centre = np.median(X[distinct[evenly_spaced(len(distinct), PROFILED_ROWS + 1)]], axis=0)
    centre[wraps | coded] = 0.0
    scale = np.where(wraps, schema.period, np.where(coded, 1.0, scale))
    X -= centre
    X /= scale
    return X, order, centre, scale


def _spread(low: Array, high: Array, name: str) -> Array:
    if np.any(np.abs([low, high]) > 1e300):
        raise ValueError(f"{name} holds values too large to work with, above 1e300. Rescale it.")
    return np.where(high > low, high - low, 1.0)


def _differs_from_previous(X: Array, origin: Array) -> Array:
    if X.shape[1] > 1:
        return (X[1:] != X[:-1]).any(axis=1)
    # 0.1 + 0.2 and 0.3 are one value: a line through both would be vertical.
    x, offset = X[:, 0], abs(origin[0])
    steps = x[1:] - x[:-1]
    rounding = 2 * np.finfo(float).eps
    differs = steps > max(rounding * (offset + 1), _TIED_IN_RANGES)
    close = np.flatnonzero(~differs)
    size = np.abs(x[close] + origin[0])
    drift = np.minimum(_TIED_IN_SIZE * np.maximum(size, offset), _TIED_IN_RANGES)
    differs[close] = steps[close] > np.maximum(rounding * size, drift)
    near = close[~differs[close] & (steps[close] > 0)]
    differs[near] = len(near) < _NEAR_BY_CHANCE * np.count_nonzero(differs)
    return differs
