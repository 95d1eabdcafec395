"""How the planes' error on left-out rows changes with their window."""

from dataclasses import dataclass

import numpy as np

from .._arrays import Array
from ._trial import Guesses, Judged, LeftOut


@dataclass(frozen=True)
class Slopes:
    """The derivatives of the log squared error."""

    # In E, for the metric times 1 + E.
    metric: Array
    # In the logarithm of each ridge, of the sharpness and of the power; and in `follows`.
    ridge: Array
    shape: Array


def error_slopes(left_out: LeftOut, judged: Judged) -> tuple[Guesses, Slopes]:
    """Return the planes' fit of what the trend leaves, and the slopes of its loss."""
    planes, window = left_out.planes, left_out.planes.window
    direction, plane = planes.solve(planes.kernel, left_out.residuals).transpose(2, 0, 1)
    leverage = (planes.columns @ direction[:, :, None])[:, :, 0]
    guesses = left_out.guesses(planes.kernel * leverage)
    # The loss moves as the fit of these residuals would. A row's own ties lie at its centre.
    mass = 2 * judged.weight / (abs(judged.loss(guesses)) + 1e-300)
    on_fit = (mass * (guesses.fitted - judged.residuals))[:, None]
    on_echo = (mass * judged.scatter * (1 + guesses.echo))[:, None] * left_out.taken
    residuals = on_fit * left_out.residuals + on_echo
    plane = on_fit * plane + (on_echo * planes.kernel).sum(axis=1, keepdims=True) * direction

    # d(fit) / d(kernel weight) is a row's leverage times its residual from the plane.
    on_kernel = leverage * (residuals - (planes.columns @ plane[:, :, None])[:, :, 0])
    on_energy = -on_kernel * planes.kernel * planes.energy
    on_taper = -on_kernel * planes.untapered * planes.squares / planes.radius
    on_ridge = -direction * plane * window.ridge
    # A wider window shortens the regressors, as a larger ridge would.
    on_width = on_ridge[:, 1:].sum(axis=1) - window.power * on_energy.sum(axis=1)

    on_squares = window.power * on_energy + on_taper
    on_radius = window.follows * on_width + (1 - window.follows) * on_width.mean()
    rim = np.arange(len(judged)), planes.squares.argmax(axis=1)
    on_squares[rim] += on_radius - on_taper.sum(axis=1)
    offsets = planes.offsets.reshape(-1, planes.offsets.shape[2])
    metric = (offsets.T * (2 * on_squares / planes.squares).ravel()) @ offsets
    mixed = plane[:, 1:].T @ direction[:, 1:]
    metric += window.ridge[1:, None] * (mixed + mixed.T)

    shape = [
        on_energy.sum(),
        np.sum(on_energy * np.log(planes.energy / window.sharpness)),
        on_width @ np.log(planes.radius[:, 0] / planes.usual_radius),
    ]
    return guesses, Slopes(metric, on_ridge.sum(axis=0), np.array(shape))
