"""How fast a table's levels wander along a column of even steps, such as the year."""

import numpy as np

from ..._data._clock import lattice_step
from ..._data._sample import Sample
from ..._statistics.trend import Trend
from ..._utils._arrays import Array


def wandering_rate(sample: Sample, trend: Trend, feature: int) -> float:
    """Return the variance that a unit of the feature adds, to all rows or to each level's."""
    times, tick = np.unique(sample.X[:, feature], return_inverse=True)
    if sample.n_levels[feature] or sample.period[feature] or not (step := lattice_step(times)):
        return 0.0
    tick, at_end = np.rint((times - times[0]) / step).astype(np.intp)[tick], sample.X.copy()
    at_end[:, feature] = times[-1]
    left, lag = sample.y - trend.mean(at_end), max(int(tick.max()) // 30, 1)
    names = [0 * tick, *sample.X.T[sample.n_levels > 0].astype(np.intp)]
    return max(_rate(own * (8 * lag + tick.max()) + tick, left, lag) for own in names) / step


def _rate(cell: Array, left: Array, lag: int) -> float:
    """Return the variance of the changes in the cells' means a step, less what noise explains."""
    cells, at, count = np.unique(cell, return_inverse=True, return_counts=True)
    means, variances = np.bincount(at, left) / count, []
    for far in (lag, 3 * lag):
        later = np.searchsorted(cells, cells + far).clip(max=len(cells) - 1)
        if len(changes := (means[later] - means)[cells[later] == cells + far]) < 5:
            return 0.0
        variances.append(changes.var())
    if count.mean() < 3:
        # Noise adds as much to a long change as to a short one.
        return max(variances[1] - variances[0] * (1 + len(changes) ** -0.5), 0.0) / (2 * lag)
    noise = np.sum((left - means[at]) ** 2) / (len(left) - len(cells)) * np.mean(1 / count)
    return max(variances[1] - 3 * noise, 0.0) / (3 * lag)
