"""The rows as local scoring sees them: its start, its limits, and a fit to any response."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from sklearn.base import clone

from .._arrays import Array, evenly_spaced, run_lengths, run_starts
from .._data._sample import build_sample
from .._estimator._regressor import KernelRegressor
from .._estimator._settings import Settings, check_schema
from .._estimator._validation import read_rows
from ._dispersion import Dispersion, estimate_dispersion
from ._families import Family

# One round moves the fit by at most this much, on the scale of the link.
LONGEST_STEP = 2.0
# The mean stays above that at which all rows together would hold this much of an event.
_LEAST_EVENTS = 0.5
# The rule of three: a sample that should hold so many events seldom holds none.
_UNSEEN_EVENTS = 3.0
_CHECKED_ROWS, _CALIBRATIONS = 200, 12


class Fitted(NamedTuple):
    estimator: KernelRegressor
    linear: Array
    # The variance is that at the checked rows.
    variance: Array


class ScoredRows:
    """The training rows of positive weight, with the link's start and limits."""

    def __init__(
        self, settings: Settings, family: Family, X: Any, y: Any, weight: Any, groups: Any
    ) -> None:
        self._family, self._X, self._groups = family, X, groups
        features, rows = read_rows(settings, X, y, weight)
        self._is_counted, rows = rows.weights > 0, rows.counted
        self._family.check_range(rows.y)
        self._values, self.y, self.weight = rows.X, rows.y, rows.weights
        filled = replace(rows, X=np.nan_to_num(rows.X, nan=np.nanmin(rows.X, initial=0.0) - 1))
        order = np.lexsort([self.weight, self.y, *filled.X.T[::-1]])
        starts = run_starts(np.column_stack([filled.X, self.y])[order])
        size, place = run_lengths(starts, len(order)), np.argsort(order)
        self.checked = order[starts[evenly_spaced(len(starts), _CHECKED_ROWS)]]
        # Equal rows are observations if they arose by chance, and otherwise copies of one.
        self.total, self._rank = self.weight, 0 * place
        if size.max() > 1:
            sample = build_sample(filled, check_schema(settings, features))
            if sample.noise_mass.sum() > len(starts) + 0.5:
                self._rank = (np.arange(len(order)) - starts.repeat(size))[place]
            else:
                self.total = np.add.reduceat(self.weight[order], starts).repeat(size)[place]
        self.share, self._nominal = self.weight / self.total, self._nominal_dispersion()
        self.limits = self._limits()

    def start(self, estimator: KernelRegressor, settings: Settings) -> tuple[Array, float]:
        """Fit y on about the scale of the link, and let the family set its level and its scale."""
        y, family, mean = self.y, self._family, np.average(self.y, weights=self.weight)
        if family.is_share:
            response = family.link((self.total * y + 0.5) / (self.total + 1))
        else:
            near_zero = (y.min() == 0) * min(mean, np.min(y, where=y > 0, initial=1e300)) / 2
            response = np.log(y + near_zero + (mean == 0))
        fit = self.fit(estimator, settings, response, self.weight)
        noise = np.average((response - fit.linear) ** 2 * self.total, weights=self.share) + 1e-300
        leverage = np.mean(np.minimum(fit.variance * self.total[self.checked] / noise, 1.0))
        centred = fit.linear - np.average(fit.linear, weights=self.weight)
        columns = np.column_stack([np.ones(len(y)), centred])
        linear = np.full(len(y), family.link(np.clip(mean, *family.mean(self.limits))))
        for _ in range(_CALIBRATIONS):
            residual, weight = family.working(y, linear)
            root = np.sqrt(weight * self.weight)
            move = columns @ np.linalg.lstsq(columns * root[:, None], residual * root, 1e-8)[0]
            move /= max(np.abs(move).max() / LONGEST_STEP, 1.0)
            linear = (linear + move).clip(*self.limits)
        return linear, float(leverage)

    def fit(
        self, estimator: KernelRegressor, settings: Settings, response: Array, weight: Array
    ) -> Fitted:
        given = np.zeros((2, len(self._is_counted)))
        # Observations that are equal by chance must not pass for copies.
        given[:, self._is_counted] = response + 1e-13 * self._rank * (1 + np.abs(response)), weight
        estimator = clone(estimator).set_params(weight_type="precision")
        fit = estimator._fit(settings, self._X, given[0], given[1], self._groups)._full_fit()
        points = fit.sample.standardize(estimator._features.missing.fill(self._values))
        variance = fit.variance(points[self.checked]) * fit.sample.y_scale**2
        return Fitted(
            estimator, fit.mean(points) * fit.sample.y_scale + fit.sample.y_centre, variance
        )

    def dispersion(self, linear: Array, leverage: float, start: Dispersion | None) -> Dispersion:
        if self._family.is_share and np.isin(self.y, (0, 1)).all():
            # Single trials cannot vary more or less than their family says.
            return Dispersion(self._nominal or 1.0, 0.0, self._nominal or 1.0, 0.0)
        residual, weight = self._family.working(self.y, linear)
        squares = self.total * weight * residual**2 / max(1 - leverage, 0.1) ** 1.25
        return estimate_dispersion(squares, self.total * weight, self.share, self._nominal, start)

    def _nominal_dispersion(self) -> float | None:
        """Return 1 if y is a number of events over the weight. A 0 or a 1 is always one trial."""
        events = self.y * self.total
        if self._family.power == 1 and np.abs(events - events.round()).max() < 1e-6:
            return 1.0
        if self._family.is_share and np.isin(self.y, (0, 1)).all():
            return float(self.weight @ self.total / self.weight.sum())
        return None

    def resolved(self) -> tuple[float, float]:
        """Return the range of the link beyond which rows without an event can rule nothing out."""
        reach = np.log(_UNSEEN_EVENTS / _LEAST_EVENTS) / max(2 - self._family.power, 0.5)
        is_reached = self.y.min() == 0, self._family.is_share and self.y.max() == 1
        low, high = np.where(is_reached, self.limits + reach * np.array([1, -1]), [-np.inf, np.inf])
        return float(low), float(high)

    def _limits(self) -> Array:
        """Return the least and the greatest value of the link about which y is expanded."""

        def least(y: Array) -> float:
            if y.min() > 0:
                return float(y.min() / 2)
            event = np.min(y * self.total, where=y > 0, initial=np.inf) if y.any() else 1.0
            event = min(event, self._nominal or np.inf)
            return float(_LEAST_EVENTS * event / (self.weight.sum() + 2 * event))

        low = self._family.link(np.array(least(self.y)))
        if self._family.is_share:
            return np.array([low, -self._family.link(np.array(least(1 - self.y)))])
        return np.array([low, max(np.log(2 * self.y.max() + 1e-300), low)])
