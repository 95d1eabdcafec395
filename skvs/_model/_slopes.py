"""The first and second derivative of a fit, each with a window of its own."""

from itertools import product

import numpy as np
from scipy import special

from .._arrays import Array, close_circle, evenly_spaced
from .._estimates._cells import CellProblem, Rung, TableCells
from .._estimates._field import Field
from .._estimates._problem import CurveProblem
from .._estimates._risk import curve_contrast, error_maps, tabulate_risk
from .._rules._path import Path
from .._rules._plans import Plan, TabledPlan
from ..kernels import get_kernel, shape_of, variance_curve
from ..weights import (
    FLAT,
    ContrastSmoother,
    Evaluator,
    Queries,
    Smoother,
    Stencil,
    make_smoother,
    variance_from_weights,
)
from . import _intervals
from ._fit import BIAS_ROWS, Fit

# All are tuned on the derivative benchmark. Without a pilot, for each order: the factor on the
# fit's window; the step in widths of what the fit resolves, and at most; and the squared bias, in
# variances.
_WIDENING, _STEP, _LONGEST_STEP, _BIAS = {1: 1.2, 2: 1.4}, {1: 0.6, 2: 1.2}, {1: 0.05, 2: 0.1}, 0.5
# What the bias that the pilot sees, and its doubt, add to the squared error. At a point they count
# less than in full, as the pilot's errors and the fit's own are in part the same. A band must hold
# where the pilot has rounded a bend off.
_BIAS_SHARES = {"pointwise": (0.8, 0.17), "simultaneous": (2.0, 0.8)}
_SIMULATIONS = 4000


class Slope(Fit):
    """A difference of the fit at its typical window, widened. It suits any number of features."""

    bias_margin = 1.0

    def __init__(self, fit: Fit, feature: int, order: int) -> None:
        self._fit, self._order, sample = fit, order, fit.sample
        low, high = (float(end[feature]) for end in sample.bounds)
        self.stencil = Stencil(
            feature, order, low, high, bool(sample.period[feature]), not sample.is_curve
        )
        super().__init__(fit.problem, self._plan(), None)

    @property
    def smoother(self) -> Smoother:
        return ContrastSmoother(self._fit.smoother, self.sample.weight, self.stencil, self._step)

    @property
    def noise(self) -> Field:
        return self._fit.noise

    def variance_function(self) -> Evaluator:
        model, sample = self.problem.model, self.sample
        if not model.offsets:
            return super().variance_function()
        return variance_from_weights(
            self.smoother, len(sample.order), model.quadratic_form(sample, self.noise)
        )

    def half_width(self, X: Array, level: float, kind: str) -> Array:
        return _intervals.MULTIPLIERS[kind](self, level) * np.sqrt(self.variance(X))

    def _plan(self) -> Plan:
        fit = self._fit
        path = fit.plan.path
        share = fit.curve.share_mise if path.share is None else path.share
        return Plan(Path(np.minimum(_WIDENING[self._order] * path.bandwidth, FLAT), share))

    def _step(self, queries: Queries) -> Array:
        width = self.problem.reported_bandwidth(queries.at, queries.bandwidth)[
            :, self.stencil.feature
        ]
        return np.minimum(
            _STEP[self._order] * shape_of(self.kernel).sd * width, _LONGEST_STEP[self._order]
        )

    def _least_bias(self) -> float:
        return _BIAS

    def _bias(self) -> tuple[Array, Array, Array, Array]:
        rows = evenly_spaced(len(self.sample.y), BIAS_ROWS)
        return (
            self.sample.X[rows],
            self.sample.weight[rows],
            np.zeros(len(rows)),
            np.zeros(len(rows)),
        )


