"""Finds detail along one feature that is too fine for a bend, by score tests on the residuals."""

from functools import cache

import numpy as np
from scipy import ndimage, sparse, special

from ..._data._coordinates import Coordinates
from ..._data._sample import Sample
from ..._utils._arrays import Array, evenly_spaced, membership
from ..._utils._criteria import STRICT_SIGNIFICANCE
from ._observations import Residuals
from ._terms import ADDED_COLUMNS, Bumps, Term, b_splines
from ._trend import Trend

# Bumps are tried with so many steps over a feature's range, on residuals summed in so many bins.
_SCALES, _N_BINS = 2 ** np.arange(4, 11), 4096
# Runs of so many neighbouring bumps are tested together. Long runs find faint, fast waves.
_RUNS = 1, 5, 21, 85
# Neighbouring B-splines overlap, so this many count as one independent test.
_OVERLAP = 1.6
# The pooled noise variance round a bump is taken from this share of the rows.
_POOLED_SHARE = 0.4
# At this skewness a test assumes at least half of that pooled variance. Symmetric noise needs no
# such floor, which would hide the edge of a stretch of zeros.
_SKEWED = 4.0
# Rows are grouped in `_N_CELLS` cells of the other features. A feature is left out as collinear if
# it keeps under `_LEAST_LEFT` of its variance within `_N_STRETCHES` stretches of this one.
_N_CELLS, _N_STRETCHES, _LEAST_LEFT = 64, 32, 0.05


def find_bumps(sample: Sample, trend: Trend, residuals: Residuals) -> list[Term]:
    """Return the B-splines that the residuals call for, feature by feature and coarse to fine."""
    residual = residuals.values
    weighted = np.sign(residual) * np.sqrt(residuals.squares)
    skewness = np.mean(weighted**3) / (np.mean(weighted**2) ** 1.5 + 1e-300)
    least = skewness**2 / (skewness**2 + _SKEWED**2)
    coordinates, room = trend.basis.coordinates, ADDED_COLUMNS
    order = trend.ranking
    features = order[((sample.n_levels == 0) & ~coordinates.is_straight)[order]].tolist()
    terms: list[Term] = []
    for feature in features:
        u = coordinates.warp(feature, sample.X[:, feature])
        place = np.rint(u * _N_BINS + 1e-4).astype(np.intp)
        weight, total, own, mass = (
            np.bincount(place, part, _N_BINS + 1)
            for part in (sample.weight, sample.weight * residual, residuals.squares, residuals.mass)
        )
        cells = variances = None
        fitted, n_values = np.zeros(_N_BINS + 1), int(np.count_nonzero(weight))
        for n_steps in _SCALES[(min(3 * n_values, len(u) / 1.5) > _SCALES) & (n_values > 8)]:
            splines, squared = _splines_at_bins(int(n_steps), bool(sample.period[feature]))
            if variances is None:
                # The coarser bumps have explained some of the squares.
                explained = mass * fitted * (2 * total / np.maximum(weight, 1e-300) - fitted)
                left = np.maximum(own - residuals.inflation * explained, 0.0)
                usual = residuals.noise or least * _usual_noise(left, mass)
                variances = np.column_stack([own, usual * mass])
            along, spread = splines @ (total - weight * fitted), (squared @ variances).max(axis=1)
            level = STRICT_SIGNIFICANCE / len(features) / len(_SCALES)
            if len(chosen := _standing_out(along, spread, level)):
                cells = _cells_of_others(sample, trend, feature) if cells is None else cells
                by_row = splines[:, place] * sample.weight
                between = _variance_between(by_row.tocsr(), residual - fitted[place], cells)
                chosen = _standing_out(along, spread, level, between)
            if 0 < len(chosen) <= room:
                bumps, room = splines[chosen], room - len(chosen)
                gram = (bumps * weight @ bumps.T).toarray()
                gram += np.diag(1e-3 * gram.diagonal())
                fitted += np.linalg.solve(gram, along[chosen]) @ bumps
                terms, variances = [*terms, Bumps(feature, int(n_steps), chosen)], None
        # The fitted bumps are removed, so that a collinear feature does not find them again.
        residual = residual - fitted[place]
    return terms


