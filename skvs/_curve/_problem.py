"""Tunes a curve: the pilot, the risk of each bandwidth, and the plan that follows."""

from dataclasses import replace

import numpy as np

from .._arrays import Array, evenly_spaced, mesh_over, weighted_quantile
from .._fields._density import density_from_spacings
from .._fields._field import Field
from .._fields._noise import NoiseEstimate
from .._fields._oracle import Derivatives
from .._lazy import Later, lazy
from .._model._path import Path
from .._model._plans import Plan, TabledPlan
from .._model._problem import Problem
from .._model._request import Choice, Request
from .._progress import report
from .._rules._bandwidth import given
from .._rules._limits import levelling_path
from .._rules._target import asymptotic_target
from ._ceiling import cap_curve
from ._cross_validation import cross_validate_curve
from ._derivatives import FEWEST_DIFFERENTIATED, estimate_derivatives
from ._fit import CurveFit
from ._kinks import KinkPrior
from ._levelling import level_curve
from ._pilot import Pilot, fit_pilot, profile_smoother
from ._risk import RiskAveraging, RiskTable, tabulate_risk

# The points that stand for the data. More only cost time.
_SURVEYED_POINTS = 257


class CurveProblem(Problem):
    @lazy
    def pilot(self) -> Pilot:
        report("fitting the pilot")
        return fit_pilot(self.sample, self.oracle, self.noise_model)

    def risk(self, share: float) -> RiskTable:
        if share not in self._risk_tables:
            self._risk_tables[share] = tabulate_risk(
                self.pilot, self.kernel, self.clip, share, RiskAveraging()
            )
        return self._risk_tables[share]

    def cross_validate(self, share: float) -> Array:
        correlated = self.noise_model.correlated_rows
        return np.array(
            [cross_validate_curve(self.sample, self.kernel, share, self.clip, correlated)]
        )

    def automatic(self, request: Request) -> Choice | None:
        """Minimize the risk that the pilot foresees: at each x, or under a common variance."""
        if not self.pilot.resolved:
            return None
        share = request.typical_share(self.variance_factor)
        table = self.risk(share)
        if request.stabilization is None:
            log_bandwidths = table.best
            typical = weighted_quantile(log_bandwidths, table.mass, 0.5)
            # h(x) is smooth, and fewer knots make predictions faster.
            kept = evenly_spaced(len(log_bandwidths), len(log_bandwidths) // 2 + 1)
            path = Path(np.exp([typical]), share)
            return Choice(TabledPlan(path, table.x[kept], log_bandwidths[kept] - typical))

        inside = None
        if request.domain is not None:
            # The nearest points count too, so that a narrow domain holds some.
            before, after = np.append(-np.inf, table.x[:-1]), np.append(table.x[1:], np.inf)
            inside = (after > request.domain[0, 0]) & (before < request.domain[1, 0])
        target, log_bandwidths = table.best_target(inside)
        bandwidth = np.exp(weighted_quantile(log_bandwidths, table.mass, 0.5))
        if request.share is None:
            # Each point's bandwidth stands for its γ. The median one's V is not the tabled one.
            survey = self.survey(request.domain)
            rise = asymptotic_target(self, request, survey) / survey.median
            bandwidth *= rise / self.variance_factor.at(share)
        return replace(given(np.array([bandwidth]), request), target=target)

    def derivatives(self, x: Array) -> Derivatives | None:
        if self.oracle or len(self.sample.y) < FEWEST_DIFFERENTIATED or not self.pilot.resolved:
            return super().derivatives(x)
        return estimate_derivatives(self.pilot.bins, self.noise_estimate.variance, self.density, x)

    def measure_noise(self) -> NoiseEstimate:
        return NoiseEstimate(self.pilot.noise)

    def build(self, choice: Choice) -> CurveFit:
        if self.sample.period[0]:
            choice = replace(choice, plan=choice.plan.closed())
        return CurveFit(
            **self._common_fields(choice),
            pilot=Later(lambda: self.pilot),
            kinks=None if self.design else KinkPrior(),
        )

    def stabilize(self, request: Request, choice: Choice) -> CurveFit:
        if request.stabilization == "ceiling":
            return self.build(cap_curve(self.build(choice), self, request, choice.plan))
        path = levelling_path(choice.plan.path, request, self.variance_factor)
        return self.build(level_curve(self.build(Choice(Plan(path))), self, request, choice.target))

    def _representatives(self) -> tuple[Array, Array]:
        x = mesh_over(self.sample.X[:, 0], _SURVEYED_POINTS)
        return x[:, None], self.pilot.bins.mass_around(x)

    def _estimate_density(self) -> Field:
        bins = self.pilot.bins
        smoother = profile_smoother(self.sample, bins)
        return density_from_spacings(smoother, bins.width, bins.weight, bins.count)

    @lazy
    def _risk_tables(self) -> dict[float, RiskTable]:
        return {}
