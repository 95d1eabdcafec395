"""How the planes' error on left-out rows changes with their window."""

from dataclasses import dataclass

import numpy as np

from .._arrays import Array
from ._planes import Planes
from ._trial import Judged


@dataclass(frozen=True)
class Slopes:
    """The derivatives of the log squared error."""

    # In E, for the metric times 1 + E.
    metric: Array
    # In the logarithm of each ridge, of the sharpness and of the power; and in `follows`.
    ridge: Array
    shape: Array


def error_slopes(planes: Planes, residuals: Array, judged: Judged) -> tuple[Array, Slopes]:
    """Return the planes' predictions of what the trend leaves, and the slopes of their loss."""
    errors, mass = judged.errors, judged.weight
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
