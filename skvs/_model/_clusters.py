"""The fit for rows of a known cluster: the smooth part, plus that cluster's own part."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from .._data._coordinates import Coordinates, find_coordinates
from .._data._repeats import LEAST_TIES
from .._data._sample import Sample
from .._statistics.fields._field import Field
from .._statistics.noise._keys import cluster_codes, key_hash
from .._utils._arrays import DENSE_BLOCK, Array, blocks, membership
from .._utils._lazy import lazy
from ._fit import Fit
from ._own_part import (
    MOST_MEMBERS,
    ClusterRows,
    Places,
    Posterior,
    Process,
    fit_process,
    members_by_size,
)
from ._shared import SharedFit

# An own part follows at most so many numbers or levels, those along which clusters differ most.
_MOST_COORDINATES = 8


@dataclass(frozen=True)
class Inputs:
    """What an own part may follow: some `features`, or one of their `levels`, and the smooth fit.

    It follows nothing that depends on a monotone or straight feature, so that the fit stays so.
    """

    coordinates: Coordinates
    features: Array
    # A number has the level −1.
    levels: Array
    # The smooth fit comes last, and is held within these. With no range it is not followed.
    fitted_range: Array
    centre: Array
    spread: Array
    mean_log_noise: float

    def __call__(self, smooth: Fit, X: Array, fitted: Array) -> Places:
        fitted = fitted.clip(*self.fitted_range)
        z = _coordinates(self.coordinates, self.features, self.levels, X)
        z = (np.column_stack([z, fitted]) - self.centre) / self.spread
        # Where effects multiply, clusters differ in proportion to the fit's height above its least.
        height = (fitted - self.fitted_range[0]) / self.spread[-1] / 2
        log_noise = (smooth.noise.log(X) - self.mean_log_noise) * (not smooth.is_held.any())
        return Places(np.column_stack([np.ones(len(X)), height, z]), z, log_noise)


@dataclass(frozen=True)
class OwnParts:
    """The `sample` has the rows as they came, and `fitted` the smooth part at each distinct one."""

    sample: Sample
    fitted: Array
    inputs: Inputs
    process: Process
    most_members: int = MOST_MEMBERS


@dataclass(frozen=True)
class Clusters:
    """The columns of the key, and the number of clusters. An additive fit has no own parts."""

    key: Array
    count: int
    own: OwnParts | None

    @classmethod
    def of(cls, sample: Sample, key: Array, own: OwnParts | None) -> "Clusters":
        return cls(key, len(np.unique(key_hash(sample.X, key))), own)

    @lazy
    def of_rows(self) -> Array:
        """The cluster of each distinct row."""
        assert self.own is not None
        return cluster_codes(self.own.sample.X, self.key)

    def of_points(self, X: Array) -> Array:
        """Return the cluster of each point, or −1 if its key was not seen."""
        X = X.copy()
        for feature, (values, slack) in zip(self.key, self._values, strict=True):
            nearest = values[np.searchsorted((values[1:] + values[:-1]) / 2, X[:, feature])]
            np.copyto(X[:, feature], nearest, where=np.abs(nearest - X[:, feature]) <= slack)
        (known, clusters), asked = self._known, key_hash(X, self.key)
        place = np.searchsorted(known, asked).clip(max=len(known) - 1)
        return np.where(known[place] == asked, clusters[place], -1)

    @lazy
    def effect_of_lone_key(self) -> tuple[int, float, float] | None:
        """A key's only column, with the p-value and the spread of its values' own parts."""
        if self.own is None or len(self.key) > 1:
            return None
        sample, codes = self.own.sample, self.of_rows
        left, weight = sample.y - self.own.fitted, sample.precision
        left = left - np.average(left, weights=weight)
        means = (np.bincount(codes, weight * left) / np.bincount(codes, weight))[codes]
        between, freedom = weight @ means**2, max(sample.count.sum() - self.count, 1.0)
        within = weight @ (left - means) ** 2 + sample.pure_error()[0].sum() + 1e-300
        ratio = between / (self.count - 1) / (within / freedom)
        spread = np.sqrt(between / weight.sum() * max(1 - 1 / ratio, 0.0))
        return int(self.key[0]), float(special.fdtrc(self.count - 1, freedom, ratio)), spread

    @lazy
    def _values(self) -> list[tuple[Array, float]]:
        """The values of each column of the key, and how far float32 would move them."""
        assert self.own is not None
        sample = self.own.sample
        size = np.abs(sample.in_units_of_x(np.array(sample.bounds))).max(axis=0) / sample.x_scale
        columns = [np.unique(sample.X[:, feature]) for feature in self.key]
        return [
            (x, min(2 * np.finfo(np.float32).eps * (own + 1), np.ptp(x) / len(x) / 4))
            for x, own in zip(columns, size[self.key], strict=True)
        ]

    @lazy
    def _known(self) -> tuple[Array, Array]:
        assert self.own is not None
        known, first = np.unique(key_hash(self.own.sample.X, self.key), return_index=True)
        return known, self.of_rows[first]


def fit_own_parts(
    smooth: Fit,
    sample: Sample,
    key: Array,
    noise: float | None = None,
    start: OwnParts | None = None,
) -> OwnParts:
    """Fit the clusters' own parts. A family tells the `noise`, and has a `start` in later steps."""
    cluster, smooth = cluster_codes(sample.X, key), smooth.unstabilized
    fitted = start.fitted if start else smooth.mean(sample.X)
    inputs = start.inputs if start else _choose_inputs(smooth, sample, key, cluster, fitted)
    places = inputs(smooth, sample.X, fitted)
    rows = ClusterRows(places, cluster, sample.y - fitted, sample.precision)
    process = fit_process(rows, sample.pure_error(), noise, start.process if start else None)
    return OwnParts(sample, fitted, inputs, process)


