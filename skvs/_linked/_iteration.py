"""Fits a smoother to the working response until it settles (Hastie and Tibshirani, 1990).

The penalized trend has done most of the way, so one or two rounds are usual.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .._data._rows import SEARCHED_ROWS, subsample_rows
from .._estimator._fitting import make_request
from .._estimator._input import Input
from .._estimator._settings import Settings
from .._estimator._setup import Setup, pose
from .._model._model import Support
from .._model._problem import RoughFit
from .._model.rules._tuning import tune
from .._statistics.fields._field import Field
from .._statistics.noise._keys import Key
from .._statistics.noise._model import NoiseModel
from .._statistics.trend import Basis
from .._utils._arrays import CHECKED_ROWS, Array, evenly_spaced
from ._likelihood import Likelihood, Working
from ._penalized import penalized_trend, step_toward

# A working response whose precision is below `_LEAST_PRECISION` is too skewed to show its own
# variance. If `_SKEWED_SHARE` of the rows are so, the family's variance is used.
_SKEWED_SHARE, _LEAST_PRECISION = 0.05, 3.0
# A round is progress if it lowers Akaike's criterion by this share of the fit's degrees of freedom,
# or cuts the remaining error to this share.
_LEAST_GAIN, _NEARER = 0.2, 0.7
# The best round is kept after so many without progress. A route that is tuned anew in each round
# may oscillate beside a stretch of zeros and still improve later. One that keeps its window does
# not.
_PATIENCE, _PATIENCE_IF_KEPT = 3, 1
_FEW_TOTALS = 30


class Round(NamedTuple):
    """One fit to a working response. Another would move it by about `left` standard errors."""

    working: Working
    setup: Setup
    fit: RoughFit
    deviance: float
    left: float
    patience: int


class Progress(NamedTuple):
    n_rounds: int
    has_settled: bool


@dataclass(frozen=True)
class Scoring:
    """What the fits of all classes share. `additive` has the terms that each trend starts from."""

    settings: Settings
    given: Input
    # This tells any clusters, which are then the groups of `given`.
    key: Key | None
    additive: Basis
    max_iter: int
    tol: float

    def run(self, likelihood: Likelihood) -> tuple[Round, Progress]:
        working = self._start(likelihood)
        rounds: list[Round] = []
        idle, has_settled, step = 0, False, 0 * working.expansion.linear
        while len(rounds) < self.max_iter and not has_settled:
            if rounds:
                last = rounds[-1].fit
                linear = working.expansion.linear + (step := step_toward(working, last.mean, step))
                without_own = likelihood.stepped(linear, last.mean - last.own)
                dispersion = likelihood.dispersion(without_own, last.taken, working.dispersion)
                working = likelihood.about(linear, dispersion)
            now = self._round(likelihood, working, rounds[-1] if rounds else None)
            # A round that recovers from an overshoot is not idle, though an earlier one was better.
            recovers = bool(rounds) and now.deviance < _NEARER * rounds[-1].deviance
            idle = 0 if _is_progress(now, rounds) else idle + (not recovers)
            rounds.append(now)
            is_stuck = idle >= now.patience and len(rounds) >= _PATIENCE
            has_settled = now.left <= self.tol or is_stuck
        best = now if now.left <= self.tol else rounds[int(np.argmin(_criteria(rounds)))]
        return best, Progress(len(rounds), has_settled)

    def _start(self, likelihood: Likelihood) -> Working:
        """Return the first expansion, about the trend of greatest penalized likelihood."""
        is_independent = self.given.groups is None
        drawn = subsample_rows(likelihood.sample, SEARCHED_ROWS)
        pairs = self.given.restrictions.interactions
        trend = penalized_trend(likelihood.at(drawn), self.additive, is_independent, pairs)
        linear = trend.mean(likelihood.sample.X).clip(*likelihood.limits)
        taken = trend.blended_freedom / likelihood.sample.count[drawn].sum()
        working = likelihood.about(linear, likelihood.dispersion(linear, taken, None))
        return working._replace(expansion=replace(working.expansion, trend=trend))

    def _round(self, likelihood: Likelihood, working: Working, last: Round | None) -> Round:
        sample, expansion, dispersion = working
        model = NoiseModel(expansion=expansion)
        is_skewed = sample.precision / sample.count < _LEAST_PRECISION * expansion.noise
        # A few totals tell less of their noise than the family does.
        is_skewed |= bool(likelihood.nominal) and sample.count.sum() < _FEW_TOTALS
        if np.average(is_skewed, weights=sample.count) > _SKEWED_SHARE:
            known = Field.constant(expansion.noise, dispersion.sampling_variance, sample.n_features)
            model = replace(model, known=known)
        given = self.given
        if given.shared and last and (found := last.setup.problem.noise_model.dependence):
            # A table's correlation barely moves between rounds, and is most of the work of each.
            given = replace(given, shared=replace(given.shared, correlation=found.correlation))
        setup = pose(self.settings, given, sample, model, Support(None))
        if last:
            setup = replace(setup, problem=setup.problem.after(last.setup.problem))
        fit, patience = setup.problem.rough_fit(), _PATIENCE_IF_KEPT
        if fit is None:
            fit, patience = self._tuned_fit(setup), _PATIENCE
        left = working.error(fit.mean, fit.leverage)
        return Round(working, setup, fit, likelihood.deviance(fit.mean - fit.own), left, patience)

    def _tuned_fit(self, setup: Setup) -> RoughFit:
        settings, problem, sample = self.settings, setup.problem, setup.problem.sample
        assert problem.noise_model.expansion is not None
        noise = problem.noise_model.expansion.noise
        if settings.stabilization:
            # The link is best expanded about the fit of least error. Only the last is stabilized.
            settings = replace(settings, stabilization=None, on_infeasible=None, skew_weight="mise")
        fit = tune(problem, make_request(settings, problem, None), setup.bandwidth).fit
        rows = evenly_spaced(len(sample.y), CHECKED_ROWS)
        ratio = fit.variance(sample.X[rows]) * (sample.precision / sample.count)[rows] / noise
        leverage = float(np.average(np.minimum(ratio, 1.0), weights=sample.count[rows])) + 1e-12
        season, taken = np.zeros(1), leverage
        if seasons := setup.seasons:
            season, taken = seasons(sample.X[:, 0]), taken + len(seasons.drift) / len(sample.y) / 2
        return RoughFit(fit.mean(sample.X) + season, 0.0, taken, taken)


def _criteria(rounds: list[Round]) -> Array:
    pooled = min(one.working.dispersion.pooled for one in rounds)
    count = rounds[0].working.sample.count.sum()
    return np.array([one.deviance / pooled + 2 * count * one.fit.taken for one in rounds])


def _is_progress(now: Round, rounds: list[Round]) -> bool:
    own, *others = _criteria([now, *rounds])
    freedom = now.fit.leverage * now.working.sample.count.sum()
    is_nearer = all(now.left < _NEARER * one.left for one in rounds)
    return is_nearer or own < min(others) - _LEAST_GAIN * freedom
