"""Finds the categorical columns of a table, and turns their levels into codes."""

import re
from collections import Counter
from dataclasses import dataclass
from datetime import date, timedelta
from decimal import Decimal
from numbers import Number
from typing import Any

import numpy as np
from scipy import sparse

from .._utils._arrays import Array
from ._columns import (
    DATES,
    DURATIONS,
    NUMBERS,
    ZONED_DATES,
    as_array,
    column_labels,
    in_column_order,
    is_missing,
    read_cell,
)
from ._containers import column_names, frame_columns, has_categories, is_pandas, time_zone
from ._text import Spellings, folded, refuse_written_numbers, spelling_key

_NUMBER = r"-?(?:\d+\.?\d*(?:e[-+]?\d+)?|inf)"
_INTERVAL = re.compile(rf"^([(\[])({_NUMBER}), ({_NUMBER})([)\]])$")
_DATE = re.compile(r"\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d\.\d{6}( UTC)?")


def table_columns(X: Any) -> list[Any]:
    """Return the columns of a frame or an array, or none if X is neither."""
    if column_names(X):
        return frame_columns(X)
    return list(array.T) if (array := as_array(X, exact=True)).ndim == 2 else []


def categorical_positions(X: Any, setting: Any) -> list[int]:
    """Return the columns that `categorical_features` selects."""
    names = column_names(X)
    if setting is None:
        return []
    if isinstance(setting, str) and setting == "from_dtype":
        is_numeric = not names and (sparse.issparse(X) or as_array(X).dtype.kind in "biufc")
        columns = [] if is_numeric else table_columns(X)
        labels = column_labels(names, len(columns))
        return [
            j for j, own in enumerate(columns) if has_categories(own) or _is_text(own, labels[j])
        ]
    if is_pandas(setting) and setting.ndim == 1 and setting.dtype.kind == "b":
        setting = in_column_order("categorical_features", setting, names, False)
    chosen, n_features = np.asarray(setting), len(table_columns(X))
    if chosen.ndim == 1 and (not chosen.size or not n_features):
        return []
    if chosen.ndim == 1 and chosen.dtype.kind == "b" and len(chosen) == n_features:
        return np.flatnonzero(chosen).tolist()
    if chosen.ndim == 1 and chosen.dtype.kind in "iu" and set(chosen) <= set(range(n_features)):
        return np.unique(chosen).tolist()
    if chosen.ndim == 1 and chosen.dtype.kind in "OU" and set(chosen) <= set(names):
        return sorted({names.index(name) for name in chosen})
    raise ValueError(
        "categorical_features must be 'from_dtype', None, or the names, the positions or a mask "
        f"of some of the {n_features} columns of X, got {setting!r}."
    )


def _is_text(column: Any, label: str) -> bool:
    """Whether a column holds text. Numbers or dates that were read as text raise an error."""
    cells = as_array(column)
    if cells.dtype.kind not in "OUST" or not any(isinstance(one, str | bytes) for one in cells):
        return False
    refuse_written_numbers(find_levels(column), label)
    return True


def find_levels(column: Any) -> list[Any]:
    """Return the levels that occur, in an order that ignores that of the rows."""
    values, index = _factorize(column)
    return sort_levels({_level(values[i]) for i in np.unique(index)} - {None})


def sort_levels(found: set[Any]) -> list[Any]:
    return sorted(
        found, key=lambda v: (0, v, "", "") if isinstance(v, Number) else (1, 0, folded(v), v)
    )


def common_spellings(column: Any) -> list[Any]:
    """Return the levels that occur, each in its commonest spelling."""
    values, index = _factorize(column)
    counts: Counter[Any] = Counter()
    for value, count in zip(values, np.bincount(index, minlength=len(values)), strict=True):
        counts[_level(value)] += count
    return one_spelling_each(sorted(find_levels(column), key=lambda level: -counts[level]))


def one_spelling_each(levels: list[Any]) -> list[Any]:
    """Keep the first of the levels that differ only in spaces, case or Unicode form."""
    return sort_levels(set({spelling_key(level): level for level in levels[::-1]}.values()))


