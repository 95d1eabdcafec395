"""Rows that are left out, by which a window is judged.

Of a row with ties only one observation is left out, since new rows will have ties too.
"""

from dataclasses import dataclass, replace

import numpy as np

from .._arrays import Array, Columnar, blocks
from .._data._repeats import LEAST_TIES
from .._data._sample import Sample
from .._lazy import lazy
from ._embedding import Embedding
from ._neighbors import Neighbors, Search
from ._planes import Planes, Window

# The rows that are fitted at once, and those on which windows are compared and noise is measured.
BATCH, _COMPARED_ROWS = 384, 5000
_TAME_SHARE = 0.995


@dataclass(frozen=True)
class Predictions(Columnar):
    """The planes' fit at some judged rows, and its variance for σ² = 1."""

    fitted: Array
    variance: Array
    # An observation ε above its ties leaves them lower, and with them the fit by echo · ε.
    influence: Array


@dataclass(frozen=True)
class ValidationRows(Columnar):
    """Rows in a random order, as a trend sees them that was fitted without their fold."""

    rows: Array
    points: Array
    residuals: Array
    weight: Array
    # The column of the neighbours' residuals that is this trend's.
    fold: Array
    # The weight of the observation that is left out, and its mean square about the row's mean.
    taken: Array
    scatter: Array

    @classmethod
    def of(
        cls,
        sample: Sample,
        rows: Array,
        fitted: Array,
        fold: Array,
        embedding: Embedding,
        keeps_ties: bool,
    ) -> "ValidationRows":
        """`fitted` has the trend at each row, and `fold` the column that has not seen it."""
        trend, has_ties = fitted[rows, fold[rows]], keeps_ties & (sample.count > LEAST_TIES)
        taken = sample.weight / np.where(has_ties, sample.count, 1.0)
        rest = sample.weight, fold, taken, has_ties * sample.scatter / sample.weight
        points, residuals = embedding(sample.X[rows], trend), sample.y[rows] - trend
        return cls(rows, points, residuals, *(column[rows] for column in rest))

    def loss(self, predictions: Predictions) -> float:
        """Return the squared error at the first rows, less what the ties' scatter makes of it."""
        own, influence = self[: len(predictions)], predictions.influence
        return float(
            own.weight
            @ (
                (own.residuals - predictions.fitted) ** 2
                + own.scatter * influence * (2 + influence)
            )
        )

    def score(self, predictions: Predictions) -> float:
        """Return by how many standard errors the fit goes with what the trend has left."""
        own = self[: len(predictions)]
        residuals, fitted = (
            _tamed(part, own.weight) for part in (own.residuals, predictions.fitted)
        )
        products = own.weight * (residuals * fitted - own.scatter * predictions.influence)
        return float(products.sum() / np.sqrt(products @ products + 1e-300))


def _tamed(values: Array, weight: Array) -> Array:
    """Clip a few wild rows, which would hide what holds for the rest, and centre what is left."""
    limit = np.quantile(np.abs(values), _TAME_SHARE, method="higher")
    values = values.clip(-limit, limit)
    return values - np.average(values, weights=weight)


@dataclass(frozen=True)
class LeftOut:
    """The planes at some judged rows, with their neighbours' residuals."""

    planes: Planes
    residuals: Array
    # At a row's own neighbour, the weight that was taken over what is left. Zero at the others.
    taken: Array

    def predictions(self, weights: Array) -> Predictions:
        variance = weights**2 / np.maximum(self.planes.weight, 1e-9)
        return Predictions(
            *np.sum([weights * self.residuals, variance, weights * self.taken], axis=2)
        )


@dataclass(frozen=True)
class ValidatedWindow:
    """A window, and its fit at the first judged rows."""

    window: Window
    predictions: Predictions

    def shrunk(self, shrinkage: float) -> "ValidatedWindow":
        factor, (fitted, variance, influence) = (
            shrinkage / (self.window.shrinkage or 1.0),
            self.predictions.columns,
        )
        predictions = Predictions(factor * fitted, factor**2 * variance, factor * influence)
        return ValidatedWindow(replace(self.window, shrinkage=shrinkage), predictions)


@dataclass(frozen=True)
class Validation:
    """Each judged row is taken out of its `own` neighbour, and predicted from what is left."""

    neighbors: Neighbors
    held_out: ValidationRows
    own: Array
    # The unit of the first coordinate.
    trend_spread: float
    # Of neighbours that are rows: their folds, and how many on either side share a row's noise.
    fold: Array | None = None
    correlated: int = 0

    @lazy
    def _mean_weight(self) -> float:
        return float(self.neighbors.weight.mean())

    def search(self, window: Window) -> Search:
        return Search(self.neighbors.points, window.metric, window.n_neighbors, rough=True)

    def leave_out(self, window: Window, batch: Array | slice, search: Search) -> LeftOut:
        neighbors, held_out, own = self.neighbors, self.held_out[batch], self.own[batch, None]
        index, fold = search(held_out.points, window.n_neighbors + 2), held_out.fold[:, None]
        weight, first = neighbors.weight[index], index * neighbors.residuals.shape[1]
        residuals, offsets = neighbors.residuals.take(first + fold), neighbors.points.take(index, 0)
        offsets -= held_out.points[:, None]
        # The whole trend has seen the row, and its value at the neighbours would give that away.
        offsets[:, :, 0] += (neighbors.residuals.take(first) - residuals) / self.trend_spread
        taken = (index == own) * held_out.taken[:, None]
        left = (weight - taken) * (weight > taken * (1 + 1e-9))
        taken /= np.where(left, left, np.inf)
        residuals += taken * (residuals - held_out.residuals[:, None])
        if self.fold is not None:
            # The trend has not seen the others of a fold, and the planes would make up for that.
            is_apart = (self.fold[index] != fold) & (np.abs(index - own) > self.correlated)
            left *= is_apart | (index == own)
        offsets = (offsets.reshape(index.size, -1) @ window.metric).reshape(offsets.shape)
        return LeftOut(Planes(window, offsets, left / self._mean_weight), residuals, taken)

    def judge(self, window: Window, size: int = _COMPARED_ROWS) -> ValidatedWindow:
        """Fit the first judged rows. They also tell the window its usual radius and dimension."""
        search, size = self.search(window), min(size, len(self.held_out))
        columns, window = np.zeros((3, size)), replace(window, usual_radius=0.0, flat_top=0.0)
        for batch in blocks(size, 2 * BATCH):
            planes = (left_out := self.leave_out(window, batch, search)).planes
            if not window.usual_radius:
                window = planes.calibrated()
            if not window.shrinkage:
                break
            columns[:, batch] = left_out.predictions(window.shrinkage * planes.weights()).columns
        columns[1] /= self._mean_weight
        return ValidatedWindow(window, Predictions(*columns))
