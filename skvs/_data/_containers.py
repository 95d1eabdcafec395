"""Reads and rebuilds the frames and columns of pandas, polars and Arrow, through narwhals.

None of those is imported before the caller has done so: till then, no object can be theirs.
"""

import sys
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
from scipy import sparse

from .._utils._arrays import Array, evenly_spaced


def is_of(data: Any, library: str, *classes: str) -> bool:
    """Whether `data` is an instance of one of a library's public classes."""
    module = sys.modules.get(library)
    return isinstance(data, tuple(getattr(module, name, ()) for name in classes))


def is_pandas(data: Any) -> bool:
    return is_of(data, "pandas", "DataFrame", "Series")


def is_dask_array(data: Any) -> bool:
    return is_of(data, "dask.array", "Array")


def is_dask_frame(data: Any) -> bool:
    return is_of(data, "dask.dataframe", "DataFrame", "Series")


def is_dask(data: Any) -> bool:
    return is_dask_array(data) or is_dask_frame(data)


def as_frame(data: Any) -> nw.DataFrame[Any] | None:
    if is_of(data, "pyarrow", "RecordBatch"):
        data = sys.modules["pyarrow"].table(data)
    found = nw.from_native(data, eager_only=True, pass_through=True)
    return found if isinstance(found, nw.DataFrame) else None


def as_series(data: Any) -> nw.Series[Any] | None:
    """Return a column of any of those libraries, or None. Their bare arrays count as columns."""
    if is_of(data, "pandas", "Index") or is_of(data, "pandas.api.extensions", "ExtensionArray"):
        data = sys.modules["pandas"].Series(data) if data.ndim == 1 else None
    if is_of(data, "pandas", "Series") and is_of(data.dtype, "pandas", "ArrowDtype"):
        data = sys.modules["pyarrow"].array(data.array)
    if is_of(data, "pyarrow", "Array", "ChunkedArray"):
        data = _plain_layout(data)
    found = nw.from_native(data, series_only=True, pass_through=True)
    return found if isinstance(found, nw.Series) else None


def column_names(data: Any) -> list[Any]:
    """Return the labels of a frame, or an empty list."""
    frame = data if is_of(data, "dask.dataframe", "DataFrame") else as_frame(data)
    return [] if frame is None else list(frame.columns)


def frame_columns(data: Any) -> list[Any]:
    """Return the columns of a frame, in its library's own type."""
    frame = as_frame(data)
    assert frame is not None
    return [column.to_native() for column in frame.iter_columns()]


def frame_like(data: Any, columns: list[Any]) -> Any:
    """Return other columns under the names of a frame, and in its library."""
    frame = as_frame(data)
    assert frame is not None
    named = dict(zip(frame.columns, columns, strict=True))
    return nw.from_dict(named, backend=frame.implementation).to_native()


def column_like(column: Any, cells: Array) -> Any:
    """Return some numbers or times in the library and the type of a column."""
    if is_pandas(column):
        return type(column)(cells).astype(column.dtype)
    if (series := as_series(column)) is None:
        return cells.astype(column.dtype)
    made = nw.new_series(series.name, cells, backend=series.implementation)
    return made.cast(series.dtype).to_native()


def join_columns(parts: list[Any]) -> Any:
    if (first := as_series(parts[0])) is None:
        return np.concatenate(parts)
    frames = [nw.from_native(part, series_only=True).alias("").to_frame() for part in parts]
    return nw.concat(frames)[""].alias(first.name).to_native()


def take_rows(data: Any, rows: Array) -> Any:
    """Return some rows of a table or a column, in its own library."""
    if is_pandas(data):
        return data.iloc[rows]
    if column_names(data):
        return frame_like(data, [take_rows(column, rows) for column in frame_columns(data)])
    if (series := as_series(data)) is not None:
        return series[rows].to_native()
    if isinstance(data, list | tuple):
        return [data[row] for row in rows]
    return (data.tocsr() if sparse.issparse(data) else np.asanyarray(data))[rows]


