"""Rows along one feature, in the caller's own types, so that any preprocessing can take them."""

from collections import Counter
from collections.abc import Callable, Iterator
from datetime import UTC, date, datetime, timedelta
from numbers import Integral
from typing import Any, TypeVar

import numpy as np

from .._arrays import Array
from .._data._columns import (
    DURATIONS,
    NUMBERS,
    as_array,
    column_names,
    column_position,
    frame_columns,
    is_missing,
    read_column,
)

Result = TypeVar("Result")
# More curves than colours could not be told apart.
_MOST_LEVELS = 20


class FeatureAxis:
    """Points along one feature, with the others at their medians or most common levels."""

    label: str
    # The feature at each row of X, and at each point, as matplotlib should draw them.
    observed: Array
    grid: Array
    _n_points: int

    def __init__(self, X: Any, feature: int | str, n_points: int) -> None:
        self._names = names = column_names(X)
        self._X = X if names else as_array(X)
        if not names and (self._X.ndim != 2 or not self._X.size):
            raise ValueError(f"X must be a table of rows and columns, got shape {self._X.shape}.")
        self._columns = list(map(_Column, frame_columns(X) if names else self._X.T))
        self._feature = self._position(feature)
        if not (isinstance(n_points, Integral) and n_points >= 2):
            raise ValueError(f"n_points must be an integer of at least 2, got {n_points!r}.")
        self._n_points = int(n_points)
        self._held: dict[int, Array] = {}
        self.label = "x" if len(self._columns) == 1 else f"x{self._feature}"
        if names and isinstance(names[self._feature], str):
            self.label = names[self._feature]
        column = self._columns[self._feature]
        self.observed = column.drawable(column.values)

    def evaluate(self, function: Callable[[Any], Result]) -> Result:
        """Set `grid`, and return what `function` makes of its rows.

        Codes that are stored as numbers look like any numbers, until an encoder refuses a value
        between them. So values that X does hold are tried next: for the others, then for all.
        """
        for others, own in ((False, False), (True, False)):
            try:
                return function(self._rows(others, own))
            except ValueError:
                continue
        return function(self._rows(True, True))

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

    def _rows(self, others_observed: bool, own_observed: bool) -> Any:
        column = self._columns[self._feature]
        along = column.spread(self._n_points, own_observed)
        self.grid = column.drawable(_Column(along).values)
        parts = [
            along if other is column else other.typical(len(self.grid), others_observed)
            for other in self._columns
        ]
        for position, row in self._held.items():
            parts[position] = self._columns[position].take(row.repeat(len(self.grid)))
        if not self._names:
            return np.column_stack(parts)
        frame: Any = type(self._X)
        return getattr(frame, "from_pydict", frame)(dict(zip(self._names, parts, strict=True)))


class _Column:
    """A column of any library. `values` are its numbers, or its labels if `kind` is None."""

    kind: str | None

    def __init__(self, source: Any) -> None:
        self._source = source
        try:
            values, self.kind = read_column(source, "")
            self.values: Array = values.astype(float)
            self._known = np.flatnonzero(np.isfinite(self.values))
        except ValueError:
            self.values, self.kind = np.asarray(source, dtype=object), None
            self._known = np.flatnonzero([not is_missing(value) for value in self.values])
        self._has_levels = self.kind is None or str(getattr(source, "dtype", "")) == "category"

    def drawable(self, values: Array) -> Array:
        if self.kind is None:
            return values.astype(str)
        if self.kind in (NUMBERS, DURATIONS):
            return values
        return (values * 1e6).round().astype("datetime64[us]")

    def rows_by_level(self) -> dict[str, Array]:
        levels, index = np.unique(self.drawable(self.values[self._known]), return_inverse=True)
        names = [f"{level:g}" if self.kind == NUMBERS else str(level) for level in levels]
        return {name: self._known[index == code] for code, name in enumerate(names)}

    def typical(self, size: int, observed: bool) -> Any:
        """Return the median, or the most common level, `size` times."""
        known = self.values[self._known]
        if not len(known):
            return self.take(np.zeros(size, dtype=int))
        if self.kind is None:
            row = list(known).index(Counter(known).most_common(1)[0][0])
        elif self.kind == NUMBERS and not (observed or self._has_levels):
            return np.full(size, np.median(known))
        else:
            row = int(np.argsort(known)[(len(known) - 1) // 2])
        return self.take(np.full(size, self._known[row]))

    def spread(self, size: int, observed: bool) -> Any:
        """Return up to `size` values across the column's range, evenly spaced if they can be."""
        known = self.values[self._known]
        if not len(known):
            raise ValueError("The feature to plot has only missing values.")
        if observed or self._has_levels:
            rows = self._known[np.unique(self.drawable(known), return_index=True)[1]]
            return self.take(rows[np.unique(np.linspace(0, len(rows) - 1, size).astype(int))])
        even = np.linspace(known.min(), known.max(), size)
        return even if self.kind == NUMBERS else self._times(even)

    def take(self, rows: Array) -> Any:
        source = self._source
        if hasattr(source, "iloc"):
            return source.iloc[rows].reset_index(drop=True)
        return source.gather(rows) if hasattr(source, "gather") else source.take(rows)

    def _times(self, seconds: Array) -> Any:
        """Return times in the column's own type and unit: a scaler would read the unit too."""
        source, example = self._source, np.asarray(self._source)[self._known[0]]
        if isinstance(example, np.datetime64 | np.timedelta64):
            times = np.unique(
                (seconds * 1e6).round().astype(f"{example.dtype.kind}8[us]").astype(example.dtype)
            )
            if isinstance(source, np.ndarray) or hasattr(source, "iloc"):
                return times if source.dtype != object else np.array(list(times), dtype=object)
            # polars and Arrow hand zoned times over in UTC, and take them back the same way.
            if hasattr(source, "gather"):
                return type(source)(times).cast(source.dtype)
            import pyarrow

            return pyarrow.array(times).cast(source.type)
        cells = list(dict.fromkeys(_like(example, float(value)) for value in seconds))
        if hasattr(source, "iloc"):
            return type(source)(cells, dtype=source.dtype)
        return np.array(cells, dtype=object)


def _like(example: Any, seconds: float) -> Any:
    """Return a Python or pandas time of the example's type."""
    if isinstance(example, timedelta):
        return timedelta(seconds=seconds)
    time = datetime(1970, 1, 1) + timedelta(seconds=seconds)
    if isinstance(example, datetime):
        return time.replace(tzinfo=UTC).astimezone(example.tzinfo) if example.tzinfo else time
    return time.date() if isinstance(example, date) else type(example)(time, freq=example.freq)


def new_axes(n_panels: int) -> Array:
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("Plots need matplotlib: pip install matplotlib") from error
    size = (7, 4.5) if n_panels == 1 else (4.2 * n_panels, 3.8)
    return pyplot.subplots(1, n_panels, figsize=size, layout="constrained", squeeze=False)[1][0]
