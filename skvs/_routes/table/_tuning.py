"""Tunes a table: a trend, a window, the trend again, and windows on ever fewer leaves."""

from dataclasses import replace

import numpy as np

from ..._data._repeats import LEAST_TIES
from ..._data._restrictions import Restrictions
from ..._data._rows import Rows
from ..._data._sample import Sample
from ..._statistics.noise._model import NoiseModel
from ..._utils._arrays import Array
from ..._utils._criteria import z_score
from ..._utils._messages import report
from ._embedding import Embedding, make_embedding
from ._first_stage import (
    Describer,
    FirstStage,
    Table,
    fit_beside,
    fit_first_stage,
    refit_first_stage,
)
from ._learning import SHARP, first_window, learn_window
from ._neighbors import Leaves, Neighbors, grow_leaves
from ._tuned import DraftTable, TunedTable, leaf_means, stack_planes
from ._validation import Validation, ValidationRows

# All numbers here are tuned on the benchmarks of tables and shapes.
# On many rows, a window's first pass takes so many gradient steps, and the pass after the refit.
_FIRST_STEPS, _SECOND_STEPS = 29, 20
# The trend is fitted again if the planes explain this share of its residual variance. That share
# must not come from a row's own ties, or the trend would be refitted to its own errors.
_WORTH_A_REFIT = 0.04
# Each pooling has 2³ times fewer leaves than the last. Their number lies between these powers of 2.
_POOLING, _DEPTHS = 3, (9, 14)
# A leaf that pools the rows of one group would leak its effect into held-out errors. So leaves are
# tried only if the distinct pairs (group, leaf) number at least this share of the rows.
_MIXED = 0.8


def start_table(
    sample: Sample, model: NoiseModel, stream: Rows | None, asked: Restrictions
) -> FirstStage:
    """Return the trend. `sample` may be part of a `stream`."""
    table = Table(sample, model, stream, max(model.correlated_rows, 0), asked)
    # A family has chosen the terms already, though for independent rows.
    start = model.expansion.trend if model.expansion and not model.dependence else None
    return fit_first_stage(table, start)


def learn_table(first: FirstStage) -> TunedTable:
    """Return a first window of plain planes beside the trend."""
    return _learn_on_subsample(first, first.table.restrictions.interactions)


def learn_again(previous: TunedTable, sample: Sample, model: NoiseModel) -> TunedTable:
    """Fit another working response with the same terms, and finish training a draft window."""
    asked = previous.first.table.restrictions
    table = Table(sample, model, None, max(model.correlated_rows, 0), asked)
    window, start, offset = previous.validated.window, previous.first.trend, None
    if not window.shrinkage or model.dependence or table.correlated:
        first = fit_first_stage(table, start)
    else:
        assert model.expansion is not None
        pattern = previous.planes_at_rows.fitted
        offset = model.expansion.centred(start.mean(sample.X), pattern, sample.count)
        first = fit_beside(table, start, offset)
    tuned = replace(previous, first=first, offset=offset)
    if window.shrinkage and isinstance(tuned, DraftTable):
        return _settle(tuned)
    return replace(tuned, validation=_validation_beside(first, tuned, bool(window.shrinkage)))


def learn_monotone(free: TunedTable, first: FirstStage) -> TunedTable:
    """Return planes beside a monotone trend, if the `free` fit has found any use for planes."""
    tuned = _learn_on_subsample(first, searches=bool(free.validated.window.shrinkage))
    tuned = _settle(tuned) if isinstance(tuned, DraftTable) else tuned
    return replace(tuned, validated=stack_planes(tuned), offset=free.offset)


def with_trend(tuned: TunedTable, first: FirstStage) -> TunedTable:
    """Return the table whose neighbours and held-out rows have another trend's residuals."""
    uses_all = len(tuned.validation.neighbors.weight) > len(first.table.drawn)
    return replace(tuned, first=first, validation=_validation_beside(first, tuned, uses_all))


def finish_table(tuned: TunedTable) -> TunedTable:
    """Return the trend and the window of plain planes, once they have had all their steps."""
    if isinstance(tuned, DraftTable):
        tuned = _settle(refit_trend(tuned) if tuned.validated.window.shrinkage else tuned)
    else:
        tuned = replace(tuned, validated=tuned.validation.validate(tuned.validated.window))
    return replace(tuned, validated=stack_planes(tuned))


def _settle(draft: DraftTable) -> TunedTable:
    """Train any window among all rows, measure it on all held-out ones, and try leaves."""
    draft = _learn_on_all_rows(draft) if draft.validated.window.shrinkage else draft
    return try_leaves(draft.settled(validated=draft.validation.validate(draft.validated.window)))


