"""Chooses the terms of a trend: the additive ones, and then those that the residuals show."""

from dataclasses import replace

import numpy as np

from .._arrays import Array
from .._data._coordinates import find_coordinates
from .._data._sample import Sample
from .._progress import report
from ._basis import Basis, make_basis
from ._bumps import find_bumps
from ._evidence import ridge_start, weigh_terms
from ._sums import Sums, Whiten, sums_of
from ._terms import Bend, Inputs, Levels, Line, ManyLevels, Pair, Term
from ._trend import Trend

# Tuned on the benchmark's tables, and on small subsamples of them.
# The waves of a bend and the degree of an interaction. The local stage takes what is finer.
_WAVES, _DEGREE = 12, 4
# An interaction enters when its score is this many standard deviations above chance.
_LEAST_SCORE = 7.0
# The updates of the priors: on few rows, where more would follow the noise, and on many.
_FEW_ROWS, _UPDATES = (100, 1000), (10, 25)
# With more columns than this they cost time: so many at first, and after terms were added.
_MANY_COLUMNS, _COSTLY_UPDATES = 300, (12, 6)

# On more rows, levels that mostly occur once get no effect.
_FEWEST_NAMES = 30

# Bounds on the work. The columns of all bends, of all pairs, and of one feature's levels.
_BEND_COLUMNS, _PAIR_COLUMNS, _LEVEL_COLUMNS = 500, 400, 500
_MOST_PAIRS, _MOST_FINE_PAIRS, _MOST_CROSSED_LEVELS = 8, 3, 12
# The feature with the most levels has them solved apart if it has this many, and up to that many.
_MANY_LEVELS, _MOST_CROSSED = (100, 5000), 1_000_000


