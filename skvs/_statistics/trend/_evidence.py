"""Gives each term of a trend a prior variance of its own, by the evidence (MacKay, 1992)."""

from dataclasses import dataclass, replace
from typing import Final, NamedTuple, Self

import numpy as np
from scipy import linalg

from ..._utils._arrays import Array, softmax
from ..._utils._lazy import lazy
from ._basis import Basis
from ._sums import Sums
from ._terms import ManyLevels
from ._trend import LevelEffects, Trend


@dataclass(frozen=True)
class Spectrum:
    """The eigenvalues of some penalized columns, from which every ridge regression follows.

    Unpenalized columns are projected out first. Each method takes a column of values of `ratio`,
    the prior variance of the coefficients over the noise variance.
    """

    values: Array
    # These are the squared products of y with each eigenvector, and the sum of squares of y.
    along: Array
    total: float

    @classmethod
    def of(cls, products: Array, n_free: int) -> Self:
        """Decompose the cross products of `n_free` free columns, the penalized ones and y."""
        free, rest = slice(n_free), slice(n_free, None)
        taken = products[rest, free] @ np.linalg.solve(products[free, free], products[free, rest])
        left = products[rest, rest] - taken
        values, vectors = np.linalg.eigh(left[:-1, :-1])
        return cls(values.clip(0.0), (left[-1, :-1] @ vectors) ** 2, left[-1, -1])

    def kept(self, ratio: Array) -> Array:
        """Return the share of each direction that the fit keeps."""
        return ratio * self.values / (1 + ratio * self.values)

    def log_determinant(self, ratio: Array) -> Array:
        return np.log1p(ratio * self.values).sum(axis=1)

    def penalized_squares(self, ratio: Array) -> Array:
        return self.total - (ratio / (1 + ratio * self.values)) @ self.along


# Tuned on the benchmark's tables, and on small subsamples of them.
# A term's prior variance is drawn toward that of its family, as if by this many coefficients. More
# is safer in small tables, and slower to drop a useless feature.
_POOLING = 3.0
# With a known noise variance the pooling depends on the number of terms of a kind, since a few
# estimate their common variance poorly. It is interpolated between these counts and values.
_POOLING_IF_KNOWN = (5, 10, 30), (0.25, 0.7, _POOLING)
# The priors are updated this often. On few rows, more updates would follow the noise.
UPDATES = 10
# So many are enough from a good start, or for a rough trend.
FEW_UPDATES: Final = 4
# Each update goes this many times as far, on the log scale, which saves a third of them.
_OVERRELAXATION = 1.5
# They start from the noise variance, divided among the features: for curves, from this share of it.
_FIRST_SHARE = 0.2
# The ratios of signal to noise that a ridge regression may have.
_RATIOS = np.exp(np.arange(-3.0, 26.0, 0.5))
# With more columns than rows, the marginal likelihood can drive the noise to 0. So the residual
# degrees of freedom are topped up to this number, with a prior guess that is this share of the
# variance of y.
LEAST_FREEDOM, GUESSED_NOISE = 3.0, 0.1


class Priors(NamedTuple):
    """The noise variance, and each term's prior variance. In a start, NaN marks an unknown one."""

    noise: float
    prior: Array

    @property
    def penalties(self) -> Array:
        return self.noise / self.prior


def ridge_start(basis: Basis, sums: Sums) -> Priors:
    """Return the best ridge regression on the lines and levels.

    Columns that nearly repeat each other need large priors, which small steps would not reach.
    """
    columns = [0, *np.flatnonzero(basis.columns_of(lambda term: term.family == "Line")), -1]
    spectrum = Spectrum.of(sums.products[np.ix_(columns, columns)], 1)
    spectrum = replace(spectrum, total=max(spectrum.total, 0.0) + 1e-24)
    ratio, freedom, least = _RATIOS[:, None] / sums.count, sums.count - 1, 1e-11 * spectrum.total
    spare = freedom - spectrum.kept(ratio).sum(axis=1)
    guessed = np.maximum(LEAST_FREEDOM - spare, 0.0) * GUESSED_NOISE * spectrum.total / sums.count
    noise = (spectrum.penalized_squares(ratio).clip(least) + guessed) / max(freedom, 1.0)
    misfit = freedom * np.log(noise)
    if sums.noise:
        # The residual variance of the lines is at least the family's variance.
        held = np.maximum(noise, sums.noise)
        misfit, noise = freedom * (np.log(held) + noise / held), held
    evidence = -(misfit + spectrum.log_determinant(ratio)) / 2
    noise, best = np.exp(softmax(evidence) @ np.log(np.column_stack([noise, ratio])))
    prior = [best * noise if term.family == "Line" else np.nan for term in basis.terms]
    return Priors(float(noise), np.array(prior))


def weigh_terms(
    basis: Basis, sums: Sums, n_updates: int = 30, start: Priors | Trend | None = None
) -> Trend:
    """Return the trend whose prior variances maximize the marginal likelihood."""
    priors = choose_priors(basis, sums, n_updates - 1, start)
    solution = Solution(basis, sums, priors)
    return solution.trend(solution.noise)


