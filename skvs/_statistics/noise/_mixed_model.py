"""Finds how groups differ from each other: in level, in slope, or in the shape of their curves.

The model is a linear mixed one (Laird and Ware, 1982). Its mean is a trend, whose coefficients are
integrated out, so that columns which are constant within groups cannot explain the groups away.
"""

from dataclasses import dataclass

import numpy as np

from ..._utils._arrays import Array, covariance_root
from ..._utils._criteria import PARAMETER_COST, SCORING_STEPS
from ..trend import (
    GUESSED_NOISE,
    LEAST_FREEDOM,
    Basis,
    Expansion,
    Pair,
    Sums,
    Trend,
    weigh_terms,
)
from ._covariance import LEAST_NOISE, Covariance, RandomEffects, Units
from ._one_effect import fit_one_effect
from ._serial import Correlation

# The trend and the effects are fitted in turn. Each round but the last may add effects.
_ROUNDS, _TREND_UPDATES, _EFFECT_UPDATES = 4, 6, 12
_MOST_EFFECTS = 5
# Groups may differ along this many first columns of a bend, or of a feature's levels.
_COLUMNS_PER_TERM = 2
# The regression for the log variance within groups has this prior variance.
_SPREAD_PRIOR = 0.25
# If a label is constant within groups, a correlation of 1 would force all within-group slopes to 0.
# So the variance between groups is capped at this multiple of that within them.
_MOST_RATIO = 3.0


@dataclass(frozen=True)
class _Residuals:
    """A trend's residuals and then a root of its covariance, whitened within groups."""

    covariance: Covariance
    values: Array
    squares: float
    # These are a prior sum of squares and its degrees of freedom, which top up a small sample.
    guessed: tuple[float, float]


@dataclass(frozen=True)
class _Estimate:
    """An estimate of the random effects, which are some columns times `loadings`."""

    loadings: Array
    noise: float
    log_likelihood: float


def fit_random_effects(
    X: Array, units: Units, basis: Basis, correlation: Correlation | None
) -> RandomEffects:
    """Return the effects by restricted maximum likelihood. X has the row of each unit."""
    with_y = np.ascontiguousarray(np.column_stack([basis(X), units.y]))
    columns = with_y[:, :-1]
    # The columns along which groups differ are `columns` times these.
    directions, log_spread = np.eye(len(basis.term), 1), np.zeros(len(basis.term))
    # The iteration starts from effects that are large beside a single row's noise. From small ones
    # it would stall, since the trend would absorb them.
    loadings, trend = np.array([[4.0]]), None
    at_candidates = columns @ (candidates := _candidates(basis, columns))
    for remaining in reversed(range(_ROUNDS)):
        effects, spread = columns @ (directions @ loadings), np.exp(columns @ log_spread)
        covariance = Covariance(units, correlation, effects, spread)
        white = covariance.whiten(with_y)
        trend = weigh_terms(basis, Sums(white.T @ white, len(units)), _TREND_UPDATES, trend)
        residuals = _residuals(covariance, units, with_y, trend)
        found = _maximize(residuals, columns @ directions, loadings)
        while remaining and candidates.size and len(found.loadings) < _MOST_EFFECTS:
            effects = columns @ (directions @ found.loadings)
            covariance = Covariance(units, correlation, effects, spread)
            residual = units.y - columns @ trend.coefficients
            scores = _scores(covariance, at_candidates, effects, residual / found.noise**0.5)
            more = np.column_stack([directions, candidates[:, np.argmax(scores.round(6))]])
            start = np.pad(found.loadings, (0, 1))
            start[-1, -1] = np.mean(covariance.serially(columns @ more[:, -1:]) ** 2) ** -0.5 / 2
            wider = _maximize(residuals, columns @ more, start)
            cost = PARAMETER_COST * len(start) + np.log(len(scores))
            if wider.log_likelihood < found.log_likelihood + cost:
                break
            directions, found = more, wider
        loadings = found.loadings
        if remaining and len(loadings) > 1:
            covariance = Covariance(units, correlation, columns @ (directions @ loadings), spread)
            residual = (units.y - columns @ trend.coefficients) / found.noise**0.5
            along = _spread_directions(basis, directions, candidates)
            log_spread += along @ _fit_spread(covariance, columns @ along, residual)
    return RandomEffects(basis, directions @ loadings, found.noise, log_spread)


def fit_exchangeable(units: Units, basis: Basis, expansion: Expansion) -> RandomEffects:
    """Return one correlation within groups for yes-or-no outcomes, from Pearson's residuals.

    An effect of one size on the logit scale would give a group with an unlikely outcome as much
    weight as any other, and a working response that is all noise.
    """
    residuals = units.root_precision * (units.y - expansion.linear[units.row])
    sums = np.bincount(units.group), np.bincount(units.group, residuals), residuals @ residuals
    ratio = min(fit_one_effect(*sums, len(units)).ratio, _MOST_RATIO)
    loadings = np.eye(len(basis.term), 1) * np.sqrt(ratio)
    return RandomEffects(basis, loadings, expansion.noise / (1 + ratio), 0 * loadings[:, 0], True)


