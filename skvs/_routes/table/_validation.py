"""Measures a window on held-out rows: each is predicted from neighbours outside its own fold.

Of a row with ties only one observation is held out, since new rows will have ties too. The other
observations stay among the neighbours. The held-out one lies ε above the mean of all, which leaves
theirs lower, and the fit with it by `influence` · ε. Losses and scores allow for that.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ..._utils._arrays import PROFILED_ROWS, Array, Columnar, blocks
from ..._utils._criteria import z_score
from ..._utils._lazy import lazy
from ._embedding import Embedding
from ._neighbors import Neighbors, Search
from ._planes import MOST_SKEWED, Planes, Window

# This many rows are fitted at once, in a gradient step or in a pass over the held-out rows.
BATCH = 256


@dataclass(frozen=True)
class Predictions(Columnar):
    """The planes' fit at the first held-out rows, its variance for σ² = 1, and the ties' part."""

    fitted: Array
    variance: Array
    influence: Array


@dataclass(frozen=True)
class ValidationRows(Columnar):
    """Rows in a random order, with their residuals from the trend that has not seen their fold."""

    rows: Array
    points: Array
    residuals: Array
    weight: Array
    precision: Array
    # The column of the neighbours' residuals that belongs to that trend.
    fold: Array
    # The weight of the observation that is held out, and its mean square about the row's mean.
    held_weight: Array
    scatter: Array

    def losses(self, predictions: Predictions) -> Array:
        """Return each row's weighted squared error, less the scatter of its ties."""
        own, influence = self[: len(predictions)], predictions.influence
        squares = (own.residuals - predictions.fitted) ** 2
        return own.weight * (squares + own.scatter * influence * (2 + influence))

    def loss(self, predictions: Predictions) -> float:
        return float(self.losses(predictions).sum())

    def score(self, predictions: Predictions, noise: float | None) -> float:
        """Return the z-score of the covariance between the predictions and the residuals.

        Rows count by their precision. By their weights in the mean, a few rows with thousands of
        copies would hide what all the others show. A stretch without events has small residuals
        that all agree, so their variance is at least the `noise` that a family tells.
        """
        own = self[: len(predictions)]
        residuals = own.residuals - np.average(own.residuals, weights=own.precision)
        fitted = predictions.fitted - np.average(predictions.fitted, weights=own.precision)
        terms = own.precision * (residuals * fitted - own.scatter * predictions.influence)
        return z_score(terms, (noise or 0.0) * (own.precision @ fitted**2))


@dataclass(frozen=True)
class LeftOut:
    """The planes at some held-out rows, with their neighbours' residuals."""

    planes: Planes
    residuals: Array
    # At a row's own neighbour, the weight that is held out over what is left. Elsewhere 0.
    held_ratio: Array

    def predict(self, weights: Array) -> Predictions:
        factors = self.residuals, weights / np.maximum(self.planes.weight, 1e-9), self.held_ratio
        return Predictions(*(np.einsum("qk,qk->q", weights, factor) for factor in factors))


@dataclass(frozen=True)
class ValidatedWindow:
    """A window with its predictions, and with those of the fully skewed planes once it is final."""

    window: Window
    predictions: Predictions
    skewed: Predictions | None = None

    def shrunk(self, shrinkage: float) -> "ValidatedWindow":
        factor = shrinkage / (self.window.shrinkage or 1.0)

        def scaled(own: Predictions) -> Predictions:
            fitted, variance, influence = own.columns
            return Predictions(factor * fitted, factor**2 * variance, factor * influence)

        skewed = None if self.skewed is None else scaled(self.skewed)
        window = replace(self.window, shrinkage=shrinkage)
        return ValidatedWindow(window, scaled(self.predictions), skewed)


