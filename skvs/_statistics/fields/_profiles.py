"""Estimates two smooth, positive functions of x: the noise variance, and the density."""

from dataclasses import dataclass
from typing import Final

import numpy as np
from scipy import special

from ..._data._sample import Sample
from ..._utils._arrays import Array, close_circle, evenly_spaced, ramp
from ..._utils._criteria import SCORING_STEPS
from ._bayes import (
    Posterior,
    PriorFamily,
    adapted_probability,
    chord,
    even_out,
    local_roughness,
    matern,
    spline_basis,
)
from ._field import Field

# In the standard units in which y spans 1, a variance is at least the first of these, and below
# the second it is only rounding.
NOISE_FLOOR, NO_NOISE = 1e-24, 1e-16
# The median of a squared standard normal.
MEDIAN_SQUARE: Final = special.chdtri(1, 0.5)
# Values are pooled into this many groups: more in a large sample, where they resolve a kink.
_GROUPS, _ROWS_PER_GROUP = (48, 128), 40
# The rest are tuned on the stabilization benchmark. The rough, the slow and the smooth prior have
# these correlation lengths, in ranges of x.
_LENGTHS = 0.2, 2.0, 0.3
# The variance that the gamma model implies has the prior weight of this many values. Fewer suit
# heavy tails better.
_CERTAINTY = 10.0
# Kinks come to count over these ranges: of the spread of the logarithm, and of the number of rows.
# Lower limits follow more of them, and more noise.
_VARIES, _ENOUGH_ROWS = (0.7, 1.2), (200, 400)
# In Fisher scoring, one wild value counts as its logarithm past this excess.
_WILD_EXCESS = 4.0
# The spline that follows kinks has so many updates of its roughness, pooled over this many degrees
# of freedom. It may lower the function to this share.
_SHARP_STEPS, _SHARP_REACH, _LEAST_FACTOR = 8, 0.45, 0.4


