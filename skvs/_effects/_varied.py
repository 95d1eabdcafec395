"""The rows of X with a feature set to other values, as the skvs estimator inside reads them."""

from collections.abc import Mapping, Sequence
from typing import Any, Final

import numpy as np

from .._data._categories import encode_levels, find_levels
from .._data._columns import NUMBERS, as_array, column_position
from .._data._containers import (
    as_list,
    column_names,
    declared_levels,
    frame_columns,
    frame_like,
    is_pandas,
    join_columns,
)
from .._data._given_column import GivenColumn
from .._estimator._blocks import in_memory
from .._estimator._contrasts import FittedContrast
from .._estimator._validation import check_weights
from .._model._averages import interpolation
from .._utils._arrays import Array, mesh_over
from ..intervals import regressor_inside

# A number with no more values than this is taken at those alone.
_FEW_VALUES: Final = 25


def row_shares(sample_weight: Any, size: int) -> Array:
    weight = check_weights(in_memory(sample_weight), size)
    weight = np.ones(size) if weight is None else weight
    if size and not weight.any():
        raise ValueError("sample_weight is zero for every row; some weight must be above zero.")
    weight = weight / weight.max(initial=1e-300)
    return weight / max(weight.sum(), 1.0)


class Rows:
    """The caller's X, and the way from it to the estimator inside any wrappers."""

    def __init__(self, estimator: Any, X: Any, sample_weight: Any = None) -> None:
        X = in_memory(X)
        self.names = column_names(X)
        self._estimator, self._X = estimator, X if self.names else as_array(X)
        self.inner = regressor_inside(estimator, self._X)
        if isinstance(self.inner.model, FittedContrast):
            raise ValueError("An effect needs a fitted estimator. For a contrast, use average.")
        self.values: Array = self.inner.model._read(self.inner.rows)
        self.shares = row_shares(sample_weight, len(self.values))
        # Without steps before it, the estimator knows the levels and the kinds of X's own columns.
        self.is_direct = self.inner.rows is self._X
        self.columns = frame_columns(X) if self.names else list(self._X.T)

    def position(self, feature: Any) -> int:
        if self.is_direct and not self.names:
            return self.inner.model._features.position(feature)
        return column_position(feature, self.names, len(self.columns))

    def label(self, position: int) -> str:
        return str(self.names[position]) if self.names else f"x{position}"

    def varies(self, position: int) -> bool:
        return len(find_levels(self.columns[position])) > 1

    def with_values(self, rows: Array, settings: Mapping[int, Sequence[Any]]) -> Array:
        """Return some rows once for each value, with the features at those positions set to it."""
        size, features = len(next(iter(settings.values()))), self.inner.model._features
        if self.is_direct:
            values = np.tile(self.values[rows], (size, 1))
            for position, own in settings.items():
                numbers = [features.read_value(position, value) for value in own]
                values[:, position] = np.repeat(numbers, len(rows))
            return values
        # A value that a column's type cannot hold must not change the type of the other values.
        kinds = np.zeros(size, dtype=np.intp)
        for position, own in settings.items():
            kinds = 2 * kinds + self._fits_the_type(position, own)
        order, parts = np.argsort(kinds, kind="stable"), []
        for kind in np.unique(kinds):
            some = np.flatnonzero(kinds == kind).tolist()
            chosen = {position: [own[i] for i in some] for position, own in settings.items()}
            parts.append(self._transformed(rows, chosen, len(some)))
        values = np.vstack(parts).reshape(size, len(rows), -1)
        return values[np.argsort(order)].reshape(size * len(rows), -1)

    def _fits_the_type(self, position: int, values: Sequence[Any]) -> Array:
        column, given = GivenColumn(self.columns[position]), GivenColumn(as_array(list(values)))
        if column.has_levels or given.kind != NUMBERS:
            return np.ones(len(values), dtype=bool)
        return column.can_hold(given.values)

    def _transformed(self, rows: Array, settings: Mapping[int, Sequence[Any]], size: int) -> Array:
        columns = [GivenColumn(column).take(np.tile(rows, size)) for column in self.columns]
        for position, own in settings.items():
            listed = self._as_column(position, own)
            columns[position] = GivenColumn(listed).take(np.arange(size).repeat(len(rows)))
        X: Any = frame_like(self._X, columns) if self.names else np.column_stack(columns)
        if is_pandas(X):
            # A step may join by the rows' labels.
            X = X.set_axis(self.columns[0].index[np.tile(rows, size)])
        return self.inner.model._read(regressor_inside(self._estimator, X).rows)

    def _as_column(self, position: int, values: Sequence[Any]) -> Any:
        """Return some values in the type of a column, which is what a transformer expects."""
        source, column = self.columns[position], GivenColumn(self.columns[position])
        if not column.has_levels:
            given = GivenColumn(as_array(list(values)))
            if given.kind != column.kind:
                raise ValueError(f"{self.label(position)!r} holds {column.kind}, got {values!r}.")
            times = (column.like(given.values[[i]]) for i in range(len(values)))
            return (
                column.like(given.values) if column.kind == NUMBERS else join_columns(list(times))
            )
        levels = find_levels(source)
        codes, wanted = encode_levels(source, levels), encode_levels(list(values), levels)
        for value in (value for value, code in zip(values, wanted, strict=True) if not code >= 0):
            raise ValueError(f"{self.label(position)!r} has no level {value!r} in X, but {levels}.")
        return column.take(np.array([np.argmax(codes == code) for code in wanted]))


