"""A sample of the rows of X, weighted so that a mean over it is close to the mean over all."""

from typing import Any, Final, NamedTuple

import numpy as np

from .._data._rows import SEARCHED_ROWS
from .._utils._arrays import SCREENED_ROWS, Array, by_weight, evenly_spaced
from ._sums import trend_at
from ._varied import Rows

# Where the feature interacts, the weights are calibrated at so many of its values.
_PROBES: Final = 6
# Each class that is calibrated takes degrees of freedom from the draw.
_MOST_CLASSES: Final = 6


class Drawn(NamedTuple):
    rows: Array
    shares: Array
    # These orthonormal columns span what the shares are calibrated to.
    controls: Array
    # This is the finite population correction.
    unseen: float

    def sampling_error(self, values: Array) -> Array:
        """Return the covariance of some weighted means, from one line of `values` for each."""
        left = (values - values @ self.controls @ self.controls.T) * self.shares
        size, n_controls = self.controls.shape
        return self.unseen * size / max(size - n_controls, 1) * left @ left.T


def draw_rows(rows: Rows, settings: dict[int, list[Any]], size: int) -> Drawn:
    """Draw about `size` rows, for means of the fit with some features set to each of some values.

    The shares are those of the regression estimator (Deville and Särndal, 1992), whose auxiliary
    variables are the trend at a few of the values. So the trend's interactions add little error.
    """
    counted = np.flatnonzero(rows.shares)
    if len(rows.columns) == rows.values.shape[1] == 1:
        return Drawn(counted[:1], np.ones(1), np.ones((1, 1)), 0.0)
    if len(counted) <= 2 * size:
        return Drawn(counted, rows.shares[counted], np.empty((len(counted), 0)), 0.0)
    # Sorting makes the draw independent of the order of X.
    counted = counted[np.lexsort([rows.shares[counted], *rows.values[counted].T])]
    shares, rng = rows.shares[counted], np.random.default_rng(0)
    # Unequal rows are drawn by their weights, so that no heavy one is missed.
    chance, order = shares if np.ptp(shares) else None, rng.permutation(len(counted))
    first = _trend_contrasts(rows, settings, counted[order[:SCREENED_ROWS]])
    controls = np.full((size, 1), size**-0.5)
    if (spread := np.ptp(first, axis=0).max(initial=0.0)) <= 1e-9:
        drawn = counted[rng.choice(len(counted), size, chance is not None, chance)]
        unseen = 1 - size / len(counted) * (chance is None)
        return Drawn(drawn, np.full(size, 1 / size), controls, unseen)
    others = order[:SEARCHED_ROWS]
    shares = shares[others] / shares[others].sum()
    every = _trend_contrasts(rows, settings, counted[others])
    every -= shares @ every
    # Rows whose effect is unusual are drawn more often, so that no rare subgroup is missed.
    distance = np.linalg.norm(every, axis=1)
    rate = 0.7 + 0.3 * distance / (shares @ distance + 1e-300)
    by_size = np.argsort(distance.round(9), kind="stable")
    picked = by_size[by_weight((shares * rate)[by_size], size)]
    weights, own = 1 / rate[picked] / np.sum(1 / rate[picked]), every[picked]
    vectors, sizes, turn = np.linalg.svd(own - own.mean(axis=0), full_matrices=False)
    is_seen = sizes > 1e-3 * spread
    weights -= vectors[:, is_seen] @ (turn[is_seen] @ (weights @ own) / sizes[is_seen])
    return Drawn(counted[others[picked]], weights, np.hstack([controls, vectors[:, is_seen]]), 1.0)


def _trend_contrasts(rows: Rows, settings: dict[int, list[Any]], some: Array) -> Array:
    """Return for each row how the trend changes from the first value to a few others."""
    probes = evenly_spaced(len(next(iter(settings.values()))), _PROBES)
    points = rows.with_values(some, {j: [own[i] for i in probes] for j, own in settings.items()})
    smoothers = rows.inner.model._smoothers
    trends = np.array([trend_at(smoother, points) for smoother in smoothers[:_MOST_CLASSES]])
    return np.diff(trends.reshape(len(trends), len(probes), -1), axis=1).reshape(-1, len(some)).T