def local_pattern(sample: Sample, model: NoiseModel) -> Array:
    """Return what planes add to the trend at each row, from rows that lie well apart in time."""
    # The correlation is still unknown, so a fortieth of the rows on either side are held out too.
    table = Table(sample, model, None, int(np.clip(len(sample.y) // 40, 5, 100)))
    tuned, pattern = learn_table(fit_first_stage(table)), np.zeros(len(sample.y))
    if (window := tuned.validated.window).shrinkage:
        found = tuned.validation.validate(window, len(pattern), skews=False)
        pattern[table.drawn[tuned.validation.held_out.rows]] = found.predictions.fitted
    return pattern


def _learn_on_subsample(first: FirstStage, searches: bool) -> TunedTable:
    """Return a first window. Unless it `searches` for one, that is a plain one without a share."""
    directions = None if first.projection is None else first.table.restrictions.directions
    hidden = np.flatnonzero([] if directions is None else directions)
    embedding = make_embedding(first.table.subsample, first.trend, first.fitted[:, 0], hidden)
    validation = _validation_on_rows(first, embedding, uses_all=False)
    importance = first.trend.per_feature(first.trend.explained_squares)
    importance = np.append(importance, importance.max())[embedding.feature]
    start = first_window(validation, importance, searches)
    if not searches:
        unused = validation.validate(replace(start, shrinkage=0.0))
        return TunedTable(first, validation, unused)
    report("learning which rows are near")
    return DraftTable(first, validation, learn_window(validation, start, _FIRST_STEPS))


def refit_trend(tuned: DraftTable) -> DraftTable:
    """Backfit once. The planes' signal was noise to the trend, and has left wiggles in it."""
    first, table, predictions = tuned.first, tuned.first.table, tuned.validated.predictions
    rows = tuned.validation.held_out[: len(predictions)]
    explained = 1 - rows.loss(predictions) / (rows.weight @ rows.residuals**2)
    of_ties = abs(np.average(predictions.influence, weights=rows.weight))
    if table.model.dependence or table.correlated or not of_ties < _WORTH_A_REFIT < explained:
        return tuned
    fitted = predictions.fitted - np.average(predictions.fitted, weights=rows.weight)
    offset_at = leaf_means(tuned, fitted)
    offset = offset_at.means[offset_at.leaves(tuned.validation.neighbors.points)]
    if is_whole := table.n_rows == len(table.drawn):
        offset[rows.rows] = fitted
    first = refit_first_stage(first, offset, offset_at)
    return replace(tuned, first=first, offset=offset if is_whole else offset_at)


def _learn_on_all_rows(tuned: DraftTable) -> DraftTable:
    validation = _validation_on_rows(tuned.first, tuned.validation.embedding, uses_all=True)
    second = learn_window(validation, tuned.validated.window, _SECOND_STEPS)
    # These rows have now trained the window and would flatter it, so the planes' weight may not
    # rise.
    shrinkage = min(second.window.shrinkage, tuned.validated.window.shrinkage)
    return replace(tuned, validation=validation, validated=second.shrunk(shrinkage))


def try_leaves(tuned: TunedTable) -> TunedTable:
    """Widen the window by pooling the rows in leaves, until that plainly raises the error."""
    first, table = tuned.first, tuned.first.table
    rows, embedding = tuned.validation.held_out, tuned.validation.embedding
    points = embedding(table.subsample.X, first.fitted[:, 0])
    deepest = 0 if table.correlated else min(round(np.log2(table.n_rows)) - _POOLING, _DEPTHS[1])
    for depth in range(deepest, _DEPTHS[0] - 1, -_POOLING):
        window, rival = tuned.validated.window, tuned.validated.predictions
        if window.sharpness > SHARP and table.n_rows == len(table.sample.y):
            break
        leaf = (leaves := grow_leaves(points, window.metric, depth))(points)
        if len(np.unique(first.rows.cluster * 2**depth + leaf)) < _MIXED * len(leaf):
            break
        report(f"adding up the rows in {2**depth:,} leaves")
        validation = _validation_on_leaves(first, tuned.validation, leaves)
        window = learn_window(validation, window, _FIRST_STEPS, rival).window
        if not window.shrinkage:
            break
        validated = validation.validate(window)
        # Where the held-out rows cannot tell, the wider window has less variance, and is smoother.
        if z_score(rows.losses(validated.predictions) - rows.losses(rival)) > 1:
            break
        tuned = replace(tuned, validation=validation, validated=validated, leaves=leaves)
    return tuned


def _validation_beside(first: FirstStage, tuned: TunedTable, uses_all: bool) -> Validation:
    """Return the held-out rows and the neighbours of `tuned`, with another trend's residuals."""
    validation = _validation_on_rows(first, tuned.validation.embedding, uses_all)
    if tuned.leaves is None:
        return validation
    return _validation_on_leaves(first, validation, tuned.leaves)


def _validation_on_leaves(first: FirstStage, of_rows: Validation, leaves: Leaves) -> Validation:
    """Return the same held-out rows, beside the means of all rows in each leaf."""
    table, rows, embedding = first.table, of_rows.held_out, of_rows.embedding
    neighbors = leaves.pool(table.every_row, Describer(first.means, embedding))
    leaf = leaves(embedding(table.subsample.X, first.fitted[:, 0]))
    return Validation(neighbors, rows, leaf[rows.rows], embedding, noise=table.noise)


def _validation_on_rows(first: FirstStage, embedding: Embedding, uses_all: bool) -> Validation:
    """Return the held-out rows beside their neighbours: the drawn rows, or all of the sample."""
    table, fold = first.table, 1 + first.fold
    sample, subsample, rows = table.sample, table.subsample, table.shuffled
    trend = first.fitted[rows, fold[rows]]
    # Tied rows may share a group, and would then leak its effect into the held-out prediction.
    has_ties = (subsample.count[rows] > LEAST_TIES) & (not table.has_groups)
    held_out = ValidationRows(
        rows=rows,
        points=embedding(subsample.X[rows], trend),
        residuals=subsample.y[rows] - trend,
        weight=(weight := subsample.weight[rows]),
        precision=subsample.precision[rows],
        fold=fold[rows],
        held_weight=weight / np.where(has_ties, subsample.count[rows], 1.0),
        scatter=has_ties * subsample.scatter[rows] / weight,
    )
    if uses_all and subsample is not sample:
        described = Describer(first.means, embedding)(sample.X, sample.y)
        neighbors = Neighbors(*described, sample.weight, table.variance_mass)
        rows, fold = table.drawn[rows], 1 + first.folds
    else:
        described = embedding(subsample.X, first.fitted[:, 0]), subsample.y[:, None] - first.fitted
        neighbors = Neighbors(*described, subsample.weight, table.variance_mass[table.drawn])
    return Validation(neighbors, held_out, rows, embedding, fold, table.correlated, table.noise)