class ProfileSmoother:
    """Smooths means of `count` Gamma variables at sorted `x`, on a log scale."""

    def __init__(
        self, x: Array, count: Array, n_rows: int = 0, cyclic: bool = False, size: int = 0
    ) -> None:
        self._cyclic = cyclic
        size = min(len(x), size or int(np.clip(n_rows // _ROWS_PER_GROUP, *_GROUPS)))
        self._starts = np.arange(size) * len(x) // size
        self._count = np.add.reduceat(count, self._starts)
        self.x = np.add.reduceat(count * x, self._starts) / self._count
        self._family = None
        if len(self.x) >= 3:
            self._t = t = even_out(self.x)
            distance = chord(self.x[:, None] - self.x) if cyclic else np.abs(t[:, None] - t)
            rough, slow, smooth = (distance / length for length in _LENGTHS)
            covariances = np.array([matern(rough, 1.5), matern(slow, 1.5), matern(smooth, np.inf)])
            self._family = PriorFamily(self._count, np.ones((len(t), 1)), covariances)

    def fit(
        self, total: Array, count: Array, shape: float, floor: float = 0.0, sharp: bool = False
    ) -> Field:
        """Smooth `total / count`, where one observation is Gamma with about this `shape`.

        `floor` is relative to the mean. With `sharp`, kinks and steps are looked for too.
        """
        total, count = np.add.reduceat(total, self._starts), np.add.reduceat(count, self._starts)
        overall = total.sum() / max(count.sum(), 1e-9)
        floor = max(floor, 1e-10) * overall + NOISE_FLOOR
        if self._family is None or count.sum() < 4:
            return Field.constant(overall + floor, 1 / max(shape * count.sum(), 0.25))
        # Pooling neighbours gives a start that single tiny values cannot drag down.
        reach = int(np.clip(np.ceil(3 / (shape * count.mean())), 1, (len(total) - 1) // 2))
        window = np.bartlett(2 * reach + 3)[1:-1]
        pooled = np.maximum(np.convolve(count, window, "same"), 1e-9)
        logarithm = np.log(np.convolve(total, window, "same") / pooled + floor)
        for _ in range(SCORING_STEPS):
            excess = ((total + floor * count) * np.exp(-logarithm) - count) / self._count
            most = _WILD_EXCESS + np.log1p(np.maximum(excess - _WILD_EXCESS, 0.0))
            working = logarithm + np.minimum(excess, most)
            posterior = self._family.fit(working * shape**0.5, _CERTAINTY)
            logarithm = posterior.mean / shape**0.5
        variance = posterior.dispersion * self._family.leverage(posterior) / (shape * self._count)
        # Kinks matter only in a function that varies a good deal, and are seen only in many rows.
        varies = ramp(np.ptp(logarithm), *_VARIES) * ramp(count.sum(), *_ENOUGH_ROWS)
        varies *= len(logarithm) > 7
        if self._cyclic:
            x, logarithm, variance = close_circle(self.x, logarithm, variance)
            return Field([x], [logarithm], [variance])
        if sharp and varies:
            correction, adapted = self._sharpen(logarithm, working - logarithm, shape)
            logarithm = logarithm + varies * adapted_probability(posterior, adapted) * correction
        return Field([self.x], [logarithm], [variance])

    def _sharpen(self, logarithm: Array, excess: Array, shape: float) -> tuple[Array, Posterior]:
        """Return a correction to the logarithm, from an adaptive spline on the plain scale.

        That scale resolves most where the function is smallest, as the bandwidth will there.
        """
        inverse = np.exp(np.maximum(logarithm.min() - logarithm, -8.0))[:, None]
        basis = spline_basis(self._t)[0] * inverse
        line = np.column_stack([np.ones(len(logarithm)), self._t]) * inverse
        values = (1 + excess) * shape**0.5
        spline = PriorFamily(self._count, line, (basis @ basis.T)[None])
        plain = spline.fit(values, _CERTAINTY)
        basis *= local_roughness(spline, plain, basis, values, _SHARP_STEPS, _SHARP_REACH)
        adapted = PriorFamily(self._count, line, (basis @ basis.T)[None]).fit(values, _CERTAINTY)
        return np.log(np.maximum(adapted.mean / shape**0.5, _LEAST_FACTOR)), adapted


class LevelSmoother:
    """Shrinks means of Gamma variables at unordered levels toward their common mean."""

    def __init__(self, codes: Array, has_unseen: bool) -> None:
        self._codes, self._has_unseen = codes, has_unseen

    def fit(self, total: Array, count: Array, shape: float) -> Field:
        overall, size = total.sum() / count.sum() + NOISE_FLOOR, shape * count
        # The variance between levels is estimated by moments, less two of its null standard errors.
        ratio, freedom = total / np.maximum(count, 1e-9) / overall, len(count) - 1
        # The squares of a level with few rows are far from normal, and vary more.
        null_level = np.sqrt(2 * freedom + np.sum(6 / np.maximum(size, shape)))
        excess = size @ (ratio - 1) ** 2 - freedom - 2 * null_level
        prior = size.sum() / max(excess, 1e-6)
        logarithm = np.log(overall * (size * ratio + prior) / (size + prior))
        variance = size / (size + prior) ** 2 + 1 / size.sum()
        if not self._has_unseen:
            return Field([self._codes], [logarithm], [variance])
        knots = np.append(-1.0, self._codes)
        logarithm = np.append(np.log(overall), logarithm)
        return Field([knots], [logarithm], [np.append(variance.max(), variance)])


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
    null_level = d * (d - 1) / n
    between *= _MOST_CORRELATION * max(1 - null_level / max((between**2).sum(), 1e-300), 0.0)
    correlation = np.eye(d) + between
    values[0] = values[0] - np.linalg.slogdet(correlation)[1] / 2
    return Field(knots, values, variances, scores, (np.eye(d) - np.linalg.inv(correlation)) / 2)


# The noise is at least this share of its mean. Less follows quiet regions further, and chance too.
_LEAST_NOISE = 0.01


@dataclass(frozen=True)
class NoiseEstimate:
    variance: Field
    # This is false if no residuals were left, and the variance of y stands in for the noise.
    has_residuals: bool = True


def noise_from_squares(
    sample: Sample,
    rows: Array,
    total: Array,
    freedom: Array,
    count: Array | None = None,
    selects: bool = False,
) -> NoiseEstimate:
    """Return the noise variance as a product of one factor a feature, by backfitting.

    Each of the `rows` has a `total` of squares with some degrees of `freedom`. `count` approximates
    those, and by default is the number of observations. With `selects`, a factor counts only as far
    as it beats what the best of so many useless features would gain (Foster and George, 1994). Many
    small factors would otherwise follow every row.
    """
    count = sample.count[rows] if count is None else count
    if freedom.sum() < 0.01:
        # The fit interpolates the rows, so the variance of y is used as an upper bound on the
        # noise.
        centred = sample.y - np.average(sample.y, weights=sample.count)
        spread = np.average(centred**2, weights=sample.count)
        others = max(sample.n_effective - 1, 1.0)
        bound = spread * (1 + 1 / others) + NOISE_FLOOR
        return NoiseEstimate(Field.constant(bound, 2 / others, sample.n_features), False)

    overall = total.sum() / freedom.sum()
    floor = _LEAST_NOISE * overall + NOISE_FLOOR
    total += _LEAST_NOISE * (overall * freedom - total)
    logarithm = np.full(len(rows), np.log(max(overall, floor)))
    parts = [Field.constant(1.0, 0.0)] * sample.n_features
    columns = [np.unique(x, return_inverse=True) for x in sample.X[rows].T]
    smoothers = [
        LevelSmoother(x, has_unseen=n_levels > 0)
        if n_levels or (len(x) == 2 and sample.n_features > 1)
        else ProfileSmoother(x, np.bincount(at, count), cyclic=period > 0)
        for (x, at), n_levels, period in zip(columns, sample.n_levels, sample.period, strict=True)
    ]
    # Of two like features the first is selected, so the strongest goes first, wherever it stands.
    excess = total / max(overall, floor) - freedom
    strength = np.round([abs(excess @ at) / (at.std() + 1e-12) for _, at in columns], 6)
    for is_second in (False, True) if overall > NOISE_FLOOR else ():
        for feature in np.argsort(-strength * selects, kind="stable"):
            (x, at), profile = columns[feature], smoothers[feature]
            if is_second and selects and not np.ptp(parts[feature].values[0]):
                continue
            logarithm -= parts[feature].log(x[:, None])[at]
            relative = total * np.exp(-logarithm)
            part = profile.fit(np.bincount(at, relative), np.bincount(at, freedom), shape=0.5)
            if selects:
                own, null_level = part.log(x[:, None])[at], 2 * np.log(sample.n_features)
                part = _shrunk(part, own, relative, freedom, null_level)
            parts[feature] = part
            logarithm += parts[feature].log(x[:, None])[at]
    offset = np.log(max(overall, floor)) / sample.n_features
    # Every factor's sampling variance holds that of the common factor, which must count once.
    common = 2 / max(freedom.sum(), 0.5)
    variances = [np.maximum(part.variances[0] - common, 0) + common / len(parts) for part in parts]
    values = [part.values[0] + offset for part in parts]
    return NoiseEstimate(Field([part.knots[0] for part in parts], values, variances))


def _shrunk(
    part: Field, logarithm: Array, total: Array, freedom: Array, null_level: float
) -> Field:
    """Draw a factor toward a constant, all the way unless its χ² passes `null_level`."""
    pooled, relative = np.log(total.sum() / freedom.sum()), total * np.exp(-logarithm)
    gain = np.sum(total * np.exp(-pooled) - relative + freedom * (pooled - logarithm))
    # Heavy tails make squares vary more than normal ones do.
    dispersion = max(np.sum((relative - freedom) ** 2) / np.sum(2 * freedom**2), 1.0)
    kept = max(1 - (null_level * dispersion / max(gain, 1e-9)) ** 2, 0.0)
    values = pooled + kept * (part.values[0] - pooled)
    return Field(part.knots, [values], [kept * part.variances[0]])
