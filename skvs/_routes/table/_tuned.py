"""What the tuning of a table has found: its trend, its window, and their held-out errors."""

from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple

import numpy as np

from ..._data._rows import MOST_STORED_ROWS, SEARCHED_ROWS
from ..._data._sample import Sample
from ..._statistics.trend import Trend, stack
from ..._utils._arrays import Array
from ..._utils._lazy import lazy
from ._embedding import Embedding
from ._first_stage import FirstStage
from ._neighbors import Leaves, grow_leaves
from ._skewing import Skewing
from ._stages import Stages
from ._validation import ValidatedWindow, Validation


@dataclass(frozen=True)
class LeafMeans:
    """A rough, cheap stand-in for the planes' fit: its mean in each leaf."""

    trend: Trend
    embedding: Embedding
    leaves: Leaves
    means: Array

    def __call__(self, X: Array) -> Array:
        return self.means[self.leaves(self.embedding(X, self.trend.mean(X)))]


class PlanesAtRows(NamedTuple):
    """The planes' fit at each distinct row when it is held out, and what the row itself adds."""

    fitted: Array
    own: Array
    leverage: float


@dataclass(frozen=True)
class TunedTable:
    """The best trend and window so far, and the held-out rows on which they were measured."""

    first: FirstStage
    validation: Validation
    validated: ValidatedWindow
    leaves: Leaves | None = None
    # What was taken from y before the trend was fitted again: at each row, or as a function.
    offset: Array | LeafMeans | None = None

    @lazy
    def planes_at_rows(self) -> PlanesAtRows:
        table, rows, window = self.first.table, self.validation.held_out, self.validated.window
        fitted, own = np.zeros((2, len(table.sample.y)))
        if not window.shrinkage:
            return PlanesAtRows(fitted, own, 0.0)
        validated, of_own = self.validation.on_all_rows(window)
        validated = stack_planes(replace(self, validated=validated))
        predictions, drawn = validated.predictions, table.drawn[rows.rows]
        if len(drawn) < len(fitted):
            fitted = leaf_means(self, predictions.fitted)(table.sample.X)
        fitted[drawn], own[drawn] = predictions.fitted, validated.window.shrinkage * of_own
        return PlanesAtRows(fitted, own, float(np.mean(predictions.variance * rows.weight)))

    @lazy
    def kept(self) -> Sample:
        """The rows that a model keeps: all, unless they are many and no answer needs them."""
        table = self.first.table
        n_neighbors = len(self.validation.neighbors.weight)
        uses_all = self.leaves is None and n_neighbors == len(table.sample.y)
        is_stored = uses_all or table.model.dependence or table.sample.n_rows <= MOST_STORED_ROWS
        return table.sample if is_stored else table.subsample

    def predictions(self, skewing: Skewing) -> Array:
        """Return what both stages predict of the first held-out rows."""
        rows = self.validation.held_out.rows[: len(skewing.predictions)]
        return self.first.predictions[rows] + skewing.predictions.fitted

    def stages(self, skewing: Skewing, displacement: float) -> Stages:
        """Return the record from which a fit answers."""
        first, table, kept = self.first, self.first.table, self.kept
        neighbors, embedding = self.validation.neighbors, self.validation.embedding
        if self.leaves is not None:
            owner = self.leaves(embedding(kept.X, first.trend.mean(kept.X)))
        else:
            owner, is_whole = np.full(len(kept.y), -1), len(kept.y) == len(neighbors.weight)
            owner[slice(None) if is_whole else table.drawn] = np.arange(len(neighbors.weight))
        total = table.sample.n_effective if table.model.dependence else first.sums.total.count
        share = np.sum(table.subsample.tuning_mass) / np.sum(table.variance_mass[table.drawn])
        rows = self.validation.held_out.rows[: len(skewing.predictions)]
        offset = self.offset(kept.X) if isinstance(self.offset, LeafMeans) else self.offset
        return Stages(
            trend=first.trend,
            offset=offset if offset is None or len(offset) == len(kept.y) else offset[table.drawn],
            embedding=embedding,
            window=skewing.window,
            neighbors=replace(neighbors, residuals=neighbors.residuals[:, 0].copy()),
            owner=owner,
            unit=first.unit,
            total_weight=total,
            n_independent=total * share,
            fence=first.fence,
            subsample_size=SEARCHED_ROWS,
            held_out=np.sort(table.drawn[rows] if kept is table.sample else rows),
            predictions=self.predictions(skewing)[np.argsort(rows)],
            products=first.products,
            projection=first.projection,
            displacement=displacement,
        )


def leaf_means(tuned: TunedTable, fitted: Array) -> LeafMeans:
    """Return the stand-in for planes that have this fit at the first held-out rows."""
    validation = tuned.validation
    points = validation.neighbors.points[validation.own[: len(fitted)]]
    if tuned.leaves is not None:
        points = validation.held_out.points[: len(fitted)]
    leaves = grow_leaves(points, tuned.validated.window.metric, int(np.log2(len(fitted))))
    means = np.bincount(leaf := leaves(points), fitted) / np.bincount(leaf)
    return LeafMeans(tuned.first.trend, validation.embedding, leaves, means)


def stack_planes(tuned: TunedTable) -> ValidatedWindow:
    """Shrink the planes by their error on held-out groups, or by their held-out deviance.

    They were trained within groups, and on the quadratic approximation to the likelihood, which is
    poor for rare events.
    """
    first, validated = tuned.first, tuned.validated
    if not ((first.table.has_groups or first.rows.expansion) and validated.window.shrinkage):
        return validated
    own = tuned.validation.held_out.rows[: len(validated.predictions)]
    rows = first.rows.take(own)
    both = first.predictions[own, None] + np.outer(validated.predictions.fitted, [0, 1])
    share = float(stack(both.clip(*rows.limits), rows, default=1)[1])
    return validated.shrunk(share * validated.window.shrinkage)


class DraftTable(TunedTable):
    """A table whose window has been trained on the subsample only."""

    def settled(self, **changes: Any) -> TunedTable:
        """Return the table, with some changes, as one whose window needs no more training."""
        parts = {part.name: getattr(self, part.name) for part in fields(self)}
        return TunedTable(**parts | changes)
