"""Fits, predicts and scores on Dask collections, whose rows are summed where they lie."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from sklearn.utils import assert_all_finite

from .._data._categories import find_levels, one_spelling_each, sort_levels, table_columns
from .._data._containers import has_categories, is_dask_array
from .._data._features import Features, learn_features
from .._data._missing import find_missing
from .._data._rows import CHUNK_ROWS, SEARCHED_ROWS, Measure, add_parts
from .._data._sample import RawRows, Sample
from .._data._sketch import Scaling, Sketch, merge_sketches
from .._data._text import refuse_written_numbers
from .._model._model import Support, support_of
from .._utils._arrays import PROFILED_ROWS, Array, blocks
from .._utils._messages import report, warn
from ._base import TabularEstimator
from ._blocks import SHUFFLED, blocks_of, is_shuffled, reduce_blocks, rows_of, with_blocks
from ._settings import Settings, check_schema
from ._validation import check_weights, read_block, read_response

_HEAD_ROWS = 100
# The subsample is saved with the model, so that of a wide table has fewer rows.
_MOST_ENTRIES = 400_000


@dataclass(frozen=True)
class DaskRows:
    blocks: list[Any]
    settings: Settings
    features: Features
    # `scaling` brings other rows into the units of this subsample.
    sample: Sample
    scaling: Scaling
    support: Support

    def add_up(self, measure: Measure, size: int = CHUNK_ROWS) -> list[Array]:
        add_up = partial(_add_up, self.settings, self.features, self.scaling, measure, size)
        return reduce_blocks(self.blocks, add_up, _add)


def read_dask(settings: Settings, blocks: list[Any]) -> DaskRows:
    features = _learn_features(settings, blocks)
    schema = check_schema(settings, features)
    report(f"drawing a subsample from {len(blocks):,} blocks")
    size = int(np.clip(_MOST_ENTRIES // features.count, PROFILED_ROWS, SEARCHED_ROWS))
    merge = partial(merge_sketches, schema.n_levels, size)
    sketch = reduce_blocks(blocks, partial(_draw, settings, features, merge), merge)
    if sketch.n_rows < 2:
        raise ValueError(f"At least 2 rows of positive weight are needed, got {sketch.n_rows}.")
    missing = find_missing(RawRows(sketch.X, sketch.mean, sketch.weight), schema.n_levels)
    sample, scaling = replace(sketch, X=missing.fill(sketch.X)).sample(missing.extend(schema))
    features, support = replace(features, missing=missing), support_of(sketch.atoms.y)
    return DaskRows(blocks, settings, features, sample, scaling, support)


def _learn_features(settings: Settings, blocks: list[Any]) -> Features:
    import dask

    heads = (dask.delayed(_head)(block).compute() for block in blocks)
    head = next((head for head in heads if len(head)), None)
    if head is None:
        raise ValueError("X has no rows.")
    features = learn_features(head, settings.categorical_features, settings.owner)[0]
    if not (positions := list(features.levels)):
        return features
    is_guessed = isinstance(settings.categorical_features, str)
    text = [j for j in positions if is_guessed and not has_categories(table_columns(head)[j])]
    found = reduce_blocks(blocks, partial(_levels, positions), _join_levels)
    for position, levels in zip(positions, found, strict=True):
        numbers = [level for level in levels if not isinstance(level, str)]
        if numbers and any(isinstance(level, str) and _is_number(level) for level in levels):
            raise ValueError(
                f"{features.labels[position]} has levels that are numbers in some blocks, such as "
                f"{numbers[0]!r}, and the same written as text in others. Read the column as text, "
                'and convert it with astype("category").'
            )
        if position in text:
            refuse_written_numbers(levels, features.labels[position])
    spelled = map(one_spelling_each, found)
    return replace(features, levels=dict(zip(positions, spelled, strict=True)))


def _is_number(text: str) -> bool:
    return text.strip().lstrip("+-").replace(".", "", 1).isdigit()


def _head(block: tuple[Any, ...]) -> Any:
    X, *_ = block
    return rows_of(X, 0, _HEAD_ROWS).copy()


def _levels(positions: list[int], X: Any, y: Any, weight: Any) -> list[list[Any]]:
    columns = table_columns(X)
    return [find_levels(columns[index]) for index in positions]


def _join_levels(*parts: list[list[Any]]) -> list[list[Any]]:
    return [sort_levels(set().union(*levels)) for levels in zip(*parts, strict=True)]


def _draw(
    settings: Settings, features: Features, merge: Callable[..., Sketch], *block: Any
) -> Sketch:
    return merge(Sketch.of(read_block(settings, features, *block)))


def _add(*parts: list[Array] | None) -> list[Array] | None:
    filled = [part for part in parts if part is not None]
    return add_parts(filled) if filled else None


def _add_up(
    settings: Settings,
    features: Features,
    scaling: Scaling,
    measure: Measure,
    size: int,
    *block: Any,
) -> list[Array] | None:
    rows = read_block(settings, features, *block)
    rows = replace(rows, X=features.missing.fill(rows.X))
    chunks = (scaling.chunk(rows[part]) for part in blocks(len(rows), size))
    return add_parts(map(measure, chunks)) if len(rows) else None


def map_blocks(
    method: Callable[..., Any], estimator: TabularEstimator, X: Any, shapes: list[tuple]
) -> list[Any]:
    """Return one lazy array for each result of `method`, whose rows have these `shapes`."""
    import dask
    import dask.array as da

    if is_shuffled(X):
        warn(SHUFFLED.format("the array of results has"))
    # The model is copied, so that a later `fit` does not change the lazy result.
    model, blocks = dask.delayed(estimator._snapshot(), traverse=False), blocks_of(X)
    lengths = X.chunks[0] if is_dask_array(X) else [np.nan] * len(blocks)
    answer = dask.delayed(partial(_answer, method, shapes), nout=len(shapes))
    answers = [(answer(model, block), n) for block, n in zip(blocks, lengths, strict=True)]
    return [
        da.concatenate([da.from_delayed(own[index], (n, *shape), float) for own, n in answers])
        for index, shape in enumerate(shapes)
    ]


def _answer(
    method: Callable[..., Any], shapes: list[tuple], model: TabularEstimator, X: Any
) -> list[Array]:
    if not len(X):
        return [np.empty((0, *shape)) for shape in shapes]
    result = method(model, X)
    return list(result) if len(shapes) > 1 else [result]


def score_blocks(model: TabularEstimator, X: Any, y: Any, weight: Any) -> float:
    """Return R², as scikit-learn defines it."""
    measure = partial(_block_squares, model)
    squares = with_blocks(lambda blocks: reduce_blocks(blocks, measure, _pool), X, y, weight)
    return 1 - squares.residual / squares.total if squares.total else float(not squares.residual)


class _Squares(NamedTuple):
    weight: float
    mean: float
    total: float
    residual: float


def _block_squares(model: TabularEstimator, X: Any, y: Any, weight: Any) -> _Squares:
    if not len(X):
        return _Squares(0.0, 0.0, 0.0, 0.0)
    y, weight = read_response(type(model).__name__, y, len(X)), check_weights(weight, len(X))
    assert_all_finite(y, input_name="y")
    weight = np.ones(len(y)) if weight is None else weight
    mean = weight @ y / (weight.sum() or 1.0)
    residual = weight @ (y - model.predict(X)) ** 2
    return _Squares(weight.sum(), mean, weight @ (y - mean) ** 2, residual)


def _pool(*parts: _Squares) -> _Squares:
    weight, mean, total, residual = np.array(parts).T
    overall = weight @ mean / (weight.sum() or 1.0)
    between = weight @ (mean - overall) ** 2
    return _Squares(weight.sum(), overall, total.sum() + between, float(residual.sum()))