def choose_priors(basis: Basis, sums: Sums, n_updates: int, start: Priors | Trend | None) -> Priors:
    """Set each term's prior to its squared coefficients over its degrees of freedom, repeatedly."""
    terms = basis.terms
    family = np.unique([term.family for term in terms], return_inverse=True)[1]
    noise = sums.spread / 2 if start is None else start.noise
    # At first, new terms are expected to explain a part of what is still left.
    prior = np.array([1.0 if term.family == "Line" else _FIRST_SHARE for term in terms])
    prior *= min(noise, sums.spread) / len(basis.coordinates.knots)
    if start is not None and start.prior is not None:
        np.copyto(prior[: len(start.prior)], start.prior, where=~np.isnan(start.prior))
    pooling = np.full(len(terms), _POOLING)
    if sums.noise:
        noise = sums.noise
        pooling = np.interp(np.bincount(family)[family], *_POOLING_IF_KNOWN)
    for _ in range(n_updates):
        solution = Solution(basis, sums, Priors(noise, prior))
        usual = np.exp(np.bincount(family, np.log(prior)) / np.bincount(family))
        squares = solution.squares + pooling * usual[family]
        updated = squares / (solution.freedom.clip(0) + pooling)
        noise, prior = solution.noise, prior * (updated / prior) ** _OVERRELAXATION
    return Priors(noise, prior)


def trend_under(basis: Basis, sums: Sums, noise: float, prior: Array) -> Trend:
    """Return the trend that has these prior variances."""
    return Solution(basis, sums, Priors(noise, prior)).trend(noise)


class Solution:
    """Penalized least squares. The effects of `ManyLevels` are eliminated first, level by level."""

    def __init__(self, basis: Basis, sums: Sums, priors: Priors) -> None:
        self._basis, self._sums, self._priors, products = basis, sums, priors, sums.products
        self._is_many = np.array([isinstance(term, ManyLevels) for term in basis.terms], dtype=bool)
        by_level = np.empty((0, len(products))) if sums.by_level is None else sums.by_level
        self._level_penalty = float(np.sum(priors.penalties[self._is_many]))
        self._level_inverse = 1 / (by_level[:, 0] + self._level_penalty)
        self._means = by_level * self._level_inverse[:, None]
        least = 1e-13 * products.diagonal()[1:-1]
        self.penalty = np.append(0.0, np.maximum(priors.penalties[basis.term[1:]], least))
        scaled = by_level * np.sqrt(self._level_inverse)[:, None]
        self.reduced = products - scaled.T @ scaled if len(by_level) else products
        self._factor = linalg.cholesky(self.system.T, overwrite_a=True, check_finite=False)
        self.coefficients = linalg.cho_solve((self._factor, False), self.reduced[-1, :-1])
        self.effects = self.effects_beside(self.coefficients)

    @property
    def system(self) -> Array:
        """The matrix of the penalized normal equations."""
        system = self.reduced[:-1, :-1].copy()
        system.flat[:: len(system) + 1] += self.penalty
        return system

    def effects_beside(self, coefficients: Array) -> Array:
        """Return the best effects of `ManyLevels` for these coefficients, or for each column."""
        return (self._means[:, -1] - (self._means[:, :-1] @ coefficients).T).T

    def within(self, columns: Array, penalty: Array, right: Array) -> Array:
        """Solve the normal equations of some columns alone. The others get zeros."""
        if penalty is self.penalty and columns[-1] < (size := len(columns)):
            # The factor of the first columns is the corner of the whole one.
            factor = self._factor[:size, :size]
        else:
            system = self.reduced[np.ix_(columns, columns)]
            system += np.diag(np.maximum(penalty[columns], 1e-13 * system.diagonal()))
            factor = linalg.cholesky(system, overwrite_a=True, check_finite=False)
        solved = np.zeros(right.shape)
        solved[columns] = linalg.cho_solve((factor, False), right[columns], check_finite=False)
        return solved

    @lazy
    def freedom(self) -> Array:
        root = self._root
        freedom = self._per_term(1 - np.einsum("ij,ij->i", root, root) * self.penalty)
        level_variance = self._level_inverse + np.square(self._means[:, :-1] @ root).sum(axis=1)
        freedom[self._is_many] = np.sum(1 - self._level_penalty * level_variance)
        return freedom

    @property
    def squares(self) -> Array:
        """Each term's sum of squared coefficients."""
        return self._per_term(self.coefficients**2) + self._is_many * (self.effects @ self.effects)

    @property
    def noise(self) -> float:
        """The residual squares over their degrees of freedom, or a family's variance."""
        sums, residual = self._sums, np.append(-self.coefficients, 1.0)
        of_levels = self._level_penalty * self.effects @ self.effects
        left = residual @ self.reduced @ residual - of_levels
        lacking = max(LEAST_FREEDOM - (spare := sums.count - 1 - self.freedom.sum()), 0.0)
        left = max(left, 1e-11 * sums.spread * sums.count) + lacking * GUESSED_NOISE * sums.spread
        return sums.noise or float(left / (spare + lacking))

    @lazy
    def _root(self) -> Array:
        return linalg.lapack.dtrtri(self._factor)[0]

    def trend(self, noise: float) -> Trend:
        """The priors are scaled with the `noise`, so that they give the same penalties."""
        basis, coefficients, levels = self._basis, self.coefficients, None
        within_terms = self._sums.products[:-1, :-1] * (basis.term[:, None] == basis.term)
        squares = self._per_term(coefficients * (within_terms @ coefficients))
        if self._sums.by_level is not None:
            squares[self._is_many] = (weight := self._sums.by_level[:, 0]) @ self.effects**2
            parts = self.effects, weight, self._level_inverse, self._means[:, :-1]
            levels = LevelEffects(*(np.concatenate([part, 0 * part[:1]]) for part in parts))
        inverse, prior = self._root @ self._root.T, noise / self._priors.penalties
        explained = squares / noise
        return Trend(basis, inverse, coefficients, noise, self.freedom, explained, prior, levels)

    def _per_term(self, values: Array) -> Array:
        total = np.bincount(self._basis.term[1:], values[1:], len(self._basis.terms))
        return total.astype(float)
