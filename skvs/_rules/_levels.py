"""Which common variance to aim at, where λ has a range of them within reach."""

from .._arrays import Array
from .._estimates._problem import Problem, Survey
from ._asymptotics import level_for_flat_bias
from ._request import Request


def asymptotic_level(problem: Problem, request: Request, survey: Survey) -> float:
    """Return ζ / min V, with no knowledge of the bias."""
    return choose_level(
        problem, request, survey.gamma, survey.mass, survey.level_range(problem.curve)
    )


def choose_level(
    problem: Problem, request: Request, lowest: Array, mass: Array, limits: tuple[float, float]
) -> float:
    if not request.least_error:
        return limits[0]
    return level_for_flat_bias(lowest, mass, limits, problem.kernel, problem.curve)
