"""Rows along one feature, in the caller's own types, so that any preprocessing can take them."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from numbers import Integral
from typing import Any

import numpy as np

from .._data._columns import as_array, column_position
from .._data._containers import column_names, frame_columns, frame_like
from .._data._given_column import GivenColumn
from .._estimator._contrasts import FittedContrast
from .._estimator._wrappers import Inner
from .._utils._arrays import Array

# More curves than colours could not be told apart.
_MOST_LEVELS = 20


class FeatureAxis:
    """Points along one feature, with the others at their medians or most common levels."""

    label: str
    # The feature at each row of X, and at each point, as matplotlib should draw them.
    observed: Array
    grid: Array
    # Whether the points of `grid` are levels, with nothing between them.
    has_levels: bool
    time_zone: Any
    _n_points: int

    def __init__(self, X: Any, feature: int | str, n_points: int) -> None:
        self._names = names = column_names(X)
        self._X = X if names else as_array(X)
        if not names and (self._X.ndim != 2 or not self._X.size):
            raise ValueError(f"X must be a table of rows and columns, got shape {self._X.shape}.")
        self._columns = list(map(GivenColumn, frame_columns(X) if names else self._X.T))
        self._feature = self._position(feature)
        if not (isinstance(n_points, Integral) and n_points >= 2):
            raise ValueError(f"n_points must be an integer of at least 2, got {n_points!r}.")
        self._n_points = int(n_points)
        self._held: dict[int, Array] = {}
        self.label = "x" if len(self._columns) == 1 else f"x{self._feature}"
        if names and isinstance(names[self._feature], str):
            self.label = names[self._feature]
        column = self._columns[self._feature]
        self.observed, self.time_zone = column.drawable(column.values), column.time_zone

    def read_as_levels(self, positions: Iterable[int]) -> None:
        """Take the numbers in these columns as codes."""
        for position in positions:
            self._columns[position].has_levels = True

    def resolve(self, seasons: list[Array]) -> None:
        """Take a dozen points for each cycle of the shortest season, so that none is skipped."""
        if len(periods := seasons[self._feature]):
            x = self._columns[self._feature].values
            wanted = 12 * (np.nanmax(x) - np.nanmin(x)) / periods.min()
            self._n_points = max(self._n_points, int(min(wanted, 20_000)))

    def evaluate(self, reach: Callable[[Any], list[Inner]]) -> list[Inner]:
        """Set `grid`, and return its rows as they `reach` some estimators.

        Codes that are stored as numbers look like any numbers, until an encoder refuses the values
        between them or takes them all for one. So values that X does hold are tried next: for the
        others, then for all.
        """
        for others in (False, True):
            with suppress(ValueError):
                found = reach(rows := self._rows(others, False))
                if all(inner.rows is rows for inner in found):
                    return found
                if not (self._merges_grid(found) or (not others and self._merges_medians(reach))):
                    return found
        return reach(self._rows(True, True))

    def _merges_grid(self, found: list[Inner]) -> bool:
        """Whether transformers have made most of the points between codes the same."""
        if self.has_levels or not self._columns[self._feature].may_hold_codes:
            return False
        counts = np.unique(_as_numbers(found), axis=0, return_counts=True)[1]
        return bool(2 * counts.max() > len(self.grid) > 2)

    def _merges_medians(self, reach: Callable[[Any], list[Inner]]) -> bool:
        """Whether they cannot tell a median that lies between two codes from a value beside it."""
        for position, column in enumerate(self._columns):
            if position in (self._feature, *self._held) or column.has_levels:
                continue
            if (
                column.may_hold_codes
                and np.isfinite(column.values).any()
                and (median := np.nanmedian(column.values)) not in column.values
            ):
                beside = (median + column.values[column.values < median].max()) / 2
                moved = self._rows(False, False, {position: np.full(len(self.grid), beside)})
                usual = self._rows(False, False)
                if np.array_equal(_as_numbers(reach(moved)), _as_numbers(reach(usual))):
                    return True
        return False

    def each_level(self, by: int | str) -> Iterator[tuple[str, Array]]:
        """Hold a feature at each of its levels in turn, and yield the level and its rows of X."""
        position = self._position(by)
        column = self._columns[position]
        levels = column.rows_by_level()
        if position == self._feature or len(levels) > _MOST_LEVELS:
            raise ValueError(
                f"by must be another feature than the one plotted, with at most {_MOST_LEVELS} "
                f"levels, but {by!r} has {len(levels)}. Pass only the rows of the levels to draw."
            )
        for level, rows in levels.items():
            self._held = {position: rows[:1]}
            yield level, rows

    def _position(self, feature: Any) -> int:
        return column_position(feature, self._names, len(self._columns))

    def _rows(
        self, others_observed: bool, own_observed: bool, fixed: dict[int, Array] | None = None
    ) -> Any:
        column = self._columns[self._feature]
        along = column.spread(self._n_points, own_observed)
        self.has_levels = own_observed or column.has_levels
        self.grid = column.drawable(GivenColumn(along).values)
        parts = [
            along if other is column else other.typical(len(self.grid), others_observed)
            for other in self._columns
        ]
        for position, row in self._held.items():
            parts[position] = self._columns[position].take(row.repeat(len(self.grid)))
        parts = [(fixed or {}).get(position, part) for position, part in enumerate(parts)]
        return frame_like(self._X, parts) if self._names else np.column_stack(parts)


def _as_numbers(found: list[Inner]) -> Array:
    """Return the rows as all the estimators read them, side by side."""
    models = (
        one.model.estimator if isinstance(one.model, FittedContrast) else one.model for one in found
    )
    parts = [model._features.read(one.rows, "") for model, one in zip(models, found, strict=True)]
    return np.nan_to_num(np.hstack(parts))


def new_axes(n_panels: int) -> Array:
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("Plots need matplotlib: pip install matplotlib") from error
    n_columns = 2 if n_panels == 4 else min(n_panels, 3)
    n_rows = -(-n_panels // n_columns)
    size = (7, 4.5) if n_panels == 1 else (4.2 * n_columns, 0.8 + 3 * n_rows)
    axes = pyplot.subplots(n_rows, n_columns, figsize=size, layout="constrained", squeeze=False)[1]
    for spare in axes.ravel()[n_panels:]:
        spare.remove()
    return axes.ravel()[:n_panels]


def show_time_zone(axes: Any, zone: Any) -> None:
    for ax in np.ravel(axes) if zone else ():
        ax.xaxis_date(zone)