class CurveSlope(Slope):
    """Along one feature, the pilot chooses the window at each point, and tells the bias there."""

    problem: CurveProblem

    @property
    def smoother(self) -> Smoother:
        sample = self.sample
        smoother = make_smoother(
            sample.X, sample.weight, get_kernel("gaussian"), True, sample.period
        )
        return curve_contrast(smoother, sample.weight, self.stencil)

    def half_width(self, X: Array, level: float, kind: str) -> Array:
        x, mass, excess, errors = self._simulate_errors(kind)
        if kind == "simultaneous":
            multiple = np.quantile(errors.max(axis=0), min(level, 1 - 10 / _SIMULATIONS))
            # Past what the simulation resolves, the tail is taken to be normal.
            multiple *= max(
                special.ndtri((1 + level) / 2) / special.ndtri(1 - 5 / _SIMULATIONS), 1.0
            )
        else:
            multiple = special.stdtrit(2 / self._noise_error(x, mass), (1 + level) / 2)
        if self.stencil.cyclic:
            x, excess = close_circle(x, excess)
        return multiple * np.sqrt(self.variance(X) * np.interp(X[:, 0], x, excess))

    def _plan(self) -> Plan:
        kernel = get_kernel("gaussian")
        share = variance_curve(kernel, 1).share_mise
        assert isinstance(self._fit.problem, CurveProblem)
        table = tabulate_risk(self._fit.problem.pilot, kernel, True, share, self.stencil)
        plan = TabledPlan(Path(np.ones(1), share), table.x, table.best)
        return plan.closed() if self.stencil.cyclic else plan

    def _noise_error(self, x: Array, mass: Array) -> float:
        return float(
            np.clip(mass @ self.noise.error(x[:, None]) + self.problem.model.doubt, 1e-7, 2.0)
        )

    def _simulate_errors(self, kind: str) -> tuple[Array, Array, Array, Array]:
        """The bins, their mass, the squared error over the variance, and errors in its root."""
        pilot, rng = self.problem.pilot, np.random.default_rng(0)
        x, mass = pilot.bins.x, pilot.bins.weight / pilot.bins.weight.sum()
        queries = self.queries(x[:, None])
        weights, missed = error_maps(
            pilot, get_kernel("gaussian"), True, np.arange(len(x)), queries, self.stencil
        )
        values, vectors = np.linalg.eigh(pilot.covariance)
        noise = weights * np.sqrt(pilot.variance / pilot.bins.precision)
        bias, doubt = missed @ pilot.mean, missed @ vectors * np.sqrt(values.clip(0.0))
        variance = (noise**2).sum(axis=1) + 1e-200
        seen, doubted = np.sqrt(_BIAS_SHARES[kind])
        parts = np.column_stack([noise, seen * bias, doubted * doubt])
        squared_error = (parts**2).sum(axis=1) + 1e-200
        errors = parts @ rng.standard_normal((parts.shape[1], _SIMULATIONS))
        freedom = 2 / self._noise_error(x, mass)
        errors /= np.sqrt(squared_error[:, None] * rng.chisquare(freedom, _SIMULATIONS) / freedom)
        return x, mass, squared_error / variance, np.abs(errors)


class CellSlope(Slope):
    """On cells the trend's variance is exact, and that of the planes follows from their width."""

    problem: CellProblem

    def mean(self, X: Array) -> Array:
        return np.sum(
            [c * (self.problem.trend_mean(at) + self._rung.mean(at)) for at, c in self._terms(X)],
            axis=0,
        )

    def variance(self, X: Array) -> Array:
        terms, lattice, feature = self._terms(X), self._rung.grid.lattice, self.stencil.feature
        variance = self.problem.contrast_variance(terms)
        local = [self._rung.variance(at) for at, _ in terms]
        if feature in lattice.straight and self._order == 1:
            # The planes' variance is a parabola in such a feature, and its curvature the slope's.
            middle = self._rung.variance((terms[0][0] + terms[1][0]) / 2)
            return variance + 2 * terms[0][1] ** 2 * np.maximum(
                local[0] + local[1] - 2 * middle, 0.0
            )
        path, places = self.plan.path, [lattice.place(at) for at, _ in terms]
        # Two Gaussian windows correlate as exp(−d² / 4h²), and a flat one acts as if h were 0.2.
        # Measured on the weights, skewed lines on a trend's residuals act as a narrower window.
        width = path.bandwidth[lattice.axes] * shape_of(self.kernel).sd
        width *= 0.75 if path.share and isinstance(self.problem, TableCells) else 1.0
        width = (width**-4 + 0.2**-4) ** -0.25
        for (first, (_, a)), (second, (_, b)) in product(zip(places, terms, strict=True), repeat=2):
            shared = np.exp(-(((first - second) / (2 * width)) ** 2).sum(axis=1))
            variance += a * b * shared * np.mean(local, axis=0)
        return np.maximum(variance, 1e-300)

    def mean_and_variance(self, X: Array) -> tuple[Array, Array]:
        return self.mean(X), self.variance(X)

    def independent_errors(self, level: float) -> float:
        return self._fit.independent_errors(level)

    @property
    def _rung(self) -> Rung:
        return self.problem.rung(self.plan.path.bandwidth, self.plan.path.share or 0.0)

    def _terms(self, X: Array) -> list[tuple[Array, Array]]:
        queries = self.queries(X)
        return self.stencil.terms(queries.at, self._step(queries))
