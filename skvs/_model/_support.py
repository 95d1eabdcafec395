"""Intervals for a y that counts events: 0 or 1, or any whole number."""

import numpy as np

from .._arrays import Array, evenly_spaced, ramp
from ._fit import Fit

# The events in a window between which the score interval sets in.
_FEW_EVENTS = 40, 15
# Whole numbers whose variance is less than this share of their mean are measurements, not counts.
_LEAST_DISPERSION = 0.2


def support_of(y: Array) -> float | None:
    """Return the most that y can be, 1 or infinity, if it looks like counts."""
    for values in (y[evenly_spaced(len(y), 64)], y):
        if values.min() < 0 or np.any(values != np.rint(values)):
            return None
    return (1.0 if y.min() == 0 else None) if y.max() <= 1 else np.inf


def within_support(
    fit: Fit, top: float, noise_here: Array, ends: Array, variance: Array, multiple: float
) -> Array:
    """Return intervals, in the units of y, that lie from 0 to `top`.

    Where events are few the estimated noise fails, and the score interval (Wilson, 1927) takes
    over. It has the `multiple` of the intervals, or none for a new y.
    """
    sample, dispersion = fit.sample, 1.0
    if top > 1:
        rows = evenly_spaced(len(sample.y), 2000)
        noise = np.average(fit.noise(sample.X[rows]), weights=sample.weight[rows])
        mean = np.average(sample.y, weights=sample.weight) * sample.y_scale + sample.y_centre
        dispersion = noise * sample.y_scale**2 / max(mean, 1e-300)
    if dispersion < _LEAST_DISPERSION:
        return ends
    # About one over the rows in the window.
    each = variance / noise_here
    rate, spread = np.clip(ends.mean(axis=1), 0.0, top), multiple**2 * dispersion * each
    half = np.sqrt(spread * rate * (1 - rate / top) + spread**2 / 4)
    low, high = (rate + spread / 2 + half * np.array([[-1], [1]])) / (1 + spread / top)
    widest = np.column_stack([np.minimum(ends[:, 0], low), np.maximum(ends[:, 1], high)])
    few = ramp(np.minimum(rate, top - rate) / each, *_FEW_EVENTS)[:, None]
    return np.clip(ends + few * (widest - ends), 0.0, top)