def _cells_of_others(sample: Sample, trend: Trend, feature: int) -> Array:
    """Return each row's cell among rows that are alike in the other features."""
    coordinates, x = trend.basis.coordinates, sample.X[:, feature]
    order = np.argsort(x, kind="stable")
    stretch = np.searchsorted(x[order], x) * _N_STRETCHES // len(x)
    others = np.delete(np.arange(sample.n_features), feature).tolist()
    points = np.hstack([x[:, None] * 0, *(_places(coordinates, j, sample.X[:, j]) for j in others)])
    means = membership(stretch, 1 / np.bincount(stretch)[stretch], _N_STRETCHES) @ points
    left = points - means[stretch]
    points = points[:, left.var(axis=0) > _LEAST_LEFT * points.var(axis=0) + 1e-12]
    centres = np.unique(points[order[evenly_spaced(len(x), _N_CELLS)]], axis=0)
    return (np.sum(centres**2, axis=1) - 2 * points @ centres.T).round(9).argmin(axis=1)


def _places(coordinates: Coordinates, feature: int, x: Array) -> Array:
    """Return a feature's coordinates, on which its values lie at most about 1 apart."""
    if coordinates.n_levels[feature]:
        return coordinates.indicators(feature, x) / 2
    return coordinates.warp(feature, x)[:, None]


def _variance_between(weights: sparse.csr_array, residual: Array, cells: Array) -> Array:
    """Return the variance of each bump's score that its scatter from cell to cell implies.

    A true bump holds wherever the other features are. A spot on a map, or a cluster of rows, raises
    the score in one cell alone. The variance is inflated so that a normal test acts as Student's.
    """
    if (size := cells.max() + 1) == 1:
        return np.zeros(weights.shape[0])
    scores, shares = (
        (weights @ membership(cells, values, size).T).toarray()
        for values in (residual, np.ones(len(cells)))
    )
    total, shares = scores.sum(axis=1), shares / (shares.sum(axis=1, keepdims=True) + 1e-300)
    unshared = np.maximum(1 - np.sum(shares**2, axis=1), 1e-9)
    variance = np.sum((scores - shares * total[:, None]) ** 2, axis=1) / unshared + 1e-300
    # With few cells, the degrees of freedom are scaled up, since those cells are the whole
    # population.
    freedom = unshared / (1 - unshared + 1e-9) * (_N_CELLS - 1) / (size - 1)
    tail = special.stdtr(freedom, -np.abs(total) / np.sqrt(variance))
    return total**2 / (special.ndtri(tail.clip(1e-300)) ** 2 + 1e-12)


def _usual_noise(squares: Array, mass: Array) -> Array:
    """Return the noise variance round each bin, from a stretch that holds a share of all rows."""
    sums = np.append(0.0, np.cumsum(squares)), np.append(0.0, np.cumsum(mass))
    width = _POOLED_SHARE * sums[1][-1]
    start = np.clip(sums[1][1:] - mass / 2 - width / 2, 0.0, sums[1][-1] - width)
    return np.diff(np.interp([start, start + width], sums[1], sums[0]), axis=0)[0] / width


@cache
def _splines_at_bins(n_steps: int, cyclic: bool) -> tuple[sparse.csr_array, sparse.csr_array]:
    """Return the B-splines, one a row, and their squares."""
    index, values = b_splines(np.linspace(0, 1, _N_BINS + 1), n_steps, cyclic)
    places = index.ravel(), np.indices(index.shape)[1].ravel()
    splines = sparse.csr_array((values.ravel(), places))
    return splines, splines.power(2)


def _standing_out(
    along: Array, spread: Array, false_alarm_rate: float, between: Array | float = 0.0
) -> Array:
    """Return the bumps in any run whose squared scores are too large for chance."""
    filled = np.flatnonzero(spread > 1e-12 * spread.max())
    spread = np.maximum(spread, between)
    squares, chosen = along[filled] ** 2 / spread[filled], np.zeros(len(filled), dtype=bool)
    for run in (run for run in _RUNS if run < 4 * len(filled)):
        run = min(run, len(filled))
        freedom, n_tests = max(run / _OVERLAP, 1.0), len(_RUNS) * len(filled) / run**0.5
        means = ndimage.uniform_filter1d(np.where(chosen, 1.0, squares), run)
        high = means > special.chdtri(freedom, false_alarm_rate / n_tests) / freedom
        if high.any():
            chosen |= ndimage.maximum_filter1d(high, run + 2)
    return filled[chosen]
