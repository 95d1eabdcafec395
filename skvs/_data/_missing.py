"""Missing values in X. Those seen in `fit` are part of the model, and others are averaged over."""

from dataclasses import dataclass, replace

import numpy as np

from .._utils._arrays import Array, evenly_spaced
from ._sample import RawRows, Sample, Schema


@dataclass(frozen=True)
class MissingValues:
    """The `features` with missing values in `fit`, and what fills them: a median, or a new level.

    Each of them that is `marked` has an indicator column, after all others, which is 1 where it is
    missing.
    """

    features: Array
    values: Array
    marked: Array
    # At a missing value of a kind that `fit` has not seen, the fit is averaged over this many
    # values.
    n_imputations: int = 32
    # Where `fit` has seen a feature missing only a few times, this share of them is still used.
    imputed_share: Array | None = None
    # If this is true, a missing number is drawn toward what the row's other numbers tell of it.
    is_conditional: bool = True

    def fill(self, X: Array) -> Array:
        """Return the columns that the model sees. Other features keep their missing values."""
        if not len(self.features):
            return X
        missing = np.isnan(X[:, self.features])
        filled = np.hstack([X, missing[:, self.marked]])
        filled[:, self.features] = np.where(missing, self.values, X[:, self.features])
        return filled

    def impute(self, X: Array, sample: Sample) -> "Imputations":
        """Return the points, in the sample's units, over which the fit at some rows is averaged.

        A missing value is replaced by evenly spaced quantiles of its column.
        """
        points, size = sample.standardize(self.fill(X)), self.n_imputations
        if not np.isnan(X.min()):
            return Imputations(points)
        imputed_share = np.ones(X.shape[1])
        imputed_share[self.features] = 0.0 if self.imputed_share is None else self.imputed_share
        is_open = np.isnan(X) & (imputed_share > 0)
        if not is_open.any():
            return Imputations(points)
        count = np.where(is_open.any(axis=1), size, 1)
        points, is_open = points.repeat(count, axis=0), is_open.repeat(count, axis=0)
        turn = np.arange(len(points)) - (np.cumsum(count) - count).repeat(count)
        for feature in np.flatnonzero(is_open.any(axis=0)):
            # Each feature has another order, so that two missing values are imputed independently.
            used = max(round(imputed_share[feature] * size), 1)
            shares = (np.random.default_rng(feature).permutation(used) + 0.5) / used
            values = _quantiles(sample.X[:, feature], sample.weight, shares)
            rows = np.flatnonzero(is_open[:, feature] & (turn < used))
            points[rows, feature] = values[turn[rows]]
            for mark in X.shape[1] + np.flatnonzero(self.owners == feature):
                points[rows, mark] = sample.bounds.low[mark]
        if self.is_conditional:
            _condition(points, is_open, sample)
        return Imputations(points, count)

    def rows_with(self, index: int, sample: Sample) -> Array:
        """Return the distinct rows at which one of the `features` is missing."""
        if not self.marked[index]:
            return np.flatnonzero(sample.X[:, self.features[index]] == self.values[index])
        mark = sample.n_features - self.marked[index:].sum()
        given = sample.X[:, mark] * sample.x_scale[mark] + sample.x_centre[mark]
        return np.flatnonzero(given > 0.5)

    def extend(self, schema: Schema) -> Schema:
        """Return the schema of the columns that `fill` gives."""
        added = 0, self.marked.sum()
        n_levels, period = np.pad(schema.n_levels, added), np.pad(schema.period, added)
        n_levels[self.features[~self.marked]] += 1
        return replace(schema, n_levels=n_levels, period=period)

    @property
    def owners(self) -> Array:
        """The feature to which each indicator column belongs."""
        return self.features[self.marked]


NONE_MISSING = MissingValues(np.empty(0, dtype=np.intp), np.empty(0), np.empty(0, dtype=bool))


def find_missing(rows: RawRows, n_levels: Array) -> MissingValues:
    rows = rows.counted
    X = rows.X
    features = np.flatnonzero(np.isnan(X.min(axis=0)))
    values, marked = n_levels[features].astype(float), n_levels[features] == 0
    for index in np.flatnonzero(marked):
        x = X[:, features[index]]
        if (known := ~np.isnan(x)).any():
            mass = rows.weights / rows.weights.max()
            values[index] = _quantiles(x[known], mass[known], np.array([0.5]))[0]
    return MissingValues(features, values, marked)


@dataclass(frozen=True)
class Imputations:
    """Complete `points`: one for each complete query, and `count` for each with a missing value."""

    points: Array
    count: Array | None = None

    def take(self, is_chosen: Array) -> "Imputations":
        """Return the points of some of the queries."""
        if self.count is None:
            return Imputations(self.points[is_chosen])
        return Imputations(self.points[is_chosen.repeat(self.count)], self.count[is_chosen])

    def mean(self, values: Array) -> Array:
        """Average values at the points into one for each query."""
        if self.count is None:
            return values
        totals = np.add.reduceat(values * 1.0, np.cumsum(self.count) - self.count)
        return (totals.T / self.count).T

    def spread(self, values: Array) -> Array | float:
        """Return the variance of values at the points, for each query."""
        if self.count is None:
            return 0.0
        return self.mean((values - self.mean(values).repeat(self.count)) ** 2)

    def mix(self, mean: Array, variance: Array) -> tuple[Array, Array]:
        """Return each query's mean, and its variance within plus between the imputations."""
        return self.mean(mean), self.mean(variance) + self.spread(mean)


def _quantiles(x: Array, weight: Array, shares: Array) -> Array:
    """Return quantiles that are values of x, and are the same for weights as for repeated rows."""
    order = np.argsort(x)
    return x[order[np.searchsorted(np.cumsum(weight[order]) / weight.sum(), shares - 1e-10)]]


def _condition(points: Array, is_open: Array, sample: Sample) -> None:
    """Move imputed numbers to their regression on the others, with the spread that it leaves."""
    X = sample.X[evenly_spaced(len(sample.X), 2000)]
    is_number = (sample.n_levels == 0) & (sample.period == 0) & (np.ptp(X, axis=0) > 0)
    mean, deviation, size = X.mean(axis=0), X.std(axis=0) + 1e-300, is_open.shape[1]
    correlation = (X - mean).T @ (X - mean) / len(X) / np.outer(deviation, deviation).clip(1e-300)
    is_number[size:], (low, high) = False, sample.bounds
    patterns, pattern = np.unique(is_open, axis=0, return_inverse=True)
    for index, marks in enumerate(patterns):
        lost, known = (np.flatnonzero(own & is_number[:size]) for own in (marks, ~marks))
        if len(lost) and len(known):
            rows = np.flatnonzero(pattern.ravel() == index)
            system = correlation[np.ix_(known, known)] + np.eye(len(known)) * len(known) / len(X)
            slopes = np.linalg.solve(system, cross := correlation[np.ix_(known, lost)])
            z = (points[rows].clip(low, high) - mean) / deviation
            z = z[:, known] @ slopes + z[:, lost] * np.sqrt(1 - np.sum(slopes * cross, axis=0))
            imputed = mean[lost] + deviation[lost] * z
            points[np.ix_(rows, lost)] = imputed.clip(low[lost], high[lost])
