"""The weights and the variance of any linear combination of fitted values.

With the planes' weights s, those on the rows are s + (ψ − s Ψ) A, where A y are the coefficients.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import reduce
from typing import Final

import numpy as np
from scipy import linalg, sparse

from ..._data._rows import add_parts, subsample_rows
from ..._data._sample import Sample
from ..._statistics.fields._field import Field
from ..._statistics.noise._covariance import Covariance, Dependence
from ..._statistics.noise._model import NoiseModel
from ..._statistics.trend import sandwich_middle
from ..._utils._arrays import ROW_BLOCK, Array, blocks, covariance_root, in_blocks, membership
from ..._utils._lazy import lazy
from ...weights._sums import Summand
from ._reference import Reference
from ._stages import Stages

# The trend's columns at the neighbours are kept if they have at most this many entries (200 MB).
_MOST_KEPT = 2.5e7
# Weights that fill this share of their matrix are multiplied as a dense one.
_DENSE_SHARE = 0.03
# The bias of the planes' part in an average is taken to be this share of that part.
_PLANES_BIAS: Final = 0.35


@dataclass(frozen=True)
class Combination:
    """A linear answer at each query: Σ c · trend(X) over the `terms`, plus `local` · residuals."""

    terms: list[Summand]
    local: sparse.csr_array
    # These are the same sums of the trend's columns, if they are known already.
    columns: Array | None = None

    def __mul__(self, factor: Array) -> "Combination":
        terms = [Summand(X, factor * c) for X, c in self.terms]
        return Combination(terms, scaled(factor, self.local))

    def __getitem__(self, rows: Array | slice) -> "Combination":
        terms = [Summand(X[rows], c[rows]) for X, c in self.terms]
        columns = None if self.columns is None else self.columns[rows]
        return Combination(terms, self.local[rows], columns)


def scaled(factor: Array, matrix: sparse.csr_array) -> sparse.csr_array:
    """Multiply each row by its factor."""
    result = matrix.copy()
    result.data *= factor.repeat(np.diff(matrix.indptr))
    return result


def _dense_if_full(weights: sparse.csr_array) -> Array | sparse.csr_array:
    """An average has weights on most rows, and a dense product is then far faster."""
    return weights.toarray() if weights.nnz > _DENSE_SHARE * np.prod(weights.shape) else weights


class Variance:
    """Gives the weights and the variance of any `Combination`, for independent rows."""

    def __init__(self, stages: Stages, sample: Sample, model: NoiseModel, noise: Field) -> None:
        self._stages, self._sample, self._model, self._noise = stages, sample, model, noise
        self._trend = stages.trend
        self._keeps_columns = len(stages.neighbors.weight) * len(self._trend.inverse) <= _MOST_KEPT

    def of_reference(self, reference: Reference) -> "Variance":
        """Return the same for the reference's columns. The residuals stay those of the fit."""
        stages = replace(self._stages, offset=reference.offset)
        other = type(self)(stages, self._sample, self._model, self._noise)
        # Only a few sums are asked of it, which do not repay keeping its columns.
        other._trend, other._keeps_columns = reference.plain, False
        return other

    def __call__(self, contrast: Combination) -> Array:
        size = contrast.local.shape[0]
        variance = in_blocks(lambda rows: self._of(contrast[rows]), size, ROW_BLOCK)
        return np.maximum(variance, 1e-300)

    def row_weights(self, contrast: Combination, of_constant: Array) -> Array:
        """Return the weight of each sorted row in the contrast plus a multiple of the constant."""
        return self._model.on_rows(self._sample, self.weights(contrast, of_constant))

    def weights(self, contrast: Combination, of_constant: Array | float = 0.0) -> Array:
        """Return the weight of each distinct row in that sum. The sample must hold them all."""
        sample, trend = self._sample, self._trend
        missed = self._columns(contrast) - self._smoothed(contrast.local)[0]
        missed[:, 0] += of_constant
        weights = self._through_columns(missed @ trend.solver)
        if trend.levels:
            levels = self._levels(sample.X, self._stages.unit * sample.weight)
            weights += (self._through_levels(contrast) @ levels.T).toarray()
        return self._without_offset(weights) + (contrast.local @ self._members).toarray()

    def error_of_sums(
        self,
        columns: Array,
        levels: Array,
        local: sparse.csr_array,
        reference: Reference,
        asked: Array,
    ) -> tuple[Array, Array]:
        """Return how far the reference moves a few sums, and the products of its errors there.

        Each has its total of the trend's `columns`, of `ManyLevels`, and of the planes' weights.
        They are about the features that are marked as `asked`.
        """
        trend, (smoothed, shared) = reference.about(asked), self._smoothed(local)
        missed, change = columns - smoothed, reference.change(trend)
        shift, error = np.zeros(len(missed)), np.zeros((len(missed),) * 2)
        if trend.levels and (own := reference.fitted.levels):
            # So many levels tell their prior well, so those that are asked about stay shrunk.
            through = levels - (local @ self._neighbor_levels).toarray()
            kept = own.inverse / (trend.levels.inverse + 1e-300)
            missed += through * (1 - kept) @ trend.levels.means
            error += trend.noise * (through * own.inverse) @ through.T
            effects = kept * (trend.levels.effects + trend.levels.means @ change)
            shift += through @ (effects - own.effects)
        directions = missed @ trend.inverse
        deviation = np.sqrt(self.noise_along(directions))
        shift += missed @ change
        error += directions @ missed.T * np.outer(deviation, deviation)
        if local.nnz:
            dense = local[:, used := np.flatnonzero(np.bincount(local.indices))].toarray()
            apart = dense * self._neighbor_variance[used] @ dense.T
            growth = np.sqrt(self.of_planes(local) / (apart.diagonal() + 1e-300))
            crossed = directions @ shared.T
            bias = _PLANES_BIAS * local @ self._stages.neighbors.residuals
            error += apart * np.outer(growth, growth) + crossed + crossed.T + np.outer(bias, bias)
        return shift, error

    def noise_along(self, directions: Array) -> Array:
        """Return the noise variance that each mix of the trend's columns meets in the rows.

        It is the larger of two. The residuals' own squares, over whole groups, follow any noise.
        The model of the noise guards against a stretch that by chance has no large value.
        """
        size, *both = add_parts(
            [np.einsum("ij,ij->j", part, part) for part in parts]
            for parts in self._loadings(directions)
        )
        # A direction with no support in these rows gets the pooled noise variance.
        least = 1e-12 * self._stages.total_weight * np.square(directions).sum(axis=1) + 1e-100
        return (np.maximum(*both) + least * self._trend.noise) / (size + least)

    def _loadings(self, directions: Array) -> Iterator[list[Array]]:
        """Yield the rows' terms in the information of each direction, and in its two variances."""
        sample, (drawn, residuals) = self._sample, self._drawn_residuals
        for part in blocks(len(drawn), ROW_BLOCK):
            rows = drawn[part]
            root = np.sqrt(self._stages.unit * sample.weight[rows])
            along = self._trend.combine(sample.X[rows], directions.T)
            factors = 1.0, np.sqrt(self._ratio[rows]), root * residuals[part]
            yield [along * (root * factor)[:, None] for factor in factors]

    @lazy
    def _drawn_residuals(self) -> tuple[Array, Array]:
        sample, offset = self._sample, self._stages.offset
        drawn = subsample_rows(sample, self._stages.subsample_size)
        left = sample.y[drawn] - self._stages.trend.mean(sample.X[drawn])
        return drawn, left if offset is None else left - offset[drawn]

    def _without_offset(self, weights: Array) -> Array:
        """Turn weights on y less the offset into weights on y.

        The offset is a fixed pattern times an instrumental estimate of its size, which is 1. That
        estimate rests on all rows, and adds next to nothing to a variance.
        """
        if (offset := self._stages.offset) is None:
            return weights
        sample = self._sample
        size = sample.weight * (offset - np.average(offset, weights=sample.weight))
        return weights - np.outer(weights @ offset, size / (size @ sample.y))

    def _through_columns(self, through: Array) -> Array:
        X, weight = self._sample.X, self._stages.unit * self._sample.weight
        parts = [through @ self._trend.columns(X[rows]).T for rows in blocks(len(X), ROW_BLOCK)]
        return np.hstack(parts) * weight

    def _of(self, contrast: Combination) -> Array:
        local = contrast.local
        smoothed, shared = self._smoothed(local)
        missed = self._columns(contrast) - smoothed
        total = np.square(missed @ self._root).sum(axis=1)
        if local.nnz:
            total += self.of_planes(local) + 2 * (missed @ self._trend.solver * shared).sum(1)
        if self._trend.levels:
            # The columns are centred within these levels, so the two parts share next to nothing.
            through = self._through_levels(contrast)
            total += through.power(2) @ self._level_variance
            total += 2 * (through * (self._times_ratio(local) @ self._neighbor_levels)).sum(axis=1)
        return total

    def of_planes(self, local: sparse.csr_array) -> Array:
        return local.power(2) @ self._neighbor_variance

    def _columns(self, contrast: Combination) -> Array:
        if contrast.columns is not None:
            return contrast.columns
        return reduce(np.add, (c[:, None] * self._trend.columns(X) for X, c in contrast.terms))

    def _smoothed(self, local: sparse.csr_array) -> tuple[Array, Array]:
        """Return s Ψ, and the same with each neighbour times its ratio of variance to weight."""
        if not local.nnz:
            return (np.zeros((local.shape[0], len(self._trend.inverse))),) * 2
        both = sparse.vstack([local, self._times_ratio(local)], format="csr")
        if self._keeps_columns:
            sums = _dense_if_full(both) @ self._neighbor_columns
        else:
            sums = self._add_up_columns(both @ self._members)
        return sums[: local.shape[0]], sums[local.shape[0] :]

    def _times_ratio(self, local: sparse.csr_array) -> sparse.csr_array:
        result = local.copy()
        result.data *= self._neighbor_ratio[local.indices]
        return result

    def _add_up_columns(self, weights: sparse.csr_array) -> Array:
        used, weights = np.flatnonzero(np.bincount(weights.indices)), weights.tocsc()
        total = np.zeros((weights.shape[0], len(self._trend.inverse)))
        for rows in (used[part] for part in blocks(len(used), ROW_BLOCK)):
            own, columns = weights[:, rows], self._trend.columns(self._sample.X[rows])
            reached = np.flatnonzero(np.bincount(own.indices))
            total[reached] += _dense_if_full(own[reached]) @ columns
        return total

    def _levels(self, X: Array, weight: Array) -> sparse.csr_array:
        assert self._trend.levels is not None
        return membership(self._trend.level_index(X), weight, len(self._trend.levels.inverse)).T

    def _through_levels(self, contrast: Combination) -> sparse.csr_array:
        """Return the weight of each level's sum of y."""
        assert self._trend.levels is not None
        own = sum(self._levels(X, c) for X, c in contrast.terms)
        return ((own - contrast.local @ self._neighbor_levels) * self._trend.levels.inverse).tocsr()

    @lazy
    def _members(self) -> sparse.csr_array:
        """Turns values at the sample's rows into their means at the neighbours."""
        owner, weight = self._stages.owner, self._sample.weight
        members = membership(owner, weight, len(self._stages.neighbors.weight)).tocsr()
        members.eliminate_zeros()
        return scaled(1 / np.maximum(members.sum(axis=1), 1e-300), members)

    @lazy
    def _ratio(self) -> Array:
        """Var(w y) over w at each row, for the weights w that count observations."""
        mass = self._model.variance_mass(self._sample, self._noise)
        return self._stages.unit * mass / self._sample.weight

    @lazy
    def _neighbor_ratio(self) -> Array:
        return self._members @ self._ratio

    @lazy
    def _neighbor_variance(self) -> Array:
        """The variance of each neighbour's mean."""
        neighbors, ratio = self._stages.neighbors, self._neighbor_ratio
        each = self._sample.variance_mass * self._model.inflation / self._sample.weight
        noise = ratio / (self._stages.unit * (self._members @ each) + 1e-300)
        return noise * neighbors.variance_mass / neighbors.weight**2

    @lazy
    def _neighbor_columns(self) -> Array:
        return self._add_up_columns(self._members)

    @lazy
    def _neighbor_levels(self) -> sparse.csr_array:
        return self._members @ self._levels(self._sample.X, np.ones(len(self._sample.y)))

    @lazy
    def _level_variance(self) -> Array:
        assert self._trend.levels is not None
        by_level = self._levels(self._sample.X, self._sample.weight).T
        totals = self._trend.levels.weight * (by_level @ self._ratio)
        return totals / (by_level.sum(axis=1) + 1e-300)

    @lazy
    def _root(self) -> Array:
        """R, for which the coefficients have the covariance R Rᵀ."""
        sample, rows = self._sample, subsample_rows(self._sample, self._stages.subsample_size)
        weight, total = self._stages.unit * sample.weight[rows], self._stages.total_weight
        columns, ratio = self._trend.columns(sample.X[rows]), self._ratio[rows]
        if np.isclose(weight.sum(), total, rtol=1e-9):
            loadings = columns @ self._trend.inverse * np.sqrt(weight * ratio)[:, None]
            root = linalg.qr(loadings, mode="r")[0][: len(self._trend.inverse)].T
        else:
            (whitening, gram), weight = self._trend.whitened_gram(), weight * total / weight.sum()
            middle = sandwich_middle(gram, columns @ whitening, weight, ratio)
            root = whitening @ covariance_root(middle)
        return root if self._trend.blend is None else self._trend.blend @ root


