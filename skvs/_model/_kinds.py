"""Each kind of problem has its kind of fit."""

from .._estimates._cells import PlaneCells, TableCells
from .._estimates._problem import CurveProblem, Problem
from .._estimates._table import TableProblem
from .._rules._plans import Plan
from ._cells import CellFit
from ._curve import CurveFit
from ._fit import Errors, Fit, TableFit

FITS: dict[type[Problem], type[Fit]] = {
    CurveProblem: CurveFit,
    TableProblem: TableFit,
    TableCells: CellFit,
    PlaneCells: CellFit,
}


def make_fit(
    problem: Problem, plan: Plan, target: float | None, known_errors: Errors | None = None
) -> Fit:
    """Return the kind of fit that suits the problem."""
    return FITS.get(type(problem), Fit)(problem, plan, target, known_errors)
