"""Dask arrays and frames, whose blocks are added up where they lie."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from .._arrays import Array
from .._data._categories import find_levels, sort_levels, table_columns
from .._data._features import Features, learn_features
from .._data._gaps import find_gaps
from .._data._rows import CHUNK_ROWS, SEARCHED_ROWS, Measure, add_parts, chunk_like
from .._data._sample import RawRows, Sample, build_sample
from .._data._sketch import sketch_rows
from .._progress import report
from ._settings import Settings
from ._units import check_schema
from ._validation import read_block

# Partial sums are merged this many at a time, so that no worker holds many.
_FAN_IN = 8
_HEAD_ROWS = 100
# The subsample is saved with the model, so that of a wide table has fewer rows, down to these.
_MOST_ENTRIES, _FEWEST_ROWS = 400_000, 5000


def is_dask(data: Any) -> bool:
    return hasattr(data, "__dask_graph__") and hasattr(data, "to_delayed")


@dataclass(frozen=True)
class DaskRows:
    """The rows of Dask collections, in the units of a `sample` of them."""

    blocks: list[tuple[Any, ...]]
    settings: Settings
    features: Features
    sample: Sample

    def add_up(self, measure: Measure, size: int = CHUNK_ROWS) -> list[Array]:
        add_up = partial(_add_up, self.settings, self.features, self.sample, measure, size)
        return _reduce(self.blocks, add_up, _add)


def read_dask(settings: Settings, X: Any, y: Any, weight: Any) -> tuple[DaskRows, RawRows]:
    """Return the rows, and a subsample as it is."""
    blocks = _align(X, y, weight)
    features = _learn_features(settings, blocks)
    schema = check_schema(settings, features)
    report(f"drawing a subsample from {len(blocks):,} blocks")
    size = int(np.clip(_MOST_ENTRIES // features.count, _FEWEST_ROWS, SEARCHED_ROWS))
    sketch = partial(sketch_rows, schema.n_levels, size)
    drawn, n_rows = _reduce(
        blocks, partial(_draw, settings, features, sketch), partial(_merge, sketch)
    )
    if n_rows < 2:
        raise ValueError(f"At least 2 rows of positive weight are needed, got {n_rows}.")
    gaps = find_gaps(drawn, schema.n_levels)
    filled = RawRows(
        gaps.fill(drawn.X), drawn.y, None if np.all(drawn.weight == 1) else drawn.weight
    )
    sample = build_sample(filled, gaps.extend(schema))
    sample = replace(sample, order=sample.order[:0], n_rows=n_rows)
    return DaskRows(blocks, settings, replace(features, gaps=gaps), sample), drawn


def _learn_features(settings: Settings, blocks: list[tuple[Any, ...]]) -> Features:
    import dask

    heads = (dask.delayed(_head)(X).compute() for X, _, _ in blocks)
    head = next((head for head in heads if len(head)), None)
    if head is None:
        raise ValueError("X has no rows.")
    features = learn_features(head, settings.categorical_features, settings.owner)[0]
    if positions := list(features.levels):
        found = _reduce(blocks, partial(_levels, positions), _join_levels)
        features = replace(features, levels=dict(zip(positions, found, strict=True)))
    return features


def _reduce(
    blocks: list[tuple[Any, ...]], measure: Callable[..., Any], merge: Callable[..., Any]
) -> Any:
    import dask

    task = dask.delayed(measure, traverse=False)
    parts = [dask.delayed(_call)(task, *block) for block in blocks]
    while len(parts) > 1:
        starts = range(0, len(parts), _FAN_IN)
        parts = [dask.delayed(merge)(*parts[start : start + _FAN_IN]) for start in starts]
    return parts[0].compute()


def blocks_of(data: Any) -> list[Any]:
    if hasattr(data, "chunks") and data.ndim > 1 and data.numblocks[1] > 1:
        data = data.rechunk({1: -1})
    # Unoptimized, so that X and y share the reading of a file that holds both.
    blocks = data.to_delayed(optimize_graph=False)
    return list(blocks.ravel() if isinstance(blocks, np.ndarray) else blocks)


def _align(X: Any, *columns: Any) -> list[tuple[Any, ...]]:
    """Return the blocks of X, each with the same rows of the other columns."""
    import dask
    import dask.array as da

    blocks, lengths = blocks_of(X), _lengths(X)
    aligned = [blocks]
    for column in columns:
        if column is None or np.isscalar(column):
            aligned.append([column] * len(blocks))
            continue
        unknown = is_dask(column) and None in (lengths, _lengths(column))
        if not (unknown and len(blocks_of(column)) == len(blocks)):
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
        aligned.append(blocks_of(column))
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


def _draw(
    settings: Settings, features: Features, sketch: Callable[..., RawRows], *block: Any
) -> tuple[RawRows, int]:
    rows = read_block(settings, features, *block)
    return sketch(rows), len(rows)


def _merge(sketch: Callable[..., RawRows], *parts: tuple[RawRows, int]) -> tuple[RawRows, int]:
    drawn, counts = zip(*parts, strict=True)
    return sketch(*drawn), sum(counts)


def _add(*parts: list[Array] | None) -> list[Array] | None:
    filled = [part for part in parts if part is not None]
    return add_parts(filled) if filled else None


def _add_up(
    settings: Settings, features: Features, sample: Sample, measure: Measure, size: int, *block: Any
) -> list[Array] | None:
    rows = read_block(settings, features, *block)
    rows = replace(rows, X=features.gaps.fill(rows.X))
    chunks = (chunk_like(sample, rows[start : start + size]) for start in range(0, len(rows), size))
    return add_parts(map(measure, chunks)) if len(rows) else None
