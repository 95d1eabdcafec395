"""Tunes a table: a trend, a window, the trend again, and windows on ever fewer leaves."""

from dataclasses import dataclass, replace

import numpy as np

from .._arrays import Array
from .._data._rows import MOST_STORED_ROWS, SEARCHED_ROWS, Rows
from .._data._sample import Sample
from .._fields._profiles import NoiseEstimate
from .._messages import report
from .._noise._model import NoiseModel
from .._trend import Trend, stack
from ._embedding import Embedding, make_embedding
from ._first_stage import Describer, FirstStage, Table, fit_first_stage, refit_first_stage
from ._learning import first_window, learn_window
from ._neighbors import Leaves, Neighbors, grow_leaves
from ._noise import has_rare_events, measure_noise, noise_of_all_rows
from ._planes import MOST_SKEWED, Window
from ._stages import Stages
from ._validation import ValidatedWindow, Validation, ValidationRows

# All are tuned on the benchmarks of tables and shapes.
# The shares of the steps that a window takes: at first, after the refit, and on leaves.
_FIRST_EFFORT, _SECOND_EFFORT, _POOLED_EFFORT = 0.65, 0.45, 0.7
# The trend is fitted again if the planes explain this share of what it left, and hardly by a row's
# own ties: those would hand the trend its own errors back.
_WORTH_A_REFIT, _MOST_ECHO = 0.04, 0.05
# Each pooling has 2³ times fewer leaves than the last. Their number lies between these powers of 2.
_POOLING, _DEPTHS = 3, (9, 14)
# A window that is sharper than this leaves most of its neighbours unused, and needs no more.
_SHARP = 6.0
# The multiple of the error so far that leaves must reach, so that chance does not pick them.
_LEAST_GAIN = 0.998
# Leaves cannot be held out by group. So this share of their rows must be the only ones of a group.
_MIXED = 0.8


@dataclass(frozen=True)
class TunedTable:
    # The rows that a model keeps.
    kept: Sample
    stages: Stages
    noise: NoiseEstimate


@dataclass(frozen=True)
class _Offset:
    """The planes' fit, roughly but at little cost: its mean in each leaf."""

    trend: Trend
    embedding: Embedding
    leaves: Leaves
    means: Array

    def __call__(self, X: Array) -> Array:
        return self.means[self.leaves(self.embedding(X, self.trend.mean(X)))]


@dataclass(frozen=True)
class _Best:
    """The best trend and window so far, and the held-out rows that have shown it."""

    first: FirstStage
    embedding: Embedding
    validation: Validation
    validated: ValidatedWindow
    leaves: Leaves | None = None
    # What was taken from y before the trend was fitted again: at each row, or as a function.
    offset: Array | _Offset | None = None


def tune_table(sample: Sample, model: NoiseModel, stream: Rows | None) -> TunedTable:
    """`sample` may be part of a `stream`."""
    first = fit_first_stage(Table(sample, model, stream, max(model.correlated_rows, 0)))
    best = _learn_on_subsample(first)
    if best.validated.window.shrinkage:
        best = _learn_on_all_rows(_refit_trend(best))
    best = _try_leaves(replace(best, validated=best.validation.judge(best.validated.window)))
    best = _judge_planes(best)
    kept = _kept_rows(best)
    return TunedTable(kept, _stages(best, kept), _noise(best))


def local_pattern(sample: Sample, model: NoiseModel, correlated: int) -> Array:
    """Return what planes add to the trend at each row, from rows that do not share its noise."""
    table, pattern = Table(sample, model, None, correlated), np.zeros(len(sample.y))
    best = _learn_on_subsample(fit_first_stage(table))
    if (window := best.validated.window).shrinkage:
        validation = best.validation
        pattern[table.drawn[validation.held_out.rows]] = validation.judge(
            window, len(pattern)
        ).predictions.fitted
    return pattern


