"""Intervals for a y that counts events: 0 or 1, or any whole number."""

from dataclasses import dataclass

import numpy as np

from .._arrays import Array, evenly_spaced, ramp
from ._fit import Fit


@dataclass(frozen=True)
class Support:
    # The most that y can be: 1 or infinity.
    top: float
    # The events in a window between which the score interval sets in.
    few_events: tuple[float, float] = 40, 15
    # Whole numbers whose variance is less than this share of their mean are measurements.
    least_dispersion: float = 0.2

    def confine(
        self, fit: Fit, noise_here: Array, ends: Array, variance: Array, multiple: float
    ) -> Array:
        """Return intervals, in the units of y, that lie from 0 to `top`.

        Where events are few the estimated noise fails, and the score interval (Wilson, 1927) takes
        over. It has the `multiple` of the intervals, or none for a new y.
        """
        sample, top, dispersion = fit.sample, self.top, 1.0
        if top > 1:
            rows = evenly_spaced(len(sample.y), 2000)
            noise = np.average(fit.noise(sample.X[rows]), weights=sample.weight[rows])
            mean = np.average(sample.y, weights=sample.weight) * sample.y_scale + sample.y_centre
            dispersion = noise * sample.y_scale**2 / max(mean, 1e-300)
        if dispersion < self.least_dispersion:
            return ends
        # About one over the rows in the window.
        each = variance / noise_here
        rate, spread = np.clip(ends.mean(axis=1), 0.0, top), multiple**2 * dispersion * each
        half = np.sqrt(spread * rate * (1 - rate / top) + spread**2 / 4)
        low, high = (rate + spread / 2 + half * np.array([[-1], [1]])) / (1 + spread / top)
        widest = np.column_stack([np.minimum(ends[:, 0], low), np.maximum(ends[:, 1], high)])
        few = ramp(np.minimum(rate, top - rate) / each, *self.few_events)[:, None]
        return np.clip(ends + few * (widest - ends), 0.0, top)


def support_of(y: Array) -> Support | None:
    """Return it if y looks like counts."""
    for values in (y[evenly_spaced(len(y), 64)], y):
        if values.min() < 0 or np.any(values != np.rint(values)):
            return None
    if y.max() > 1:
        return Support(np.inf)
    return Support(1.0) if y.min() == 0 else None
