"""Held-out rows say how far each stage of a trend counts: its lines, its bends, and the rest.

The trends that stop after each stage are fitted without each fold in turn, and are blended by
their errors on that fold (Breiman, 1996). The blend is linear in y, as each of them is.
"""

from dataclasses import dataclass, replace
from functools import reduce
from operator import sub
from typing import NamedTuple

import numpy as np
from scipy import optimize

from ..._utils._arrays import Array, blocks, membership
from ._basis import Basis
from ._evidence import UPDATES, Priors, Solution, choose_priors, ridge_start
from ._expansion import Expansion
from ._sums import Sums
from ._terms import Bend, Line, Season, Term
from ._trend import Trend

# The share of each simpler trend in a blend has a prior about 0, with this standard deviation.
_SHARE_DEVIATION = 0.7
# With fewer independent rows than this for each term, the terms' priors can follow the noise. They
# are then chosen anew without each fold.
_ROWS_PER_TERM = 12
# That is most of the work on a small table, so the folds share this many choices.
_CHOICES = 5
# With more rows, a simpler trend must beat the whole one by so many standard errors of the held-out
# loss.
_MARGIN = 1.5
# Collinearity inflates the variance of a term. Its evidence allows for a factor of at most this.
_MOST_INFLATION = 10.0
# The deviance is minimized in at most so many steps, until no share moves by this much.
_NEWTON_STEPS, _SETTLED = 8, 0.005


@dataclass(frozen=True)
class WorkingSums:
    """The sums of all rows and of each fold, under one working model of the noise."""

    total: Sums
    folds: list[Sums]

    @classmethod
    def of(cls, folds: list[Sums]) -> "WorkingSums":
        return cls(sum(folds[1:], folds[0]), folds)


class HeldOutRows(NamedTuple):
    """The rows that weigh the stages. Those of a `cluster` may share their noise, and a fold."""

    X: Array
    y: Array
    weight: Array
    fold: Array
    cluster: Array
    # A prediction is held within these, about as the fence would hold it.
    limits: tuple[float, float]
    # Under a family y is a working response, and the rows judge by their deviance.
    expansion: Expansion | None

    def take(self, rows: Array) -> "HeldOutRows":
        X, y, weight, fold, cluster, limits, expansion = self
        columns = X[rows], y[rows], weight[rows], fold[rows], cluster[rows]
        return HeldOutRows(*columns, limits, expansion and expansion.take(rows))

    def without(self, offset: Array) -> "HeldOutRows":
        expansion = self.expansion and replace(self.expansion, offset=offset)
        return self._replace(y=self.y - offset, expansion=expansion)


@dataclass(frozen=True)
class HeldOut:
    """The coefficients of a trend, and in further columns those of its refit without each fold."""

    basis: Basis
    coefficients: Array
    level_effects: Array

    def __call__(self, X: Array) -> Array:
        means, term = self.basis.combine(X, self.coefficients), self.basis.many_levels
        return means + self.level_effects[term.index(X)] if term else means


class _Stages:
    """The nested trends that stop after each stage, on one set of sums. The first is a constant."""

    def __init__(
        self, basis: Basis, sums: Sums, stage: Array, priors: Priors, ridge: Priors
    ) -> None:
        """Each term has a `stage`. The one that has only lines is a `ridge` regression."""
        self.solution = solution = Solution(basis, sums, priors)
        of_column = np.append(stage, 0)[basis.term]
        of_lines = np.append(ridge.penalties, 0.0)[basis.term]
        self._stages = [
            (np.flatnonzero(of_column <= last), of_lines if last == 1 else solution.penalty)
            for last in range(stage.max(initial=2) + 1)
        ]
        right = solution.reduced[-1, :-1]
        simpler = [solution.within(*stage, right) for stage in self._stages[:-1]]
        self.coefficients = np.column_stack([*simpler, solution.coefficients])

    def solve(self, shares: Array, right: Array) -> Array:
        """Return the blend of the stages' solutions for any right-hand sides."""
        stages = zip(shares, self._stages, strict=True)
        parts = (share * self.solution.within(*stage, right) for share, stage in stages if share)
        return sum(parts, np.zeros(right.shape))