def _residuals(covariance: Covariance, units: Units, with_y: Array, trend: Trend) -> _Residuals:
    root = np.pad(covariance_root(trend.noise * trend.inverse), ((0, 1), (1, 0)))
    root[:, 0] = np.append(-trend.coefficients, 1.0)
    left = covariance.serially(with_y @ root)
    lacking = max(LEAST_FREEDOM - (len(units) - covariance.freedom - trend.freedom.sum()), 0.0)
    whole = np.mean((units.root_precision * (units.y - units.y.mean())) ** 2)
    guessed = (lacking * GUESSED_NOISE + LEAST_NOISE * len(units)) * whole + 1e-24
    return _Residuals(covariance, left, np.einsum("ij,ij", left, left), (guessed, lacking))


def _maximize(residuals: _Residuals, columns: Array, loadings: Array) -> _Estimate:
    """Improve the loadings by EM steps with parameter expansion (Liu, Rubin and Wu, 1998)."""
    covariance, size = residuals.covariance, len(loadings)
    white, both = covariance.serially(columns), residuals.values
    # Each group has the cross products of the columns, and the expected square of their scores.
    gram, scores = (covariance.products_by_group(white, other) for other in (white, both))
    scores = scores @ scores.transpose(0, 2, 1)
    total, count = residuals.squares + residuals.guessed[0], len(white) + residuals.guessed[1]
    for remaining in reversed(range(_EFFECT_UPDATES)):
        system = np.eye(size) + loadings.T @ gram @ loadings
        posterior = np.linalg.inv(system)
        crossed = scores @ loadings @ posterior
        noise = max(total - np.sum(crossed * loadings), residuals.guessed[0]) / count
        if remaining:
            moments = posterior @ loadings.T @ crossed + noise * posterior
            normal = np.einsum("gij,gkl->ikjl", gram, moments).reshape(size**2, size**2)
            solved = np.linalg.lstsq(normal, crossed.sum(axis=0).ravel(), rcond=1e-12)[0]
            loadings = solved.reshape(size, size) @ np.linalg.cholesky(moments.mean(axis=0) / noise)
    size_term = np.linalg.slogdet(system)[1].sum()
    return _Estimate(loadings, noise, -(count * np.log(noise) + size_term) / 2)


def _candidates(basis: Basis, columns: Array) -> Array:
    """Return the directions along which groups may differ: the first columns of single features.

    Each has variance 1.
    """
    is_single = ~basis.columns_of(lambda term: isinstance(term, Pair))
    place = np.arange(len(basis.term)) - np.searchsorted(basis.term, basis.term)
    directions = np.eye(len(basis.term))[:, is_single & (place < _COLUMNS_PER_TERM)]
    deviation = (columns @ directions).std(axis=0)
    return directions[:, deviation > 1e-9] / deviation[deviation > 1e-9]


def _scores(covariance: Covariance, candidates: Array, effects: Array, residual: Array) -> Array:
    """Return how far each candidate's own variance, and its covariances, seem to lie from 0."""
    white, known, left = map(covariance.whiten, (candidates, effects, residual[:, None]))
    along, variance = covariance.by_group(white * left), covariance.by_group(white**2)
    own = (along**2 - variance).sum(axis=0).clip(0.0) ** 2 / (2 * np.sum(variance**2, 0) + 1e-300)
    shared = covariance.products_by_group(known, white)
    excess = covariance.by_group(known * left).T @ along - shared.sum(axis=0)
    null_variance = covariance.by_group(known**2).T @ variance + np.sum(shared**2, axis=0)
    return own + np.sum(excess**2 / (null_variance + 1e-300), axis=0)


def _spread_directions(basis: Basis, directions: Array, candidates: Array) -> Array:
    """Return the candidates of those features along which the groups differ."""
    features = {basis.terms[index].feature for index in basis.term[1:][directions[1:].any(axis=1)]}
    is_other = ~basis.columns_of(lambda term: term.feature in features)
    return candidates[:, ~candidates[is_other].any(axis=0)]


def _fit_spread(covariance: Covariance, columns: Array, residual: Array) -> Array:
    """Return the change in the log variance within groups, by a penalized gamma regression."""
    left = residual[:, None] - covariance.offsets(residual[:, None])
    freedom = np.maximum(1 - covariance.leverage, 1e-3)
    squares = covariance.serially(left)[:, 0] ** 2 / freedom
    columns = np.column_stack([np.ones(len(squares)), columns])
    penalty = np.diag(np.full(columns.shape[1], 1 / _SPREAD_PRIOR))
    change = np.zeros(columns.shape[1])
    information = columns.T * freedom @ columns / 2 + penalty
    for _ in range(SCORING_STEPS):
        ratio = squares * np.exp(-columns @ change)
        # One wild row counts as its logarithm.
        excess = np.minimum(ratio - 1, 6 + np.log(np.maximum(ratio / 7, 1.0)))
        change += np.linalg.solve(information, freedom * excess @ columns / 2 - penalty @ change)
    return change[1:]