class Grid:
    """Values across one column of X, and the share of its rows that each stands for."""

    values: Array
    shares: Array
    # This is what the column holds and where the values lie, as matplotlib should draw them.
    observed: Array
    places: Array

    def __init__(self, rows: Rows, position: int, size: int, cropped: float = 0.0) -> None:
        """A grid of numbers leaves out the share `cropped` of the rows at either end."""
        source, features = rows.columns[position], rows.inner.model._features
        column = GivenColumn(source)
        known = features.levels.get(position) if rows.is_direct else None
        self._of_rows = rows.shares
        self.has_levels = known is not None or column.has_levels
        if self.has_levels:
            self._of_levels(source, known or find_levels(source))
        else:
            self._of_numbers(column, size, cropped)
        if not self.shares.any():
            raise ValueError(f"{rows.label(position)!r} has only missing or unknown values in X.")
        self.shares = self.shares / self.shares.sum()

    def nearest(self) -> Array:
        """Return the index of the value nearest to each row's own, or −1 for a missing one."""
        middles = self.places[:-1] + np.diff(self.places) / 2
        return np.where(np.isnan(self.observed), -1, np.searchsorted(middles, self.observed))

    def _of_levels(self, source: Any, levels: list[Any]) -> None:
        listed = encode_levels(declared_levels(source), levels)
        order = list(dict.fromkeys([*listed[listed >= 0].astype(int), *range(len(levels))]))
        levels = [levels[code] for code in order]
        self.values, codes = as_array(levels), encode_levels(source, levels)
        if all(isinstance(level, str) for level in levels):
            self.values = self.values.astype(str)
        self.observed, self.places = np.where(codes >= 0, codes, np.nan), np.arange(len(levels))
        is_seen = codes >= 0
        self.shares = np.bincount(codes[is_seen].astype(int), self._of_rows[is_seen], len(levels))

    def _of_numbers(self, column: GivenColumn, size: int, cropped: float) -> None:
        counted = np.flatnonzero(np.isfinite(column.values) & (self._of_rows > 0))
        counted = counted[np.argsort(column.values[counted], kind="stable")]
        x = column.values[counted]
        self.shares, nodes = np.zeros(0), np.unique(x)
        inner = x[int(cropped * len(x)) : len(x) - int(cropped * len(x))]
        inner = inner if len(x) and inner[0] < inner[-1] else x
        if not len(x):
            return
        if len(nodes) > min(size, _FEW_VALUES):
            mesh = mesh_over(inner, size)
            if column.may_hold_codes:
                # Between two codes there is no value, so the grid moves to the nearest ones.
                mesh = nodes[np.searchsorted(nodes[:-1] + np.diff(nodes) / 2, mesh)]
            nodes = np.unique(nodes if column.may_hold_codes and len(nodes) <= size else mesh)
        values = nodes if column.kind == NUMBERS else column.like(nodes)
        nodes = GivenColumn(values).values
        self.values = np.asarray(as_list(values))
        self.observed, self.places = column.drawable(column.values), column.drawable(nodes)
        self.shares = self._of_rows[counted] @ interpolation(x, nodes)
