"""A fitted trend."""

from dataclasses import dataclass, replace
from typing import Final

import numpy as np
from scipy import linalg

from ..._utils._arrays import ROUNDING, ROW_BLOCK, Array, covariance_root, in_blocks
from ..._utils._lazy import lazy
from ...kernels import Kernel, shape_of
from ...weights._sums import FLAT
from ._basis import Basis
from ._terms import Bend, Bumps, Inputs, Levels, Line, ManyLevels, Pair, Term

# A local line has about this many more degrees of freedom than a global one, divided by the
# standard deviation of its window.
_FREEDOM_TIMES_WIDTH: Final = 0.4


@dataclass(frozen=True)
class LevelEffects:
    """The solution for `ManyLevels`. Each array ends on zeros, for a level without an effect."""

    effects: Array
    weight: Array
    # These are 1 / (weight + penalty) for each level, and its shrunken mean of each column.
    inverse: Array
    means: Array


@dataclass(frozen=True)
class Trend:
    """The coefficients are `inverse` Ψᵀ W y, where Ψ holds the `columns` of the rows.

    The fit is Ψ times them, plus the shrunken mean of y at the row's level of `ManyLevels`.
    """

    basis: Basis
    inverse: Array
    coefficients: Array
    noise: float
    # Each term has its degrees of freedom, and its sum of squares over the noise variance.
    freedom: Array
    explained_squares: Array
    # Each term has its prior variance too, except in models of formats 1 and 2.
    prior: Array | None = None
    levels: LevelEffects | None = None
    # This says how surely each feature's line goes on past the data, from 0 to 1.
    line_certainty: Array | None = None
    # A term is reported when it explains this many noise variances, beyond its own freedom.
    least_explained: float = 6.0
    # Where held-out rows favour simpler trends, `coefficients` is this matrix times the solution
    # above. With groups it may also hold `marginal` Ψᵀ W y, from fits that leave them out of V.
    blend: Array | None = None
    marginal: Array | None = None
    # This is what each term explains that no other could. It is used in place of the sum of
    # squares.
    evidence: Array | None = None
    # What the curves add past the data is uncertain by this share of itself.
    curve_error: float = 1.0
    # There a bend may also change by this multiple of its usual change over that distance.
    wandering: float = 1.0

    def mean(self, X: Array) -> Array:
        mean = self.basis.combine(X, self.coefficients)
        return mean + self.levels.effects[self.level_index(X)] if self.levels else mean

    @lazy
    def solver(self) -> Array:
        """The matrix that takes Ψᵀ V⁻¹ y to the coefficients."""
        return self.inverse if self.blend is None else self.blend @ self.inverse

    def after(self, matrix: Array) -> "Trend":
        """Return the trend whose weights on y are these, multiplied by a matrix."""
        blend = matrix if self.blend is None else matrix @ self.blend
        marginal = None if self.marginal is None else matrix @ self.marginal
        return replace(self, blend=blend, marginal=marginal)

    def without(self, kind: type[Term]) -> "Trend":
        """Return the trend in which the terms of one kind add nothing."""
        kept = ~self.basis.columns_of(lambda term: isinstance(term, kind))
        return replace(self.after(np.diag(1.0 * kept)), coefficients=kept * self.coefficients)

    @property
    def has_bumps(self) -> Array:
        return self.per_feature(np.ones(len(self.basis.terms)), Bumps) > 0

    def columns(self, X: Array) -> Array:
        columns = self.basis(X)
        return columns - self.levels.means[self.level_index(X)] if self.levels else columns

    def combine(self, X: Array, matrix: Array) -> Array:
        """Return `columns` times a matrix, without forming them."""
        total = self.basis.combine(X, matrix)
        return total - (self.levels.means @ matrix)[self.level_index(X)] if self.levels else total

    def level_index(self, X: Array) -> Array:
        term = self.basis.many_levels
        assert term is not None
        return term.index(X)

    def leverage(self, X: Array, blended: bool = False) -> Array:
        """Return the posterior variance of the trend or of its blend, in noise variances."""
        triangle = self._triangles[blended]

        def evaluate(rows: slice) -> Array:
            columns = self.columns(X[rows])
            return np.einsum("ij,ij->i", linalg.blas.dtrmm(1.0, triangle, columns, side=1), columns)

        leverage = in_blocks(evaluate, len(X), ROW_BLOCK)
        return leverage + self.levels.inverse[self.level_index(X)] if self.levels else leverage

    @lazy
    def _triangles(self) -> list[Array]:
        """Triangular matrices with the same quadratic forms as `inverse` and `solver`."""
        matrices = [self.inverse] + [self.solver] * (self.blend is not None)
        triangles = [np.asfortranarray(np.triu(own) + np.triu(own.T, 1)) for own in matrices]
        return [triangles[0], triangles[-1]]

    def shrinkage_variance(self, X: Array) -> Array:
        """Return the squared bias that the priors expect of their own shrinkage."""
        through, (penalty, level_penalty) = self.columns(X) @ self.inverse, self.penalties()
        total = through**2 @ penalty
        if self.levels:
            on_levels = -through @ self.levels.means.T
            own = self.level_index(X)
            on_levels[np.arange(len(X)), own] += self.levels.inverse[own]
            total += level_penalty * np.square(on_levels).sum(axis=1)
        return self.noise * total

    def extrapolation_variance(self, X: Array, leverage: Array) -> Array:
        """Return the prior variance at unseen levels, and what far points add to the variance."""
        assert self.prior is not None
        total, basis = self.noise * np.maximum(leverage - 1, 0.0), self.basis
        for index, term in enumerate(basis.terms):
            if isinstance(term, Levels):
                own = basis.term == index
                scale = basis.scale[own][0] if own.any() else 1.0
                total += (term.index(X) < 0) * self.prior[index] * scale**2
        return total + self.lost_variance(X)

    def lost_variance(self, X: Array) -> Array:
        """Return the square of what the lines would add if they did not level off."""
        total, basis = np.zeros(len(X)), self.basis
        inputs = Inputs(basis.coordinates, X, basis.reach)
        for index, term in enumerate(basis.terms):
            if isinstance(term, Line):
                lost = X[:, term.feature] - inputs.value(term.feature)
                total += (lost * (self.coefficients * basis.scale)[basis.term == index]) ** 2
        return total

    def turning_variance(self, X: Array) -> Array:
        """Return the variance of how the curves go on past the data, where they may turn again."""
        coordinates, total = self.basis.coordinates, np.zeros(len(X))
        inside = np.where(coordinates.period > 0, X, X.clip(*coordinates.ends))
        if len(past := np.flatnonzero((inside != X).any(axis=1))):
            curved = self.basis.columns_of(lambda term: isinstance(term, Bend | Pair))
            own = self.coefficients * curved
            there, edge = (self.basis.combine(points[past], own) for points in (X, inside))
            usual = self._variogram(X[past])
            total[past] = np.maximum(
                (self.curve_error * (there - edge)) ** 2, self.wandering**2 * usual
            )
        return total

    def _variogram(self, X: Array) -> Array:
        """Return the bends' mean squared change, within the data, over each distance past them."""
        basis, total = self.basis, np.zeros(len(X))
        for index, term in enumerate(basis.terms):
            if isinstance(term, Bend) and not basis.coordinates.period[term.feature]:
                distance = basis.coordinates.beyond(term.feature, X[:, term.feature])
                sizes = (self.coefficients * basis.scale)[basis.term == index]
                total += sizes**2 @ term.variogram(distance)
        return total

    def unseen_pair_variance(self, X: Array) -> Array:
        """Return the variance of the interactions of levels that have none of their own."""
        assert self.prior is not None
        total, basis = np.zeros(len(X)), self.basis
        inputs = Inputs(basis.coordinates, X, basis.reach)
        for index, term in enumerate(basis.terms):
            if isinstance(term, Pair) and basis.coordinates.n_levels[list(term.features)].any():
                scale = basis.scale[own := basis.term == index][0]
                coefficients, prior = scale * self.coefficients[own], scale**2 * self.prior[index]
                total += term.unseen_variance(inputs, coefficients, prior)
        return total

    def along_sure_lines(self, X: Array) -> Array:
        """Return how far the lines that are sure can move the trend from its constant."""
        assert self.line_certainty is not None
        total, basis = np.zeros(len(X)), self.basis
        inputs, slopes = Inputs(basis.coordinates, X, basis.reach), self.coefficients * basis.scale
        for column in np.flatnonzero(basis.columns_of(lambda term: isinstance(term, Line))):
            if certainty := self.line_certainty[feature := basis.terms[basis.term[column]].feature]:
                moved = slopes[column] * (inputs.value(feature) - basis.centre[column])
                total += certainty * np.abs(moved)
        return total

    def whitened_gram(self) -> tuple[Array, Array]:
        """Return R with R Rᵀ = `inverse`, and Rᵀ Ψᵀ W Ψ R."""
        root, (penalty, level_penalty) = covariance_root(self.inverse), self.penalties()
        means = self.levels.means @ root if self.levels else root[:0]
        shrunk, turn = np.linalg.eigh(root.T * penalty @ root + level_penalty * means.T @ means)
        return root @ turn, np.diag(np.clip(1 - shrunk, 0.0, 1.0))

    @property
    def blended_freedom(self) -> float:
        """The degrees of freedom of all the terms in the blend, and of the constant."""
        if self.blend is None:
            return 1 + float(self.freedom.sum())
        of_levels = self.freedom @ [isinstance(term, ManyLevels) for term in self.basis.terms]
        shrunk = self.solver.diagonal() @ self.penalties()[0]
        return float(np.trace(self.blend) - shrunk + of_levels)

    def penalties(self) -> tuple[Array, float]:
        """Return the penalty on each coefficient, and on the effects of `ManyLevels`."""
        assert self.prior is not None
        penalty = np.append(self.noise / self.prior, 0.0)
        many = [isinstance(term, ManyLevels) for term in self.basis.terms]
        return penalty[self.basis.term], float(penalty[:-1] @ many)

    def per_feature(self, values: Array, *kinds: type[Term]) -> Array:
        """Add up a value of the terms of some kinds, for each feature that they involve."""
        total = np.zeros(len(self.basis.coordinates.knots))
        for term, value in zip(self.basis.terms, values, strict=True):
            total[list(term.features)] += value * isinstance(term, kinds or Term)
        return total

    @property
    def ranking(self) -> Array:
        """The features, from that which explains most of y on."""
        return np.argsort(-self.per_feature(self.explained_squares).round(6), kind="stable")

    @property
    def notable(self) -> Array:
        """Which terms explain more than chance would."""
        explained = self.explained_squares if self.evidence is None else self.evidence
        rounding = ROUNDING * self.explained_squares.sum()
        return explained > self.least_explained + self.freedom + rounding

    def effects(self, bends: Array | bool = False) -> list[str]:
        """Return how each feature enters. `bends` marks those that the planes are known to use."""
        curved = np.array([term.family != "Line" for term in self.basis.terms], dtype=bool)
        bends = bends | (self.per_feature(self.notable & curved) > 0)
        enters, coordinates = bends | (self.per_feature(self.notable) > 0), self.basis.coordinates
        kinds = [~enters, coordinates.n_levels > 0, bends & ~coordinates.is_flag]
        return np.select(kinds, ["ignored", "levels", "curve"], "line").tolist()

    def joint_bandwidth(self, kernel: Kernel, at: Array, bandwidth: Array) -> Array:
        """Return bandwidths that resolve about what the trend and local planes do together."""
        coordinates, notable = self.basis.coordinates, np.array(self.effects()) == "curve"
        freedom = self.per_feature(self.freedom, Bend, Bumps) * notable
        of_trend = freedom * shape_of(kernel).sd / _FREEDOM_TIMES_WIDTH
        joint = (bandwidth**-2.0 + of_trend**2) ** -0.5
        for j in np.flatnonzero(coordinates.n_levels == 0).tolist():
            unwarped = coordinates.unwarp_width(j, at[:, j], joint[:, j])
            joint[:, j] = np.where(joint[:, j] < FLAT / 2, unwarped, FLAT)
        joint[:, coordinates.n_levels > 0] = FLAT
        return joint
