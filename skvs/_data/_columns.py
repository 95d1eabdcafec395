"""Reads arrays, lists and frames as floats, and tells the kind of value that each column held."""

import math
import sys
from collections.abc import Mapping
from datetime import date, datetime, time, timedelta
from numbers import Integral
from typing import Any

import numpy as np
from scipy import sparse

from .._utils._arrays import Array
from .._utils._messages import warn
from ._containers import (
    as_series,
    column_names,
    frame_columns,
    is_of,
    is_pandas,
    may_be_rounded,
    time_zone,
    values_of,
)

# Saved models hold these names for the kinds of column, and messages show them.
NUMBERS, DURATIONS, CATEGORIES = "numbers", "durations", "categories"
DATES, ZONED_DATES = "dates without a time zone", "dates with a time zone"
# A sparse X may have this many entries once it is dense.
_MOST_DENSE = 100_000_000


class TextCell(ValueError):
    """A cell that holds text where a number is needed."""


class UnreadableCell(ValueError, TypeError):
    """A cell that is no number. scikit-learn's checks expect a `TypeError` for it."""


def column_labels(names: Any, n_columns: int, table: str = "X") -> list[str]:
    """Return what messages call each column."""
    names = np.asarray(names, dtype=object).tolist() if len(names) else range(n_columns)
    return [f"Column {name!r} of {table}" for name in names]


def column_position(feature: Any, names: list[Any], n_columns: int) -> int:
    """Return the position of a feature that is given by its position or its name."""
    if isinstance(feature, str) and feature in names:
        return names.index(feature)
    if not (isinstance(feature, Integral) and 0 <= int(feature) < n_columns):
        allowed = f"an index below {n_columns}" + (f" or one of {names}" if names else "")
        raise ValueError(f"feature must be {allowed}, got {feature!r}.")
    return int(feature)


def in_column_order(setting: str, value: Any, names: list[Any], absent: Any = ...) -> Any:
    """Return a setting with one entry a column. A pandas object is read by the names in its index.

    A column that it leaves out gets the entry `absent`, if there is one.
    """
    if not (is_pandas(value) and any(isinstance(label, str) for label in value.index)):
        return value
    labels = list(value.index)
    if not names:
        warn(f"X has no column names, so {setting} is read in its own order: {labels}.")
        return value
    missing = [name for name in names if name not in labels and absent is ...]
    for wrong in missing + [one for one in labels if one not in names or labels.count(one) > 1]:
        raise ValueError(
            f"The index of {setting} must name the columns of X once each, and {wrong!r} is "
            f"missing, unknown or repeated. X has the columns {names}."
        )
    entries = dict(zip(labels, value.astype(object).to_numpy().tolist(), strict=True))
    return [entries.get(name, absent) for name in names]


def read_table(
    data: Any, name: str, coded: Mapping[int, Array] | None = None
) -> tuple[Any, list[str] | None]:
    """Convert what scikit-learn cannot, and leave all else for it to check.

    Dates become seconds since 1970, and durations seconds. The second result has the kind of each
    column, or is None if all hold numbers. `coded` has the codes of the categorical columns.
    """
    if sparse.issparse(data):
        return as_array(data) if name == "X" else data, None
    if np.ma.isMaskedArray(data) and data.mask.any():
        # NumPy would drop the mask, and the values under it would be fitted.
        raise ValueError(f"{name} has masked values, which are missing. Drop those rows.")
    if names := column_names(data):
        columns = frame_columns(data)
    else:
        if (column := None if as_series(data) is None else data) is None:
            array = as_array(data)
            if not ((coded or array.dtype.kind in "OUSTMm") and array.size and 0 < array.ndim < 3):
                return array, None
        if column is not None or array.ndim == 1:
            values, kind = read_column(array if column is None else column, name)
            return values, [kind]
        columns = list(array.T)
    labels = column_labels(names, len(columns), name)
    parts = [
        (coded[index], CATEGORIES)
        if coded and index in coded
        else read_column(column, labels[index])
        for index, column in enumerate(columns)
    ]
    return np.column_stack([values for values, _ in parts]), [kind for _, kind in parts]