def stack_trend(
    trend: Trend, sums: WorkingSums, rows: HeldOutRows, marginal: WorkingSums | None = None
) -> tuple[Trend, HeldOut]:
    """Return the blend of a trend's stages, and its refits without each fold.

    A feature may act otherwise between groups than within them (Mundlak, 1978), and new groups ask
    for the former. So the stages of the `marginal` sums, which ignore the groups, take part too.
    """
    basis, stage = trend.basis, _stage_of_terms(trend.basis, rows, marginal is not None)
    is_nested = len(np.unique(rows.cluster)) < _ROWS_PER_TERM * len(basis.terms)
    # Each working model has its stages on all rows, and then without each fold.
    stages = [_fit_stages(basis, sums, stage, is_nested, _priors_of(trend))]
    if marginal:
        stages.append(_fit_stages(basis, marginal, stage, is_nested))
    fits = [np.hstack([own.coefficients for own in fold]) for fold in zip(*stages, strict=True)]

    effects = [
        np.pad(own.solution.effects_beside(fit), ((0, 1), (0, 0)))
        for own, fit in zip(stages[0], fits, strict=True)
    ]
    size, count = fits[0].shape[1] // len(stages), len(rows.y)
    predictions = HeldOut(basis, np.hstack(fits), np.hstack(effects))(rows.X)
    predictions = predictions.reshape(count, len(fits), -1)[np.arange(count), rows.fold + 1]
    shares = stack(predictions.clip(*rows.limits), rows, size - 1, 0.0 if is_nested else _MARGIN)
    held_out = HeldOut(basis, (np.array(fits) @ shares).T, (np.array(effects) @ shares).T)
    kept = np.cumsum(shares.reshape(-1, size).sum(axis=0)[::-1])[::-1]
    trend = replace(trend, evidence=_evidence(trend) * kept[stage])
    if shares[size - 1] == 1:
        return trend, held_out

    identity, solution = np.eye(len(basis.term)), stages[0][0].solution
    blended = replace(
        trend,
        coefficients=held_out.coefficients[:, 0].copy(),
        levels=trend.levels and replace(trend.levels, effects=held_out.level_effects[:, 0].copy()),
        blend=stages[0][0].solve(shares[:size], solution.system),
        marginal=stages[1][0].solve(shares[size:], identity) if shares[size:].any() else None,
    )
    return blended, held_out


def keep_whole(trend: Trend, sums: WorkingSums) -> tuple[Trend, HeldOut]:
    """Return what `stack_trend` does if the whole trend gets all the share."""
    rests = [sums.total, *(sums.total - part for part in sums.folds)]
    fits = [Solution(trend.basis, rest, _priors_of(trend)) for rest in rests]
    coefficients = np.column_stack([fit.coefficients for fit in fits])
    effects = np.column_stack([np.append(fit.effects, 0.0) for fit in fits])
    return replace(trend, evidence=_evidence(trend)), HeldOut(trend.basis, coefficients, effects)


def stack(predictions: Array, rows: HeldOutRows, default: int, margin: float = 0.0) -> Array:
    """Return the shares, which add up to 1, of the columns whose blend predicts the rows best.

    All goes to the `default` column unless the rows speak against it by a `margin` of standard
    errors. The other shares have a prior about 0, and the rows count as their clusters allow.
    """
    if rows.expansion is None:
        return _least_squares_shares(predictions, rows, default, margin)
    shares = np.eye(predictions.shape[1])[default]
    for _ in range(_NEWTON_STEPS):
        y, weight = rows.expansion.moved(rows.y, rows.weight, predictions @ shares)
        last, about = shares, rows._replace(y=y, weight=weight)
        shares = _least_squares_shares(predictions, about, default, margin)
        if np.abs(shares - last).max() < _SETTLED:
            break
    return shares


