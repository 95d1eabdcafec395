"""Chooses the terms of a trend: the additive ones, and then those that score tests call for."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from scipy import ndimage, sparse, special

from .._arrays import Array
from .._data._coordinates import find_coordinates
from .._data._sample import Sample
from .._messages import report
from ._basis import Basis, make_basis
from ._evidence import count_updates, ridge_start, weigh_terms
from ._sums import Sums, Whiten, sums_of
from ._terms import Bend, Bumps, Inputs, Levels, Line, ManyLevels, Pair, Term, b_splines
from ._trend import Trend


@dataclass(frozen=True)
class Residuals:
    """What a trend leaves at each distinct row, and two views of the variance of weight · residual.

    A test takes the larger for its sum of rows. The rows' own `squares` follow uneven noise. But
    under skewed noise a stretch without a large value has small squares and a low mean, and would
    pass for a sure dip. So the usual noise, times `mass`, is the least variance.
    """

    values: Array
    squares: Array
    mass: Array
    # The factor in the squares for noise that rows share.
    inflation: float

    @classmethod
    def of(cls, sample: Sample, values: Array, inflation: float) -> "Residuals":
        """Ties measure the noise where they abound. Shared noise is larger by `inflation`."""
        total, freedom = sample.pure_error()
        pooled = (total + total.sum() / max(freedom.sum(), 1e-9)) / (freedom + 1) / sample.precision
        squares = np.minimum(values**2, np.where(freedom > 2, pooled, np.inf))
        return cls(values, inflation * sample.weight**2 * squares, sample.tuning_mass, inflation)


@dataclass(frozen=True)
class Observations:
    """Rows whose noise is independent, or is made so by `whiten`. Each lies in a `fold`."""

    sample: Sample
    fold: Array | None = None
    whiten: Whiten | None = None
    inflation: float = 1.0

    def sums(self, basis: Basis) -> list[Sums]:
        """Return the sums of each fold, with the noise whitened."""
        fold = np.zeros(len(self.sample.y), int) if self.fold is None else self.fold
        return sums_of(basis, self.sample, self.whiten, fold)

    def residuals(self, trend: Trend) -> Residuals:
        """Return what the trend leaves, less anything that groups of rows share."""
        return Residuals.of(self.sample, self.sample.y - trend.mean(self.sample.X), self.inflation)

    def whitener(self, trend: Trend) -> tuple[Array, Array, Callable[[Array], Array]] | None:
        """Return what a test needs where rows are linked, and sums over single rows would mislead.

        That is X and the residuals of some rows, and the map that whitens their columns.
        """
        return None


# Tuned on the benchmark's tables, and on small subsamples of them.
# The waves of a bend. The local stage takes what is finer.
_WAVES = 12

# On more rows, levels that mostly occur once get no effect.
_FEWEST_NAMES = 30

# Bounds on the work. The columns of all bends, and of one feature's levels.
_BEND_COLUMNS, _LEVEL_COLUMNS = 500, 500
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
    rows: Observations, dense: bool = False, fine: bool = True
) -> tuple[Trend, list[Sums]]:
    """Return the trend, and the sums of each fold. If it must be `dense`, each effect has a column.

    Where the noise is not yet known, `fine` detail along a feature should not be looked for.
    """
    sample = rows.sample
    report(f"choosing the terms of the trend on {len(sample.y):,} rows")
    coordinates = find_coordinates(sample, short_tails=True)
    n_bending = sum(len(np.unique(x)) > 2 for x in sample.X.T[sample.n_levels == 0])
    terms = additive_terms(sample, min(_WAVES, _BEND_COLUMNS // max(n_bending, 1)))
    if not dense:
        terms = _with_many_levels(sample, terms)

    def fit(terms: list[Term], start: Trend | None) -> tuple[Trend, list[Sums]]:
        basis = make_basis(
            coordinates, terms, sample.X, sample.weight, start.basis if start else None
        )
        sums = rows.sums(basis)
        total = sum(sums[1:], sums[0])
        n_updates = count_updates(basis, total, start is None)
        return weigh_terms(basis, total, n_updates, start or ridge_start(basis, total)), sums

    trend, sums = fit(terms, None)
    residuals = rows.residuals(trend)
    if terms := find_pairs(rows, trend, residuals):
        trend, sums = fit(terms, trend)
        residuals = rows.residuals(trend)
        terms = find_pairs(rows, trend, residuals) + fine_pairs(trend)
    if fine:
        terms += find_bumps(sample, trend, residuals)
    return fit(terms, trend) if terms else (trend, sums)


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


# The degree of an interaction, and that of the products by which it is tested.
_DEGREE, _TESTED_DEGREE = 4, 3
# The chance that noise alone brings a pair into a trend.
_FALSE_PAIRS = 0.02
# Bounds on the work: the columns of all pairs, and those of single features that are crossed.
_PAIR_COLUMNS, _MOST_FACTORS = 400, 1000
_MOST_PAIRS, _MOST_FINE_PAIRS, _MOST_CROSSED_LEVELS = 8, 3, 12


def find_pairs(rows: Observations, trend: Trend, residuals: Residuals) -> list[Term]:
    """Return the further pairs that the residuals call for, the strongest first."""
    sample, known = rows.sample, [term for term in trend.basis.terms if isinstance(term, Pair)]
    factors, owners = _factors(sample, trend)
    if len(set(owners)) < 2 or len(owners) > _MOST_FACTORS:
        return []
    member = np.arange(sample.n_features)[:, None] == np.array(owners)
    freedom = np.triu(np.outer(member.sum(axis=1), member.sum(axis=1)), 1)
    level = _FALSE_PAIRS / np.count_nonzero(freedom)
    for pair in known:
        freedom[pair.features] = 0

    def strongest(residuals: Residuals) -> dict[Pair, tuple[float, int]]:
        squares = member @ _squared_scores(sample, factors, residuals) @ member.T
        order = np.argsort(-_excess(squares, freedom).round(6), axis=None, kind="stable")
        places = (divmod(int(index), sample.n_features) for index in order[:_MOST_PAIRS])
        return {_pair(trend, *at): (squares[at], freedom[at]) for at in places if freedom[at]}

    tests = strongest(residuals)
    if linked := rows.whitener(trend):
        # What changes only between groups shows in the residuals that still hold their offsets.
        tests |= strongest(Observations(sample).residuals(trend))
        tests = {pair: _whitened_test(pair, trend, *linked) for pair in tests}
    found: list[Term] = []
    room = _PAIR_COLUMNS - sum(pair.size * pair.other_size for pair in known)
    for pair in sorted(tests, key=lambda pair: -round(float(_excess(*tests[pair])), 6)):
        squares, count = tests[pair]
        if special.chdtrc(max(count, 1), squares) < level and pair.size * pair.other_size <= room:
            found.append(pair)
            room -= pair.size * pair.other_size
    return found[: _MOST_PAIRS - len(known)]


def fine_pairs(trend: Trend) -> list[Term]:
    """Return the strongest pairs at twice their degree: of two numbers, and of one and a level."""
    coordinates = trend.basis.coordinates
    is_plain = (coordinates.n_levels + coordinates.period == 0) & ~coordinates.is_flag
    terms = (
        trend.basis.terms[index] for index in np.argsort(-trend.explained_squares, kind="stable")
    )
    numeric, mixed = [], []
    for pair in (term for term in terms if isinstance(term, Pair)):
        if not is_plain[pair.feature]:
            pair = Pair(pair.other, pair.feature, pair.other_size, pair.size)
        fine = replace(pair, size=2 * pair.size, is_fine=True)
        if is_plain[list(pair.features)].all():
            numeric.append(replace(fine, other_size=2 * pair.other_size))
        elif is_plain[pair.feature] and not coordinates.period[pair.other]:
            mixed.append(fine)
    return [*numeric[:_MOST_FINE_PAIRS], *mixed[:1]]


def _pair(trend: Trend, feature: int, other: int) -> Pair:
    coordinates, features = trend.basis.coordinates, [feature, other]
    is_coded = (coordinates.n_levels > 0) | coordinates.is_flag
    most = _MOST_CROSSED_LEVELS if is_coded[features].all() else np.inf
    first, second = np.where(
        is_coded, np.minimum(list(map(len, coordinates.knots)), most), _DEGREE
    )[features]
    return Pair(feature, other, int(first), int(second))


def _factors(sample: Sample, trend: Trend) -> tuple[Array, list[int]]:
    """Return orthonormal functions of each feature, one a row, and the feature of each."""
    mass, inputs = sample.weight / sample.weight.sum(), Inputs(trend.basis.coordinates, sample.X)
    factors, owners = [np.empty((0, len(mass)))], []
    for feature in sorted({term.feature for term in trend.basis.terms}):
        n_levels = sample.n_levels[feature]
        block = inputs.factor(feature, n_levels or _TESTED_DEGREE)
        block = block - (block @ mass)[:, None]
        values, vectors = np.linalg.eigh((block * mass) @ block.T)
        factors.append((vectors[:, values > 1e-9] / np.sqrt(values[values > 1e-9])).T @ block)
        owners += [feature] * len(factors[-1])
    return np.vstack(factors), owners


def _squared_scores(sample: Sample, factors: Array, residuals: Residuals) -> Array:
    """Return the squared score of each product of two factors, over its variance by chance."""
    noise, squared = residuals.squares.sum() / residuals.mass.sum(), factors * factors
    own, usual = (squared * np.sqrt(part) for part in (residuals.squares, noise * residuals.mass))
    variance = np.maximum(own @ own.T, usual @ usual.T) + 1e-300
    return ((factors * (sample.weight * residuals.values)) @ factors.T) ** 2 / variance


def _whitened_test(
    pair: Pair, trend: Trend, X: Array, residuals: Array, whiten: Callable[[Array], Array]
) -> tuple[float, int]:
    """Return a pair's χ² beyond its features' own effects, and its degrees of freedom."""
    coordinates = trend.basis.coordinates
    inputs, sizes = Inputs(coordinates, X), (pair.size, pair.other_size)
    if pair.size * pair.other_size > _PAIR_COLUMNS:
        return 0.0, 0
    first, second = (
        inputs.factor(j, size if coordinates.n_levels[j] else _TESTED_DEGREE)
        for j, size in zip(pair.features, sizes, strict=True)
    )
    own = whiten(np.vstack([np.ones(len(X)), first, second]).T)
    rest = whiten(np.vstack([(first[:, None] * second).reshape(-1, len(X)), residuals]).T)
    scale = np.sum(rest[:, :-1] ** 2)
    rest -= own @ np.linalg.lstsq(own.T @ own, own.T @ rest, rcond=1e-10)[0]
    products, left = rest[:, :-1], rest[:, -1]
    values, vectors = np.linalg.eigh(products.T @ products)
    is_spanned = values > 1e-8 * scale
    products = products @ (vectors[:, is_spanned] / np.sqrt(values[is_spanned]))
    variance = np.maximum(left**2 @ products**2, np.mean(left**2)) + 1e-300
    return float(np.sum((left @ products) ** 2 / variance)), int(is_spanned.sum())


def _excess(squares: Array | float, freedom: Array | int) -> Array:
    """Return about how many standard deviations a χ² lies above chance."""
    return np.where(freedom, (squares - freedom) / np.sqrt(2 * freedom + 4), -np.inf)


# The scales that are tried, as steps over a feature's range, and the bins that resolve them.
_SCALES, _N_BINS = 2 ** np.arange(4, 11), 4096
# The runs of neighbouring bumps that are tested together. Long ones find faint, fast waves.
_RUNS = 1, 5, 21, 85
# The chance that noise alone brings bumps into a trend, and the columns that they may take.
_FALSE_BUMPS, _MOST_COLUMNS = 0.01, 400
# Neighbouring bumps overlap, so that this many tell as much as an independent one.
_OVERLAP = 1.6
# The share of the rows that tell the usual noise round a bump.
_POOLED_SHARE = 0.4
# At this skewness a test assumes at least half of that noise. Symmetric noise needs no such floor,
# which would hide a fast wave.
_SKEWED = 4.0


def find_bumps(sample: Sample, trend: Trend, residuals: Residuals) -> list[Term]:
    """Return the terms, from coarse to fine."""
    residual = residuals.values
    weighted = np.sign(residual) * np.sqrt(residuals.squares)
    skewness = np.mean(weighted**3) / (np.mean(weighted**2) ** 1.5 + 1e-300)
    least = skewness**2 / (skewness**2 + _SKEWED**2)
    coordinates, room = trend.basis.coordinates, _MOST_COLUMNS
    order = np.argsort(-trend.per_feature(trend.explained_squares).round(6), kind="stable")
    features = order[sample.n_levels[order] == 0].tolist()
    terms: list[Term] = []
    for feature in features:
        u = coordinates.warp(feature, sample.X[:, feature])
        place = np.rint(u * _N_BINS + 1e-4).astype(np.intp)
        weight, total, own, mass = (
            np.bincount(place, part, _N_BINS + 1)
            for part in (sample.weight, sample.weight * residual, residuals.squares, residuals.mass)
        )
        fitted, n_values = np.zeros(_N_BINS + 1), int(np.count_nonzero(weight))
        for n_steps in _SCALES[(min(3 * n_values, len(u) / 1.5) > _SCALES) & (n_values > 8)]:
            splines, squared = _splines_at_bins(int(n_steps), bool(sample.period[feature]))
            # The coarser bumps have explained some of the squares.
            explained = mass * fitted * (2 * total / np.maximum(weight, 1e-300) - fitted)
            left = np.maximum(own - residuals.inflation * explained, 0.0)
            variances = np.column_stack([own, least * mass * _usual_noise(left, mass)])
            along, spread = splines @ (total - weight * fitted), (squared @ variances).max(axis=1)
            chosen = _standing_out(along, spread, _FALSE_BUMPS / len(features) / len(_SCALES))
            if 0 < len(chosen) <= room:
                bumps, room = splines[chosen], room - len(chosen)
                gram = (bumps * weight @ bumps.T).toarray()
                gram += np.diag(1e-3 * gram.diagonal())
                fitted += np.linalg.solve(gram, along[chosen]) @ bumps
                terms.append(Bumps(feature, int(n_steps), chosen))
        # So that a feature that repeats this one does not claim the same.
        residual = residual - fitted[place]
    return terms


def _usual_noise(squares: Array, mass: Array) -> Array:
    """Return the noise variance round each bin, from a stretch that holds a share of all rows."""
    sums = np.append(0.0, np.cumsum(squares)), np.append(0.0, np.cumsum(mass))
    width = _POOLED_SHARE * sums[1][-1]
    start = np.clip(sums[1][1:] - mass / 2 - width / 2, 0.0, sums[1][-1] - width)
    return np.diff(np.interp([start, start + width], sums[1], sums[0]), axis=0)[0] / width


@cache
def _splines_at_bins(n_steps: int, cyclic: bool) -> tuple[sparse.csr_array, sparse.csr_array]:
    """Return the B-splines, one a row, and their squares."""
    index, values = b_splines(np.linspace(0, 1, _N_BINS + 1), n_steps, cyclic)
    splines = sparse.csr_array(
        (values.ravel(), (index.ravel(), np.indices(index.shape)[1].ravel()))
    )
    return splines, splines.power(2)


def _standing_out(along: Array, spread: Array, false_alarm_rate: float) -> Array:
    """Return the bumps in any run whose squared scores are too large for chance."""
    filled = np.flatnonzero(spread > 1e-12 * spread.max())
    squares, chosen = along[filled] ** 2 / spread[filled], np.zeros(len(filled), dtype=bool)
    for run in (run for run in _RUNS if run < 4 * len(filled)):
        run = min(run, len(filled))
        freedom, n_tests = max(run / _OVERLAP, 1.0), len(_RUNS) * len(filled) / run**0.5
        means = ndimage.uniform_filter1d(np.where(chosen, 1.0, squares), run)
        high = means > special.chdtri(freedom, false_alarm_rate / n_tests) / freedom
        chosen |= ndimage.maximum_filter1d(high, run + 2)
    return filled[chosen]