def encode_levels(column: Any, levels: list[Any], label: str = "") -> Array:
    """Return each row's place among the levels: −1 for another level, NaN for a missing one."""
    values, index = _factorize(column)
    found = list(map(_level, values))
    place = {_level(level): code for code, level in enumerate(levels)}
    codes = [np.nan if level is None else place.get(level, -1) for level in found]
    if -1 in codes:
        spellings = Spellings(levels, label)
        codes = [
            spellings.place(level) if code < 0 else code
            for level, code in zip(found, codes, strict=True)
        ]
    rows = np.array(codes, dtype=float)[index]
    if (rows < 0).any():
        former = [place.get(_level(value), -1) for value in _as_in_format_2(column, values)]
        rows = np.where(rows < 0, np.array(former)[index], rows)
    if levels and not (rows >= 0).any() and (rows < 0).any():
        _check_kinds(found[index[np.nanargmin(rows)]], levels, label)
    return rows


def _check_kinds(level: Any, levels: list[Any], label: str) -> None:
    if (kind := _kind(level)) not in map(_kind, levels):
        raise ValueError(
            f"{label} holds {kind}, such as {level!r}, but its levels in fit were "
            f"{_kind(levels[0])}, such as {levels[0]!r}. "
            "Pass the levels themselves, and not their codes."
        )


def _is_pandas_categorical(column: Any) -> bool:
    return is_pandas(column) and column.dtype == "category"


def _factorize(column: Any) -> tuple[list[Any], Array]:
    """Return some values, and for each row an index into them."""
    if _is_pandas_categorical(column):
        values, order = _factorize(column.cat.categories.to_series())
        codes = column.cat.codes.to_numpy().astype(np.intp) % (len(order) + 1)
        return [*(values[i] for i in order), None], codes
    array = as_array(column, exact=True)
    if array.dtype.kind in "biufUSMm":
        found, index = np.unique(array, return_inverse=True)
        is_zoned = array.dtype.kind == "M" and time_zone(column)
        return [_Zoned(value) for value in found] if is_zoned else list(found), index
    seen: dict[Any, int] = {}
    index = np.array([seen.setdefault(value, len(seen)) for value in array], dtype=np.intp)
    return list(seen), index


@dataclass(frozen=True)
class _Zoned:
    """A date with a time zone, which NumPy holds as UTC."""

    utc: np.datetime64


def _level(value: Any) -> Any:
    """Return the number or the text that stands for a value in any form, or None if it is missing.

    A saved model then needs no library.
    """
    if isinstance(value, str | bytes):
        text = value.decode(errors="replace") if isinstance(value, bytes) else str(value)
        return _INTERVAL.sub(lambda m: f"{m[1]}{float(m[2])}, {float(m[3])}{m[4]}", text)
    if isinstance(value, _Zoned):
        return (text := _level(value.utc)) and text + " UTC"
    if is_missing(value):
        return None
    if isinstance(value, date | timedelta | np.datetime64 | np.timedelta64):
        seconds, kind = read_cell(value, "")
        if kind == DURATIONS:
            return f"{round(seconds, 6) + 0.0} seconds"
        return f"{np.datetime64(round(seconds * 1e6), 'us')}{' UTC' * (kind == ZONED_DATES)}"
    if isinstance(value, np.float32 | np.float16 | Decimal):
        return float(str(value))
    value = value.item() if isinstance(value, np.number | np.bool_) else value
    return value if isinstance(value, Number) else _level(str(value))


def _as_in_format_2(column: Any, values: list[Any]) -> list[Any]:
    """Return the levels as in format 2: a time as printed, a short float with all its digits."""
    if _is_pandas_categorical(column):
        values = [*column.cat.categories, None]
    plain = (value.item() if isinstance(value, np.number) else value for value in values)
    return [str(v) if isinstance(v, date | timedelta | np.datetime64) else v for v in plain]


def _kind(level: Any) -> str:
    if isinstance(level, Number):
        return NUMBERS
    match = _DATE.fullmatch(level)
    return "text" if match is None else ZONED_DATES if match[1] else DATES