def _choose_inputs(
    smooth: Fit, sample: Sample, key: Array, cluster: Array, fitted: Array
) -> Inputs:
    """Rank the coordinates by a score test for slopes that differ between clusters."""
    coordinates = find_coordinates(sample, short_tails=True)
    means = membership(cluster, 1 / np.bincount(cluster)[cluster], cluster.max() + 1)
    left = sample.y - fitted
    left = sample.precision * (left - (means @ left)[cluster])
    scores = {}
    for feature in np.setdiff1d(np.flatnonzero(~smooth.is_held), key).tolist():
        for level in coordinates.knots[feature] if sample.n_levels[feature] else [-1.0]:
            z = _coordinates(coordinates, np.array([feature]), np.array([level]), sample.X)[:, 0]
            z -= (means @ z)[cluster]
            if np.abs(z).max() > 1e-9:
                squares = np.bincount(cluster, z * left) ** 2
                scores[feature, level] = squares.sum() / (np.sum((z * left) ** 2) + 1e-300)
    chosen = sorted(scores, key=lambda place: -round(scores[place], 6))[:_MOST_COORDINATES]
    features, levels = np.reshape(chosen, (-1, 2)).T
    features, follows = features.astype(np.intp), len(chosen) and not smooth.is_held.any()
    fitted_range = np.array([fitted.min(), fitted.max()]) * follows
    z = _coordinates(coordinates, features, levels, sample.X)
    z = np.column_stack([z, fitted.clip(*fitted_range)])
    log_noise = float(smooth.noise.log(sample.X).mean())
    centre, spread = z.mean(axis=0), z.std(axis=0) + 1e-9
    return Inputs(coordinates, features, levels, fitted_range, centre, spread, log_noise)


def _coordinates(coordinates: Coordinates, features: Array, levels: Array, X: Array) -> Array:
    z = np.empty((len(X), len(features)))
    for index, (feature, level) in enumerate(zip(features.tolist(), levels, strict=True)):
        x = X[:, feature]
        if coordinates.period[feature]:
            z[:, index] = np.cos(2 * np.pi * coordinates.warp(feature, x))
        else:
            z[:, index] = coordinates.warp(feature, x) if level < 0 else x == level
    return z


