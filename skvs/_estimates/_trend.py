"""A penalized trend for a table: lines, bends, level effects and the interactions that show.

Each term has a prior variance of its own, chosen by the evidence (MacKay, 1992).
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from .._arrays import Array
from .._data._coordinates import Coordinates
from .._data._sample import Sample
from .._progress import report
from ..weights import BEND, FINE_PAIR, LEVELS, LINE, PAIR, Basis, factor, make_basis
from ._noise_model import INDEPENDENT, NoiseModel

# Tuned on the benchmark's tables, and on small subsamples of them.
# A term's prior variance is drawn toward that of its kind, as if by this many coefficients. More
# is safer in small tables, and slower to drop a useless feature.
_POOLING = 3.0
# The first prior variance of each kind of term, as shares of that of y.
_FIRST_SHARE = np.array([0.5, 0.1, 0.5, 0.1, 0.03])
_UPDATES = 30
# With more columns than rows the evidence can run to no noise at all. So what the residuals lack of
# this many degrees of freedom is made up by a guess, as a share of the variance of y.
LEAST_FREEDOM, GUESSED_NOISE = 3.0, 0.1
# An interaction enters when its score is this many standard deviations above chance.
_LEAST_SCORE = 7.0
# A term is reported when it explains this many noise variances, beyond its own freedom.
_NOTABLE = 6.0

# Bounds on the work: all columns of bends, those of one feature's levels, and the pairs.
_BEND_COLUMNS, _LEVEL_COLUMNS, _MOST_PAIRS, _MOST_FINE_PAIRS = 900, 500, 8, 3


@dataclass(frozen=True)
class Sums:
    """ΦᵀΦ, Φᵀy and yᵀy under weights that count `count` observations."""

    gram: Array
    moment: Array
    total: float
    count: float


@dataclass(frozen=True)
class Trend:
    """The coefficients are `inverse` Φᵀy, and their posterior covariance is `noise` · `inverse`."""

    basis: Basis
    inverse: Array
    coefficients: Array
    noise: float
    # For each term: its degrees of freedom, and its sum of squares in noise variances.
    freedom: Array
    strength: Array

    def per_feature(self, values: Array, *kinds: int) -> Array:
        """Add up a value of the terms of some kinds, for each feature that they involve."""
        kind, first, second, _ = self.basis.terms.T
        values, size = values * np.isin(kind, kinds), len(self.basis.coordinates.knots)
        return np.bincount(first, values, size) + np.bincount(second, values * (kind >= PAIR), size)

    @property
    def notable(self) -> Array:
        """Which terms explain more than chance would."""
        return self.strength > _NOTABLE + self.freedom

    def effects(self) -> list[str]:
        """Return how each feature enters: "curve", "line", "levels" or "ignored"."""
        notable = self.notable
        bends = self.per_feature(notable, BEND, PAIR) > 0
        enters = bends | (self.per_feature(notable, LINE, LEVELS) > 0)
        kinds = [~enters, self.basis.coordinates.n_levels > 0, bends]
        return np.select(kinds, ["ignored", "levels", "curve"], "line").tolist()


def additive_terms(sample: Sample, n_waves: int) -> Array:
    """Return a line and a bend for each feature that can have them, or its level effects."""
    terms, n_waves = [], min(n_waves, _BEND_COLUMNS // sample.n_features)
    for feature, x in enumerate(sample.X.T):
        n_values = len(np.unique(x))
        if n_values > 1 and sample.n_levels[feature]:
            terms.append((LEVELS, feature, 0, min(n_values, _LEVEL_COLUMNS)))
        elif n_values > 1 and sample.period[feature]:
            terms.append((BEND, feature, 0, min(n_waves + n_waves // 3, n_values)))
        elif n_values > 1:
            terms += [(LINE, feature, 0, 1), (BEND, feature, 0, min(n_waves, n_values - 2))]
    return np.array([term for term in terms if term[3] > 0], dtype=np.intp).reshape(-1, 4)


def curves_along(terms: Array, features: Array) -> Array:
    """Return which terms are bends or pairs of these features alone."""
    kind, first, second, _ = terms.T
    return np.isin(first, features) & (
        (kind == BEND) | ((kind >= PAIR) & np.isin(second, features))
    )


def fit_trend(
    sample: Sample,
    coordinates: Coordinates,
    n_waves: int,
    degree: int,
    model: NoiseModel = INDEPENDENT,
) -> Trend:
    """Fit the additive terms, and again with the pairs of features that its residuals show."""

    def fit(terms: Array) -> tuple[Trend, Array]:
        basis = make_basis(coordinates, terms, sample.X, sample.weight)
        columns = basis(sample.X)
        trend = weigh_terms(basis, _sums_of(sample, columns, model))
        return trend, sample.y - columns @ trend.coefficients

    report(f"choosing the terms of the trend on {len(sample.y):,} rows")
    terms = additive_terms(sample, n_waves)
    trend, residual = fit(terms)
    for _ in range(2):
        pairs = _find_pairs(sample, coordinates, residual, terms, degree)
        if not len(pairs):
            break
        terms = np.vstack([terms, pairs])
        trend, residual = fit(terms)
    finer = _fine_pairs(trend)
    return fit(np.vstack([terms, finer]))[0] if len(finer) else trend


def _sums_of(sample: Sample, columns: Array, model: NoiseModel) -> Sums:
    scaled, y = model.whiten(sample, columns), model.whiten(sample, sample.y[:, None])[:, 0]
    scatter = sample.scatter.sum() * sample.n_effective / sample.weight.sum()
    return Sums(scaled.T @ scaled, y @ scaled, float(y @ y + scatter), sample.n_effective)


def weigh_terms(basis: Basis, sums: Sums) -> Trend:
    """Choose each term's prior variance, and return the trend under them."""
    gram, moment, term, kind = sums.gram, sums.moment, basis.term[1:], basis.terms[:, 0]
    spread = max(sums.total - moment[0] ** 2 / gram[0, 0], 1e-24) / sums.count
    prior = spread * _FIRST_SHARE[kind] / len(basis.coordinates.knots)
    # Two levels are one line. More of them say more, up to a point.
    breadth = np.where(kind == LEVELS, np.clip(basis.terms[:, 3] - 1, 1, 3), 1)
    family = np.unique(np.where(kind == LEVELS, LINE, kind), return_inverse=True)[1]
    noise, prior = spread / 2, prior * breadth
    for _ in range(_UPDATES):
        penalty = np.append(0.0, np.maximum(noise / prior[term], 1e-13 * gram.diagonal()[1:]))
        root = linalg.lapack.dtrtri(linalg.cholesky(gram + np.diag(penalty)))[0]
        coefficients = root @ (moment @ root)
        freedom = np.bincount(term, (1 - (root * root).sum(axis=1) * penalty)[1:], len(kind))
        squares = np.bincount(term, coefficients[1:] ** 2, len(kind))
        left = sums.total - coefficients @ (2 * moment - gram @ coefficients)
        lacking = max(LEAST_FREEDOM - (spare := sums.count - 1 - freedom.sum()), 0.0)
        left = max(left, 1e-11 * spread * sums.count) + lacking * GUESSED_NOISE * spread
        noise = left / (spare + lacking)
        usual = np.exp(np.bincount(family, np.log(prior / breadth)) / np.bincount(family))
        prior = (squares + _POOLING * usual[family] * breadth) / (freedom.clip(0) + _POOLING)
    own = basis.term[:, None] == basis.term
    strength = np.bincount(term, (coefficients * ((gram * own) @ coefficients))[1:], len(kind))
    return Trend(basis, root @ root.T, coefficients, noise, freedom, strength / noise)


