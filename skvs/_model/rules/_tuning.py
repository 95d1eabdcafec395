"""From a problem and a request to a fit: apply the rule, and then stabilize."""

from dataclasses import dataclass, replace

import numpy as np

from ..._utils._arrays import Array
from ..._utils._messages import report
from ...weights._sums import FLAT
from .._fit import Fit
from .._plans import AsymptoticPlan, Plan
from .._problem import Choice, Problem, Request
from ._bandwidth import RULES, given
from ._stabilization import asymptotic_target

# In ranges of the feature. Narrower windows hold no second row, and their squares would underflow.
_NARROWEST = 1e-30


@dataclass(frozen=True)
class Tuned:
    fit: Fit
    zeta: float | None = None
    amise: float | None = None


def tune(problem: Problem, request: Request, bandwidth: Array | str) -> Tuned:
    """`bandwidth` names a rule, or has numbers in the caller's units."""
    first = request
    if request.stabilization == "ceiling":
        share = request.typical_share(problem.variance_factor)
        first = replace(request, stabilization=None, share=share)
    if isinstance(bandwidth, str):
        choice = problem.smoothed(RULES[bandwidth].choose(problem, first))
    else:
        choice = given(np.clip(bandwidth / problem.sample.x_scale, _NARROWEST, FLAT), first)
        choice = replace(choice, is_tuned=request.stabilization is not None)
    if request.stabilization is None:
        return Tuned(problem.build(choice), amise=choice.amise)
    report("stabilizing the variance")
    if request.stabilization == "asymptotic":
        plan, zeta = _stabilize_leading_term(problem, request, choice)
        fit = problem.build(Choice(plan))
        return Tuned(replace(fit, target=zeta / _window_rows(fit)), zeta, choice.amise)
    fit = problem.stabilize(request, choice)
    assert fit.target is not None
    # The rule's AMISE is not that of windows which a ceiling has widened.
    is_capped = not fit.plan.path.narrows
    return Tuned(fit, fit.target * _window_rows(fit), None if is_capped else choice.amise)


def _stabilize_leading_term(
    problem: Problem, request: Request, choice: Choice
) -> tuple[Plan, float]:
    """Return Nishida's rule, and its ζ."""
    survey, factor, path = problem.survey(request.domain), problem.variance_factor, choice.plan.path
    if path.share is not None:
        reference, v = survey.median, float(factor.exact(path.share))
    elif choice.zeta is None:
        reference, v = asymptotic_target(problem, request, survey), factor.lowest
    else:
        reference, v = choice.zeta / factor.lowest, factor.lowest
    plan = AsymptoticPlan(path, problem.gamma, float(np.log(reference)), survey.domain)
    return plan, reference * v


def _window_rows(fit: Fit) -> float:
    """Return n h, the ratio of ζ to the variance. A flat feature's window is its range."""
    bandwidth = fit.plan.path.bandwidth
    volume = np.where(bandwidth < FLAT, bandwidth, fit.kernel.roughness).prod()
    return fit.n_independent * float(volume)
