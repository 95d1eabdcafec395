"""Fits the working response until it settles (Hastie and Tibshirani, 1990)."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .._arrays import Array
from .._estimator._regressor import KernelRegressor
from .._estimator._settings import KnownNoise, Settings
from ..regressors import ConvexCombination
from ._dispersion import Dispersion
from ._families import Family
from ._rows import LONGEST_STEP, Fitted, ScoredRows

# If this share of the rows has a working response with less precision than this, it is too skewed
# to tell its own noise, and the family's stands in.
_SKEWED_SHARE, _LEAST_PRECISION = 0.05, 3.0
# Each round tunes anew, so beside a stretch of zeros they may circle. The best one stands after so
# many that neither gain this much by Akaike's criterion, nor leave this share of what was left.
_PATIENCE, _LEAST_GAIN, _NEARER = 3, 1.0, 0.8


class Scored(NamedTuple):
    estimator: KernelRegressor
    dispersion: float
    n_rounds: int
    has_settled: bool


class _Round(NamedTuple):
    """One fit, about these values of the link."""

    linear: Array
    dispersion: Dispersion
    precision: Array
    fit: Fitted
    leverage: float
    deviance: float
    # The next round would move the fit by about this many standard errors.
    left: float


@dataclass(frozen=True)
class Scoring:
    estimator: KernelRegressor
    settings: Settings
    family: Family
    rows: ScoredRows

    def run(self, max_iter: int, tol: float) -> Scored:
        rows, estimator = self.rows, self.estimator
        settings = quiet = replace(self.settings, warns_of_correlation=False)
        if quiet.stabilization:
            # The link is best expanded about the fit of least error. Only the last is stabilized.
            estimator = ConvexCombination(n_jobs=estimator.n_jobs, verbose=estimator.verbose)
            settings = replace(quiet, stabilization=None, on_infeasible=None, skew_weight="mise")
        linear, leverage = rows.start(estimator, settings)
        dispersion, step = rows.dispersion(linear, leverage, None), 0 * linear
        rounds: list[_Round] = []
        idle, has_settled = 0, False
        while len(rounds) < max_iter and not has_settled:
            warns = self.settings.warns_of_correlation and not rounds
            own = replace(settings, warns_of_correlation=warns)
            now = self._round(estimator, own, linear, dispersion)
            idle = 0 if self._is_progress(now, rounds) else idle + 1
            rounds.append(now)
            has_settled = now.left <= tol or idle >= _PATIENCE
            move = now.fit.linear.clip(*rows.limits) - linear
            # A step that undoes the last one is halved.
            turns = (now.precision * rows.share) @ (move * step) < 0
            step = move.clip(-LONGEST_STEP, LONGEST_STEP) / (1 + turns)
            linear = linear + step
            dispersion = rows.dispersion(linear, now.leverage, dispersion)
        best = now if now.left <= tol else rounds[int(np.argmin(self._criteria(rounds)))]
        if estimator is not self.estimator:
            best = self._round(self.estimator, quiet, best.linear, best.dispersion)
        return Scored(best.fit.estimator, best.dispersion.pooled, len(rounds), has_settled)

    def _round(
        self, estimator: KernelRegressor, settings: Settings, linear: Array, dispersion: Dispersion
    ) -> _Round:
        rows = self.rows
        residual, weight = self.family.working(rows.y, linear)
        precision = dispersion.precision(rows.total * weight)
        if np.average(precision < _LEAST_PRECISION, weights=rows.share) > _SKEWED_SHARE:
            known = KnownNoise(1.0, dispersion.sampling_variance)
            settings = replace(settings, known_noise=known, warns_of_correlation=False)
        fit = rows.fit(estimator, settings, linear + residual, precision * rows.share)
        leverage = float(np.mean(np.minimum(fit.variance * precision[rows.checked], 1.0))) + 1e-12
        # The link was taken for straight, which a move of δ makes wrong by δ² / 2.
        move = fit.linear.clip(*rows.limits) - linear
        left = float(np.sqrt(np.average(precision * move**4 / 4, weights=rows.share) / leverage))
        deviance = self.family.deviance(rows.y, fit.linear, rows.weight)
        return _Round(linear, dispersion, precision, fit, leverage, deviance, left)

    def _criteria(self, rounds: list[_Round]) -> Array:
        pooled, count = min(one.dispersion.pooled for one in rounds), self.rows.share.sum()
        return np.array([one.deviance / pooled + 2 * count * one.leverage for one in rounds])

    def _is_progress(self, now: _Round, rounds: list[_Round]) -> bool:
        own, *others = self._criteria([now, *rounds])
        is_nearer = all(now.left < _NEARER * one.left for one in rounds)
        return is_nearer or own < min(others) - _LEAST_GAIN
