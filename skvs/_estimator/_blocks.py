"""Cuts Dask collections into blocks that hold the same rows of X, y and the weights."""

import re
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from .._data._columns import as_array
from .._data._containers import is_dask, is_dask_array, is_dask_frame, is_pandas

# Partial results are merged this many at a time, so that no worker holds many.
_FAN_IN = 8
SHUFFLED = (
    "A Dask collection has been shuffled (by set_index, merge or sort_values), so its rows may "
    "come in another order each time, and {} no index by which to pair them. "
    "Take X and y as columns of one Dask frame, or persist() that frame first."
)


class Unpaired(ValueError):
    """The blocks of X and of another column do not hold the same rows."""


def in_memory(data: Any) -> Any:
    return data.compute() if is_dask(data) else data


def check_in_memory(owner: str, *parts: Any) -> None:
    if any(map(is_dask, parts)):
        raise ValueError(
            f"{owner} needs all rows in memory, and got a Dask collection. Call compute() on "
            "it first."
        )


def beside_rows_in_memory(*columns: Any) -> list[Any]:
    """Compute the columns that go with an X in memory, as after a pipeline's transformers."""
    if any(map(is_shuffled, columns)):
        raise ValueError(SHUFFLED.format("X in memory has"))
    return list(map(in_memory, columns))


def is_shuffled(data: Any) -> bool:
    return is_dask(data) and bool(_shuffles(data))


def empty_frame(frame: Any) -> Any:
    """Return a pandas frame with the columns of a Dask one."""
    return frame.dtypes.to_frame().T[:0]


def blocks_of(data: Any) -> list[Any]:
    if is_dask_array(data) and data.ndim > 1 and data.numblocks[1] > 1:
        data = data.rechunk({1: -1})
    if is_dask_frame(data) and not _shuffles(data):
        # Drops the columns that are not needed from what is read.
        data = data.simplify()
    # The tasks are not fused, so that X and y share those that make both.
    blocks = data.to_delayed(optimize_graph=False)
    return list(blocks.ravel() if isinstance(blocks, np.ndarray) else blocks)


def with_blocks(task: Callable[[list[Any]], Any], X: Any, *columns: Any) -> Any:
    """Run a task on delayed tuples of X and the columns, which it must read at least once."""
    indexed = [part for part in (X, *columns) if _is_rows(part)]
    shuffles = [_shuffles(part) if is_dask(part) else set() for part in indexed]
    if any(own != shuffles[0] for own in shuffles) and not all(map(_has_index, indexed)):
        raise ValueError(SHUFFLED.format("an array has"))
    if all(is_dask(part) and _n_blocks(part) == _n_blocks(X) for part in indexed):
        # Counting the rows would take a pass, and they are nearly always cut alike.
        with suppress(Unpaired):
            return task(_side_by_side(X, columns, may_optimize=not any(shuffles)))
    return task(_cut_alike(X, columns))


def reduce_blocks(blocks: list[Any], measure: Callable[..., Any], merge: Callable[..., Any]) -> Any:
    import dask

    task = dask.delayed(measure, traverse=False)
    parts = [dask.delayed(_call)(task, block) for block in blocks]
    while len(parts) > 1:
        starts = range(0, len(parts), _FAN_IN)
        parts = [dask.delayed(merge)(*parts[start : start + _FAN_IN]) for start in starts]
    return parts[0].compute()


def _call(function: Callable[..., Any], block: tuple[Any, ...]) -> Any:
    return function(*block)


def _is_rows(column: Any) -> bool:
    return column is not None and not np.isscalar(column)


def _has_index(data: Any) -> bool:
    return is_pandas(data) or is_dask_frame(data)


def _n_blocks(data: Any) -> int:
    return data.numblocks[0] if is_dask_array(data) else data.npartitions


def _shuffles(data: Any) -> set[str]:
    """Return the names of the steps that leave the order of the rows to chance."""
    names = {str(key[0] if isinstance(key, tuple) else key) for key in data.__dask_graph__()}
    return {name for name in names if re.search("shuffle|p2p|hash-?join", name.lower())}


def _side_by_side(X: Any, columns: tuple[Any, ...], may_optimize: bool) -> list[Any]:
    import dask

    parts = X, *columns
    if may_optimize and all(_has_index(part) for part in parts if _is_rows(part)):
        import dask.dataframe

        # They become one frame, whose files are read once, and only in these columns.
        joint = dask.dataframe.map_partitions(
            _boxed, *parts, meta=(None, object), enforce_metadata=False
        )
        return [dask.delayed(_unboxed)(block) for block in joint.to_delayed()]
    blocks = [blocks_of(part) if _is_rows(part) else [part] * _n_blocks(X) for part in parts]
    return [dask.delayed(_same_rows)(*block) for block in zip(*blocks, strict=True)]


