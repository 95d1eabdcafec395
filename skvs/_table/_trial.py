"""Rows that are left out, by which a window is judged; and the slopes of its error on them."""

from dataclasses import dataclass

import numpy as np

from .._arrays import Array, blocks
from ._neighbors import Neighbors
from ._planes import Planes, Window
from ._search import Search

# The rows that are predicted at once, and those on which two windows are compared.
BATCH, _COMPARED_ROWS = 384, 4096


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


@dataclass(frozen=True)
class Trial:
    """Each judged row is taken out of its `own` neighbour, and predicted from what is left."""

    neighbors: Neighbors
    judged: Judged
    own: Array
    # So many neighbours on either side share a row's noise, and are left out with it.
    correlated: int = 0

    def search(self, window: Window) -> Search:
        return Search(self.neighbors.points @ window.metric, window.n_neighbors)

    def leave_out(
        self, window: Window, batch: Array | slice, search: Search
    ) -> tuple[Planes, Array]:
        """Return the planes at some of the judged rows, and their neighbours' residuals."""
        neighbors, judged, own = self.neighbors, self.judged[batch], self.own[batch, None]
        at = judged.points @ window.metric
        index = search(at, window.n_neighbors + 2)
        weight, residuals = (
            neighbors.weight[index],
            neighbors.residuals[index, judged.fold[:, None]],
        )
        taken = (index == own) * judged.weight[:, None]
        left = (weight - taken) * (weight > taken * (1 + 1e-9))
        residuals += taken * (residuals - judged.errors[:, None]) / np.where(left, left, np.inf)
        if self.correlated > 0:
            left *= np.abs(index - own) > self.correlated
        offsets = search.points[index] - at[:, None]
        return Planes(window, offsets, left / neighbors.weight.mean()), residuals

    def predict(self, window: Window, size: int, share: float = 0.0) -> Array:
        """Return the planes' fit at the first judged rows."""
        search, size = self.search(window), min(size, len(self.judged))
        parts = (self.leave_out(window, rows, search) for rows in blocks(size, BATCH))
        return np.concatenate(
            [(planes.weights(share) * left).sum(axis=1) for planes, left in parts]
        )

    def loss(self, window: Window) -> float:
        judged = self.judged[:_COMPARED_ROWS]
        fitted = window.gate * self.predict(window, len(judged)) if window.gate else 0.0
        return float(judged.weight @ (judged.errors - fitted) ** 2)


@dataclass(frozen=True)
class Slopes:
    """The derivatives of the log squared error."""

    # In E, for the metric times 1 + E.
    metric: Array
    # In the logarithm of each ridge, of the sharpness and of the power; and in `follows`.
    ridge: Array
    shape: Array


def error_slopes(
    planes: Planes, residuals: Array, errors: Array, mass: Array
) -> tuple[Array, Slopes]:
    """Return the planes' predictions of `errors`, and the slopes of their weighted loss."""
    window, solved = planes.window, planes.solve(planes.kernel, residuals)
    direction, plane = solved[:, :, 0], solved[:, :, 1]
    miss = plane[:, 0] - errors
    pull = (2 * mass * miss / (mass @ miss**2 + 1e-300))[:, None]
    leverage, fitted = (planes.columns @ solved).transpose(2, 0, 1)
    # d(fit) / d(kernel weight) is a row's leverage times its residual from the plane.
    on_kernel = pull * leverage * (residuals - fitted)
    on_energy = -on_kernel * planes.kernel * planes.energy
    on_taper = -on_kernel * planes.untapered * planes.squares / planes.radius
    on_ridge = -pull * direction * plane * window.ridge
    # A wider window shortens the regressors, as a larger ridge would.
    on_width = on_ridge[:, 1:].sum(axis=1) - window.power * on_energy.sum(axis=1)

    on_squares = window.power * on_energy + on_taper
    on_radius = window.follows * on_width + (1 - window.follows) * on_width.mean()
    rim = np.arange(len(errors)), planes.squares.argmax(axis=1)
    on_squares[rim] += on_radius - on_taper.sum(axis=1)
    offsets = planes.offsets.reshape(-1, planes.offsets.shape[2])
    metric = (offsets.T * (2 * on_squares / planes.squares).ravel()) @ offsets
    mixed = (pull * plane[:, 1:]).T @ direction[:, 1:]
    metric += window.ridge[1:, None] * (mixed + mixed.T)

    shape = [
        on_energy.sum(),
        np.sum(on_energy * np.log(planes.energy / window.sharpness)),
        on_width @ np.log(planes.radius[:, 0] / planes.usual_radius),
    ]
    return plane[:, 0], Slopes(metric, on_ridge.sum(axis=0), np.array(shape))
