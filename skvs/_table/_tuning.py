"""Tunes both stages: the trend, and then windows on the rows and on ever fewer leaves."""

from dataclasses import dataclass, replace

import numpy as np

from .._arrays import Array
from .._data._rows import (
    MOST_STORED_ROWS,
    SEARCHED_ROWS,
    Rows,
    SampleRows,
    subsample_rows,
    take_rows,
)
from .._data._sample import Sample
from .._estimates._noise_model import NoiseModel
from .._progress import report
from .._trend import HeldOut, Trend, add_up_sums, fit_trend, weigh_terms, with_reach
from ._embedding import Embedding, make_embedding
from ._fence import Fence
from ._learning import learn_window
from ._neighbors import Leaves, Neighbors, grow_leaves
from ._noise import measure_noise
from ._planes import MOST_SKEWED, Window
from ._stages import Stages
from ._starts import first_window
from ._trial import Judged, Outcome, Trial

_N_FOLDS = 10
# From so many observations on, a distinct row can spare one.
_LEAST_TIES = 1.6
# The updates of the priors once all rows are added up.
_LAST_UPDATES = 4
# Each pooling has 2³ times fewer leaves than the last. Their number lies between these powers of 2.
_POOLING, _DEPTHS = 3, (9, 14)
# A window that is sharper than this leaves most of its neighbours unused, and needs no more.
_SHARP = 6.0
# The multiple of the error so far that leaves must reach, so that chance does not pick them.
_LEAST_GAIN = 0.998
# The share of the steps that a window takes again, on other neighbours.
_LATER_EFFORT = 0.35


@dataclass(frozen=True)
class _Candidate:
    """A window on some `rows` of the sample, or on `leaves`."""

    neighbors: Neighbors
    outcome: Outcome
    rows: Array | None = None
    leaves: Leaves | None = None


@dataclass(frozen=True)
class _Describer:
    """Gives the coordinates of rows, and what the trend and each fold's trend leave of them."""

    means: HeldOut
    embedding: Embedding

    def __call__(self, X: Array, y: Array) -> tuple[Array, Array]:
        fitted = self.means(X)
        return self.embedding(X, fitted[:, 0]), y[:, None] - fitted


