"""One column in the caller's own type, from which new rows are made for any preprocessing."""

from collections import Counter
from datetime import UTC, date, datetime, timedelta
from typing import Any

import numpy as np

from .._utils._arrays import Array
from .._utils._lazy import lazy
from ._columns import DURATIONS, NUMBERS, ZONED_DATES, is_missing, read_column
from ._containers import (
    as_series,
    column_like,
    has_categories,
    is_pandas,
    take_rows,
    tzinfo_of,
    values_of,
)


class GivenColumn:
    """A column of any library. `values` are its numbers, or its labels if `kind` is None."""

    kind: str | None

    def __init__(self, source: Any) -> None:
        self._source = source
        try:
            values, self.kind = read_column(source, "")
            self.values: Array = values.astype(float)
        except ValueError:
            self.values, self.kind = values_of(source).astype(object), None
        self.has_levels = self.kind is None or has_categories(source)

    @lazy
    def _known(self) -> Array:
        """The rows whose value is not missing."""
        if self.kind is None:
            return np.flatnonzero([not is_missing(value) for value in self.values])
        return np.flatnonzero(np.isfinite(self.values))

    @lazy
    def may_hold_codes(self) -> bool:
        """Whether the column holds whole or much repeated numbers, which an encoder may take."""
        if self.kind != NUMBERS:
            return False
        known = self.values[self._known]
        return bool(np.all(known == known.round()) or 2 * len(np.unique(known)) <= len(known))

    def drawable(self, values: Array) -> Array:
        if self.kind is None:
            return values.astype(str)
        if self.kind in (NUMBERS, DURATIONS):
            return values
        return (values * 1e6).round().astype("datetime64[us]")

    @property
    def time_zone(self) -> Any:
        """The zone in which an axis should show the dates, which `drawable` gives in UTC."""
        return tzinfo_of(self._source) if self.kind == ZONED_DATES else None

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
        elif self.kind == NUMBERS and not (observed or self.has_levels):
            return self.like(np.full(size, np.median(known)))
        else:
            row = int(np.argsort(known)[(len(known) - 1) // 2])
        return self.take(np.full(size, self._known[row]))

    def spread(self, size: int, observed: bool) -> Any:
        """Return up to `size` values across the column's range, evenly spaced if they can be."""
        known = self.values[self._known]
        if not len(known):
            raise ValueError("The feature to plot has only missing values.")
        if observed or self.has_levels:
            rows = self._known[np.unique(self.drawable(known), return_index=True)[1]]
            return self.take(rows[np.unique(np.linspace(0, len(rows) - 1, size).astype(int))])
        return self.like(np.linspace(known.min(), known.max(), size))

    def like(self, numbers: Array) -> Any:
        """Return some numbers as values of the column's own kind, and type if that can hold them.

        An encoder may tell 2 from 2.0, or a short float from a long one.
        """
        if self.kind != NUMBERS:
            return self._times(numbers)
        if not (len(self._known) and self.can_hold(numbers).all()):
            return numbers
        return column_like(self.take(self._known[:1]), numbers.astype(self._number_type))

    def can_hold(self, numbers: Array) -> Array:
        """Return which numbers the column's type holds. A float is allowed its rounding."""
        if self.kind != NUMBERS or self._number_type.kind == "f":
            return np.ones(len(numbers), dtype=bool)
        with np.errstate(invalid="ignore"):
            return numbers.astype(self._number_type) == numbers

    @lazy
    def _number_type(self) -> np.dtype:
        cells = values_of(self.take(self._known))
        found = (np.array(cells.tolist()) if cells.dtype == object else cells).dtype
        return found if found.kind in "biuf" else np.dtype(float)

    def take(self, rows: Array) -> Any:
        taken = take_rows(self._source, rows)
        return taken.reset_index(drop=True) if is_pandas(taken) else taken

    def _times(self, seconds: Array) -> Any:
        """Return times in the column's own type and unit: a scaler would read the unit too."""
        source = self.take(self._known[:1])
        example = np.asarray(source)[0]
        if isinstance(example, np.datetime64 | np.timedelta64):
            times = np.unique(
                (seconds * 1e6).round().astype(f"{example.dtype.kind}8[us]").astype(example.dtype)
            )
            # polars and Arrow hand zoned times over in UTC, and take them back the same way.
            if as_series(source) is not None and not is_pandas(source):
                return column_like(source, times)
            return times if source.dtype != object else np.array(list(times), dtype=object)
        cells = list(dict.fromkeys(_like(example, float(value)) for value in seconds))
        if is_pandas(source):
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