def _learn_on_subsample(first: FirstStage) -> _Best:
    embedding = make_embedding(first.table.subsample, first.trend, first.fitted[:, 0])
    report("learning which rows are near")
    validation = _trial_on_rows(first, embedding, every=False)
    importance = first.trend.per_feature(first.trend.explained_squares)
    start = first_window(validation, np.append(importance, importance.max())[embedding.feature])
    return _Best(
        first,
        embedding,
        validation,
        learn_window(validation, start, embedding.block, _FIRST_EFFORT),
    )


def _refit_trend(best: _Best) -> _Best:
    """What the planes explain was noise to the trend, and left wiggles in it."""
    table, predictions = best.first.table, best.validated.predictions
    held_out = best.validation.held_out[: len(predictions)]
    left = held_out.loss(predictions) / (held_out.weight @ held_out.residuals**2)
    influence = np.average(predictions.influence, weights=held_out.weight)
    if (
        table.model.dependence
        or table.correlated
        or left > 1 - _WORTH_A_REFIT
        or abs(influence) > _MOST_ECHO
    ):
        return best
    points, rows = best.validation.neighbors.points, held_out.rows
    fitted = predictions.fitted - np.average(predictions.fitted, weights=held_out.weight)
    leaves = grow_leaves(points[rows], best.validated.window.metric, int(np.log2(len(rows))))
    leaf = leaves(points)
    means = np.bincount(leaf[rows], fitted) / np.bincount(leaf[rows])
    offset, offset_at = means[leaf], _Offset(best.first.trend, best.embedding, leaves, means)
    if is_whole := table.n_rows == len(table.drawn):
        offset[rows] = fitted
    first = refit_first_stage(best.first, offset, offset_at)
    return replace(best, first=first, offset=offset if is_whole else offset_at)


def _learn_on_all_rows(best: _Best) -> _Best:
    validation, window = (
        _trial_on_rows(best.first, best.embedding, every=True),
        best.validated.window,
    )
    second = learn_window(validation, window, best.embedding.block, _SECOND_EFFORT)
    # Its score is no longer from rows that the window has not seen.
    return replace(
        best,
        validation=validation,
        validated=second.shrunk(min(second.window.shrinkage, window.shrinkage)),
    )


def _try_leaves(best: _Best) -> _Best:
    """Pool the rows, for as long as that lowers the error."""
    first, embedding, table = best.first, best.embedding, best.first.table
    held_out, describe = best.validation.held_out, Describer(first.means, embedding)
    points = embedding(table.subsample.X, first.fitted[:, 0])
    deepest = 0 if table.correlated else min(round(np.log2(table.n_rows)) - _POOLING, _DEPTHS[1])
    for depth in range(deepest, _DEPTHS[0] - 1, -_POOLING):
        window, rival = best.validated.window, best.validated.predictions
        if window.sharpness > _SHARP and table.n_rows == len(table.sample.y):
            break
        leaf = (leaves := grow_leaves(points, window.metric, depth))(points)
        if len(np.unique(first.rows.cluster * 2**depth + leaf)) < _MIXED * len(leaf):
            break
        report(f"adding up the rows in {2**depth:,} leaves")
        neighbors = leaves.pool(table.every_row, describe)
        validation = Validation(
            neighbors, held_out, leaf[held_out.rows], best.validation.trend_spread
        )
        window = learn_window(validation, window, embedding.block, _POOLED_EFFORT, rival).window
        validated = validation.judge(window)
        if not window.shrinkage or held_out.loss(
            validated.predictions
        ) > _LEAST_GAIN * held_out.loss(rival):
            break
        best = replace(best, validation=validation, validated=validated, leaves=leaves)
    return best


def _judge_planes(best: _Best) -> _Best:
    """The planes have learned within groups. Held-out groups say how far they count."""
    first, validated = best.first, best.validated
    if not (first.table.has_groups and validated.window.shrinkage):
        return best
    own = best.validation.held_out.rows[: len(validated.predictions)]
    rows = first.rows.take(own)
    both = first.predictions[own, None] + np.outer(validated.predictions.fitted, [0, 1])
    share = stack(both.clip(*rows.limits), rows, 1)[1]
    return replace(best, validated=validated.shrunk(float(share) * validated.window.shrinkage))


