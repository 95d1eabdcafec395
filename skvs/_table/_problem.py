"""A table as the rules and the feasibility check see it."""

from dataclasses import replace

import numpy as np

from .._arrays import Array, evenly_spaced, weighted_quantile
from .._data._rows import subsample
from .._data._sample import Sample
from .._fields._field import Field
from .._fields._profiles import NoiseEstimate, noise_from_squares
from .._lazy import Deferred, lazy
from .._model._plans import Path, Plan
from .._model._problem import Choice, Problem, Request
from .._noise._model import NoiseModel
from .._rules._stabilization import (
    CAPPED_SHARE,
    DOMAIN_MARGIN,
    SURVEYED_ROWS,
    UNTOUCHED_SHARE,
    domain_points,
    stabilization_path,
)
from ._fit import TableFit
from ._stabilization import Blend, rungs
from ._tuning import TunedTable, tune_table

# The rows that tell the density. More only cost time.
_SURVEYED_ROWS = 5000
# Those that tell how the variance of the fit changes.
_VARIANCE_ROWS = 1500


class TableProblem(Problem):
    algorithm = "neighbors"

    @property
    def kept(self) -> Sample:
        return self._tuned.kept

    @property
    def kept_noise_model(self) -> NoiseModel:
        # Linked rows are all kept.
        return self.noise_model if self.noise_model.dependence else super().kept_noise_model

    @property
    def n_skewed(self) -> int:
        return self._tuned.stages.window.n_skewed

    def prepare(self) -> None:
        _ = self._tuned

    def gamma_within(self, domain: Array) -> Field:
        """Return the noise, times what else makes the variance of the planes uneven.

        A window holds as many neighbours wherever it lies, so the density has no part in γ.
        """
        noise, shrinkage = self.noise_estimate.variance, self._tuned.stages.window.shrinkage
        if not shrinkage:
            return noise
        fit = self.build(self.automatic(Request(self.variance_factor.share_mise)))
        rows = evenly_spaced(len(self.kept.y), _VARIANCE_ROWS)
        sample = replace(self.kept, X=np.clip(self.kept.X, *domain))
        variance = fit.mean_and_variance(sample.X[rows], fit.stages.own_neighbor(rows))[1]
        ratio, ones = variance / noise(sample.X[rows]), np.ones(len(rows))
        rest = noise_from_squares(sample, rows, (ratio / np.median(ratio)) ** shrinkage, ones, ones)
        # That part is computed, and has no error of its own.
        knots, values = rest.variance.knots, rest.variance.values
        return noise.over(Field(knots, [-part for part in values], [0 * part for part in values]))

    def automatic(self, request: Request) -> Choice:
        stages, share = self._tuned.stages, request.typical_share(self.variance_factor)
        bandwidth = stages.bandwidth(self.kernel, np.zeros(1), np.array([stages.window.shrinkage]))[
            0
        ]
        return Choice(Plan(Path(bandwidth, share, widens=request.widens)))

    def residuals(self, X: Array, y: Array) -> Array:
        return y - self._tuned.stages.trend.mean(X)

    def measure_noise(self) -> NoiseEstimate:
        return self._tuned.noise

    def build(self, choice: Choice) -> TableFit:
        noise = Deferred.known(self.noise_estimate)
        return TableFit(**self._common_fields(choice, noise), stages=self._tuned.stages)

    def stabilize(self, request: Request, choice: Choice) -> TableFit:
        path = stabilization_path(choice.plan.path, request, self.variance_factor)
        fit = self.build(Choice(Plan(path)))
        blend = choose_blend(fit, request.domain)
        return replace(fit, target=blend.target, blend=blend)

    @lazy
    def _tuned(self) -> TunedTable:
        return tune_table(self.sample, self.noise_model, self.stream)

    @lazy
    def _surveyed(self) -> Sample:
        return subsample(self.kept, _SURVEYED_ROWS)


# The share of the rows at which the target must be within reach. Higher adds more noise.
_REACHED_SHARE = 0.9
# Where none is, the share by which it may fall short of the most that any reaches.
_NEAR_MOST = 0.02
# The targets that are tried, as quantiles of the least variance of the rows.
_CANDIDATES = np.linspace(0.3, 0.97, 68)


def choose_blend(fit: TableFit, domain: Array | None) -> Blend:
    path = fit.plan.path
    narrower, wider = rungs(path, fit.variance_factor)

    def variance(points: Array, positions: Array, left_out: Array | int = -1) -> Array:
        return np.array(
            [fit.variance_of(fit.evaluate(points, at, left_out).combination) for at in positions]
        )

    rows = evenly_spaced(len(fit.sample.y), 2 * SURVEYED_ROWS)
    at, mass = fit.sample.X[rows], fit.sample.weight[rows]
    # A row is its own nearest neighbour, which a new row has not. Every other one stands for those.
    left_out = np.where(np.arange(len(rows)) % 2 == 1, fit.stages.own_neighbor(rows), -1)
    found = variance(at, np.concatenate([[0.0], wider[-1:], narrower[-1:]]), left_out)
    if path.narrows:
        target = _reachable_target(found[0], found.min(axis=0), found.max(axis=0), mass)
    else:
        target = max(
            weighted_quantile(found[0], mass, UNTOUCHED_SHARE),
            weighted_quantile(found.min(axis=0), mass, CAPPED_SHARE),
        )
    if domain is not None and path.widens:
        found = variance(domain_points(fit.sample, at, domain), np.append(0.0, wider[-1]))
        target = max(target, DOMAIN_MARGIN * found.min(axis=0).max())
    return Blend(float(target), narrower, wider)


def _reachable_target(usual: Array, lowest: Array, highest: Array, mass: Array) -> float:
    """Return the variance nearest to the usual one that most rows, or the most possible, reach."""
    targets = weighted_quantile(lowest, mass, _CANDIDATES)
    targets = np.append(targets, median := weighted_quantile(usual, mass, 0.5))[:, None]
    reached = (
        ((lowest < targets * (1 + 1e-9)) & (targets < highest * (1 + 1e-9))) @ mass / mass.sum()
    )
    enough = targets[reached > min(_REACHED_SHARE, reached.max() - _NEAR_MOST) + 1e-9, 0]
    return float(enough[np.abs(np.log(enough / median)).argmin()])
