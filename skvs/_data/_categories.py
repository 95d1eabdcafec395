"""Finds the categorical columns of a table, and turns their levels into codes."""

from numbers import Number
from typing import Any

import numpy as np

from .._arrays import Array
from ._columns import as_array, column_names, frame_columns, is_missing, read_column


def table_columns(X: Any) -> list[Any]:
    """Return the columns of a frame or an array, or none if X is neither."""
    if column_names(X):
        return frame_columns(X)
    return list(array.T) if (array := as_array(X)).ndim == 2 else []


def categorical_positions(X: Any, setting: Any) -> list[int]:
    """Return the columns that `categorical_features` selects."""
    names = column_names(X)
    if setting is None or (isinstance(setting, str) and setting == "from_dtype"):
        columns = frame_columns(X) if setting and names else []
        return [index for index, column in enumerate(columns) if _has_named_levels(column)]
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


def find_levels(column: Any) -> list[Any]:
    """Return the levels that occur, in an order that ignores that of the rows."""
    values, index = _factorize(column)
    return sort_levels({values[i] for i in np.unique(index) if not is_missing(values[i])})


def sort_levels(found: set[Any]) -> list[Any]:
    return sorted(found, key=lambda v: (0, v, "") if isinstance(v, Number) else (1, 0, str(v)))


def encode_levels(column: Any, levels: list[Any]) -> Array:
    """Return each row's place among the levels: −1 for another level, NaN for a missing one."""
    values, index = _factorize(column)
    place = {level: code for code, level in enumerate(levels)}
    return np.array([np.nan if is_missing(v) else place.get(v, -1) for v in values], float)[index]


def _factorize(column: Any) -> tuple[list[Any], Array]:
    """Return plain Python values, and for each row an index into them."""
    if hasattr(getattr(column, "dtype", None), "ordered") and hasattr(column, "iloc"):
        values, index = [*column.cat.categories, None], column.cat.codes.to_numpy()
    elif (array := _as_array(column)).dtype.kind in "biufUS":
        found, index = np.unique(array, return_inverse=True)
        values = found.tolist()
    else:
        seen: dict[Any, int] = {}
        index = np.array([seen.setdefault(value, len(seen)) for value in array], dtype=np.intp)
        values = list(seen)
    # Other levels, such as intervals, are kept as text, so that a saved model needs no library.
    plain = [value.item() if isinstance(value, np.number | np.bool_) else value for value in values]
    return [v if isinstance(v, Number) or is_missing(v) else str(v) for v in plain], index


def _as_array(column: Any) -> Array:
    # NumPy would read a null of an Arrow dictionary as one of its levels.
    has_nulls = hasattr(column, "to_pylist") and column.null_count
    return np.array(column.to_pylist(), dtype=object) if has_nulls else np.asarray(column)


def _has_named_levels(column: Any) -> bool:
    """Whether a column is categorical, with levels that are neither numbers nor times."""
    dtype = column.dtype if hasattr(column, "dtype") else column.type
    if not str(dtype).lower().startswith(("categor", "enum", "dictionary")):
        return False
    try:
        read_column(np.asarray(dtype.categories if hasattr(column, "iloc") else column), "")
    except ValueError:
        return True
    return False