def _kept_rows(best: _Best) -> Sample:
    table = best.first.table
    uses_all = best.leaves is None and len(best.validation.neighbors.weight) == len(table.sample.y)
    is_stored = uses_all or table.model.dependence or table.sample.n_rows <= MOST_STORED_ROWS
    return table.sample if is_stored else table.subsample


def _stages(best: _Best, kept: Sample) -> Stages:
    first, table, neighbors = best.first, best.first.table, best.validation.neighbors
    if best.leaves is not None:
        owner = best.leaves(best.embedding(kept.X, first.trend.mean(kept.X)))
    else:
        owner, is_whole = np.full(len(kept.y), -1), len(kept.y) == len(neighbors.weight)
        owner[slice(None) if is_whole else table.drawn] = np.arange(len(neighbors.weight))
    total = table.sample.n_effective if table.model.dependence else first.sums.total.count
    share = np.sum(table.subsample.tuning_mass) / np.sum(table.variance_mass[table.drawn])
    predictions = best.validated.predictions
    rows = best.validation.held_out.rows[: len(predictions)]
    return Stages(
        trend=first.trend,
        offset=best.offset(kept.X) if isinstance(best.offset, _Offset) else best.offset,
        embedding=best.embedding,
        window=_skewed_window(best),
        neighbors=replace(neighbors, residuals=neighbors.residuals[:, 0].copy()),
        owner=owner,
        unit=first.unit,
        total_weight=total,
        n_independent=total * share,
        fence=table.fence,
        subsample_size=SEARCHED_ROWS,
        held_out=np.sort(table.drawn[rows] if kept is table.sample else rows),
        predictions=(first.predictions[rows] + predictions.fitted)[np.argsort(rows)],
    )


def _skewed_window(best: _Best) -> Window:
    """The planes are skewed along the axes on which their window is narrowest."""
    window, bends = best.validated.window, np.flatnonzero(best.embedding.is_continuous)
    spread = (best.validation.held_out.points @ window.metric).std(axis=0)[bends].round(9)
    n_skewed = min(best.first.table.sample.n_features, MOST_SKEWED)
    skewed = tuple(bends[np.argsort(-spread, kind="stable")[:n_skewed]].tolist())
    return replace(window, skewed=skewed, n_skewed=n_skewed)


def _noise(best: _Best) -> NoiseEstimate:
    first, table = best.first, best.first.table
    sample, held_out, predictions = (
        table.subsample,
        best.validation.held_out,
        best.validated.predictions,
    )
    if has_rare_events(sample, first.trend, held_out, predictions):
        return noise_of_all_rows(sample, table.every_row, first.trend, held_out.rows)
    held_out = held_out[: len(predictions)]
    if table.has_groups:
        # These residuals were not held out, and the trend has taken its share of them.
        free = np.full(
            len(held_out), 1 / max(1 - first.trend.blended_freedom / first.sums.total.count, 0.2)
        )
    else:
        free = 1 - first.unit * held_out.weight * first.trend.leverage(
            sample.X[held_out.rows], True
        )
    return measure_noise(sample, free.clip(1e-9), held_out, predictions)


def _trial_on_rows(first: FirstStage, embedding: Embedding, every: bool) -> Validation:
    """The neighbours are the drawn rows, or `every` row of the sample."""
    table, fold = first.table, 1 + first.fold
    sample, subsample = table.sample, table.subsample
    # Ties may be of one group, and would then tell what no new group can know.
    has_ties = not table.has_groups
    held_out = ValidationRows.of(subsample, table.shuffled, first.fitted, fold, embedding, has_ties)
    if every and subsample is not sample:
        described = Describer(first.means, embedding)(sample.X, sample.y)
        neighbors = Neighbors(*described, sample.weight, table.variance_mass)
        own, fold = table.drawn[held_out.rows], 1 + first.folds
    else:
        described = embedding(subsample.X, first.fitted[:, 0]), subsample.y[:, None] - first.fitted
        neighbors = Neighbors(*described, subsample.weight, table.variance_mass[table.drawn])
        own = held_out.rows
    return Validation(neighbors, held_out, own, embedding.spread[0], fold, table.correlated)
