"""A table's fit, plus what the known rows near in time or in place tell of a new one."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse, spatial, special

from .._data._repeats import LEAST_TIES
from .._data._sample import Sample
from .._statistics.fields._field import Field
from .._statistics.noise._model import INDEPENDENT
from .._statistics.noise._places import Matern, fit_smoothness
from .._statistics.noise._search import Shared
from .._statistics.noise._serial import Correlation
from .._utils._arrays import (
    DENSE_BLOCK,
    SCREENED_ROWS,
    SURVEYED_ROWS,
    Array,
    blocks,
    evenly_spaced,
    ramp,
)
from .._utils._lazy import lazy
from ._fit import Fit
from ._shared import SharedFit

# A row is kriged from so many neighbours: in time, and in place.
_NEIGHBOURS = 12, 48
# A map is kriged if that leaves at most this share of the smooth fit's held-out error: where the
# fit has local terms, and where it has none.
_MAP_ERROR = 0.95, 0.87


@dataclass(frozen=True)
class Neighbours:
    """A Gaussian process along a time or over a place, with one draw for each series."""

    shared: Shared
    correlation: Correlation | Matern
    count: int
    # These are what the process explains at each distinct row, and its variance with the nugget.
    residuals: Array
    variance: Field
    # On a map the process is the whole surface about the mean of y. Else it adds to the smooth fit.
    mean: float | None = None
    # The planes count this much beside known neighbours, which may tell the same things better.
    local_share: float = 1.0
    # Under a family, this has the working response about the fit with the process.
    sample: Sample | None = None


def neighbours_in_noise(smooth: Fit, shared: Shared) -> Neighbours | None:
    """Return the process of a fit whose noise is correlated in time or in place."""
    sample, dependence = smooth.sample, smooth.noise_model.dependence
    is_cyclic = sample.period[shared.columns[0]]
    if not (dependence and dependence.correlation) or dependence.offsets or is_cyclic:
        return None
    correlation = replace(dependence.correlation, nugget=max(dependence.correlation.nugget, 1e-3))
    if isinstance(correlation, Correlation) and correlation.by_rank:
        step = correlation.step * dependence.units.steps.mean()
        correlation = replace(correlation, by_rank=False, step=step)
    smooth, count = smooth.unstabilized, _NEIGHBOURS[shared.scales is None]
    left = sample.y - (fitted := smooth.mean(sample.X))
    found = Neighbours(shared, correlation, count, left, smooth.noise)
    if smooth.without_planes is smooth:
        return found
    # The share of the planes is that of least squares, on rows that are left out in turn.
    rows = evenly_spaced(len(left), SURVEYED_ROWS)
    weights = KrigedFit.of(smooth, found).krige(sample.X[rows], rows)[0]
    planes, pull = fitted - smooth.without_planes.mean(sample.X), smooth.own_pull(rows)
    errors = left[rows] + pull - weights @ left
    change = weights @ planes - weights.sum(axis=1).clip(0.0, 1.0) * (planes[rows] - pull)
    withheld = np.clip(change @ errors / (change @ change + 1e-300), 0.0, 1.0)
    return replace(found, residuals=left + withheld * planes, local_share=float(1 - withheld))


def neighbours_on_map(smooth: Fit, held_out_error: float) -> Neighbours | None:
    """Return a process of two features, if that predicts held-out rows clearly better."""
    sample = smooth.sample
    left = sample.y - (mean := float(np.average(sample.y, weights=sample.weight)))
    best = max(fit_smoothness(sample.X, left, (0.5, 1.5, 2.5)), key=lambda fit: fit.gain)
    variance, place = Field.constant(best.variance, 2 / len(left), 2), Shared([0, 1], [], None)
    found = Neighbours(place, best.correlation, _NEIGHBOURS[1], left, variance, mean)
    rows = np.random.default_rng(0).permutation(len(left))[:SCREENED_ROWS]
    missed = (sample.y[rows] - KrigedFit.of(smooth, found).at_own_rows(rows)[0]) ** 2
    error = np.average(missed + (sample.scatter / sample.weight)[rows], weights=sample.weight[rows])
    # These rows may hold less of y's variance than all do, as where events are rare.
    seen = min(sample.y[rows].var() / sample.y.var(), 1.0)
    return found if error < _MAP_ERROR[not smooth.may_remember] * held_out_error * seen else None


@dataclass(frozen=True, eq=False, kw_only=True)
class KrigedFit(SharedFit):
    """The process runs along a time or over a place, and the noise is its nugget."""

    neighbours: Neighbours

    @classmethod
    def of(cls, smooth: Fit, neighbours: Neighbours) -> "KrigedFit":
        whole = Field.constant(1 / neighbours.correlation.nugget, 0, smooth.sample.n_features)
        noise, sample = neighbours.variance.over(whole), neighbours.sample or smooth.sample
        return cls.beside(smooth, noise, sample=sample, neighbours=neighbours)

    def mean(self, X: Array) -> Array:
        return self._mean(X, self.krige(X)[0])

    def mean_and_variance(self, X: Array) -> tuple[Array, Array]:
        """Near known rows the process cancels the smooth fit's error, but not far from them."""
        weights, own = self.krige(X)
        unshared = 1 - weights.sum(axis=1).clip(0.0, 1.0)
        of_smooth = unshared**2 * self.smooth.mean_and_error(X)[1]
        return self._mean(X, weights), self._with_trend(X, own) + of_smooth + 1e-300

    def row_weights(self, X: Array) -> Array:
        sample, local, smooth = self.sample, self.krige(X)[0], self.smooth
        if self.neighbours.mean is not None:
            rest = np.outer(1 - local.sum(axis=1), sample.rows.weights / sample.weight.sum())
            past = smooth.row_weights(X) - smooth.row_weights(X.clip(*sample.bounds))
            return INDEPENDENT.on_rows(sample, local.toarray()) + rest + past
        withheld, share = self._withheld(local)[:, None], self.neighbours.local_share
        weights = (1 - withheld) * smooth.row_weights(X) + self.through(smooth, share * local)
        plain = smooth.without_planes
        return weights + withheld * plain.row_weights(X) + self.through(plain, (1 - share) * local)

    def multiples(self, X: Array, variance: Array, confidence: float, kind: str) -> Array:
        """In a band, each row has an error of its own."""
        tail = (1 - confidence) / 2 / (1 if kind == "pointwise" else len(self.sample.y))
        return np.full(len(X), -special.stdtrit(self.smooth.usual_freedom, tail))

    def at_rows(self) -> Array:
        residuals = self.neighbours.residuals
        return self.sample.y - residuals + self.krige(self.sample.X)[0] @ residuals

    def held_out_rows(self) -> Array:
        return self.smooth.held_out_rows()

    def at_own_rows(self, rows: Array) -> tuple[Array, Array, Array]:
        # A tied row is not left out, since a new row at that x would have the same ties.
        X, is_lone = self.sample.X[rows], self.sample.count[rows] <= LEAST_TIES
        weights, variance = self.krige(X, np.where(is_lone, rows, -1))
        mean = self._mean(X, weights)
        if self.neighbours.mean is None:
            mean -= is_lone * (1 - self._withheld(weights)) * self.smooth.own_pull(rows)
            mean -= is_lone * (self.sample.y[rows] - mean) * self.smooth.leverage_odds
        return mean, self._with_trend(X, variance), is_lone

    def _with_trend(self, X: Array, variance: Array) -> Array:
        """Add the error of the other features' effects, which no neighbour in time shares."""
        odds = self.smooth.leverage_odds * (self.neighbours.mean is None)
        return variance + odds * (variance + self.noise(X))

    def _mean(self, X: Array, weights: sparse.csr_array) -> Array:
        known, smooth = self.neighbours, self.smooth
        mean = weights @ known.residuals
        if known.mean is None:
            withheld, plain = self._withheld(weights), smooth.without_planes.mean(X)
            return mean + withheld * plain + (1 - withheld) * smooth.mean(X)
        # Past the edge of a map, the surface goes on as the smooth fit does.
        if len(past := np.flatnonzero(((inside := X.clip(*self.sample.bounds)) != X).any(axis=1))):
            mean[past] += smooth.mean(X[past]) - smooth.mean(inside[past])
        return mean + known.mean

    def _withheld(self, weights: sparse.csr_array) -> Array:
        """Return the share of the planes that is left out. Far from known rows it is 0."""
        return (1 - self.neighbours.local_share) * weights.sum(axis=1).clip(0.0, 1.0)

    def krige(self, X: Array, left_out: Array | None = None) -> tuple[sparse.csr_array, Array]:
        """Return the weights of the residuals, and the variance that they leave of the process."""
        known, sample = self.neighbours, self.sample
        correlation, count = known.correlation, min(known.count, len(sample.y) - 2)
        points = self._coordinates(X if known.mean is None else X.clip(*sample.bounds))
        index, weights = np.empty((len(X), count), np.intp), np.empty((len(X), count))
        variance = np.empty(len(X))
        for rows in blocks(len(X), DENSE_BLOCK // 16 // count**2):
            distance, near = self._tree.query(points[rows], count + 2)
            is_own = near == (-1 if left_out is None else left_out[rows, None])
            kept = np.argsort(is_own, axis=1, kind="stable")[:, : count + 1]
            distance, near = (np.take_along_axis(own, kept, 1) for own in (distance, near))
            # The farthest neighbours fade out, so that the fit is continuous where they change.
            trust = ramp(distance[:, :-1] / (distance[:, -1:] + 1e-300), 1.0, 0.85) + 1e-12
            index[rows], at = near[:, :-1], self._tree.data[near[:, :-1]]
            squares = sum((own[:, :, None] - own[:, None]) ** 2 for own in at.transpose(2, 0, 1))
            system, cross = correlation(np.sqrt(squares)), correlation(distance[:, :-1])
            diagonal = np.einsum("bii->bi", system)
            diagonal += correlation.nugget / sample.precision[index[rows]] + (1 / trust - 1) ** 2
            weights[rows] = np.linalg.solve(system, cross[..., None])[..., 0]
            variance[rows] = 1 - correlation.nugget - np.sum(weights[rows] * cross, axis=1)
        entries = weights.ravel(), index.ravel(), count * np.arange(len(X) + 1)
        matrix = sparse.csr_array(entries, (len(X), len(sample.y)))
        return matrix, known.variance(X) * variance.clip(1e-9)

    def _coordinates(self, X: Array) -> Array:
        """Return points whose distances are the process's, and put other series out of reach."""
        known = self.neighbours
        own = known.correlation.clock(known.shared.position(X).clip(-1e4, 1e4))
        return np.column_stack([own, 1e9 * X[:, known.shared.series].round(6)])

    @lazy
    def _tree(self) -> spatial.KDTree:
        return spatial.KDTree(self._coordinates(self.sample.X))
