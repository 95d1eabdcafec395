"""Tunes a table: a trend, a window, the trend again, and windows on ever fewer leaves."""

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
from .._fields._noise import NoiseEstimate
from .._noise._model import NoiseModel
from .._progress import report
from .._trend import Trend
from ._embedding import Embedding, make_embedding
from ._fence import Fence
from ._first_stage import MOST_LINKED_TABLE_ROWS, Describer, FirstStage
from ._learning import learn_window
from ._neighbors import Leaves, Neighbors, grow_leaves
from ._noise import measure_noise
from ._planes import MOST_SKEWED
from ._rare import has_rare_events, noise_of_all_rows
from ._stages import Stages
from ._starts import first_window
from ._trial import Judged, Trial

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


@dataclass(frozen=True)
class TunedTable:
    # The rows that a model keeps.
    kept: Sample
    stages: Stages
    noise: NoiseEstimate


def tune_table(sample: Sample, model: NoiseModel, stream: Rows | None) -> TunedTable:
    """`sample` may be part of a `stream`."""
    tuner = _Tuner(sample, model, stream, model.correlated_rows)
    tuner.learn_on_subsample()
    tuner.learn_on_rows()
    if not tuner.correlated:
        tuner.try_leaves()
    return tuner.finish()


def local_pattern(sample: Sample, model: NoiseModel, correlated: int) -> Array:
    """Return what planes add to the trend at each row, from rows that do not share its noise."""
    tuner, pattern = _Tuner(sample, model, None, correlated), np.zeros(len(sample.y))
    tuner.learn_on_subsample()
    if (window := tuner.learned.window).gate:
        trial = tuner.trial
        pattern[tuner.drawn[trial.judged.rows]] = trial.judge(window, len(pattern)).guesses.fitted
    return pattern


@dataclass(frozen=True)
class _Offset:
    """The planes' fit, roughly but at little cost: its mean in each leaf."""

    trend: Trend
    embedding: Embedding
    leaves: Leaves
    means: Array

    def __call__(self, X: Array) -> Array:
        return self.means[self.leaves(self.embedding(X, self.trend.mean(X)))]