def as_array(data: Any, exact: bool = False) -> Array:
    """Return an array in which the cells of a mixed list keep their own types.

    With `exact`, no integer is rounded to a float.
    """
    if sparse.issparse(data):
        if (size := math.prod(data.shape)) > _MOST_DENSE:
            raise ValueError(
                f"This is too large: a sparse X is made dense, which for its shape {data.shape} "
                f"takes {8e-9 * size:,.1f} GB, and the limit is {8e-9 * _MOST_DENSE:.1f} GB. Pass "
                "the categories as they are, without an encoder, or drop columns."
            )
        return data.toarray()
    if isinstance(data, list | tuple):
        try:
            array = np.asarray(data)
        except TypeError:
            array = np.empty(0, dtype=object)
        if array.dtype.kind in "biufc" and not (exact and may_be_rounded(array)):
            return array
        # NumPy would turn a number beside text into text, and one beside a duration into days.
        return np.array([list(row) if np.ndim(row) else row for row in data], dtype=object)
    return values_of(data, exact)


def read_column(column: Any, label: str) -> tuple[Array, str]:
    """Return the values as numbers, with NaN for a missing one, and their kind."""
    values = values_of(column)
    if values.dtype.kind in "biufc":
        return values, NUMBERS
    if values.dtype.kind in "Mm":
        dates = ZONED_DATES if time_zone(column) else DATES
        return _seconds(values), dates if values.dtype.kind == "M" else DURATIONS
    cells = [read_cell(value, label) for value in values]
    kinds = sorted({kind for _, kind in cells if kind is not None}) or [NUMBERS]
    if len(kinds) > 1:
        raise ValueError(f"{label} mixes {kinds[0]} and {kinds[1]}. Convert it to one of them.")
    return np.array([number for number, _ in cells], dtype=float), kinds[0]


def read_cell(value: Any, label: str) -> tuple[float, str | None]:
    """Return one value as a number, and its kind, which is None if it is missing."""
    if isinstance(value, str | bytes):
        raise TextCell(
            f"{label} holds strings, such as {str(value)!r}, and only numbers, dates and "
            "durations can be smoothed. If they are levels, convert the column with "
            'astype("category") or name it in categorical_features. Otherwise convert it to '
            "numbers, or drop it."
        )
    if is_missing(value):
        return np.nan, None
    if is_of(value, "pandas", "Period"):
        value = value.to_timestamp()
    if isinstance(value, datetime) and value.tzinfo is not None:
        return value.timestamp(), ZONED_DATES
    if isinstance(value, timedelta):
        return value.total_seconds(), DURATIONS
    if isinstance(value, date):
        value = np.datetime64(value)
    if isinstance(value, np.datetime64 | np.timedelta64):
        kind = DATES if isinstance(value, np.datetime64) else DURATIONS
        return float(_seconds(np.array([value]))[0]), kind
    try:
        return float(value), NUMBERS
    except (TypeError, ValueError) as error:
        raise UnreadableCell(f"{label} holds {_describe(value, error)}") from error


def is_missing(value: Any) -> bool:
    # pandas' NA cannot be compared.
    is_na = value is None or value is getattr(sys.modules.get("pandas"), "NA", None)
    return is_na or bool(np.any(value != value))


def _describe(value: Any, error: Exception) -> str:
    if isinstance(value, time):
        return (
            f"times of day, such as {value}. Convert them to numbers, such as hour + minute / 60, "
            "or to durations since midnight."
        )
    if is_of(value, "pandas", "Interval"):
        return (
            f"intervals, such as {value}. Use their middles (.mid), or better the numbers from "
            "before they were cut."
        )
    return f"{value!r}, which is not a number ({error}). Convert the column or drop it."


def _seconds(times: Array) -> Array:
    """Return seconds since 1970, or the length of a duration, the same for every unit."""
    unit = np.datetime_data(times.dtype)[0]
    whole = times.astype(f"{times.dtype.kind}8[s]")
    seconds = np.where(np.isnat(times), np.nan, whole.astype(np.int64))
    if unit in ("ms", "us", "ns", "ps", "fs", "as"):
        seconds += (times - whole) / np.timedelta64(1, "s")
    return seconds
