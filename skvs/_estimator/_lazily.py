"""Answers for a Dask collection, which stay lazy."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from sklearn.utils import assert_all_finite

from .._arrays import Array
from ._base import TabularEstimator
from ._blocks import blocks_of, reduce_blocks, with_blocks
from ._validation import check_weights, read_response


def map_blocks(
    method: Callable[..., Any], estimator: TabularEstimator, X: Any, shapes: list[tuple]
) -> list[Any]:
    """Return one lazy array for each result of `method`, whose rows have these `shapes`."""
    import dask
    import dask.array as da

    # A copy, so that a later `fit` does not change what was promised.
    model, blocks = dask.delayed(estimator._snapshot(), traverse=False), blocks_of(X)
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


def _answer(
    method: Callable[..., Any], shapes: list[tuple], model: TabularEstimator, X: Any
) -> list[Array]:
    if not len(X):
        return [np.empty((0, *shape)) for shape in shapes]
    result = method(model, X)
    return list(result) if len(shapes) > 1 else [result]


def score_blocks(model: TabularEstimator, X: Any, y: Any, weight: Any) -> float:
    """Return R², as scikit-learn defines it."""
    measure = partial(_squares, model)
    squares = with_blocks(lambda blocks: reduce_blocks(blocks, measure, _pool), X, y, weight)
    return 1 - squares.residual / squares.total if squares.total else float(not squares.residual)


class _Squares(NamedTuple):
    weight: float
    mean: float
    total: float
    residual: float


def _squares(model: TabularEstimator, X: Any, y: Any, weight: Any) -> _Squares:
    if not len(X):
        return _Squares(0.0, 0.0, 0.0, 0.0)
    y, weight = read_response(type(model).__name__, y, len(X)), check_weights(weight, len(X))
    assert_all_finite(y, input_name="y")
    weight = np.ones(len(y)) if weight is None else weight
    mean = weight @ y / (weight.sum() or 1.0)
    return _Squares(
        weight.sum(), mean, weight @ (y - mean) ** 2, weight @ (y - model.predict(X)) ** 2
    )


def _pool(*parts: _Squares) -> _Squares:
    weight, mean, total, residual = np.array(parts).T
    overall = weight @ mean / (weight.sum() or 1.0)
    return _Squares(
        weight.sum(), overall, total.sum() + weight @ (mean - overall) ** 2, float(residual.sum())
    )