@dataclass(frozen=True, eq=False, kw_only=True)
class KnownClusterFit(SharedFit):
    """The process is the clusters' own parts, and the noise that within a cluster."""

    clusters: Clusters
    own: OwnParts

    @classmethod
    def of(cls, smooth: Fit, clusters: Clusters) -> "KnownClusterFit":
        own = clusters.own
        assert own is not None
        power, field = own.process.powers[1] * (not smooth.is_held.any()), smooth.noise
        level = (np.log(own.process.noise) - power * own.inputs.mean_log_noise) / len(field.knots)
        noise = Field(field.knots, [power * part + level for part in field.values], field.variances)
        return cls.beside(smooth, noise, sample=own.sample, clusters=clusters, own=own)

    def mean(self, X: Array) -> Array:
        fitted = self.smooth.mean(X)
        return fitted + self._posterior.mean(*self._placed(X, fitted))

    def mean_and_variance(self, X: Array) -> tuple[Array, Array]:
        """The own part cancels the smooth part's error at the cluster's rows, but not beyond."""

        def evaluate(rows: slice) -> Array:
            fitted, variance = self.smooth.mean_and_variance(X[rows])
            weights, own = self._posterior.weights(*self._placed(X[rows], fitted))
            mean = fitted + weights @ self._posterior.rows.residuals
            shared = weights.sum(axis=1) * np.sqrt(np.minimum(variance, self._variance_at_rows))
            return np.array([mean, own + (np.sqrt(variance) - shared) ** 2 + 1e-300])

        parts = blocks(len(X), DENSE_BLOCK // self.own.most_members)
        mean, variance = np.hstack([np.empty((2, 0)), *map(evaluate, parts)])
        return mean, variance

    def row_weights(self, X: Array) -> Array:
        local = self._posterior.weights(*self._placed(X, self.smooth.mean(X)))[0]
        return self.smooth.row_weights(X) + self.through(self.smooth, local)

    def pointwise_multiple(self, confidence: float) -> float:
        return self.smooth.pointwise_multiple(confidence)

    def band_multiple(self, confidence: float) -> float:
        """Each cluster has an error of its own, beside those of the smooth part."""
        each = self.pointwise_multiple(confidence ** (1 / self.clusters.count))
        row = self.sample.X[:1]
        return max(self.smooth.multiples(row, np.ones(1), confidence, "simultaneous")[0], each)

    def held_out_rows(self) -> Array:
        return self._posterior.diagonal > 0

    def at_own_rows(self, rows: Array) -> tuple[Array, Array, Array]:
        # A tied row is not left out, since a new row at that x would have the same ties.
        own, variance = self._posterior.left_out(rows)
        is_lone, residuals = self.sample.count[rows] <= LEAST_TIES, self._posterior.rows.residuals
        noise = self.noise(self.sample.X[rows]) / self.sample.precision[rows]
        pull = ~is_lone * variance / (variance + noise)
        own += pull * (residuals[rows] - own)
        # Remove the row's leverage on the smooth part too, which a new row would not have.
        own -= is_lone * self.smooth.own_pull(rows)
        own -= is_lone * (residuals[rows] - own) * self.smooth.leverage_odds
        return self.own.fitted[rows] + own, variance * (1 - pull), is_lone

    def at_rows(self) -> Array:
        rows = self._posterior.rows
        return self.own.fitted + self._posterior.mean(rows.places, rows.cluster)

    def _placed(self, X: Array, fitted: Array) -> tuple[Places, Array]:
        return self.own.inputs(self.smooth, X, fitted), self.clusters.of_points(X)

    @lazy
    def _variance_at_rows(self) -> float:
        """The smooth part seldom has more variance than this at a training row."""
        return float(np.quantile(self.smooth.variance(self.no_bias().points), 0.95))

    @lazy
    def _posterior(self) -> Posterior:
        own, sample = self.own, self.sample
        places = own.inputs(self.smooth, sample.X, own.fitted)
        rows = ClusterRows(places, self.clusters.of_rows, sample.y - own.fitted, sample.precision)
        return Posterior(rows, own.process, members_by_size(rows.cluster, own.most_members))