def _least_squares_shares(
    predictions: Array, rows: HeldOutRows, default: int, margin: float
) -> Array:
    root, start = np.sqrt(rows.weight), np.eye(predictions.shape[1])[default]
    moves = root[:, None] * (predictions - predictions[:, [default]])
    residuals, sizes = root * (rows.y - predictions[:, default]), np.sum(moves**2, axis=0)
    if sizes.sum() < 1e-20 * rows.weight.sum():
        return start
    gram, slope, least = moves.T @ moves, residuals @ moves, 1e-10 * sizes.sum()

    def best(ridge: Array, slope: Array) -> Array:
        """Minimize sᵀ (gram + ridge) s − 2 slope · s over the shares s."""
        factor = np.linalg.cholesky(gram + np.diag(ridge + least))
        target = np.linalg.solve(factor, slope + least * start)
        # The last equation is so heavy that it holds the sum at 1.
        heavy = np.full(len(start), 1e4 * np.abs(factor).max())
        system, right = np.vstack([factor.T, heavy]), np.append(target, heavy[0])
        unit = 1e4 / heavy[0]
        shares = optimize.lsq_linear(unit * system, unit * right, (0, np.inf), "bvls", 1e-14).x
        shares[shares < 1e-7] = 0.0
        return shares / shares.sum()

    # This is the cluster-robust variance of each slope.
    left = residuals - moves @ best(0 * sizes, slope)
    variance = np.sum((membership(rows.cluster, left, rows.cluster.max() + 1) @ moves) ** 2, axis=0)
    ridge = variance / (sizes + least) / _SHARE_DEVIATION**2
    return best(ridge, slope - margin * np.sqrt(variance))


def _evidence(trend: Trend) -> Array:
    """Return each term's Wald statistic less its freedom. A line's is taken without its bend."""
    basis, covariance = trend.basis, trend.noise * trend.inverse

    def wald(columns: Array) -> float:
        own = trend.coefficients[columns]
        return float(own @ np.linalg.solve(covariance[np.ix_(columns, columns)], own))

    evidence = trend.explained_squares.copy()
    for index, term in enumerate(basis.terms):
        if (own := basis.term == index).any():
            evidence[index] = wald(own)
        if isinstance(term, Bend) and basis.terms[index - 1] == Line(term.feature):
            evidence[index - 1] = wald(own | (basis.term == index - 1)) - evidence[index]
    # Each of two collinear features has no partial evidence, though the fit uses both.
    return np.maximum(evidence - trend.freedom, trend.explained_squares / _MOST_INFLATION)


def _stage_of_terms(basis: Basis, rows: HeldOutRows, has_groups: bool) -> Array:
    """Return 1 for lines and levels, and higher numbers for bends and then for all else.

    Curves in group-level columns come last, since each group gives only one observation of them.
    """
    is_own = np.zeros(rows.X.shape[1], dtype=bool)
    if has_groups:
        _, first, cluster = np.unique(rows.cluster, return_index=True, return_inverse=True)
        is_own = (rows.X[first[cluster]] == rows.X).all(axis=0)

    def rank(term: Term) -> int:
        if term.family == "Line":
            return 1
        is_bend = isinstance(term, Bend | Season)
        return 4 if is_own[list(term.features)].all() else 2 if is_bend else 3

    return np.unique([0, 1, *map(rank, basis.terms)], return_inverse=True)[1][2:]


def _fit_stages(
    basis: Basis, sums: WorkingSums, stage: Array, is_nested: bool, known: Priors | None = None
) -> list[_Stages]:
    """Return the stages on all rows, whose priors may be `known`, and then without each fold."""

    def priors_from(own: Sums, known: Priors | None = None) -> tuple[Priors, Priors]:
        ridge = ridge_start(basis, own)
        return known or choose_priors(basis, own, UPDATES - 1, ridge), ridge

    priors = priors_from(sums.total, known)
    stages = [_Stages(basis, sums.total, stage, *priors)]
    for some in blocks(len(sums.folds), -(-len(sums.folds) // _CHOICES)):
        if is_nested:
            priors = priors_from(reduce(sub, sums.folds[some], sums.total))
        stages += [_Stages(basis, sums.total - part, stage, *priors) for part in sums.folds[some]]
    return stages


def _priors_of(trend: Trend) -> Priors:
    assert trend.prior is not None
    return Priors(trend.noise, trend.prior)
