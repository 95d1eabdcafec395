"""Dask arrays and frames: blocks are added up where they lie, and predictions stay lazy."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from .._arrays import Array
from .._data._categories import find_levels, sort_levels, table_columns
from .._data._gaps import Gaps, find_gaps
from .._data._rows import CHUNK_ROWS, SEARCHED_ROWS, Chunk, Measure, add_parts
from .._data._sample import Sample, Schema, build_sample
from .._data._sketch import Sketch, merge_sketches, sketch_rows
from .._progress import report
from ._validation import check_block, check_schema, read_features

# Partial sums are merged this many at a time, so that no worker holds many.
_FAN_IN = 8
_HEAD_ROWS = 100
# The subsample is saved with the model, so that of a wide table has fewer rows, down to these.
_MOST_ENTRIES, _FEWEST_ROWS = 400_000, 5000


def is_dask(data: Any) -> bool:
    return hasattr(data, "__dask_graph__") and hasattr(data, "to_delayed")


def map_blocks(
    method: Callable[..., Any], estimator: Any, X: Any, shapes: list[tuple]
) -> list[Any]:
    """Return one lazy array for each result of `method`, whose rows have these `shapes`."""
    import dask
    import dask.array as da

    # A copy, so that a later `fit` does not change what was promised.
    model, blocks = dask.delayed(estimator._snapshot(), traverse=False), _blocks(X)
    lengths = X.chunks[0] if hasattr(X, "chunks") else [np.nan] * len(blocks)
    answer = dask.delayed(partial(_answer, method, shapes), nout=len(shapes))
    return [
        da.concatenate(
            [
                da.from_delayed(part, (n, *shape), float)
                for part, n in zip(parts, lengths, strict=True)
            ]
        )
        for shape, parts in zip(
            shapes, zip(*(answer(model, b) for b in blocks), strict=True), strict=True
        )
    ]


def _answer(method: Callable[..., Any], shapes: list[tuple], model: Any, X: Any) -> list[Array]:
    if not len(X):
        return [np.empty((0, *shape)) for shape in shapes]
    result = method(model, X)
    return list(result) if len(shapes) > 1 else [result]


class DaskRows:
    """The rows of Dask collections, and a subsample. The columns are recorded on the estimator."""

    def __init__(self, estimator: Any, X: Any, y: Any, weight: Any) -> None:
        if y is None:
            raise ValueError(f"{type(estimator).__name__} requires y to be passed, but it is None.")
        self._blocks = _align(X, y, weight)
        self._learn_columns(estimator)
        self._read = partial(check_block, estimator._snapshot())
        self.schema: Schema = check_schema(estimator)
        report(f"drawing a subsample from {len(self._blocks):,} blocks")
        n_rows = np.clip(_MOST_ENTRIES // estimator.n_features_in_, _FEWEST_ROWS, SEARCHED_ROWS)
        sizes = self.schema.n_levels, int(n_rows)
        sketch = self._reduce(partial(_sketch, self._read, sizes), partial(merge_sketches, *sizes))
        if sketch.n_rows < 2:
            raise ValueError(f"At least 2 rows of positive weight are needed, got {sketch.n_rows}.")
        X, y, total = sketch.rows[:, :-1], sketch.rows[:, -1], sketch.weight
        estimator._gaps = self._gaps = gaps = find_gaps(X, total, self.schema.n_levels)
        sample = build_sample(
            gaps.fill(X), y, None if np.all(total == 1) else total, gaps.extend(self.schema)
        )
        self.some_y = y
        self.sample = replace(sample, order=sample.order[:0], n_rows=sketch.n_rows)

    def add_up(self, measure: Measure, size: int = CHUNK_ROWS) -> list[Array]:
        read = partial(_read_filled, self._read, self._gaps)
        return self._reduce(partial(_add_up, read, self.sample, measure, size), _add)

    def _learn_columns(self, estimator: Any) -> None:
        import dask

        heads = (dask.delayed(_head)(X).compute() for X, _, _ in self._blocks)
        head = next((head for head in heads if len(head)), None)
        if head is None:
            raise ValueError("X has no rows.")
        read_features(estimator, head, reset=True)
        if positions := list(estimator._levels):
            found = self._reduce(partial(_levels, positions), _join_levels)
            estimator._levels = dict(zip(positions, found, strict=True))

    def _reduce(self, measure: Callable[..., Any], merge: Callable[..., Any]) -> Any:
        import dask

        task = dask.delayed(measure, traverse=False)
        parts = [dask.delayed(_call)(task, *block) for block in self._blocks]
        while len(parts) > 1:
            starts = range(0, len(parts), _FAN_IN)
            parts = [dask.delayed(merge)(*parts[start : start + _FAN_IN]) for start in starts]
        return parts[0].compute()


def _blocks(data: Any) -> list[Any]:
    if hasattr(data, "chunks") and data.ndim > 1 and data.numblocks[1] > 1:
        data = data.rechunk({1: -1})
    # Unoptimized, so that X and y share the reading of a file that holds both.
    blocks = data.to_delayed(optimize_graph=False)
    return list(blocks.ravel() if isinstance(blocks, np.ndarray) else blocks)


def _align(X: Any, *columns: Any) -> list[tuple[Any, ...]]:
    """Return the blocks of X, each with the same rows of the other columns."""
    import dask
    import dask.array as da

    blocks, lengths = _blocks(X), _lengths(X)
    aligned = [blocks]
    for column in columns:
        if column is None or np.isscalar(column):
            aligned.append([column] * len(blocks))
            continue
        unknown = is_dask(column) and None in (lengths, _lengths(column))
        if not (unknown and len(_blocks(column)) == len(blocks)):
            lengths = lengths or dask.compute(*map(dask.delayed(len), blocks))
            if is_dask(column) and _lengths(column) is None:
                is_frame = hasattr(column, "to_dask_array")
                column = (
                    column.to_dask_array(lengths=True)
                    if is_frame
                    else column.copy().compute_chunk_sizes()
                )
            column = column if is_dask(column) else da.from_array(np.asarray(column))
            if len(column) != sum(lengths):
                raise ValueError(
                    "Found input variables with inconsistent numbers of samples: "
                    f"X has {sum(lengths)} rows, and y or sample_weight has {len(column)}."
                )
            column = column.rechunk({0: tuple(lengths)})
        aligned.append(_blocks(column))
    return list(zip(*aligned, strict=True))


def _lengths(data: Any) -> tuple[int, ...] | None:
    return data.chunks[0] if hasattr(data, "chunks") and not np.isnan(data.shape[0]) else None


def _call(function: Callable[..., Any], *arguments: Any) -> Any:
    return function(*arguments)


def _head(X: Any) -> Any:
    return getattr(X, "iloc", X)[:_HEAD_ROWS].copy()


def _levels(positions: list[int], X: Any, y: Any, weight: Any) -> list[list[Any]]:
    columns = table_columns(X)
    return [find_levels(columns[index]) for index in positions]


def _join_levels(*parts: list[list[Any]]) -> list[list[Any]]:
    return [sort_levels(set().union(*levels)) for levels in zip(*parts, strict=True)]


def _read_filled(read: Callable[..., Any], gaps: Gaps, *block: Any) -> list[Array]:
    X, y, weight = read(*block)
    return [gaps.fill(X), y, weight]


def _sketch(read: Callable[..., Any], sizes: tuple[Array, int], *block: Any) -> Sketch:
    return sketch_rows(*sizes, *read(*block))


def _add(*parts: list[Array] | None) -> list[Array] | None:
    filled = [part for part in parts if part is not None]
    return add_parts(filled) if filled else None


def _add_up(
    read: Callable[..., Any], sample: Sample, measure: Measure, size: int, *block: Any
) -> list[Array] | None:
    X, y, weight = read(*block)
    chunks = (slice(start, start + size) for start in range(0, len(y), size))
    parts = (measure(Chunk.like(sample, X[rows], y[rows], weight[rows])) for rows in chunks)
    return add_parts(parts) if len(y) else None
