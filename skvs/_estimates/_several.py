"""The noise variance and the density where there is no single curve: several features, or a line.

Both are products of one factor a feature. The density also has a Gaussian copula.
"""

import numpy as np
from scipy import special

from .._arrays import Array, evenly_spaced
from .._data._sample import Sample
from ..weights import Queries, Smoother
from ._field import Field
from ._profiles import NOISE_FLOOR, LevelSmoother, ProfileSmoother, density_from_spacings

# Tuned on the coverage benchmark. The least noise against its mean: lower follows quiet regions
# further, and trusts chance more.
_LEAST_NOISE = 0.01
# Far in the tails, a chance correlation would move the density several times over. So normal
# scores stop here, and correlations at this share of their size.
_LARGEST_SCORE, _MOST_CORRELATION = 2.0, 0.95
_MOST_RESIDUALS = 5000
_BLOCK = 1 << 22


def additive_noise(sample: Sample, smoother: Smoother, bandwidth: Array) -> tuple[Field, float]:
    """Return the noise variance from the residuals of a fit, and their degrees of freedom."""
    n_distinct = len(sample.y)
    rows = evenly_spaced(n_distinct, int(np.clip(1e8 / n_distinct, 1000, _MOST_RESIDUALS)))
    total, freedom = (part[rows] for part in sample.pure_error())
    count, precision = sample.count, sample.precision
    for block in np.array_split(np.arange(len(rows)), 1 + len(rows) * n_distinct // _BLOCK):
        own = rows[block]
        contrast = smoother.weights(Queries.of(sample.X[own], bandwidth, 0.0))
        contrast[np.arange(len(own)), own] -= 1
        expected = precision[own] * (contrast**2 @ (1 / precision))
        # A row far from the others can have a residual of great variance, which tells no more.
        worth = 1 / (np.maximum(expected, 1.0) * np.maximum(count[own], 1.0) ** 2)
        total[block] += worth * precision[own] * (contrast @ sample.y) ** 2
        freedom[block] += worth * expected * np.minimum(count[own], 1.0)
    return noise_from_squares(sample, rows, total, freedom)


def noise_from_squares(
    sample: Sample, rows: Array, total: Array, freedom: Array
) -> tuple[Field, float]:
    """Return the same from the sums of squares at some rows, and the freedom of each."""
    count = sample.count
    if freedom.sum() < 0.01:
        # The fit passes through every row. All the variation of y bounds the noise.
        spread = np.average((sample.y - np.average(sample.y, weights=count)) ** 2, weights=count)
        others = max(sample.n_effective - 1, 1.0)
        bound = spread * (1 + 1 / others) + NOISE_FLOOR
        return Field.constant(bound, 2 / others, sample.n_features), 0.0

    overall = total.sum() / freedom.sum()
    floor = _LEAST_NOISE * overall + NOISE_FLOOR
    total += _LEAST_NOISE * (overall * freedom - total)
    level = np.full(len(rows), np.log(max(overall, floor)))
    parts = [Field.constant(1.0, 0.0)] * sample.n_features
    columns = [np.unique(x, return_inverse=True) for x in sample.X[rows].T]
    smoothers = [
        LevelSmoother(x)
        if n_levels
        else ProfileSmoother(x, np.bincount(at, count[rows]), cyclic=period > 0)
        for (x, at), n_levels, period in zip(columns, sample.n_levels, sample.period, strict=True)
    ]
    for _ in range(2 if overall > NOISE_FLOOR else 0):
        for feature, ((x, at), profile) in enumerate(zip(columns, smoothers, strict=True)):
            level -= parts[feature].log(x[:, None])[at]
            relative = np.bincount(at, total * np.exp(-level))
            parts[feature] = profile.fit(relative, np.bincount(at, freedom), shape=0.5)
            level += parts[feature].log(x[:, None])[at]
    offset = np.log(max(overall, floor)) / sample.n_features
    # Every factor's error holds that of the common level, which must count once.
    common = 2 / max(freedom.sum(), 0.5)
    errors = [np.maximum(part.errors[0] - common, 0) + common / len(parts) for part in parts]
    values = [part.values[0] + offset for part in parts]
    return Field([part.knots[0] for part in parts], values, errors), float(freedom.sum())


def copula_density(sample: Sample) -> Field:
    """Return the density as its marginals, joined by the correlation of their normal scores."""
    knots, values, errors, scores, columns = [], [], [], [], []
    for column, n_levels in zip(sample.X.T, sample.n_levels, strict=True):
        x, at = np.unique(column, return_inverse=True)
        weight, mass = np.bincount(at, sample.weight), np.bincount(at, sample.tuning_mass)
        marginal = Field.constant(1.0, 0.0)
        if n_levels:
            marginal = Field([x], [np.log(weight / weight.sum())], [mass / weight**2])
        elif len(x) > 1:
            count = weight * np.bincount(at, sample.noise_mass) / mass
            smoother = ProfileSmoother(x, count)
            marginal = density_from_spacings(smoother, np.gradient(x), weight, count)
        score = special.ndtri((np.cumsum(weight) - weight / 2) / weight.sum()) * (not n_levels)
        table = np.union1d(marginal.knots[0], x[evenly_spaced(len(x), 64)])
        knots.append(table)
        values.append(marginal.log(table[:, None]))
        errors.append(marginal.error(table[:, None]))
        scores.append(np.clip(np.interp(table, x, score), -_LARGEST_SCORE, _LARGEST_SCORE))
        columns.append(score[at])
    z = np.column_stack(columns)
    products = z.T @ (z * (sample.weight / sample.weight.sum())[:, None])
    d, n = sample.n_features, sample.n_effective
    between = products - np.diag(products.diagonal())
    # Correlations no larger than chance would give are shrunk away, as by James and Stein.
    chance = d * (d - 1) / n
    between *= _MOST_CORRELATION * max(1 - chance / max((between**2).sum(), 1e-300), 0.0)
    correlation = np.eye(d) + between
    values[0] = values[0] - np.linalg.slogdet(correlation)[1] / 2
    return Field(knots, values, errors, scores, (np.eye(d) - np.linalg.inv(correlation)) / 2)