@dataclass(frozen=True)
class Validation:
    """Each held-out row is taken out of its `own` neighbour, and is predicted from what is left."""

    neighbors: Neighbors
    held_out: ValidationRows
    own: Array
    embedding: Embedding
    # If the neighbours are rows: their folds, and how many on either side share a row's noise.
    fold: Array | None = None
    correlated: int = 0
    noise: float | None = None

    def search(self, window: Window) -> Search:
        return Search(self.neighbors.points, window.metric, window.n_neighbors, rough=True)

    def leave_out(self, window: Window, batch: Array | slice, search: Search) -> LeftOut:
        neighbors, rows, own = self.neighbors, self.held_out[batch], self.own[batch, None]
        index, fold = search(rows.points, window.n_neighbors + 2), rows.fold[:, None]
        weight, first = neighbors.weight[index], index * neighbors.residuals.shape[1]
        residuals, offsets = neighbors.residuals.take(first + fold), neighbors.points.take(index, 0)
        offsets -= rows.points[:, None]
        # The first coordinate is the trend. The whole trend has seen the row, so the fold's is
        # used.
        offsets[:, :, 0] += (neighbors.residuals.take(first) - residuals) / self.embedding.spread[0]
        held = (index == own) * rows.held_weight[:, None]
        left = (weight - held) * (weight > held * (1 + 1e-9))
        held /= np.where(left, left, np.inf)
        residuals += held * (residuals - rows.residuals[:, None])
        if self.fold is not None:
            # The fold's trend was fitted without the fold's other rows. Their residuals would leak
            # its error, so they are no neighbours.
            is_apart = (self.fold[index] != fold) & (np.abs(index - own) > self.correlated)
            left *= is_apart | (index == own)
        offsets = (offsets.reshape(index.size, -1) @ window.metric).reshape(offsets.shape)
        return LeftOut(Planes(window, offsets, left / self._mean_weight), residuals, held)

    def validate(
        self, window: Window, size: int = PROFILED_ROWS, skews: bool = True
    ) -> ValidatedWindow:
        """Predict the first held-out rows, and calibrate the window on them."""
        size, axes = min(size, len(self.held_out)), self._skewed_axes(window) * skews
        (plain, skewed), uncalibrated = np.zeros((2, 3, size)), replace(window, skewed=axes)
        # A window without planes is only calibrated, for which a few rows are enough.
        count = size if window.shrinkage else min(size, BATCH)
        for batch, left_out, window in self._batches(uncalibrated, count):
            planes = left_out.planes
            if not window.shrinkage:
                break
            central, skewing = planes.central_and_skewing if skews else (planes.weights(), 0.0)
            for columns, gain in ((plain, 0.0), (skewed, window.gain)):
                weights = window.shrinkage * (central + gain * skewing)
                columns[:, batch] = left_out.predict(weights).columns
        plain[1], skewed[1] = plain[1] / self._mean_weight, skewed[1] / self._mean_weight
        return ValidatedWindow(window, Predictions(*plain), Predictions(*skewed))

    def on_all_rows(self, window: Window) -> tuple[ValidatedWindow, Array]:
        """Predict all held-out rows by plain planes, and tell what each adds to its own fit."""
        size, plain = len(self.held_out), replace(window, skewed=())
        columns, own = np.zeros((3, size)), np.zeros(size)
        for batch, left_out, _ in self._batches(plain, size):
            planes, rows = left_out.planes, self.held_out[batch]
            solution = planes.solve(planes.kernel)
            found = left_out.predict(planes.weights_of(solution)[0])
            columns[:, batch] = found.columns
            # A row lies at the centre of its plane, so Sherman and Morrison's formula adds it.
            pull = solution[:, 0, 0] * planes.peak * rows.held_weight / self._mean_weight
            own[batch] = (rows.residuals - found.fitted) * pull / (1 + pull)
        columns[1] /= self._mean_weight
        whole = ValidatedWindow(replace(window, shrinkage=1.0), Predictions(*columns))
        return whole.shrunk(window.shrinkage), own

    def _batches(self, window: Window, size: int) -> Iterator[tuple[slice, LeftOut, Window]]:
        """Yield the planes at the first rows, with the window as the first batch calibrates it."""
        search, window = self.search(window), replace(window, usual_radius=0.0, flat_top=0.0)
        for batch in blocks(size, 3 * BATCH):
            left_out = self.leave_out(window, batch, search)
            window = window if window.usual_radius else left_out.planes.calibrated()
            yield batch, left_out, window

    def _skewed_axes(self, window: Window) -> tuple[int, ...]:
        """Return the continuous axes on which the window is narrowest, against the rows' spread."""
        axes = np.flatnonzero(self.embedding.is_continuous)
        spread = (self.held_out.points[:PROFILED_ROWS] @ window.metric).std(axis=0)[axes].round(9)
        return tuple(axes[np.argsort(-spread, kind="stable")[:MOST_SKEWED]].tolist())

    @lazy
    def _mean_weight(self) -> float:
        return float(self.neighbors.weight.mean())
