"""The trend of greatest penalized likelihood, with its terms chosen under the family's variance.

Each Newton step also updates the priors and the dispersion (Wood and Fasiolo, 2017).
"""

from dataclasses import dataclass, replace

import numpy as np

from .._data._repeats import reweigh
from .._data._sample import Sample
from .._statistics.trend import (
    LONGEST_STEP,
    Basis,
    Observations,
    Sums,
    Trend,
    fit_trend,
    ridge_start,
    sums_of_columns,
    weigh_terms,
)
from .._utils._arrays import Array
from ._likelihood import Likelihood, Working

# Each step updates the priors so often. New terms get from the first to the second number of steps.
_UPDATES, _STEPS = 3, (3, 12)
# The steps end once the next would move the trend by less than this many standard errors.
_SETTLED = 0.03


def penalized_trend(likelihood: Likelihood, additive: Basis, fine: bool, pairs: bool) -> Trend:
    """Return the trend that adds to the `additive` terms: bumps if `fine`, and any `pairs`."""
    rows = _ScoredObservations(likelihood.sample, likelihood=likelihood)
    return fit_trend(rows, additive, fine, pairs)[0]


def step_toward(working: Working, fitted: Array, last: Array | float) -> Array:
    """Return how far the link moves toward a fit. A step that undoes the `last` one is halved."""
    move = fitted.clip(*working.expansion.limits) - working.expansion.linear
    turns = working.sample.weight @ (move * last) < 0
    return move.clip(-LONGEST_STEP, LONGEST_STEP) / (1 + turns)


@dataclass(frozen=True, kw_only=True)
class _ScoredObservations(Observations):
    """Rows whose `sample` is the working response about the last trend."""

    likelihood: Likelihood
    working: Working | None = None

    def fit(
        self, basis: Basis, start: Trend | None, n_updates: int = _UPDATES
    ) -> tuple[Observations, Trend, list[Sums]]:
        likelihood, columns = self.likelihood, basis(self.sample.X)

        def mean(trend: Trend) -> Array:
            effects = trend.levels.effects[trend.level_index(self.sample.X)] if trend.levels else 0
            return columns @ trend.coefficients + effects

        if (working := self.working) is None:
            sums = sums_of_columns(basis, _near_the_link(likelihood), columns, None)
            rough = weigh_terms(basis, sums, n_updates, ridge_start(basis, sums))
            linear = (mean(rough) + likelihood.balance(mean(rough))).clip(*likelihood.limits)
            taken = rough.blended_freedom / sums.count
            working = likelihood.about(linear, likelihood.dispersion(linear, taken, None))
        trend, step = start, np.zeros(len(columns))
        for count in range(1, _STEPS[1] + 1):
            sums = sums_of_columns(basis, working.sample, columns, working.expansion.noise)
            trend = weigh_terms(basis, sums, n_updates, trend or ridge_start(basis, sums))
            fitted, taken = mean(trend), trend.blended_freedom / sums.count
            is_settled = count >= _STEPS[0] and working.error(fitted, taken) < _SETTLED
            linear = working.expansion.linear + (step := step_toward(working, fitted, step))
            dispersion = likelihood.dispersion(linear, taken, working.dispersion)
            working = likelihood.about(linear, dispersion)
            if is_settled:
                break
        assert trend is not None
        rows = replace(self, sample=working.sample, noise=working.expansion.noise, working=working)
        return rows, trend, [sums]


def _near_the_link(likelihood: Likelihood) -> Sample:
    """Return the sample with y on about the scale of the link, which spares the first steps."""
    trials = 1.0 if likelihood.is_fixed else likelihood.total
    response = likelihood.family.start(likelihood.y, likelihood.exposure, trials)
    repeats = likelihood.repeats
    repeats, means = reweigh(repeats, response, repeats.row_weight, repeats.unit)
    return replace(likelihood.sample, y=means, repeats=repeats)
