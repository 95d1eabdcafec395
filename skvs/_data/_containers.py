"""Asks pandas, polars, Arrow and Dask what an object is, and takes frames and columns apart.

None of them is imported before the caller has done so: till then, no object can be theirs.
"""

import sys
from typing import Any

import numpy as np
from scipy import sparse

from .._arrays import Array


def is_of(data: Any, library: str, *classes: str) -> bool:
    """Whether `data` is an instance of one of a library's public classes."""
    module = sys.modules.get(library)
    return isinstance(data, tuple(getattr(module, name, ()) for name in classes))


def is_pandas(data: Any) -> bool:
    return is_of(data, "pandas", "DataFrame", "Series")


def is_pandas_categorical(column: Any) -> bool:
    return is_of(column, "pandas", "Series") and is_of(column.dtype, "pandas", "CategoricalDtype")


def is_polars_column(data: Any) -> bool:
    return is_of(data, "polars", "Series")


def is_arrow_column(data: Any) -> bool:
    return is_of(data, "pyarrow", "Array", "ChunkedArray")


def is_dask_array(data: Any) -> bool:
    return is_of(data, "dask.array", "Array")


def is_dask_frame(data: Any) -> bool:
    return is_of(data, "dask.dataframe", "DataFrame", "Series")


def is_dask(data: Any) -> bool:
    return is_dask_array(data) or is_dask_frame(data)


def _is_arrow_table(data: Any) -> bool:
    return is_of(data, "pyarrow", "Table", "RecordBatch")


def as_column(data: Any) -> Any:
    """Return a column of pandas, polars or Arrow, or None. An array of pandas becomes a Series."""
    if is_of(data, "pandas", "Index") or is_of(data, "pandas.api.extensions", "ExtensionArray"):
        return sys.modules["pandas"].Series(data) if data.ndim == 1 else None
    is_column = is_of(data, "pandas", "Series") or is_polars_column(data) or is_arrow_column(data)
    return data if is_column else None


def column_names(data: Any) -> list[Any]:
    """Return the labels of a frame, or an empty list."""
    if _is_arrow_table(data):
        return list(data.schema.names)
    if any(is_of(data, library, "DataFrame") for library in ("pandas", "polars", "dask.dataframe")):
        return list(data.columns)
    # The frames of other libraries are known by the interchange protocol.
    return list(data.__dataframe__().column_names()) if hasattr(type(data), "__dataframe__") else []


def frame_columns(frame: Any) -> list[Any]:
    """Return the columns of a frame, in its library's own type."""
    if is_pandas(frame):
        return [frame.iloc[:, index] for index in range(frame.shape[1])]
    return frame.columns if _is_arrow_table(frame) else [frame[n] for n in column_names(frame)]


def frame_like(frame: Any, columns: list[Any]) -> Any:
    """Return other columns under the names of a frame, and in its type."""
    named = dict(zip(column_names(frame), columns, strict=True))
    return type(frame).from_pydict(named) if _is_arrow_table(frame) else type(frame)(named)


def take_rows(data: Any, rows: Array) -> Any:
    """Return some rows of a table or a column, in its own type."""
    if is_pandas(data):
        return data.iloc[rows]
    if column_names(data):
        return frame_like(data, [take_rows(column, rows) for column in frame_columns(data)])
    if is_arrow_column(data):
        is_dictionary = sys.modules["pyarrow"].types.is_dictionary(data.type)
        return (data if is_dictionary else _decoded(data)).take(rows)
    if is_polars_column(data):
        return data.gather(rows)
    if isinstance(data, list | tuple):
        return [data[row] for row in rows]
    return (data.tocsr() if sparse.issparse(data) else np.asanyarray(data))[rows]


def writable_copy(data: Any) -> Any:
    """Return rows that a transformer may overwrite. Other containers cannot be changed in place."""
    is_mutable = isinstance(data, np.ndarray) or is_pandas(data) or sparse.issparse(data)
    return (
        data.copy() if is_mutable else data.clone() if is_of(data, "polars", "DataFrame") else data
    )


def as_list(column: Any) -> list[Any]:
    return column.to_pylist() if is_arrow_column(column) else list(column)


def values_of(column: Any, exact: bool = False) -> Array:
    """Return a column of any library as an array, in which a missing value stays missing.

    Integers beside a missing value become floats, unless they must be `exact`.
    """
    column = column if (own := as_column(column)) is None else own
    if (arrow := _in_arrow(column)) is not None:
        column = _decoded(arrow)
    if np.ma.isMaskedArray(column) and np.ma.is_masked(column):
        return np.where(column.mask, np.array(None), column.data)
    values = np.asarray(column)
    if exact and own is not None and may_be_rounded(values):
        return np.array(as_list(column), dtype=object)
    return values


def may_be_rounded(values: Array) -> bool:
    """Whether some values are floats too large to tell one integer from the next."""
    return values.dtype.kind == "f" and bool((np.abs(values) >= 2**53).any())


def has_categories(column: Any) -> bool:
    """Whether a column's type is its library's categorical one."""
    if (arrow := _in_arrow(column)) is not None:
        return bool(sys.modules["pyarrow"].types.is_dictionary(arrow.type))
    if is_polars_column(column):
        return is_of(column.dtype, "polars", "Categorical", "Enum")
    return is_pandas_categorical(column)


def declared_levels(column: Any) -> list[Any]:
    """Return the levels of a column in the order that its type gives them, if it gives one."""
    if is_pandas_categorical(column):
        return list(column.cat.categories)
    if is_polars_column(column) and is_of(column.dtype, "polars", "Enum"):
        return list(column.dtype.categories)
    if (arrow := _in_arrow(column)) is not None and has_categories(arrow) and arrow.type.ordered:
        chunks = getattr(arrow, "chunks", [arrow])
        return [level for chunk in chunks for level in chunk.dictionary.to_pylist()]
    return []


def time_zone(column: Any) -> Any:
    """Return the zone of a column of dates, or None."""
    if (column := as_column(column)) is None:
        return None
    if (arrow := _in_arrow(column)) is not None:
        kind = _decoded(arrow[:0]).type
        return kind.tz if is_of(kind, "pyarrow", "TimestampType") else None
    if is_of(column.dtype, "polars", "Datetime"):
        return column.dtype.time_zone
    return column.dtype.tz if is_of(column.dtype, "pandas", "DatetimeTZDtype") else None


def _in_arrow(column: Any) -> Any:
    """Return the Arrow array that a column is, or that pandas holds for it, or None."""
    if is_of(column, "pandas", "Series") and is_of(column.dtype, "pandas", "ArrowDtype"):
        return sys.modules["pyarrow"].array(column.array)
    return column if is_arrow_column(column) else None


def _decoded(column: Any) -> Any:
    """Return an Arrow column without dictionaries, runs or views, which few functions can take."""
    arrow = sys.modules["pyarrow"]
    if isinstance(column, arrow.ChunkedArray):
        return arrow.chunked_array(list(map(_decoded, column.chunks or [column.combine_chunks()])))
    if isinstance(column, arrow.DictionaryArray):
        return _decoded(column.dictionary).take(column.indices)
    if isinstance(column, arrow.RunEndEncodedArray):
        rows = column.offset + np.arange(len(column))
        return _decoded(column.values).take(np.searchsorted(column.run_ends, rows, "right"))
    plain = {"string_view": arrow.large_string(), "binary_view": arrow.large_binary()}
    return column.cast(plain[name]) if (name := str(column.type)) in plain else column
