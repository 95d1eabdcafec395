"""Rows that are left out, by which a window is judged."""

from dataclasses import dataclass, replace

import numpy as np

from .._arrays import Array, blocks
from ._neighbors import Neighbors
from ._planes import Planes, Window
from ._search import Search

# The rows that are predicted at once, and those on which two windows are compared and the noise
# is measured.
BATCH, _COMPARED_ROWS = 384, 5000


@dataclass(frozen=True)
class Judged:
    """Rows in a random order, as a trend sees them that was fitted without their fold."""

    rows: Array
    points: Array
    errors: Array
    weight: Array
    # The column of the neighbours' residuals that is this trend's.
    fold: Array

    def __getitem__(self, index: Array | slice) -> "Judged":
        return Judged(*(column[index] for column in vars(self).values()))

    def __len__(self) -> int:
        return len(self.rows)

    def loss(self, fitted: Array) -> float:
        """Return the squared error of a fit at the first rows."""
        return float(self.weight[: len(fitted)] @ (self.errors[: len(fitted)] - fitted) ** 2)

    def score(self, fitted: Array) -> float:
        """Return by how many standard errors it goes with what the trend has left."""
        products = (self.weight * self.errors)[: len(fitted)] * fitted
        return float(products.sum() / np.sqrt(products @ products + 1e-300))


@dataclass(frozen=True)
class Outcome:
    """A window, its fit at the first judged rows, and that fit's variance for σ² = 1."""

    window: Window
    fitted: Array
    variance: Array

    def gated(self, gate: float) -> "Outcome":
        return Outcome(replace(self.window, gate=gate), gate * self.fitted, gate**2 * self.variance)


@dataclass(frozen=True)
class Trial:
    """Each judged row is taken out of its `own` neighbour, and predicted from what is left."""

    neighbors: Neighbors
    judged: Judged
    own: Array
    # So many neighbours on either side share a row's noise, and are left out with it.
    correlated: int = 0

    def search(self, window: Window, rough: bool = False) -> Search:
        return Search(self.neighbors.points, window.metric, window.n_neighbors, rough)

    def leave_out(
        self, window: Window, batch: Array | slice, search: Search
    ) -> tuple[Planes, Array]:
        """Return the planes at some of the judged rows, and their neighbours' residuals."""
        neighbors, judged, own = self.neighbors, self.judged[batch], self.own[batch, None]
        index = search(judged.points, window.n_neighbors + 2)
        weight, residuals = (
            neighbors.weight[index],
            neighbors.residuals[index, judged.fold[:, None]],
        )
        taken = (index == own) * judged.weight[:, None]
        left = (weight - taken) * (weight > taken * (1 + 1e-9))
        residuals += taken * (residuals - judged.errors[:, None]) / np.where(left, left, np.inf)
        if self.correlated > 0:
            left *= np.abs(index - own) > self.correlated
        offsets = (neighbors.points[index] - judged.points[:, None]) @ window.metric
        return Planes(window, offsets, left / neighbors.weight.mean()), residuals

    def judge(self, window: Window, size: int = _COMPARED_ROWS) -> Outcome:
        """Fit the first judged rows. They also tell the window its usual radius and dimension."""
        search, size = self.search(window, rough=True), min(size, len(self.judged))
        fitted, variance, window = np.zeros(size), np.zeros(size), replace(window, usual_radius=0.0)
        for batch in blocks(size, 2 * BATCH):
            planes, residuals = self.leave_out(window, batch, search)
            if not window.usual_radius:
                window = replace(
                    window, usual_radius=planes.usual_radius, dimension=planes.dimension
                )
            if not window.gate:
                break
            weights = window.gate * planes.weights()
            fitted[batch] = (weights * residuals).sum(axis=1)
            variance[batch] = (weights**2 / np.maximum(planes.weight, 1e-9)).sum(axis=1)
        return Outcome(window, fitted, variance / self.neighbors.weight.mean())
