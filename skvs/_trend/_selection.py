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
from ._evidence import UPDATES, ridge_start, weigh_terms
from ._sums import Sums, Whiten, sums_of
from ._terms import Bend, Bumps, Inputs, Levels, Line, ManyLevels, Pair, Term, b_splines, products
from ._trend import Trend


@dataclass(frozen=True)
class Residuals:
    """A trend's residuals, with two estimates of the variance of weight · residual.

    A score test takes the larger of the two. The rows' own `squares` follow uneven noise. But under
    skewed noise, a stretch without a large value has small squares and a low mean, and would pass
    for a sure dip. So the pooled noise variance, times `mass`, is the other estimate.
    """

    values: Array
    squares: Array
    mass: Array
    # The squares hold this factor, which allows for correlation between the rows.
    inflation: float
    # A family tells the noise variance, which then stands for the pooled one.
    noise: float | None

    @classmethod
    def of(
        cls, sample: Sample, values: Array, inflation: float, noise: float | None
    ) -> "Residuals":
        """Cap a tied row's square at the pure error of its ties, since it holds lack of fit."""
        total, freedom = sample.pure_error()
        pooled = (total + total.sum() / max(freedom.sum(), 1e-9)) / (freedom + 1) / sample.precision
        squares = np.minimum(values**2, np.where(freedom > 2, pooled, np.inf))
        squares *= inflation * sample.weight**2
        return cls(values, squares, sample.tuning_mass, inflation, noise and inflation * noise)


@dataclass(frozen=True)
class Observations:
    """Rows whose noise is independent, or is made so by `whiten`. Each lies in a `fold`."""

    sample: Sample
    fold: Array | None = None
    whiten: Whiten | None = None
    inflation: float = 1.0
    # A family tells the noise variance.
    noise: float | None = None

    def fit(
        self, basis: Basis, start: Trend | None, n_updates: int = UPDATES
    ) -> tuple["Observations", Trend, list[Sums]]:
        """Return the rows as the trend has left them, the trend, and the sums of each fold."""
        sums = [replace(part, noise=self.noise) for part in self.sums(basis)]
        total = sum(sums[1:], sums[0])
        return self, weigh_terms(basis, total, n_updates, start or ridge_start(basis, total)), sums

    def sums(self, basis: Basis) -> list[Sums]:
        """Return the sums of each fold, with the noise whitened."""
        fold = np.zeros(len(self.sample.y), int) if self.fold is None else self.fold
        return sums_of(basis, self.sample, self.whiten, fold)

    def residuals(self, trend: Trend) -> Residuals:
        """Return what the trend leaves, less anything that groups of rows share."""
        left = self.sample.y - trend.mean(self.sample.X)
        return Residuals.of(self.sample, left, self.inflation, self.noise)

    def whitener(self, trend: Trend) -> tuple[Array, Array, Callable[[Array], Array]] | None:
        """Return what a score test needs if the rows are dependent, and otherwise None.

        That is X and the residuals of some rows, and the map that whitens their columns.
        """
        return None


# Tuned on the benchmark's tables, and on small subsamples of them.
# A bend has this many waves. Finer detail is left to the bumps and the planes.
_WAVES = 12

# With more rows than this, a column whose levels mostly occur once is taken for a row name.
_FEWEST_NAMES = 30

# These bound the work: all bends together, and the levels of one feature, have so many columns.
_BEND_COLUMNS, _LEVEL_COLUMNS = 500, 500
# The feature with the most levels becomes `ManyLevels` if their number is in this range. Its levels
# times those of any other feature stay below the last number.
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


