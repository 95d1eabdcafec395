"""The density of x: from the room that rows take up, and a Gaussian copula over features."""

import numpy as np
from scipy import special

from .._arrays import Array, evenly_spaced
from .._data._sample import Sample
from ._field import Field
from ._profiles import ProfileSmoother

# Far in the tails, a chance correlation would move the density several times over. So normal
# scores stop here, and correlations at this share of their size.
_LARGEST_SCORE, _MOST_CORRELATION = 2.0, 0.95


def density_from_spacings(
    smoother: ProfileSmoother, width: Array, weight: Array, count: Array
) -> Field:
    """Estimate the density from the room that each row takes up, which has no bias at the ends."""
    room = smoother.fit(width / weight * weight.sum() * count, count, shape=1.0)
    return Field(room.knots, [-room.values[0]], room.variances)


def copula_density(sample: Sample) -> Field:
    """Return the density as its marginals, joined by the correlation of their normal scores."""
    knots, values, variances, scores, columns = [], [], [], [], []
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
        variances.append(marginal.sampling_variance(table[:, None]))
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
    return Field(knots, values, variances, scores, (np.eye(d) - np.linalg.inv(correlation)) / 2)