class _Tuner:
    """Holds the best trend and window so far."""

    def __init__(
        self, sample: Sample, model: NoiseModel, stream: Rows | None, correlated: int
    ) -> None:
        self.sample, self.model, self.correlated = sample, model, max(correlated, 0)
        self.drawn = drawn = subsample_rows(sample, SEARCHED_ROWS)
        self.subsample = sample if len(drawn) == len(sample.y) else take_rows(sample, drawn)
        self.n_rows = sample.n_rows if stream else len(sample.y)
        self.every_row = stream or SampleRows(sample, model.inflation)
        self.variance_mass = sample.variance_mass * model.inflation
        self.may_refit = not (correlated > 0 or model.whitener(sample))
        self.leaves: Leaves | None = None
        self.offset: Array | _Offset | None = None

    def learn_on_subsample(self) -> None:
        rows = self.every_row if self.n_rows > len(self.drawn) else None
        self.first = FirstStage.fit(self.subsample, rows, self.model, self.correlated)
        self.embedding = make_embedding(self.subsample, self.first.trend, self.first.fitted[:, 0])
        report("learning which rows are near")
        self.trial = self._trial_on_rows(every=False)
        claim = self.first.trend.per_feature(self.first.trend.strength)
        start = first_window(self.trial, np.append(claim, claim.max())[self.embedding.feature])
        self.learned = learn_window(self.trial, start, self.embedding.block, _FIRST_EFFORT)

    def learn_on_rows(self) -> None:
        """Go on with all rows in memory, if the planes have found something."""
        if (window := self.learned.window).gate:
            judged = self.trial.judged[: len(self.learned.guesses)]
            left = judged.loss(self.learned.guesses) / (judged.weight @ judged.residuals**2)
            echo = np.average(self.learned.guesses.echo, weights=judged.weight)
            if self.may_refit and left < 1 - _WORTH_A_REFIT and abs(echo) < _MOST_ECHO:
                self._refit_trend()
            self.trial = self._trial_on_rows(every=True)
            second = learn_window(self.trial, window, self.embedding.block, _SECOND_EFFORT)
            # Its score is no longer from rows that the window has not seen.
            self.learned = second.gated(min(second.window.gate, window.gate))
        self.outcome = self.trial.judge(self.learned.window)

    def try_leaves(self) -> None:
        """Pool the rows, for as long as that lowers the error."""
        judged, describe = self.trial.judged, Describer(self.first.means, self.embedding)
        points = self.embedding(self.subsample.X, self.first.fitted[:, 0])
        deepest = min(round(np.log2(self.n_rows)) - _POOLING, _DEPTHS[1])
        for depth in range(deepest, _DEPTHS[0] - 1, -_POOLING):
            window, rival = self.outcome.window, self.outcome.guesses
            if window.sharpness > _SHARP and self.n_rows == len(self.sample.y):
                break
            report(f"adding up the rows in {2**depth:,} leaves")
            leaves = grow_leaves(points, window.metric, depth)
            neighbors, own = leaves.pool(self.every_row, describe), leaves(points)[judged.rows]
            trial = Trial(neighbors, judged, own, self.trial.trend_spread)
            window = learn_window(trial, window, self.embedding.block, _POOLED_EFFORT, rival).window
            outcome = trial.judge(window)
            if not window.gate or judged.loss(outcome.guesses) > _LEAST_GAIN * judged.loss(rival):
                break
            self.trial, self.outcome, self.leaves = trial, outcome, leaves

    def finish(self) -> TunedTable:
        sample, subsample, first, neighbors = (
            self.sample,
            self.subsample,
            self.first,
            self.trial.neighbors,
        )
        uses_all = self.leaves is None and len(neighbors.weight) == len(sample.y)
        kept = sample if uses_all or sample.n_rows <= MOST_STORED_ROWS else subsample
        if self.leaves is not None:
            owner = self.leaves(self.embedding(kept.X, first.trend.mean(kept.X)))
        else:
            owner, is_whole = np.full(len(kept.y), -1), len(kept.y) == len(neighbors.weight)
            owner[slice(None) if is_whole else self.drawn] = np.arange(len(neighbors.weight))
        offset = self.offset(kept.X) if isinstance(self.offset, _Offset) else self.offset

        # The planes are skewed along the axes on which their window is narrowest.
        window, bends = self.outcome.window, np.flatnonzero(self.embedding.is_continuous)
        spread = (self.trial.judged.points @ window.metric).std(axis=0)[bends].round(9)
        n_skewed = min(sample.n_features, MOST_SKEWED)
        skewed = tuple(bends[np.argsort(-spread, kind="stable")[:n_skewed]].tolist())
        total, guesses = first.sums.count, self.outcome.guesses
        judged = self.trial.judged[: len(guesses)]
        order = np.argsort(judged.rows)
        guessed = subsample.y[judged.rows] - judged.residuals + guesses.fitted
        stages = Stages(
            first.trend,
            offset,
            self.embedding,
            replace(window, skewed=skewed, n_skewed=n_skewed),
            replace(neighbors, residuals=neighbors.residuals[:, 0].copy()),
            owner,
            first.unit,
            total,
            total * np.sum(subsample.tuning_mass) / np.sum(self.variance_mass[self.drawn]),
            Fence.around(sample.y, sample.weight, total),
            len(kept.y) <= MOST_LINKED_TABLE_ROWS,
            SEARCHED_ROWS,
            (self.drawn[judged.rows] if kept is sample else judged.rows)[order],
            guessed[order],
        )
        return TunedTable(kept, stages, self._noise())

    def _noise(self) -> NoiseEstimate:
        sample, trend = self.subsample, self.first.trend
        judged, guesses = self.trial.judged, self.outcome.guesses
        if has_rare_events(sample, trend, judged, guesses):
            return noise_of_all_rows(sample, self.every_row, trend, judged.rows)
        return measure_noise(sample, trend, self.first.unit, judged, guesses)

    def _trial_on_rows(self, every: bool) -> Trial:
        """The neighbours are the drawn rows, or `every` row of the sample."""
        sample, subsample, first, embedding = (
            self.sample,
            self.subsample,
            self.first,
            self.embedding,
        )
        judged = Judged.of(subsample, first.fitted, 1 + first.fold, embedding)
        if every and subsample is not sample:
            described = Describer(first.means, embedding)(sample.X, sample.y)
            neighbors = Neighbors(*described, sample.weight, self.variance_mass)
            own, fold = self.drawn[judged.rows], np.zeros(len(sample.y), dtype=np.intp)
            fold[own] = judged.fold
        else:
            described = (
                embedding(subsample.X, first.fitted[:, 0]),
                subsample.y[:, None] - first.fitted,
            )
            neighbors = Neighbors(*described, subsample.weight, self.variance_mass[self.drawn])
            own, fold = judged.rows, 1 + first.fold
        return Trial(neighbors, judged, own, embedding.spread[0], fold, self.correlated)

    def _refit_trend(self) -> None:
        """What the planes explain was noise to the trend, and left wiggles in it."""
        learned = self.learned
        points, rows = self.trial.neighbors.points, self.trial.judged.rows[: len(learned.guesses)]
        fitted = learned.guesses.fitted - np.average(
            learned.guesses.fitted, None, self.subsample.weight[rows]
        )
        leaves = grow_leaves(points[rows], learned.window.metric, int(np.log2(len(rows))))
        leaf = leaves(points)
        means = np.bincount(leaf[rows], fitted) / np.bincount(leaf[rows])
        offset, offset_at = means[leaf], _Offset(self.first.trend, self.embedding, leaves, means)
        if self.first.rows is None:
            offset[rows] = fitted
        self.offset = offset if self.first.rows is None else offset_at
        self.first = self.first.without(offset, offset_at)
