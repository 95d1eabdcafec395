"""All that a regressor keeps in order to answer: its fit, and the values that y can take."""

from dataclasses import dataclass, field, replace

import numpy as np

from .._utils._arrays import Array, evenly_spaced, ramp
from .._utils._lazy import Deferred, lazy
from ._clusters import Clusters, KnownClusterFit
from ._fit import Fit
from ._kriging import KrigedFit, Neighbours
from ._new_rows import ErrorShape, fit_shape
from ._series import Series, SeriesFit
from ._shared import SharedFit


@dataclass(frozen=True)
class Support:
    # A y of counts is at most 1, or infinity. Any other y has None.
    top: float | None
    # These are the least and the greatest y. Old models have NaN for one that they did not keep.
    ends: tuple[float, float] = -np.inf, np.inf
    # The score interval sets in as the events in a window fall from the first number to the second.
    few_events: tuple[float, float] = 40, 15
    # Whole numbers whose variance is less than this share of their mean are measurements.
    least_dispersion: float = 0.2

    def confine(
        self, fit: Fit, noise_here: Array, ends: Array, variance: Array, multiple: Array
    ) -> Array:
        """Return intervals, in the units of y, that lie from 0 to `top`.

        Where events are few the estimated noise fails, and the score interval (Wilson, 1927) takes
        over. It has the `multiple` of the intervals.
        """
        if not (dispersion := self._dispersion(fit)):
            return ends
        top = self.top or np.inf
        # This is about one over the number of rows in the window.
        each = variance / noise_here
        rate, spread = np.clip(ends.mean(axis=1), 0.0, top), multiple**2 * dispersion * each
        half = np.sqrt(spread * rate * (1 - rate / top) + spread**2 / 4)
        low, high = (rate + spread / 2 + half * np.array([[-1], [1]])) / (1 + spread / top)
        widest = np.column_stack([np.minimum(ends[:, 0], low), np.maximum(ends[:, 1], high)])
        few = ramp(np.minimum(rate, top - rate) / each, *self.few_events)[:, None]
        return np.clip(ends + few * (widest - ends), 0.0, top)

    def _dispersion(self, fit: Fit) -> float:
        """Return the variance of counts over their mean, and 0 for any other y."""
        if self.top in (None, 1):
            return self.top or 0.0
        sample, rows = fit.sample, evenly_spaced(len(fit.sample.y), 2000)
        noise = np.average(fit.noise(sample.X[rows]), weights=sample.weight[rows])
        mean = np.average(sample.y, weights=sample.weight) * sample.y_scale + sample.y_centre
        dispersion = noise * sample.y_scale**2 / max(mean, 1e-300)
        return float(dispersion * (dispersion >= self.least_dispersion))


def support_of(y: Array) -> Support:
    return Support(_top(y), (float(y.min()), float(y.max())))


def _top(y: Array) -> float | None:
    for values in (y[evenly_spaced(len(y), 64)], y):
        if values.min() < 0 or np.any(values != np.rint(values)):
            return None
    if y.max() > 1:
        return np.inf
    return 1.0 if y.min() == 0 else None


@dataclass(frozen=True)
class Model:
    fit: Deferred[Fit]
    support: Support
    # This gives the same mean while `fit` is still to be made. It is not saved.
    quick: Fit | None = field(default=None, metadata={"is_saved": False})
    # Inside a family the fit is on this scale, which plots name.
    scale: str | None = None
    # If clusters were found, `fit` is the smooth part.
    clusters: Clusters | None = None
    # A curve may be a series, and then `fit` is its trend within the data.
    series: Series | None = None
    # A table's rows may share their noise along a time, or over a place.
    neighbours: Neighbours | None = None

    @lazy
    def whole(self) -> Fit:
        """The fit with any seasons and forecasts, but without what rows share."""
        return SeriesFit.of(self.fit.value, self.series) if self.series else self.fit.value

    @lazy
    def known(self) -> SharedFit | None:
        """The fit for rows whose neighbours, or whose cluster, were seen."""
        if self.neighbours:
            return KrigedFit.of(self.fit.value, self.neighbours)
        clusters = self.clusters
        return KnownClusterFit.of(self.fit.value, clusters) if clusters and clusters.own else None

    @property
    def periods(self) -> dict[int, Array]:
        """The periods of each feature that has seasons, in the caller's units."""
        sample = (self.quick or self.fit.value).sample
        periods = {cycles.feature: cycles.periods for cycles in sample.seasons}
        if self.series and self.series.seasons:
            periods[0] = self.series.seasons.periods
        return {feature: own * sample.x_scale[feature] for feature, own in periods.items()}

    def without_shared(self) -> "Model":
        return replace(self, clusters=None, neighbours=None)

    def without_seasons(self) -> "Model":
        series = self.series and replace(self.series, seasons=None)
        return replace(self, fit=Deferred.known(self.fit.value.without_seasons()), series=series)

    def error_shape(self, fit: Fit) -> ErrorShape:
        """Return the shape of the errors of the smooth fit, or of that for known clusters."""
        if (is_known := fit is self.known) not in self._shapes:
            errors, inflation = fit.errors, float(np.mean(fit.noise_model.inflation))
            variances = fit.noise.sampling_variance(errors.forecast.X)
            noise_error = np.average(variances, weights=errors.weight)
            shape = fit_shape(errors, fit.sample, self.support.ends, inflation, noise_error)
            self._shapes[is_known] = shape
        return self._shapes[is_known]

    @lazy
    def _shapes(self) -> dict[bool, ErrorShape]:
        return {}
