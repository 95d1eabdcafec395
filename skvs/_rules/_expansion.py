"""The functions that the asymptotic formulas need: from the oracle, or from pilot fits."""

import numpy as np
from scipy import special

from .._arrays import Array
from .._estimates._bayes import PriorFamily
from .._estimates._problem import CurveProblem, Problem, Survey
from ._asymptotics import Expansion

# A fourth derivative needs this many distinct x.
_FEWEST_ROWS = 12


def expand(problem: Problem, survey: Survey) -> Expansion | None:
    """Return the expansion at the survey's points, or None if no pilot can be had."""
    x, oracle = survey.points[:, 0], problem.oracle
    if oracle is not None:
        second, third, fourth = (oracle.mean_derivative(x, order) for order in (2, 3, 4))
        tilt, bend = (oracle.relative_density_derivative(x, order) for order in (1, 2))
    elif not isinstance(problem, CurveProblem) or not _can_differentiate(problem):
        return None
    else:
        bins = problem.pilot.bins
        precision = bins.precision / problem.noise(bins.x[:, None])
        shortest = min(2 * np.median(np.diff(bins.x)), 0.1)
        second, third, fourth = _derivatives(bins.x, bins.y, precision, shortest, x, (2, 3, 4))
        log_density = problem.density.log(bins.x[:, None])
        tilt, bend = _derivatives(bins.x, log_density, bins.count, 4 * shortest, x, (1, 2))
        bend = bend + tilt**2
    drift = 2 * bend * second + 4 * tilt * third
    gamma, n_rows = problem.gamma(survey.points), problem.sample.n_effective
    return Expansion(problem.kernel, n_rows, x, survey.mass, gamma, second, fourth, drift)


def _can_differentiate(problem: CurveProblem) -> bool:
    return len(problem.sample.y) >= _FEWEST_ROWS and problem.pilot.resolved


def _derivatives(
    x: Array, y: Array, precision: Array, shortest: float, at: Array, orders: tuple[int, ...]
) -> list[Array]:
    """Differentiate a Gaussian process with squared exponential covariance, plus a line."""
    lengths = np.geomspace(shortest, 1.0, 10)[:, None, None]

    def covariance(points: Array, order: int) -> Array:
        t = np.clip((points[:, None] - x) / lengths, -20, 20)
        return special.eval_hermitenorm(order, t) * np.exp(-t * t / 2) / (-lengths) ** order

    line = np.column_stack([np.ones(len(x)), x])
    family = PriorFamily(precision, line, covariance(x, 0))
    posterior = family.fit(y, certainty=20.0)
    coefficients = family.coefficients(posterior)[:, :, None]

    def process(points: Array, order: int) -> Array:
        return (covariance(points, order) @ coefficients).sum(axis=0)[:, 0]

    rest = posterior.mean - process(x, 0)
    slope = (rest[-1] - rest[0]) / (x[-1] - x[0])
    return [process(at, order) + slope * (order == 1) for order in orders]
