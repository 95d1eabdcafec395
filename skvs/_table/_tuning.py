"""Tunes both stages: the trend, and then windows on the rows and on ever fewer leaves."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from .._arrays import Array
from .._data._rows import (
    MOST_STORED_ROWS,
    SEARCHED_ROWS,
    Rows,
    SampleRows,
    subsample,
    subsample_rows,
    take_rows,
)
from .._data._sample import Sample
from .._estimates._noise_model import NoiseModel
from .._progress import report
from .._trend import HeldOut, add_up_sums, fit_trend, sums_of, weigh_terms, with_reach
from ._embedding import Embedding, make_embedding
from ._learning import learn_window
from ._neighbors import Leaves, Neighbors, grow_leaves
from ._noise import measure_noise
from ._planes import MOST_SKEWED, Window
from ._stages import Stages
from ._starts import first_window
from ._trial import Judged, Trial

_N_FOLDS = 10
# The updates of the priors once all rows are added up.
_LAST_UPDATES = 6
# Each pooling has 2³ times fewer leaves than the last. Their number lies between these powers of 2.
_POOLING, _DEPTHS = 3, (8, 14)
# The share of the steps that a window takes again, on other neighbours.
_LATER_EFFORT = 0.35
# In ranges of y: how far past its values the fit goes freely, and how much farther at most.
_FREE, _ROOM = 0.25, 0.5


@dataclass(frozen=True)
class _Candidate:
    """A window on the `rows` of the sample, or on `leaves`."""

    trial: Trial
    window: Window
    rows: Array | None = None
    leaves: Leaves | None = None


def tune_table(sample: Sample, model: NoiseModel, stream: Rows | None) -> tuple[Sample, Stages]:
    """Return the rows that a model keeps, and its stages. `sample` may be part of a `stream`."""
    drawn = subsample_rows(sample, SEARCHED_ROWS)
    some, is_drawn = subsample(sample, SEARCHED_ROWS), len(drawn) < len(sample.y)
    is_partial = is_drawn or (stream is not None and sample.n_rows > len(sample.y))
    whiten = None if is_partial else model.whitener(sample)
    trend, sums = fit_trend(some, whiten, float(np.mean(model.inflation)))
    unit, every_row = (
        some.n_effective / some.weight.sum(),
        stream or SampleRows(sample, model.inflation),
    )
    if is_partial:
        sums, unit = add_up_sums(trend.basis, every_row)
        trend = weigh_terms(trend.basis, sums, _LAST_UPDATES, trend)
    trend = with_reach(trend, sums, some)

    fold, n_folds = _folds(len(drawn), model.correlated_rows)
    parts = [np.flatnonzero(fold == k) for k in range(n_folds)]
    means = HeldOut.of(trend, sums, sums_of(trend.basis, some, whiten, parts, unit))
    fitted = means(some.X)
    embedding = make_embedding(some, trend, fitted[:, 0])
    describe = partial(_describe, means, embedding)
    points, residuals = embedding(some.X, fitted[:, 0]), some.y[:, None] - fitted
    variance_mass = sample.variance_mass * model.inflation

    report("learning which rows are near")
    order = np.random.default_rng(0).permutation(len(drawn))
    at = embedding(some.X, fitted[np.arange(len(fold)), 1 + fold])
    errors = residuals[np.arange(len(fold)), 1 + fold]
    judged = Judged(order, at[order], errors[order], some.weight[order], 1 + fold[order])
    neighbors = Neighbors(points, residuals, some.weight, variance_mass[drawn])
    trial = Trial(neighbors, judged, order, model.correlated_rows)
    claim = trend.per_feature(trend.strength)
    start = first_window(trial, np.append(claim, claim.max())[embedding.feature])
    best = _Candidate(trial, learn_window(trial, start, embedding.block), drawn)

    if is_drawn and best.window.gate:
        neighbors = Neighbors(*describe(sample.X, sample.y), sample.weight, variance_mass)
        trial = Trial(neighbors, judged, drawn[order], model.correlated_rows)
        window = learn_window(trial, best.window, embedding.block, _LATER_EFFORT)
        best = _Candidate(trial, window, np.arange(len(sample.y)))
    size = sample.n_rows if stream and is_partial else len(sample.y)
    deepest = min(round(np.log2(size)) - _POOLING, _DEPTHS[1])
    for depth in range(deepest, _DEPTHS[0], -_POOLING) if not model.correlated_rows else ():
        report(f"adding up the rows in {2**depth:,} leaves")
        leaves = grow_leaves(points, best.window.metric, depth)
        trial = Trial(leaves.pool(every_row, describe), judged, leaves(points)[order])
        window = learn_window(trial, best.window, embedding.block, _LATER_EFFORT)
        if not _is_better(trial, window, best):
            break
        best = _Candidate(trial, window, leaves=leaves)

    noise = measure_noise(some, trend, unit, best.trial, best.window)
    owner = np.full(len(sample.y), -1)
    if best.rows is not None:
        owner[best.rows] = np.arange(len(best.rows))
    low, high = sample.y.min(), sample.y.max()
    fence = np.array([low, high, 0.0]) + np.array([-_FREE, _FREE, _ROOM]) * max(high - low, 1e-9)
    n_independent = sums.count * np.sum(some.tuning_mass) / np.sum(variance_mass[drawn])
    if sample.n_rows > MOST_STORED_ROWS and (best.rows is None or len(best.rows) == len(drawn)):
        sample, owner = take_rows(sample, drawn), owner[drawn]
    if best.leaves is not None:
        owner = best.leaves(embedding(sample.X, trend.mean(sample.X)))
    return sample, Stages(
        trend,
        embedding,
        *_settle(best, embedding),
        owner,
        unit,
        sums.count,
        n_independent,
        fence,
        *noise,
    )


def _describe(means: HeldOut, embedding: Embedding, X: Array, y: Array) -> tuple[Array, Array]:
    fitted = means(X)
    return embedding(X, fitted[:, 0]), y[:, None] - fitted


def _folds(size: int, correlated_rows: int) -> tuple[Array, int]:
    """Deal the rows out at random, in runs that are longer than their shared noise."""
    run = np.arange(size) // int(np.clip(1 + 4 * correlated_rows, 1, max(size // _N_FOLDS, 1)))
    n_folds = min(_N_FOLDS, size)
    return np.random.default_rng(1).permutation(run[-1] + 1)[run] % n_folds, n_folds


def _is_better(trial: Trial, window: Window, best: _Candidate) -> bool:
    return bool(window.gate) and trial.loss(window) < best.trial.loss(best.window)


def _settle(best: _Candidate, embedding: Embedding) -> tuple[Window, Neighbors]:
    window, neighbors = best.window, best.trial.neighbors
    points = neighbors.points @ window.metric
    # Only a coordinate with values in between has something to bend.
    bends = np.flatnonzero(embedding.is_continuous)
    skewed = bends[np.argsort(-points.std(axis=0)[bends].round(9), kind="stable")][:MOST_SKEWED]
    n_skewed = min(len(embedding.coordinates.knots), MOST_SKEWED)
    window = replace(window, skewed=tuple(skewed[:n_skewed].tolist()), n_skewed=n_skewed)
    return window, replace(neighbors, points=points, residuals=neighbors.residuals[:, 0].copy())
