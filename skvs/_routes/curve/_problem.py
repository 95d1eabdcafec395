"""Tunes a curve: the pilot, the risk of each bandwidth, and the plan that follows."""

from dataclasses import fields, replace
from typing import Any

import numpy as np
from scipy import special

from ..._data._bins import Bins, make_bins
from ..._data._sample import Sample
from ..._model._fit import Fit
from ..._model._plans import Path, Plan, TabledPlan
from ..._model._problem import Choice, Problem, Request
from ..._model.rules._bandwidth import best_width, given, leave_out_loss
from ..._model.rules._stabilization import TARGET_ROWS, asymptotic_target, stabilization_path
from ..._statistics.fields._bayes import PriorFamily
from ..._statistics.fields._field import Field
from ..._statistics.fields._oracle import Derivatives
from ..._statistics.fields._profiles import NOISE_FLOOR, NoiseEstimate, density_from_spacings
from ..._utils._arrays import Array, evenly_spaced, mesh_over, weighted_quantile
from ..._utils._lazy import lazy
from ..._utils._messages import report
from ...kernels import Kernel, shape_of
from ...weights._sums import FLAT, make_smoother
from ._ceiling import cap_curve
from ._differences import rough_noise
from ._fit import CurveFit
from ._kinks import KinkPrior
from ._monotone import MonotoneCurveFit
from ._pilot import Pilot, fit_pilot, hides_structure, profile_smoother
from ._risk import RiskAveraging, RiskTable, tabulate_risk
from ._stabilization import stabilize_curve


class CurveProblem(Problem):
    @lazy
    def pilot(self) -> Pilot:
        report("fitting the pilot")
        return fit_pilot(self.sample, self.oracle, self.noise_model, self.is_automatic)

    def risk(self, share: float) -> RiskTable:
        if share not in self._risk_tables:
            table = tabulate_risk(self.pilot, self.kernel, self.clip, share, RiskAveraging())
            self._risk_tables[share] = table
        return self._risk_tables[share]

    def cross_validate(self, share: float) -> Array:
        correlated = self.noise_model.correlated_rows
        width = cross_validate_curve(self.sample, self.kernel, share, self.clip, correlated)
        return np.array([width])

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
            kept = np.arange(len(table.x)) if table.to_nearest.any() else kept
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
        parts: dict[str, Any] = self._common_fields(choice) | {
            "pilot": self._estimate(choice, lambda: self.pilot),
            "kinks": None if self.design else KinkPrior(),
            "smoothing": min(self.restrictions.smoothing, FLAT),
        }
        if (directions := self.restrictions.directions) is None:
            return CurveFit(**parts)
        return MonotoneCurveFit(**parts, direction=int(directions[0]))

    def free_fit(self, fit: Fit) -> CurveFit:
        return CurveFit(**{entry.name: getattr(fit, entry.name) for entry in fields(CurveFit)})

    def stabilize(self, request: Request, choice: Choice) -> CurveFit:
        if request.stabilization == "ceiling":
            return self.build(cap_curve(self.build(choice), self, request, choice.plan))
        path = stabilization_path(choice.plan.path, request, self.variance_factor)
        plain = self.build(Choice(Plan(path)))
        return self.build(stabilize_curve(plain, self, request, choice.target))

    def _representatives(self) -> tuple[Array, Array]:
        x = mesh_over(self.sample.X[:, 0], TARGET_ROWS)
        return x[:, None], self.pilot.bins.mass_around(x)

    def _estimate_density(self) -> Field:
        bins = self.pilot.bins
        smoother = profile_smoother(self.sample, bins)
        return density_from_spacings(smoother, bins.width, bins.weight, bins.count)

    @lazy
    def _risk_tables(self) -> dict[float, RiskTable]:
        return {}


# Larger samples are left out a bin at a time.
_FIRST_BINS, _FEWEST_BINS = 2048, 20


def cross_validate_curve(
    sample: Sample, kernel: Kernel, share: float, clip: bool, correlated_rows: int = 0
) -> float:
    """Return the bandwidth for one feature. Rows that share their noise are left out together."""
    size = _FIRST_BINS
    if correlated_rows > 0:
        size = int(np.clip(len(sample.y) / (3 * correlated_rows + 2), _FEWEST_BINS, size))
    sd = shape_of(kernel).sd
    widest = 4.0
    while True:
        bins = make_bins(sample, size)
        spacing = float(np.median(np.diff(bins.x)))
        smoother = make_smoother(bins.x[:, None], bins.weight, kernel, clip, sample.period)
        rows = evenly_spaced(len(bins), 4 * _FIRST_BINS)
        loss = leave_out_loss(smoother, bins.x[:, None], bins.y, bins.weight, rows, share)
        widths = np.geomspace(spacing / 2, widest, int(np.log(2 * widest / spacing) / 0.35) + 2)
        width = best_width(widths, [loss(np.array([w / sd])) for w in widths], len(rows))
        if correlated_rows > 0 or len(bins) == len(sample.y) or size > 8 * len(sample.y):
            return width / sd
        if width <= 4 * spacing:
            widest = 16 * spacing
        else:
            # A wiggle as short as the bins looks like noise between them, but shows within them.
            total, freedom, _ = rough_noise(sample, bins)
            noise = np.full(len(bins), total.sum() / freedom.sum() + NOISE_FLOOR)
            if not hides_structure(bins, noise, rough=1.0):
                return width / sd
        size *= 8


# A fourth derivative needs this many distinct x.
FEWEST_DIFFERENTIATED = 12
# The shortest correlation length is two steps between bins, and at most this share of the range.
# That of the density is four times as long.
_SHORTEST, _SHORTEST_AT_MOST, _SMOOTHER_DENSITY = 2, 0.1, 4
# The precision is trusted as if from so many observations.
_CERTAINTY = 20.0


def estimate_derivatives(bins: Bins, noise: Field, density: Field, x: Array) -> Derivatives:
    points = bins.x[:, None]
    shortest = min(_SHORTEST * np.median(np.diff(bins.x)), _SHORTEST_AT_MOST)
    precision = bins.precision / noise(points)
    second, third, fourth = _derivatives(bins.x, bins.y, precision, shortest, x, (2, 3, 4))
    shortest *= _SMOOTHER_DENSITY
    slope, bend = _derivatives(bins.x, density.log(points), bins.count, shortest, x, (1, 2))
    return Derivatives(second, third, fourth, slope, bend + slope**2)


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
    posterior = family.fit(y, _CERTAINTY)
    coefficients = family.coefficients(posterior)[:, :, None]

    def process(points: Array, order: int) -> Array:
        return (covariance(points, order) @ coefficients).sum(axis=0)[:, 0]

    rest = posterior.mean - process(x, 0)
    slope = (rest[-1] - rest[0]) / (x[-1] - x[0])
    return [process(at, order) + slope * (order == 1) for order in orders]