def additive_terms(sample: Sample, n_waves: int) -> list[Term]:
    """Return a line and a bend for each feature that can have them, or its level effects."""
    terms: list[Term] = []
    for feature, x in enumerate(sample.X.T):
        if (n_values := len(np.unique(x))) == 1:
            continue
        if sample.n_levels[feature]:
            levels = Levels(feature, _commonest(sample, feature, _LEVEL_COLUMNS))
            terms += [levels] * (levels.size > 0)
            continue
        size = min(n_waves + n_waves // 3, n_values)
        if not sample.period[feature]:
            terms.append(Line(feature))
            size = min(n_waves, n_values - 2)
        terms += [Bend(feature, size)] * (size > 0)
    return terms


def fit_trend(
    sample: Sample,
    whiten: Whiten | None = None,
    inflation: float = 1.0,
    dense: bool = False,
    fine: bool = True,
    fold: Array | None = None,
) -> tuple[Trend, list[Sums]]:
    """Return the trend and each `fold`'s sums. If it must be `dense`, every effect has a column.

    Rows that share their noise make chance patterns larger, by the factor `inflation`. Where that
    is not yet known, `fine` detail along a feature should not be looked for.
    """
    report(f"choosing the terms of the trend on {len(sample.y):,} rows")
    coordinates = find_coordinates(sample, short_tails=True)
    n_bending = sum(len(np.unique(x)) > 2 for x in sample.X.T[sample.n_levels == 0])
    terms = additive_terms(sample, min(_WAVES, _BEND_COLUMNS // max(n_bending, 1)))
    if not (dense or whiten):
        terms = _with_many_levels(sample, terms)

    def fit(terms: list[Term], start: Trend | None) -> tuple[Trend, list[Sums]]:
        basis = make_basis(
            coordinates, terms, sample.X, sample.weight, start.basis if start else None
        )
        sums = sums_of(
            basis, sample, whiten, np.zeros(len(sample.y), int) if fold is None else fold
        )
        total = sum(sums[1:], sums[0])
        n_updates = round(np.interp(total.count, _FEW_ROWS, _UPDATES))
        if len(basis.term) > _MANY_COLUMNS:
            n_updates = min(n_updates, _COSTLY_UPDATES[start is not None])
        return weigh_terms(basis, total, n_updates, start or ridge_start(basis, total)), sums

    trend, sums = fit(terms, None)
    for is_last in (False, True):
        residual = sample.y - trend.mean(sample.X)
        terms = _find_pairs(sample, trend.basis, residual, inflation)
        if not any(isinstance(term, Pair) for term in trend.basis.terms) and not terms:
            is_last = True
        if is_last:
            terms += _fine_pairs(trend)
        if is_last and fine:
            terms += find_bumps(sample, trend, residual, _chance(sample, residual) * inflation)
        if terms:
            trend, sums = fit(terms, trend)
        if is_last:
            break
    return trend, sums


def _commonest(sample: Sample, feature: int, most: int) -> Array:
    """Number the levels from the commonest on, with −1 for the rest and for an unseen one."""
    code = sample.X[:, feature].astype(np.intp)
    total, is_single = np.bincount(code, sample.weight), np.bincount(code, sample.count) < 1.5
    if np.mean(is_single[code]) > 0.5 and len(code) > _FEWEST_NAMES:
        # The column mostly names the rows, and its effects would take up all of y.
        total *= ~is_single
    size, column = (
        min(int(np.count_nonzero(total)), most),
        np.full(sample.n_levels[feature] + 1, -1),
    )
    column[np.argsort(-total.round(9), kind="stable")[:size]] = np.arange(size)
    return column


def _with_many_levels(sample: Sample, terms: list[Term]) -> list[Term]:
    fewest, most = _MANY_LEVELS
    features = [term.feature for term in terms if isinstance(term, Levels) and term.size >= fewest]
    if not features:
        return terms
    feature = max(features, key=sample.n_levels.__getitem__)
    many = ManyLevels(feature, _commonest(sample, feature, most))
    terms = [many if term.feature == feature else term for term in terms]
    # Each further column costs time for every one of these levels.
    size = _MOST_CROSSED // many.size
    return [
        Levels(term.feature, _commonest(sample, term.feature, size))
        if type(term) is Levels and term.size > size
        else term
        for term in terms
    ]


def _find_pairs(sample: Sample, basis: Basis, residual: Array, inflation: float) -> list[Term]:
    """Return the pairs whose low-order products go with the residuals."""
    mass, inputs = sample.weight / sample.weight.sum(), Inputs(basis.coordinates, sample.X)
    is_coded, sizes = sample.n_levels > 0, np.array(list(map(len, basis.coordinates.knots)))
    factors, owners = [], []
    for feature in sorted({term.feature for term in basis.terms}):
        block = inputs.factor(feature, sizes[feature] if is_coded[feature] else 3)
        block = block - (block @ mass)[:, None]
        values, vectors = np.linalg.eigh((block * mass) @ block.T)
        factors.append((vectors[:, values > 1e-9] / np.sqrt(values[values > 1e-9])).T @ block)
        owners += [feature] * len(factors[-1])
    if len(set(owners)) < 2 or len(owners) > 2 * _BEND_COLUMNS:
        return []
    F, chance = np.vstack(factors), inflation * _chance(sample, residual)
    # Each product is judged against its own variance, since the noise may be uneven.
    spread = F * F * np.sqrt(chance)
    squares = ((F * (sample.weight * residual)) @ F.T) ** 2 / (spread @ spread.T + 1e-300)
    member = np.arange(sample.n_features)[:, None] == np.array(owners)
    size = np.outer(member.sum(axis=1), member.sum(axis=1))
    score = np.triu((member @ squares @ member.T - size) / np.sqrt(2 * size + 4), 1)

    pairs, room = [term for term in basis.terms if isinstance(term, Pair)], _PAIR_COLUMNS
    for pair in pairs:
        score[pair.features], room = 0.0, room - pair.size * pair.other_size
    found: list[Term] = []
    for index in np.argsort(-score.round(6), axis=None, kind="stable")[: _MOST_PAIRS - len(pairs)]:
        features = list(divmod(int(index), sample.n_features))
        most = _MOST_CROSSED_LEVELS if is_coded[features].all() else np.inf
        first, second = np.where(is_coded, np.minimum(sizes, most), _DEGREE)[features].astype(int)
        if score.flat[index] > _LEAST_SCORE and first * second <= room:
            found.append(Pair(features[0], features[1], int(first), int(second)))
            room -= first * second
    return found


def _fine_pairs(trend: Trend) -> list[Term]:
    """Return the strongest pairs at twice their degree: of two numbers, and of one and a level."""
    coordinates = trend.basis.coordinates
    is_plain = coordinates.n_levels + coordinates.period == 0
    terms = (trend.basis.terms[index] for index in np.argsort(-trend.strength, kind="stable"))
    numeric, mixed = [], []
    for pair in (term for term in terms if isinstance(term, Pair)):
        if not is_plain[pair.feature]:
            pair = Pair(pair.other, pair.feature, pair.other_size, pair.size)
        fine = replace(pair, size=2 * pair.size, is_fine=True)
        if is_plain[list(pair.features)].all():
            numeric.append(replace(fine, other_size=2 * pair.other_size))
        elif is_plain[pair.feature] and coordinates.n_levels[pair.other]:
            mixed.append(fine)
    return [*numeric[:_MOST_FINE_PAIRS], *mixed[:1]]


def _chance(sample: Sample, residual: Array) -> Array:
    """Return the variance of weight · y at each row, by its residual or, if they tell, its ties."""
    total, freedom = sample.pure_error()
    pooled = (total + total.sum() / max(freedom.sum(), 1e-9)) / (freedom + 1) / sample.precision
    return sample.weight**2 * np.minimum(residual**2, np.where(freedom > 2, pooled, np.inf))