def additive_basis(sample: Sample, dense: bool = False, directions: Array | None = None) -> Basis:
    """Return the terms that every trend has. With `dense`, every level effect has a column."""
    n_bending = sum(len(np.unique(x)) > 2 for x in sample.X.T[sample.n_levels == 0])
    terms = additive_terms(sample, min(_WAVES, _BEND_COLUMNS // max(n_bending, 1)))
    terms = terms if dense else _with_many_levels(sample, terms)
    coordinates = find_coordinates(sample, short_tails=True)
    if directions is not None:
        coordinates = coordinates.with_directions(directions, sample)
    return make_basis(coordinates, terms, sample.X, sample.weight)


def fit_trend(
    rows: Observations, additive: Basis, fine: bool = True, pairs: bool = True
) -> tuple[Trend, list[Sums]]:
    """Return the trend that starts from the `additive` terms, and the sums of each fold.

    Without `fine` no bumps are looked for, since they would follow noise whose correlation is not
    yet known.
    """
    X, weight = rows.sample.X, rows.sample.weight
    report(f"choosing the terms of the trend on {len(X):,} rows")

    def extended(trend: Trend, terms: list[Term]) -> Basis:
        return make_basis(additive.coordinates, terms, X, weight, trend.basis)

    rows, trend, sums = rows.fit(additive, None)
    residuals = rows.residuals(trend)
    if pairs and (terms := find_pairs(rows, trend, residuals)):
        rows, trend, sums = rows.fit(extended(trend, terms), trend)
        residuals = rows.residuals(trend)
    # Bumps come last, or they would take up the part of an interaction that lies along one feature.
    if fine and (terms := find_bumps(rows.sample, trend, residuals)):
        rows, trend, sums = rows.fit(extended(trend, terms), trend)
    return trend, sums


def _commonest(sample: Sample, feature: int, most: int) -> Array:
    """Number the levels from the commonest on, with −1 for the rest and for an unseen one."""
    code = sample.X[:, feature].astype(np.intp)
    total, is_single = np.bincount(code, sample.weight), np.bincount(code, sample.count) < 1.5
    if np.mean(is_single[code]) > 0.5 and len(code) > _FEWEST_NAMES:
        # The column mostly names the rows, and its effects would take up all of y.
        total *= ~is_single
    size = min(int(np.count_nonzero(total)), most)
    column = np.full(sample.n_levels[feature] + 1, -1)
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


# An interaction is a product of polynomials of the first degree, and is tested with the second.
_DEGREE, _TESTED_DEGREE = 4, 3
# So many of the strongest pairs get a higher degree, with up to so many columns.
_FINER_PAIRS, _FINER_COLUMNS = 2, 128
# Noise alone brings a pair into a trend with this probability.
_FALSE_PAIRS = 0.02
# These bound the work: the columns of all pairs, and the factors whose products are tested.
_PAIR_COLUMNS, _MOST_FACTORS = 400, 1000
_MOST_PAIRS, _MOST_CROSSED_LEVELS = 8, 12


def find_pairs(rows: Observations, trend: Trend, residuals: Residuals) -> list[Term]:
    """Return the pairs that the residuals call for, the strongest first."""
    sample = rows.sample
    factors, owners = _factors(sample, trend)
    if len(set(owners)) < 2 or len(owners) > _MOST_FACTORS:
        return []
    member = np.arange(sample.n_features)[:, None] == np.array(owners)
    freedom = np.triu(np.outer(member.sum(axis=1), member.sum(axis=1)), 1)
    level = _FALSE_PAIRS / np.count_nonzero(freedom)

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
    found: list[Pair] = []
    room = _PAIR_COLUMNS
    for pair in sorted(tests, key=lambda pair: -round(float(_excess(*tests[pair])), 6)):
        squares, count = tests[pair]
        if special.chdtrc(max(count, 1), squares) < level and pair.size * pair.other_size <= room:
            found.append(pair)
            room -= pair.size * pair.other_size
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
    """Return the squared score of each product of two factors, over its null variance."""
    noise = residuals.noise or residuals.squares.sum() / residuals.mass.sum()
    squared = factors * factors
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
    rest = whiten(np.vstack([products(first, second), residuals]).T)
    scale = np.sum(rest[:, :-1] ** 2)
    rest -= own @ np.linalg.lstsq(own.T @ own, own.T @ rest, rcond=1e-10)[0]
    crossed, left = rest[:, :-1], rest[:, -1]
    values, vectors = np.linalg.eigh(crossed.T @ crossed)
    is_spanned = values > 1e-8 * scale
    crossed = crossed @ (vectors[:, is_spanned] / np.sqrt(values[is_spanned]))
    variance = np.maximum(left**2 @ crossed**2, np.mean(left**2)) + 1e-300
    return float(np.sum((left @ crossed) ** 2 / variance)), int(is_spanned.sum())


def _excess(squares: Array | float, freedom: Array | int) -> Array:
    """Return about how many standard deviations a χ² lies above chance."""
    return np.where(freedom, (squares - freedom) / np.sqrt(2 * freedom + 4), -np.inf)


# Bumps are tried with so many steps over a feature's range, on residuals summed in so many bins.
_SCALES, _N_BINS = 2 ** np.arange(4, 11), 4096
# Runs of so many neighbouring bumps are tested together. Long runs find faint, fast waves.
_RUNS = 1, 5, 21, 85
# Noise alone brings bumps into a trend with this probability. They may take so many columns.
_FALSE_BUMPS, _MOST_COLUMNS = 0.01, 400
# Neighbouring bumps overlap, so that this many tell as much as an independent one.
_OVERLAP = 1.6
# The pooled noise variance round a bump is taken from this share of the rows.
_POOLED_SHARE = 0.4
# At this skewness a test assumes at least half of that pooled variance. Symmetric noise needs no
# such floor, which would hide the edge of a stretch of zeros.
_SKEWED = 4.0


def find_bumps(sample: Sample, trend: Trend, residuals: Residuals) -> list[Term]:
    """Return the B-splines that the residuals call for, feature by feature and coarse to fine."""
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
            usual = residuals.noise or least * _usual_noise(left, mass)
            variances = np.column_stack([own, usual * mass])
            along, spread = splines @ (total - weight * fitted), (squared @ variances).max(axis=1)
            chosen = _standing_out(along, spread, _FALSE_BUMPS / len(features) / len(_SCALES))
            if 0 < len(chosen) <= room:
                bumps, room = splines[chosen], room - len(chosen)
                gram = (bumps * weight @ bumps.T).toarray()
                gram += np.diag(1e-3 * gram.diagonal())
                fitted += np.linalg.solve(gram, along[chosen]) @ bumps
                terms.append(Bumps(feature, int(n_steps), chosen))
        # A feature that repeats this one must not find the same bumps again.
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
