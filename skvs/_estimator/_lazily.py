"""Answers for a Dask collection, which stay lazy."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from .._arrays import Array
from .._saving._persistence import PersistentEstimator
from ._dask import blocks_of


def map_blocks(
    method: Callable[..., Any], estimator: PersistentEstimator, X: Any, shapes: list[tuple]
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
    method: Callable[..., Any], shapes: list[tuple], model: PersistentEstimator, X: Any
) -> list[Array]:
    if not len(X):
        return [np.empty((0, *shape)) for shape in shapes]
    result = method(model, X)
    return list(result) if len(shapes) > 1 else [result]