def writable_copy(data: Any) -> Any:
    """Return rows that a transformer may overwrite."""
    if (frame := as_frame(data)) is not None:
        return frame.clone().to_native()
    return data.copy() if isinstance(data, np.ndarray) or sparse.issparse(data) else data


def as_list(column: Any) -> list[Any]:
    return list(column) if (series := as_series(column)) is None else series.to_list()


def values_of(column: Any, exact: bool = False) -> Array:
    """Return a column of any library as an array, in which a missing value stays missing.

    Integers beside a missing value become floats, unless they must be `exact`. Dates with a time
    zone come in UTC.
    """
    if (series := _decoded(column)) is None:
        is_masked = np.ma.isMaskedArray(column) and np.ma.is_masked(column)
        cells = np.where(column.mask, np.array(None), column.data) if is_masked else column
        return np.asarray(cells)
    if isinstance(dtype := series.dtype, nw.Datetime) and dtype.time_zone:
        series = series.dt.convert_time_zone("UTC").dt.replace_time_zone(None)
    values = np.asarray(series.to_native())
    return np.array(series.to_list(), dtype=object) if exact and may_be_rounded(values) else values


def may_be_rounded(values: Array) -> bool:
    """Whether some values are floats too large to tell one integer from the next."""
    return values.dtype.kind == "f" and bool((np.abs(values, dtype=float) >= 2.0**53).any())


def has_categories(column: Any) -> bool:
    """Whether a column's type is its library's categorical one."""
    series = None if _holds_plain_numbers(column) else as_series(column)
    return series is not None and isinstance(series.dtype, nw.Categorical | nw.Enum)


def _holds_plain_numbers(column: Any) -> bool:
    """Most columns do, and wrapping each would take a twentieth of a small fit's time."""
    return isinstance(dtype := getattr(column, "dtype", None), np.dtype) and dtype.kind in "biuf"


def declared_levels(column: Any) -> list[Any]:
    """Return the levels of a column in the order that its type gives them, if it gives one."""
    if (series := as_series(column)) is None or not has_categories(column):
        return []
    is_ordered = series.implementation.is_pandas() or nw.is_ordered_categorical(series)
    return series.cat.get_categories().to_list() if is_ordered else []


def time_zone(column: Any) -> str | None:
    """Return the zone of a column of dates, or None."""
    if (series := _decoded(column)) is None or not isinstance(series.dtype, nw.Datetime):
        return None
    return series.dtype.time_zone


def tzinfo_of(column: Any) -> Any:
    """Return the time zone of a column's dates as Python has it, or None."""
    cells = as_list(take_rows(column, evenly_spaced(len(column), 20)))
    return next((cell.tzinfo for cell in cells if getattr(cell, "tzinfo", None)), None)


def _decoded(column: Any) -> nw.Series[Any] | None:
    """Return a column's values. NumPy would read a gap in Arrow's dictionary as a level."""
    series = None if _holds_plain_numbers(column) else as_series(column)
    if series is not None and series.implementation.is_pyarrow() and has_categories(column):
        return as_series(series.to_native().cast(series.to_native().type.value_type))
    return series


def _plain_layout(column: Any) -> Any:
    """Return an Arrow column without runs or views, which few of Arrow's functions can take."""
    arrow = sys.modules["pyarrow"]
    if isinstance(column, arrow.ChunkedArray):
        chunks = map(_plain_layout, column.chunks or [column.combine_chunks()])
        return arrow.chunked_array([chunk.chunk(0) for chunk in chunks])
    if isinstance(column, arrow.RunEndEncodedArray):
        rows = column.offset + np.arange(len(column))
        return _plain_layout(column.values).take(np.searchsorted(column.run_ends, rows, "right"))
    if isinstance(column, arrow.DictionaryArray):
        levels, is_ordered = _plain_layout(column.dictionary).chunk(0), column.type.ordered
        column = arrow.DictionaryArray.from_arrays(column.indices, levels, ordered=is_ordered)
    plain = {"string_view": arrow.large_string(), "binary_view": arrow.large_binary()}
    return arrow.chunked_array([column.cast(plain.get(str(column.type), column.type))])
