"""The fit of a series: a smooth curve, plus its seasons, and forecasts past its ends."""

from dataclasses import dataclass, fields, replace

import numpy as np
from scipy import sparse, special

from .._statistics.noise._model import INDEPENDENT
from .._statistics.series._forecast import Forecaster
from .._statistics.series._seasons import Seasons
from .._utils._arrays import CHUNK, Array, in_blocks
from .._utils._lazy import Deferred
from ..weights._sums import Summand
from ._averages import Averages
from ._fit import Contrast, Fit
from ._intervals import Bias


@dataclass(frozen=True)
class Series:
    seasons: Seasons | None
    # There is one for the start and one for the end, or none. Each is fitted when first asked.
    forecasters: list[Deferred[Forecaster]]


@dataclass(frozen=True, eq=False, kw_only=True)
class SeriesFit(Fit):
    """The `smooth` fit is to y less the seasons. Its windows span many cycles, or the level is so
    rough that the seasons' error is small beside its own, so the two errors count as independent.
    """

    smooth: Fit
    series: Series

    @classmethod
    def of(cls, smooth: Fit, series: Series) -> "SeriesFit":
        shared = {entry.name: getattr(smooth, entry.name) for entry in fields(Fit)}
        if seasons := series.seasons:
            shared["sample"] = smooth.sample.without(-seasons(smooth.sample.rows.X[:, 0]))
        return cls(**shared, smooth=smooth, series=series)

    def mean(self, X: Array) -> Array:
        mean, seasons = self.trend(X), self.series.seasons
        return mean + seasons(X[:, 0]) if seasons else mean

    def trend(self, X: Array) -> Array:
        mean = self.smooth.mean(self._inside(X))
        for rows, forecaster, share in self._past_the_ends(X):
            mean[rows] += share * (forecaster.predict(X[rows, 0])[0] - mean[rows])
        return mean

    def variance(self, X: Array) -> Array:
        return self._trend_variance(X) + self.seasonal_variance(Summand.whole(X))

    def seasonal_variance(self, terms: list[Summand]) -> Array:
        if (seasons := self.series.seasons) is None:
            return np.zeros(len(terms[0].points))

        def evaluate(rows: slice) -> Array:
            parts = [c[rows, None] * seasons.columns(X[rows, 0]) for X, c in terms]
            return seasons.variance(np.sum(parts, axis=0))

        return in_blocks(evaluate, len(terms[0].points), CHUNK // 4)

    def row_weights(self, X: Array) -> Array:
        sample, weights = self.sample, self.smooth.row_weights(self._inside(X))
        for rows, forecaster, share in self._past_the_ends(X):
            own = INDEPENDENT.on_rows(sample, forecaster.weights(X[rows, 0], len(sample.y)))
            weights[rows] += share[:, None] * (own - weights[rows])
        if seasons := self.series.seasons:
            solver = np.zeros((len(seasons.coefficients), len(sample.y)))
            solver[:, seasons.rows] = seasons.solver(sample.X[:, 0])
            missed = seasons.columns(X[:, 0]) - weights @ seasons.columns(sample.rows.X[:, 0])
            weights += missed @ INDEPENDENT.on_rows(sample, solver)
        return weights

    def multiples(self, X: Array, variance: Array, confidence: float, kind: str) -> Array:
        seasonal = self.seasonal_variance(Summand.whole(X))
        trend = self._trend_variance(X) if np.isinf(variance).any() else variance - seasonal
        squares = self.smooth.multiples(self._inside(X), trend, confidence, kind) ** 2
        squares *= self.smooth.promised(trend)
        squares += self.seasonal_multiple(confidence, kind) ** 2 * seasonal
        return np.sqrt(squares / self.promised(trend + seasonal))

    def seasonal_multiple(self, confidence: float, kind: str) -> float:
        """A band over all phases is like three independent errors for each of the columns."""
        seasons = self.series.seasons
        count = 3 * len(seasons.coefficients) if seasons and kind != "pointwise" else 1
        return -float(special.stdtrit(self.usual_freedom, (1 - confidence) / 2 / count))

    def slope(self, feature: int, order: int) -> Contrast:
        return _SeriesSlope(self, self.smooth.slope(feature, order), order)

    def contrast_variance(self, terms: list[Summand]) -> Array:
        variance = self.smooth.contrast_variance([Summand(self._inside(X), c) for X, c in terms])
        drift = np.sum([c * self._drift(X) for X, c in terms], axis=0)
        return variance + drift**2 + self.seasonal_variance(terms)

    def averages(self, X: Array, mix: sparse.csr_array) -> Averages:
        found = self.smooth.averages(self._inside(X), mix).biased_by(mix @ self._drift(X))
        return self.with_seasons(found, Summand.whole(X), mix, self.mean(X))

    def with_seasons(
        self, found: Averages, terms: list[Summand], mix: sparse.csr_array, at_points: Array
    ) -> Averages:
        """Return the sums of `at_points`, with the error that the seasons add to the trend's."""
        error = found.error
        if seasons := self.series.seasons:
            sums = np.sum([mix @ (c[:, None] * seasons.columns(X[:, 0])) for X, c in terms], axis=0)
            error = error + seasons.noise * sums @ seasons.inverse @ sums.T
        return replace(found, mean=mix @ at_points, at_points=at_points, error=error)

    def at_own_rows(self, rows: Array) -> tuple[Array, Array, Array]:
        mean, variance, is_left_out = self.smooth.at_own_rows(rows)
        variance = variance + self.seasonal_variance(Summand.whole(self.sample.X[rows]))
        return mean + self.sample.y[rows] - self.smooth.sample.y[rows], variance, is_left_out

    @property
    def residual_freedom(self) -> float:
        return self.smooth.residual_freedom

    def _estimate_bias(self) -> Bias:
        return self.smooth.bias

    def _variance_of(self, X: Array, queries: object) -> Array:
        return self._trend_variance(X)

    def _trend_variance(self, X: Array) -> Array:
        return self.smooth.variance(self._inside(X)) + self._drift(X) ** 2

    def _drift(self, X: Array) -> Array:
        """Return the standard deviation that a forecast has beyond that of the end's own rows."""
        drift = np.zeros(len(X))
        for rows, forecaster, share in self._past_the_ends(X):
            end = np.array([[forecaster.end]])
            known = self.smooth.variance(end) + self.noise(end) * self.sample.noise_unit
            drift[rows] = np.sqrt(share * (forecaster.predict(X[rows, 0])[1] - known).clip(0.0))
        return drift

    def _inside(self, X: Array) -> Array:
        return X.clip(*self.sample.bounds) if self.series.forecasters else X

    def _past_the_ends(self, X: Array) -> list[tuple[Array, Forecaster, Array]]:
        """Return the rows past each end, and the forecast's share, which is whole after a step."""
        found, (low, high) = [], self.sample.bounds
        for lazy_one, past in zip(self.series.forecasters, (low - X, X - high), strict=False):
            if len(rows := np.flatnonzero(past > 1e-12)):
                share = (past[rows, 0] * len(self.sample.y) / 0.9).clip(max=1.0)
                found.append((rows, lazy_one.value, share))
        return found


@dataclass(frozen=True)
class _SeriesSlope:
    """The smooth fit's derivative within the data and the forecast's past it, plus the seasons'."""

    fit: SeriesFit
    smooth: Contrast
    order: int

    @property
    def bends_outside(self) -> bool:
        return True

    def mean(self, X: Array) -> Array:
        fit, seasons = self.fit, self.fit.series.seasons
        slope = self.smooth.mean(X) * ((self.order == 1) | (X.clip(*fit.sample.bounds) == X)[:, 0])
        for rows, forecaster, _ in fit._past_the_ends(X):
            step = abs(forecaster.length) / 2
            centre = forecaster.end + forecaster.length * forecaster.ahead(X[rows, 0]).clip(1.0)
            terms = self._terms(centre[:, None], step)
            slope[rows] = sum(c * forecaster.predict(at[:, 0])[0] for at, c in terms)
        if seasons:
            slope += sum(c * seasons(at[:, 0]) for at, c in self._terms(X))
        return slope

    def variance(self, X: Array) -> Array:
        return self.smooth.variance(X) + self._added_variance(X)

    def half_width(self, X: Array, confidence: float, kind: str) -> Array:
        added = self.fit.seasonal_multiple(confidence, kind) * np.sqrt(self._added_variance(X))
        return np.hypot(self.smooth.half_width(X, confidence, kind), added)

    def averages(self, X: Array, mix: sparse.csr_array) -> Averages:
        found = self.smooth.averages(X, mix)
        return self.fit.with_seasons(found, self._terms(X), mix, self.mean(X))

    def _added_variance(self, X: Array) -> Array:
        sample = self.fit.sample
        distance = np.abs(X - X.clip(*sample.bounds))[:, 0].clip(1 / len(sample.y))
        drift = self.fit._drift(X) / distance**self.order
        return drift**2 + self.fit.seasonal_variance(self._terms(X))

    def _terms(self, X: Array, step: float = 0.0) -> list[Summand]:
        """Return a central difference, by default over a small part of the fastest harmonic."""
        seasons = self.fit.series.seasons
        step = step or (0.01 / seasons.frequency.max() if seasons else 1.0)
        stencil = ((-1, -0.5), (1, 0.5)) if self.order == 1 else ((-1, 1), (0, -2), (1, 1))
        return [Summand(X + k * step, np.full(len(X), c / step**self.order)) for k, c in stencil]
