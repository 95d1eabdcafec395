"""Detects a fit that interpolates clumps of rows which no key identifies."""

import numpy as np
from scipy import signal, spatial, stats

from .._arrays import Array
from ._fit import Fit
from ._summary import deviation_of

# Rows lie in clumps if their nearest neighbours are nearer, by this factor, than they would be with
# independent columns. That is measured at so many rows, among so many.
_NEARER, _QUERIES, _COMPARED = 0.8, 100, 1500
# The fit is sliced along so many features, those of the least bandwidths, at so many points. It is
# sliced through one row in so many, within these limits.
_MOST_FEATURES, _POINTS, _ROWS_PER_SLICE, _SLICES = 6, 150, 400, (4, 8)
# A rough fit shows along several features, so all of them share at most so many slices.
_ALL_SLICES = 18
# A feature with so few values has no room for a needle.
_FEWEST_VALUES = 8
# In standard deviations of y: a rough slice turns more than so often by the first depth, or has a
# needle of the second depth within so many points.
_MOST_TURNS, _TURN, _NEEDLE, _NEEDLE_POINTS = 7, 0.1, 0.14, 5


def rough_feature(fit: Fit) -> int | None:
    """Return a feature along which a table's fit has needles or many waves, if its rows clump.

    Where the rows are evenly spread, held-out rows can have rewarded only true detail.
    """
    sample = fit.sample
    some = sample.X[np.random.default_rng(0).permutation(len(sample.y))[:_COMPARED]]
    is_fine = np.array([len(np.unique(x)) > _FEWEST_VALUES for x in some.T])
    # Detail along a cycle is replicated in each period, and so is taken as real.
    is_fine &= (sample.n_levels == 0) & (sample.period == 0)
    order = np.argsort(fit.typical_bandwidth().round(9), kind="stable")
    features = order[is_fine[order]][:_MOST_FEATURES]
    if not (len(features) and _lie_in_clumps(some[:, order[: 2 * _MOST_FEATURES]])):
        return None
    n_slices = int(np.clip(len(sample.y) // _ROWS_PER_SLICE, *_SLICES))
    rows = some[: min(n_slices, _ALL_SLICES // len(features))]
    X = np.tile(rows.repeat(_POINTS, axis=0), (len(features), 1, 1))
    for points, feature in zip(X, features, strict=True):
        low, high = np.quantile(some[:, feature], [0.02, 0.98])
        points[:, feature] = np.tile(np.linspace(low, high, _POINTS), len(rows))
    slices = fit.mean(np.vstack(list(X))).reshape(len(features), -1, _POINTS) / deviation_of(sample)
    found = (
        j for j, own in zip(features.tolist(), slices, strict=True) if any(map(_is_rough, own))
    )
    return next(found, None)


def _lie_in_clumps(X: Array) -> bool:
    ranks = stats.rankdata(X, axis=0)
    apart = np.random.default_rng(0).permuted(ranks, axis=0)
    own, usual = (
        np.partition(spatial.distance.cdist(points[:_QUERIES], points), 1)[:, 1].mean()
        for points in (ranks, apart)
    )
    return bool(own < _NEARER * usual)


def _is_rough(values: Array) -> bool:
    sides = values, -values
    turns = sum(len(signal.find_peaks(own, prominence=_TURN)[0]) for own in sides)
    windows = np.lib.stride_tricks.sliding_window_view(np.array(sides), _NEEDLE_POINTS, axis=1)
    middle = _NEEDLE_POINTS // 2
    feet = np.maximum(windows[..., :middle].min(axis=-1), windows[..., middle + 1 :].min(axis=-1))
    return turns > _MOST_TURNS or bool((windows[..., middle] - feet).max() > _NEEDLE)
