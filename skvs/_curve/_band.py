"""A curve's simultaneous band, by the tube formula (Sun and Loader, 1994)."""

from collections.abc import Callable

import numpy as np
from scipy import special

from .._arrays import Array, mesh_over, ramp
from .._model._fit import Fit
from .._model._intervals import solve_multiple
from ..kernels import shape_of
from ..weights import Queries
from ._calibration import CurveTuning

CovarianceOfFits = Callable[[Queries, Queries], Array]


def tube_multiple(
    fit: Fit, covariance: CovarianceOfFits, tuning: CurveTuning, confidence: float
) -> float:
    """Return the c at which a miss at the start, or a crossing on the way, is rare enough."""
    x, length = _path_length(fit, covariance, tuning.mesh_size)
    points = fit.bias.points
    bound = np.abs(fit.bias.mean) + tuning.bias_deviations * np.sqrt(fit.bias.variance)
    bias, freedom = (
        np.interp(x, points[:, 0], part) for part in (bound, fit.noise_freedom(points))
    )

    def crossings(c: float) -> float:
        room = np.array([c - bias, c + bias])
        rate = np.exp(-freedom / 2 * np.log1p(np.maximum(room, 0.0) ** 2 / freedom)).sum(axis=0)
        at_an_end = special.stdtr(freedom[[0, -1]], -room[:, [0, -1]]).sum() / 2
        return float(length @ rate / (2 * np.pi) + at_an_end)

    few = float(ramp(np.log(fit.sample.n_effective), *np.log(tuning.few_rows)))
    return (1 + tuning.few_rows_margin * few) * solve_multiple(crossings, 1 - confidence)


def _path_length(fit: Fit, covariance: CovarianceOfFits, mesh_size: int) -> tuple[Array, Array]:
    """Return the middles of a mesh, and the angle that the weights turn through in each step."""
    rows = fit.sample.X[:, 0]
    edges = mesh_over(rows, mesh_size)
    x, width = (edges[1:] + edges[:-1]) / 2, np.diff(edges)
    n_rows = np.diff(np.interp(edges, rows, np.arange(len(rows))))
    bandwidth = fit.queries(x[:, None]).bandwidth[:, 0] * shape_of(fit.kernel).sd
    step = np.minimum(np.maximum(bandwidth / 8, width / (100 * n_rows + 100)), width)
    before, after = (fit.queries((x + sign * step / 2)[:, None]) for sign in (-1, 1))
    sd_before, sd_after = (np.sqrt(covariance(side, side)) for side in (before, after))
    angle = np.arccos(np.clip(covariance(before, after) / sd_before / sd_after, -1.0, 1.0))
    return x, np.minimum(angle * width / np.maximum(step, 1e-300), np.pi / 2 * (n_rows + 1))
