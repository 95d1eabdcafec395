"""Finds the pairs of features that interact, by score tests on a trend's residuals."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import special

from ..._data._sample import Sample
from ..._utils._arrays import Array
from ..._utils._criteria import STRICT_SIGNIFICANCE
from ._observations import Observations, Residuals
from ._terms import ADDED_COLUMNS, Inputs, Pair, Term, products
from ._trend import Trend

# An interaction is a product of polynomials of the first degree, and is tested with the second.
_DEGREE, _TESTED_DEGREE = 4, 3
# So many of the strongest pairs get a higher degree, with up to so many columns.
_FINER_PAIRS, _FINER_COLUMNS = 2, 128
# Noise alone brings a pair into a trend with this probability.
FALSE_PAIRS = 0.02
# These bound the work: the factors that are tested, the pairs, and the levels that two may cross.
_MOST_FACTORS, _MOST_PAIRS, _MOST_CROSSED_LEVELS = 1000, 8, 12


class _Test(NamedTuple):
    squares: float
    freedom: int

    @property
    def p_value(self) -> float:
        return float(special.chdtrc(max(self.freedom, 1), self.squares))


def find_pairs(
    rows: Observations, trend: Trend, residuals: Residuals, false_pairs: float
) -> list[Term]:
    """Return the interactions that the score tests select, the strongest first.

    With correlated features, one interaction shows in many pairs. So each pair is tested again on
    the residuals of the stronger ones, as in forward selection.
    """
    sample = rows.sample
    factors, owners = _factors(sample, trend)
    if len(set(owners)) < 2 or len(owners) > _MOST_FACTORS:
        return []
    member = np.arange(sample.n_features)[:, None] == np.array(owners)
    freedom = np.triu(np.outer(member.sum(axis=1), member.sum(axis=1)), 1)
    level = false_pairs / np.count_nonzero(freedom)

    def strongest(residuals: Residuals) -> dict[Pair, _Test]:
        squares = member @ _squared_scores(sample, factors, residuals) @ member.T
        order = np.argsort(-_excess(squares, freedom).round(6), axis=None, kind="stable")
        places = (divmod(int(index), sample.n_features) for index in order[:_MOST_PAIRS])
        return {_pair(trend, *at): _Test(squares[at], freedom[at]) for at in places if freedom[at]}

    tests, dependent = strongest(residuals), rows.whitener(trend)
    by_precision = partial(np.multiply, np.sqrt(sample.precision)[:, None])
    X, left, whiten = dependent or (sample.X, residuals.values, by_precision)
    left = whiten(left[:, None])[:, 0]
    if dependent:
        # An interaction of group-level features shows only in residuals that still hold the groups'
        # effects.
        tests |= strongest(Observations(sample).residuals(trend))
        tests = {pair: _whitened_test(pair, trend, X, left, whiten)[0] for pair in tests}
    found: list[Pair] = []
    room = ADDED_COLUMNS
    for pair in sorted(tests, key=lambda pair: -round(float(_excess(*tests[pair])), 6)):
        if tests[pair].p_value < level and pair.size * pair.other_size <= room:
            again, rest = _whitened_test(pair, trend, X, left, whiten)
            if not found or again.p_value < STRICT_SIGNIFICANCE:
                found.append(pair)
                room, left = room - pair.size * pair.other_size, rest
    finer = [_finer(trend, pair) for pair in found[:_FINER_PAIRS]]
    return [*finer, *found[_FINER_PAIRS:_MOST_PAIRS]]


def _finer(trend: Trend, pair: Pair) -> Pair:
    """Return the pair with up to twice the degree in its numbers, as far as its columns allow."""
    coordinates, sizes = trend.basis.coordinates, np.array([pair.size, pair.other_size])
    is_number = ((coordinates.n_levels == 0) & ~coordinates.is_flag)[list(pair.features)]
    degree = np.clip(_FINER_COLUMNS // sizes[::-1], _DEGREE, 2 * _DEGREE)
    return Pair(*pair.features, *np.where(is_number, degree, sizes).tolist())


def _pair(trend: Trend, feature: int, other: int) -> Pair:
    coordinates, features = trend.basis.coordinates, [feature, other]
    is_coded = (coordinates.n_levels > 0) | coordinates.is_flag
    most = _MOST_CROSSED_LEVELS if is_coded[features].all() else np.inf
    n_levels = np.minimum(list(map(len, coordinates.knots)), most)
    first, second = np.where(is_coded, n_levels, _DEGREE)[features]
    return Pair(feature, other, int(first), int(second))


def _factors(sample: Sample, trend: Trend) -> tuple[Array, list[int]]:
    """Return orthonormal functions of each feature, one a row, and the feature of each."""
    mass, inputs = sample.weight / sample.weight.sum(), Inputs(trend.basis.coordinates, sample.X)
    factors, owners = [np.empty((0, len(mass)))], []
    straight = set(np.flatnonzero(trend.basis.coordinates.is_straight).tolist())
    for feature in sorted({term.feature for term in trend.basis.terms} - straight):
        n_levels = sample.n_levels[feature]
        block = inputs.factor(feature, n_levels or _TESTED_DEGREE)
        block = block - (block @ mass)[:, None]
        values, vectors = np.linalg.eigh((block * mass) @ block.T)
        factors.append((vectors[:, values > 1e-9] / np.sqrt(values[values > 1e-9])).T @ block)
        owners += [feature] * len(factors[-1])
    return np.vstack(factors), owners


def _squared_scores(sample: Sample, factors: Array, residuals: Residuals) -> Array:
    """Return the squared score of each product of two factors, over its null variance."""
    noise = residuals.noise or residuals.squares.sum() / residuals.mass.sum()
    squared = factors * factors
    own, usual = (squared * np.sqrt(part) for part in (residuals.squares, noise * residuals.mass))
    variance = np.maximum(own @ own.T, usual @ usual.T) + 1e-300
    return ((factors * (sample.weight * residuals.values)) @ factors.T) ** 2 / variance


def _whitened_test(
    pair: Pair, trend: Trend, X: Array, residuals: Array, whiten: Callable[[Array], Array]
) -> tuple[_Test, Array]:
    """Return a pair's χ² beyond its features' own effects, and the white residuals it leaves."""
    coordinates = trend.basis.coordinates
    inputs, sizes = Inputs(coordinates, X), (pair.size, pair.other_size)
    if pair.size * pair.other_size > ADDED_COLUMNS:
        return _Test(0.0, 0), residuals
    first, second = (
        inputs.factor(j, size if coordinates.n_levels[j] else _TESTED_DEGREE)
        for j, size in zip(pair.features, sizes, strict=True)
    )
    own = whiten(np.vstack([np.ones(len(X)), first, second]).T)
    rest = np.column_stack([whiten(products(first, second).T), residuals])
    scale = np.sum(rest[:, :-1] ** 2)
    rest -= own @ np.linalg.lstsq(own.T @ own, own.T @ rest, rcond=1e-10)[0]
    crossed, left = rest[:, :-1], rest[:, -1]
    values, vectors = np.linalg.eigh(crossed.T @ crossed)
    is_spanned = values > 1e-8 * scale
    crossed = crossed @ (vectors[:, is_spanned] / np.sqrt(values[is_spanned]))
    variance = np.maximum(left**2 @ crossed**2, np.mean(left**2)) + 1e-300
    scores = left @ crossed
    test = _Test(float(np.sum(scores**2 / variance)), int(is_spanned.sum()))
    return test, left - crossed @ scores


def _excess(squares: Array | float, freedom: Array | int) -> Array:
    """Return about how many standard deviations a χ² lies above chance."""
    return np.where(freedom, (squares - freedom) / np.sqrt(2 * freedom + 4), -np.inf)