class DependentVariance(Variance):
    """Gives the weights and the variances where rows are correlated in time or in groups.

    The trend has the coefficients A y, by generalized least squares. The planes smooth T times its
    residuals, where T takes out the groups' offsets. So the weights are s T + (ψ − s T Ψ) A.
    """

    @property
    def _dependence(self) -> Dependence:
        assert self._model.dependence is not None
        return self._model.dependence

    def row_weights(self, contrast: Combination, of_constant: Array) -> Array:
        missed = self._columns(contrast) - self._smoothed(contrast.local)[0]
        missed[:, 0] += of_constant
        local, weights = (contrast.local @ self._units).toarray().T, []
        for part, covariance, columns in self._parts():
            own = local[part] - covariance.offsets(local[part], transposed=True)
            weights.append(own + self._through(part, covariance, columns, missed))
        return self._dependence.on_rows(self._sample, np.vstack(weights).T)

    def _loadings(self, directions: Array) -> Iterator[list[Array]]:
        dependence = self._dependence
        for part, covariance in dependence.parts:
            X = dependence.X[(units := dependence.units[part]).row]
            white = covariance.whiten(self._trend.combine(X, directions.T))
            weights = covariance.whiten(white, transposed=True)
            modelled = dependence.noise_loadings(covariance, part, weights, self._noise_at_rows)
            left = units.y - self._stages.trend.mean(X)
            own = white * covariance.whiten(left[:, None])
            own = covariance.by_group(own) if dependence.offsets else own
            yield [white / dependence.growth**0.5, self._model.gain**0.5 * modelled, own]

    def _parts(self) -> Iterator[tuple[slice, Covariance, Array]]:
        dependence = self._dependence
        for part, covariance in dependence.parts:
            yield part, covariance, self._trend.columns(dependence.X[dependence.units.row[part]])

    def _through(self, part: slice, covariance: Covariance, columns: Array, mix: Array) -> Array:
        """Return Aᵀ `mix`ᵀ: the weights on some units of each row's mix of the coefficients."""
        trend, dependence = self._trend, self._dependence
        weights = covariance.solve(columns @ (mix @ trend.solver).T) * dependence.growth
        if trend.marginal is not None:
            precision = dependence.units[part].root_precision[:, None] ** 2
            weights += precision * (columns @ (mix @ trend.marginal).T)
        return weights

    @lazy
    def _root(self) -> Array:
        size, noise = len(self._trend.inverse), self._noise_at_rows
        total = np.zeros((size, size))
        for part, covariance, columns in self._parts():
            weights = self._through(part, covariance, columns, np.eye(size))
            loadings = self._dependence.noise_loadings(covariance, part, weights, noise)
            total += loadings.T @ loadings
        return covariance_root(self._model.gain * total)

    def _smoothed(self, local: sparse.csr_array) -> tuple[Array, Array]:
        sums = super()._smoothed(local)
        if not (local.nnz and self._dependence.offsets):
            return sums
        effects, predicted = self._offsets_of_columns
        taken = (own @ effects @ predicted for own in (local, self._times_ratio(local)))
        return sums[0] - next(taken), sums[1] - next(taken)

    def of_planes(self, local: sparse.csr_array) -> Array:
        """Return the variance of the planes. It ignores that offsets lower it a little."""
        dependence, weights = self._dependence, local @ self._units
        weights.sort_indices()
        units, at, size = dependence.units, weights.indices, local.shape[0]
        query = np.arange(size).repeat(np.diff(weights.indptr))
        terms = weights.data * self._deviation_of_units[at]
        total = np.bincount(query, terms**2, size)
        if correlation := dependence.correlation:
            time, series = self._clock[at], query * (units.group[-1] + 1) + units.group[at]
            first, lag, reach = np.arange(len(at)), 1, correlation.reach
            while len(first := first[first + lag < len(at)]):
                first = first[series[first] == series[first + lag]]
                distance = correlation.distance(time[first + lag] - time[first])
                first, distance = first[distance < reach], distance[distance < reach]
                shared = 2 * terms[first] * terms[first + lag] * correlation(distance)
                total, lag = total + np.bincount(query[first], shared, size), lag + 1
        return self._model.gain * total

    @lazy
    def _noise_at_rows(self) -> Array:
        return self._model.restored * self._noise(self._sample.X)

    @lazy
    def _deviation_of_units(self) -> Array:
        units = self._dependence.units
        return np.sqrt(self._noise_at_rows[units.row]) / units.root_precision

    @lazy
    def _clock(self) -> Array:
        assert self._dependence.correlation is not None
        return self._dependence.correlation.clock(self._dependence.units.time)

    @lazy
    def _units(self) -> sparse.csr_array:
        """Turns values at the units into their means at the neighbours."""
        dependence = self._dependence
        to_rows = membership(dependence.units.row, dependence.share, len(dependence.X))
        return self._members @ to_rows.tocsr()

    @lazy
    def _ratio(self) -> Array:
        return self._trend.noise * self._noise_at_rows / self._noise_at_rows.mean()

    @lazy
    def _offsets_of_columns(self) -> tuple[sparse.csr_array, Array]:
        """The groups' effects at the neighbours, and their sizes in each column of the trend."""
        effects = sparse.block_diag([own.effects for _, own in self._dependence.parts], "csr")
        predicted = [covariance.predict(columns) for _, covariance, columns in self._parts()]
        return self._units @ effects, np.vstack(predicted)
