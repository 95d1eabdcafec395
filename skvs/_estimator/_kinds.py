"""Each kind of problem has its way to a plan, and its kinds of fit and of derivative."""

from .._arrays import Array
from .._estimates._cells import PlaneCells, TableCells
from .._estimates._problem import CurveProblem, Problem
from .._estimates._table import TableProblem
from .._model._cells import CellFit
from .._model._curve import CurveFit
from .._model._fit import Errors, Fit, TableFit
from .._model._slopes import CellSlope, CurveSlope, Slope
from .._rules._bandwidth import choose
from .._rules._plans import Plan
from .._rules._request import Choice, Request
from .._table import NeighborFit, NeighborProblem, NeighborSlope, choose_plan

FITS: dict[type[Problem], type[Fit]] = {
    CurveProblem: CurveFit,
    NeighborProblem: NeighborFit,
    TableProblem: TableFit,
    TableCells: CellFit,
    PlaneCells: CellFit,
}
_SLOPES: dict[type[Fit], type[Slope]] = {NeighborFit: NeighborSlope, CellFit: CellSlope}


def make_choice(problem: Problem, request: Request, bandwidth: Array | str) -> Choice:
    if isinstance(problem, NeighborProblem):
        return choose_plan(problem, request)
    return choose(problem, request, bandwidth)


def make_fit(
    problem: Problem, plan: Plan, target: float | None, known_errors: Errors | None = None
) -> Fit:
    return FITS.get(type(problem), Fit)(problem, plan, target, known_errors)


def make_slope(fit: Fit, feature: int, order: int) -> Slope:
    if isinstance(fit, CurveFit) and fit.problem.pilot.resolved:
        return CurveSlope(fit, feature, order)
    return _SLOPES.get(type(fit), Slope)(fit, feature, order)