def _find_pairs(
    sample: Sample, coordinates: Coordinates, residual: Array, terms: Array, degree: int
) -> Array:
    """Return the terms for pairs whose low-order products go with the residuals."""
    weight, blocks, owners = sample.weight / sample.weight.sum(), [], []
    for feature in np.unique(terms[:, 1]):
        block = factor(coordinates, feature, sample.X[:, feature], 3)
        block = block - (block @ weight)[:, None]
        values, vectors = np.linalg.eigh((block * weight) @ block.T)
        blocks.append((vectors[:, values > 1e-9] / np.sqrt(values[values > 1e-9])).T @ block)
        owners += [feature] * len(blocks[-1])
    if len(set(owners)) < 2 or len(owners) > _BEND_COLUMNS:
        return terms[:0]
    F, pull = np.vstack(blocks), weight * residual
    # Each product is judged against its own variance, since the noise may be uneven.
    chance = weight**2 * np.minimum(residual**2, _own_variance(sample))
    squares = ((F * pull) @ F.T) ** 2 / ((F * F * chance) @ (F * F).T + 1e-300)
    member = np.arange(sample.n_features)[:, None] == np.array(owners)
    size = np.outer(member.sum(axis=1), member.sum(axis=1))
    score = np.triu((member @ squares @ member.T - size) / np.sqrt(2 * size + 4), 1)
    taken = terms[terms[:, 0] == PAIR]
    score[taken[:, 1], taken[:, 2]] = 0.0
    best = np.argsort(-score.round(6), axis=None, kind="stable")[: _MOST_PAIRS - len(taken)]
    first, second = np.unravel_index(best[score.flat[best] > _LEAST_SCORE], score.shape)
    return np.column_stack(np.broadcast_arrays(PAIR, first, second, degree))


def _fine_pairs(trend: Trend) -> Array:
    """Return the strongest pairs of numeric features, at twice their degree."""
    terms, coordinates = trend.basis.terms, trend.basis.coordinates
    terms = terms[np.argsort(-trend.strength, kind="stable")]
    is_plain = (coordinates.n_levels + coordinates.period == 0)[terms[:, 1:3]].all(axis=1)
    pairs = terms[(terms[:, 0] == PAIR) & is_plain][:_MOST_FINE_PAIRS]
    return pairs * [0, 1, 1, 2] + [FINE_PAIR, 0, 0, 0]


def _own_variance(sample: Sample) -> Array:
    """Return the variance of y at each distinct row where its ties tell it, else infinity."""
    total, freedom = sample.pure_error()
    pooled = (total + total.sum() / max(freedom.sum(), 1e-9)) / (freedom + 1) / sample.precision
    return np.where(freedom > 2, pooled, np.inf)
