"""The bandwidth rules. Each turns a problem and a request into a choice.

For a request with stabilization, the plan needs only the bandwidth at a point of median γ.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import interpolate

from ..._paper import Asymptotics
from ..._paper._shares import SHARE_MAX, VarianceFactor, minimize_on_grid, weight_from_share
from ..._statistics.fields._profiles import NOISE_FLOOR
from ..._utils._arrays import Array, soft_minimum, weighted_quantile
from ..._utils._messages import warn
from ...weights._sums import LocalSmoother, Queries
from .._plans import Path, Plan, TabledPlan
from .._problem import Choice, Problem, Request, Survey

# Where B(x) crosses zero the MSE-minimizing bandwidth is infinite. It stops at this many times
# the best fixed bandwidth.
_LOCAL_CAP = 2.0


@dataclass(frozen=True)
class Rule:
    """A value of the `bandwidth` parameter."""

    choose: Callable[[Problem, Request], Choice]
    several_features: bool = True
    # If this is true, only the plain convex combination can use the rule.
    plain_only: bool = False


def given(bandwidth: Array, request: Request) -> Choice:
    """Return the choice of one bandwidth a feature."""
    return Choice(Plan(Path(bandwidth, request.share, widens=request.widens)))


def cross_validated(problem: Problem, request: Request) -> Choice:
    return given(problem.cross_validate(request.typical_share(problem.variance_factor)), request)


def automatic(problem: Problem, request: Request) -> Choice:
    return problem.automatic(request) or cross_validated(problem, request)


def plug_in(problem: Problem, request: Request) -> Choice:
    """Minimize the AMISE: methods (a) to (c) and (e) to (g) of Nishida, and local linear."""
    survey, factor = problem.survey(request.domain), problem.variance_factor
    if (terms := _asymptotics(problem, survey)) is None:
        return _without_pilot(problem, request)
    if request.share is None:
        return _weighting_plug_in(factor, request, survey, terms)
    shape = 1.0 if request.stabilization is None else survey.gamma / survey.median
    share = _best_share(terms, factor, shape) if request.least_error else request.share
    bandwidth, amise = terms.best_scale(*_lambda_and_v(share, factor), shape)
    return Choice(Plan(Path(np.array([bandwidth]), share)), amise=amise)


def local_plug_in(problem: Problem, request: Request) -> Choice:
    """Minimize the asymptotic MSE at each x: methods (d) and (h)."""
    if (terms := _asymptotics(problem, problem.survey(None))) is None:
        return _without_pilot(problem, request)
    factor = problem.variance_factor
    share = _best_share(terms, factor) if request.least_error else request.share
    tried = lam, V = _lambda_and_v(share, factor)
    cap, shares = _LOCAL_CAP * terms.best_scale(lam, V)[0], None
    if request.least_error:
        tried = _lambda_and_v(shares := np.geomspace(factor.share_min, SHARE_MAX, 200), factor)
    bandwidth, best, amise = terms.best_local(np.ravel(tried[0]), np.ravel(tried[1]), cap)
    typical = weighted_quantile(bandwidth, terms.mass, 0.5)
    path, positions = Path(np.array([typical]), request.share), np.log(bandwidth / typical)
    plan = TabledPlan(path, terms.x, positions, None if shares is None else shares[best])
    return Choice(plan, amise=amise)


def _asymptotics(problem: Problem, survey: Survey) -> Asymptotics | None:
    x, moments = survey.points[:, 0], (problem.kernel.kappa2, problem.kernel.kappa4)
    if (found := problem.derivatives(x)) is None:
        return None
    drift = 2 * found.density_bend * found.second + 4 * found.density_slope * found.third
    gamma, n = problem.gamma(survey.points), problem.sample.n_effective
    return Asymptotics(*moments, n, x, survey.mass, gamma, found.second, found.fourth, drift)


def _lambda_and_v(share: Any, factor: VarianceFactor) -> tuple[Any, Any]:
    V = factor.lowest * factor.at(share) if np.ndim(share) else factor.exact(share)
    return weight_from_share(share, 1), V


def _best_share(terms: Asymptotics, factor: VarianceFactor, shape: Any = 1.0) -> float:
    """Return the constant share of least AMISE."""
    return minimize_on_grid(
        lambda share: terms.best_scale(*_lambda_and_v(share, factor), shape)[1],
        np.geomspace(0.01, SHARE_MAX, 40),
    )


def _weighting_plug_in(
    factor: VarianceFactor, request: Request, survey: Survey, terms: Asymptotics
) -> Choice:
    path = Path(np.ones(1), None, widens=request.widens)

    def scale_and_amise(target: float) -> tuple[float, float]:
        shape, share = path.at(np.log(survey.gamma / target), factor)
        return terms.best_scale(*_lambda_and_v(share, factor), shape[:, 0])

    target, highest = survey.target_range(factor)
    if request.least_error:
        grid = np.geomspace(target, highest, 12)
        target = minimize_on_grid(lambda value: scale_and_amise(value)[1], grid)
    bandwidth, amise = scale_and_amise(target)
    path = replace(path, bandwidth=np.array([bandwidth]))
    return Choice(Plan(path), zeta=target * factor.lowest, amise=amise)


def _without_pilot(problem: Problem, request: Request) -> Choice:
    warn(
        "The plug-in rule needs derivatives of the curve, and these data have too few distinct x, "
        "or too fine a structure, to estimate them. Cross-validation is used in its place, and "
        "amise_ is not set."
    )
    return cross_validated(problem, request)


RULES = {
    "auto": Rule(automatic),
    "cv": Rule(cross_validated),
    "plugin": Rule(plug_in, several_features=False),
    "local": Rule(local_plug_in, several_features=False, plain_only=True),
}


def leave_out_loss(
    smoother: LocalSmoother, X: Array, y: Array, weight: Array, rows: Array, share: float
) -> Callable[[Array], float]:
    """Return the cross-validated squared error as a function of the bandwidth.

    All ties of a row are left out together, so neither copies nor the scale of the weights matter.
    """
    predict = smoother.leave_out(y)

    def loss(bandwidth: Array) -> float:
        residual = predict(rows, Queries.of(X[rows], bandwidth, share)) - y[rows]
        return float(np.average(residual**2, weights=weight[rows])) + NOISE_FLOOR

    return loss


def best_width(widths: Array, losses: list[float], n_rows: int) -> float:
    """Return the width of least loss, averaged over those whose loss is nearly as low."""
    grid = np.linspace(np.log(widths[0]), np.log(widths[-1]), 16 * len(widths))
    curve = interpolate.Akima1DInterpolator(np.log(widths), np.log(losses))
    inside = np.clip(grid, curve.x[0], curve.x[-1])
    return float(np.exp(soft_minimum(grid, np.exp(curve(inside)), 2 * n_rows + 20)))