def _boxed(*block: Any) -> Any:
    import pandas

    return pandas.Series([_same_rows(*block)], dtype=object)


def _unboxed(series: Any) -> tuple[Any, ...]:
    # Dask may have joined small partitions.
    return tuple(
        _concatenate(*parts) if _is_rows(parts[0]) else parts[0]
        for parts in zip(*series, strict=True)
    )


def _same_rows(X: Any, *columns: Any) -> tuple[Any, ...]:
    for column in filter(_is_rows, columns):
        is_indexed = _has_index(X) and _has_index(column)
        if len(column) != len(X) or (is_indexed and not column.index.equals(X.index)):
            raise Unpaired
    return X, *columns


def _cut_alike(X: Any, columns: tuple[Any, ...]) -> list[Any]:
    """Pair the rows by their labels, if both have the same ones, and else by their order."""
    import dask

    blocks = blocks_of(X)
    surveys = _survey(X)
    lengths, parts = [survey.length for survey in surveys], [blocks]
    for column in columns:
        if not _is_rows(column):
            parts.append([column] * len(blocks))
            continue
        own = _survey(column) if is_dask(column) else [_Survey.of(column)]
        if (size := sum(survey.length for survey in own)) != sum(lengths):
            raise ValueError(
                "Found input variables with inconsistent numbers of samples: "
                f"X has {sum(lengths)} rows, and y or sample_weight has {size}."
            )
        by_label = _has_index(X) and _has_index(column) and _labels(own) == _labels(surveys)
        if is_dask(column):
            pieces = _recut(blocks_of(column), [survey.length for survey in own], lengths)
        else:
            pieces = _cut_in_memory(column, blocks if by_label else None, lengths)
        parts.append(list(map(dask.delayed(_in_order_of), blocks, pieces)) if by_label else pieces)
    return [dask.delayed(_as_tuple)(*block) for block in zip(*parts, strict=True)]


def _as_tuple(*block: Any) -> tuple[Any, ...]:
    return block


class _Survey(NamedTuple):
    length: int
    # This is a hash of the index that ignores its order.
    labels: int = 0

    @classmethod
    def of(cls, block: Any) -> "_Survey":
        if not _has_index(block):
            return cls(len(block))
        import pandas

        hashes = pandas.util.hash_pandas_object(block.index, categorize=False)
        return cls(len(block), int(hashes.to_numpy().sum()))


def _survey(data: Any) -> list[_Survey]:
    import dask

    if is_dask_array(data) and not np.isnan(data.shape[0]):
        return list(map(_Survey, data.chunks[0]))
    return list(dask.compute(*map(dask.delayed(_Survey.of), blocks_of(data))))


def _labels(surveys: list[_Survey]) -> int:
    return sum(survey.labels for survey in surveys) % 2**64


def _cut_in_memory(column: Any, labelled: list[Any] | None, lengths: list[int]) -> list[Any]:
    import dask

    if labelled and column.index.is_unique:
        indexes = dask.compute(*(block.index for block in labelled))
        pieces = [column.loc[index] for index in indexes]
    else:
        rows = column.iloc if _has_index(column) else column
        rows = rows if _has_index(column) or np.ma.isMaskedArray(column) else as_array(column)
        stops = np.cumsum(lengths)
        pieces = [rows[stop - size : stop] for size, stop in zip(lengths, stops, strict=True)]
    return [dask.delayed(piece, traverse=False) for piece in pieces]


def _recut(blocks: list[Any], lengths: list[int], wanted: list[int]) -> list[Any]:
    import dask

    edges, pieces = np.cumsum([0, *lengths]), []
    for size, stop in zip(wanted, np.cumsum(wanted), strict=True):
        start = stop - size
        used = np.flatnonzero((edges[:-1] < stop) & (edges[1:] > start)).tolist() or [0]
        cuts = (
            dask.delayed(rows_of)(blocks[i], max(start - edges[i], 0), stop - edges[i])
            for i in used
        )
        pieces.append(dask.delayed(_concatenate)(*cuts))
    return pieces


def rows_of(block: Any, start: int, stop: int) -> Any:
    return (block.iloc if is_pandas(block) else block)[start:stop]


def _concatenate(*parts: Any) -> Any:
    if len(parts) == 1:
        return parts[0]
    if _has_index(parts[0]):
        import pandas

        return pandas.concat(parts)
    return (np.ma if any(map(np.ma.isMaskedArray, parts)) else np).concatenate(parts)


def _in_order_of(X: Any, column: Any) -> Any:
    if column.index.equals(X.index):
        return column
    if not (column.index.is_unique and X.index.isin(column.index).all()):
        raise ValueError(
            "X and y, or sample_weight, have the same index in another order, and their rows "
            "cannot be paired by it. Take them as columns of one Dask frame."
        )
    return column.loc[X.index]
