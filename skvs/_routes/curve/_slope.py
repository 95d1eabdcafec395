"""A curve's derivative. The pilot chooses its window at each point, and estimates its bias."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from ..._model._on_rows import SmootherFit, SmootherSlope
from ..._model._plans import Path, Plan, TabledPlan
from ..._utils._arrays import Array, close_circle, symmetric_root
from ..._utils._lazy import lazy
from ...kernels import get_kernel, variance_factor
from ...weights._sums import WIDEST_CYCLIC, Smoother, make_smoother
from ._pilot import Pilot
from ._risk import CentralDifference, CurveTuning, error_maps, tabulate_risk

_GAUSSIAN = get_kernel("gaussian")


@dataclass(frozen=True, eq=False)
class CurveSlope(SmootherSlope[SmootherFit]):
    pilot: Pilot
    tuning: CurveTuning
    smoothing: float

    def half_width(self, X: Array, confidence: float, kind: str) -> Array:
        x, is_band = self.pilot.x, kind == "simultaneous"
        shares = self.tuning.band_shares if is_band else self.tuning.pointwise_shares
        parts, variance = self._error_parts(shares)
        squared_error = (parts**2).sum(axis=1) + 1e-200
        if is_band:
            multiple = self._simulated_multiple(parts / np.sqrt(squared_error)[:, None], confidence)
        else:
            multiple = special.stdtrit(self._noise_freedom, (1 + confidence) / 2)
        excess = squared_error / variance
        if self.stencil.cyclic:
            x, excess = close_circle(x, excess)
        return multiple * np.sqrt(self.variance(X) * np.interp(X[:, 0], x, excess))

    def _smoother(self) -> Smoother:
        sample = self.fit.sample
        smoother = make_smoother(sample.X, sample.weight, _GAUSSIAN, True, sample.period)
        return self._difference.of(smoother, sample.weight)

    @property
    def _difference(self) -> CentralDifference:
        widest = WIDEST_CYCLIC if self.stencil.cyclic else self.tuning.widest
        return CentralDifference(self.stencil, self.tuning.steps[self.stencil.order - 1], widest)

    @lazy
    def _plan(self) -> Plan:
        share, averaging = variance_factor(_GAUSSIAN, 1).share_mise, self.tuning.averaging
        table = tabulate_risk(self.pilot, _GAUSSIAN, True, share, averaging, self._difference)
        plan = TabledPlan(Path(np.array([self.smoothing]), share), table.x, table.best)
        return plan.closed() if self.stencil.cyclic else plan

    @property
    def _noise_freedom(self) -> float:
        bins, fit = self.pilot.bins, self.fit
        own = np.average(fit.noise.sampling_variance(bins.x[:, None]), weights=bins.weight)
        return 2 / float(np.clip(own + fit.noise_model.sampling_variance, 1e-7, 2.0))

    def _error_parts(self, shares: tuple[float, float]) -> tuple[Array, Array]:
        """Return the map from standard normals to the error at the bins, and its variance."""
        pilot, queries = self.pilot, self._queries(self.pilot.x[:, None])
        rows = np.arange(len(queries))
        weights, missed = error_maps(pilot, _GAUSSIAN, True, rows, queries, self._difference)
        noise = weights * np.sqrt(pilot.variance / pilot.bins.precision)
        bias, spread = missed @ pilot.mean, missed @ symmetric_root(pilot.covariance)
        of_bias, of_spread = np.sqrt(shares)
        parts = np.column_stack([noise, of_bias * bias, of_spread * spread])
        return parts, (noise**2).sum(axis=1) + 1e-200

    def _simulated_multiple(self, parts: Array, confidence: float) -> float:
        rng, size, freedom = np.random.default_rng(0), self.tuning.simulations, self._noise_freedom
        largest = np.abs(parts @ rng.standard_normal((parts.shape[1], size))).max(axis=0)
        largest /= np.sqrt(rng.chisquare(freedom, size) / freedom)
        # Past what the simulation resolves, the tail is taken to be normal.
        beyond = special.ndtri((1 + confidence) / 2) / special.ndtri(1 - 5 / size)
        return float(np.quantile(largest, min(confidence, 1 - 10 / size)) * max(beyond, 1.0))