def tune_table(sample: Sample, model: NoiseModel, stream: Rows | None) -> tuple[Sample, Stages]:
    """Return the rows that a model keeps, and its stages. `sample` may be part of a `stream`."""
    drawn = subsample_rows(sample, SEARCHED_ROWS)
    some = sample if len(drawn) == len(sample.y) else take_rows(sample, drawn)
    n_rows = sample.n_rows if stream else len(sample.y)
    every_row = stream or SampleRows(sample, model.inflation)
    fold = _folds(len(drawn), model.correlated_rows)
    trend, means, unit, total = _fit_trend(
        some, fold, model, every_row if n_rows > len(drawn) else None
    )

    report("learning which rows are near")
    fitted, variance_mass = means(some.X), sample.variance_mass * model.inflation
    embedding = make_embedding(some, trend, fitted[:, 0])
    describe, block, spread = _Describer(means, embedding), embedding.block, embedding.spread[0]
    order = np.random.default_rng(0).permutation(len(drawn))
    held_out = fitted[order, 1 + fold[order]]
    at, errors = embedding(some.X[order], held_out), some.y[order] - held_out
    has_ties = some.count > _LEAST_TIES
    taken, scatter = (
        some.weight / np.where(has_ties, some.count, 1),
        has_ties * some.scatter / some.weight,
    )
    judged = Judged(order, at, errors, *(c[order] for c in (some.weight, 1 + fold, taken, scatter)))
    points, residuals = embedding(some.X, fitted[:, 0]), some.y[:, None] - fitted
    neighbors = Neighbors(points, residuals, some.weight, variance_mass[drawn])
    trial, claim = (
        Trial(neighbors, judged, order, spread, 1 + fold, model.correlated_rows),
        trend.per_feature(trend.strength),
    )
    start = first_window(trial, np.append(claim, claim.max())[embedding.feature])
    best = _Candidate(neighbors, learn_window(trial, start, block), drawn)

    if some is not sample and best.outcome.window.gate:
        neighbors = Neighbors(*describe(sample.X, sample.y), sample.weight, variance_mass)
        every_fold = np.zeros(len(sample.y), dtype=np.intp)
        every_fold[drawn] = 1 + fold
        trial = Trial(neighbors, judged, drawn[order], spread, every_fold, model.correlated_rows)
        outcome = learn_window(trial, best.outcome.window, block, _LATER_EFFORT)
        best = _Candidate(neighbors, outcome, np.arange(len(sample.y)))
    deepest = min(round(np.log2(n_rows)) - _POOLING, _DEPTHS[1])
    for depth in range(deepest, _DEPTHS[0] - 1, -_POOLING):
        window = best.outcome.window
        if model.correlated_rows > 0 or (window.sharpness > _SHARP and n_rows == len(sample.y)):
            break
        report(f"adding up the rows in {2**depth:,} leaves")
        leaves = grow_leaves(points, window.metric, depth)
        trial = Trial(leaves.pool(every_row, describe), judged, leaves(points)[order], spread)
        outcome = learn_window(trial, window, block, _LATER_EFFORT, best.outcome)
        if not outcome.window.gate or judged.loss(outcome.guesses) > _LEAST_GAIN * judged.loss(
            best.outcome.guesses
        ):
            break
        best = _Candidate(trial.neighbors, outcome, leaves=leaves)

    uses_all = best.rows is not None and len(best.rows) == len(sample.y)
    kept = sample if uses_all or sample.n_rows <= MOST_STORED_ROWS else some
    if best.leaves is not None:
        owner = best.leaves(points if kept is some else embedding(kept.X, trend.mean(kept.X)))
    else:
        owner = np.full(len(kept.y), -1)
        owner[slice(None) if kept is some else best.rows] = np.arange(len(best.neighbors.weight))
    return kept, Stages(
        trend,
        embedding,
        _with_skewed_axes(best.outcome.window, embedding, points),
        replace(best.neighbors, residuals=best.neighbors.residuals[:, 0].copy()),
        owner,
        unit,
        total,
        total * np.sum(some.tuning_mass) / np.sum(variance_mass[drawn]),
        Fence(float(sample.y.min()), float(sample.y.max())),
        *measure_noise(some, trend, unit, judged, best.outcome.guesses),
    )


def _fit_trend(
    some: Sample, fold: Array, model: NoiseModel, rows: Rows | None
) -> tuple[Trend, HeldOut, float, float]:
    """Choose the terms on `some` rows, and fit them to all.

    The last results are the factor that makes weights count observations, and their sum.
    """
    whiten, unit = None if rows else model.whitener(some), some.n_effective / some.weight.sum()
    trend, parts = fit_trend(some, whiten, float(np.mean(model.inflation)), fold=fold)
    sums = sum(parts[1:], parts[0])
    if rows:
        sums, own_unit = add_up_sums(trend.basis, rows)
        parts, unit = [part * (own_unit / unit) for part in parts], own_unit
        trend = weigh_terms(trend.basis, sums, _LAST_UPDATES, trend)
    trend = with_reach(trend, sums, some)
    return trend, HeldOut.of(trend, sums, parts), unit, sums.count


def _folds(size: int, correlated_rows: int) -> Array:
    """Deal the rows out at random, in runs that are longer than their shared noise."""
    run = np.arange(size) // int(np.clip(1 + 4 * correlated_rows, 1, max(size // _N_FOLDS, 1)))
    return np.random.default_rng(1).permutation(run[-1] + 1)[run] % _N_FOLDS


def _with_skewed_axes(window: Window, embedding: Embedding, points: Array) -> Window:
    """Skew along the axes on which the window is narrowest, since the fit bends most there."""
    bends = np.flatnonzero(embedding.is_continuous)
    order = np.argsort(-(points @ window.metric).std(axis=0)[bends].round(9), kind="stable")
    n_skewed = min(len(embedding.coordinates.knots), MOST_SKEWED)
    return replace(window, skewed=tuple(bends[order[:n_skewed]].tolist()), n_skewed=n_skewed)
