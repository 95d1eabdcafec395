"""The quantiles of a new y. The pooled errors give a shape, and a few maps adapt it along x.

Each map is monotone, so quantiles never cross.
"""

from dataclasses import dataclass, replace
from typing import Final, NamedTuple

import numpy as np
from scipy import special

from .._arrays import Array, in_blocks, membership, ramp, weighted_quantile
from .._data._repeats import piles_at_zero
from .._data._sample import Sample
from ._calibration import Calibration


class Forecast(NamedTuple):
    """The fit at some points, its variance, and that of the noise."""

    X: Array
    mean: Array
    variance: Array
    noise: Array

    @property
    def spread(self) -> Array:
        return self.variance + self.noise


@dataclass(frozen=True)
class Errors:
    """The standardized errors of some rows. They tell as much as `count` independent ones."""

    forecast: Forecast
    y: Array
    values: Array
    # Each row's error has this variance.
    spread: Array
    weight: Array
    count: float
    # Few errors tell their size but not their shape, so Student's t at this scale gets this share.
    prior_scale: float
    prior_share: float
    # These are the sorted rows, and about what the fit would predict without each.
    rows: Array
    held_out: Array

    def quantiles(self, levels: Array) -> Array:
        """Return the quantiles of a new error."""
        count = self.count
        normal = self.prior_scale * special.stdtrit(max(count, 1.0), levels)
        # The k-th of n sorted errors leaves k / (n + 1) of new ones below it.
        own = weighted_quantile(self.values, self.weight, (levels * (count + 1) - 0.5) / count)
        own += self.prior_share * (normal - own)
        # Beyond the last error the sample says nothing, and Student's t sets a least width.
        widest = np.where(levels < 0.5, np.minimum(own, normal), np.maximum(own, normal))
        seen = np.clip(count * np.minimum(levels, 1 - levels) - 1, 0.0, 1.0)
        return seen * own + (1 - seen) * widest


# A number is cut into so many bins. With more levels than that, each has too few rows.
_BINS: Final = 60
# Windows of these shares of the rows are tried. For levels, so many rows of the pooled share are
# added.
_WIDTHS: Final = 0.03, 0.05, 0.08, 0.13, 0.22, 0.5
_PRIOR_ROWS: Final = 10.0, 40.0, 160.0, 640.0


@dataclass(frozen=True)
class LookupTable:
    """A table with one row a knot. Levels have a first knot of −1, for an unseen one."""

    knots: Array
    table: Array
    period: float = 0.0

    def __call__(self, x: Array) -> Array:
        period = self.period or None
        return np.column_stack([np.interp(x, self.knots, c, period=period) for c in self.table.T])


def smooth_shares(
    x: Array, marks: Array, weight: Array, n_levels: int = 0, period: float = 0.0
) -> tuple[LookupTable, float]:
    """Return the share of each column of `marks`, and its gain over the pooled one.

    The gain is in left-out squared error over the variance: about twice a log likelihood, if
    `weight` counts observations.
    """
    pooled = weight @ marks / weight.sum()
    values, place = np.unique(x, return_inverse=True)
    if len(values) < 2 or n_levels > _BINS:
        return LookupTable(np.zeros(1), pooled[None]), 0.0
    if not n_levels:
        mass = np.bincount(place, weight)
        rank = (np.cumsum(mass) - mass / 2) / mass.sum()
        place = np.unique((rank * _BINS + 1e-9).astype(np.intp), return_inverse=True)[1][place]
    members = membership(place, weight, place.max() + 1)
    count, sums = members.sum(axis=1), members @ marks
    knots, variance = members @ x / count, pooled * (1 - pooled) + 1e-9

    def gain(smoother: Array) -> float:
        shares, own = smoother @ sums, np.minimum(smoother.diagonal(), 0.9)[:, None]
        squares = (sums * (1 - shares) ** 2 + (count[:, None] - sums) * shares**2) / (1 - own) ** 2
        return float(
            count.sum() / (1 - 1 / max(count.sum(), 2.0)) ** 2 * np.mean(variance > 2e-9)
            - np.mean(squares.sum(axis=0) / variance)
        )

    smoothers = _shrinkers(count) if n_levels else _local_lines(count, knots, period)
    gains = list(map(gain, smoothers))
    table = smoothers[int(np.argmax(gains))] @ sums
    if n_levels:
        every = np.tile(pooled, (n_levels + 1, 1))
        every[1 + values.astype(np.intp)] = table
        knots, table = np.arange(-1.0, n_levels), every
    return LookupTable(knots, table.clip(0.0, 1.0), period), max(gains)


def _shrinkers(count: Array) -> list[Array]:
    own = np.eye(len(count))
    return [(own + prior / count.sum()) / (count + prior)[:, None] for prior in _PRIOR_ROWS]


def _local_lines(count: Array, knots: Array, period: float) -> list[Array]:
    """Return the matrices that take the bins' sums to the smoothed shares."""
    place = knots / period if period else (np.cumsum(count) - count / 2) / count.sum()
    offset, smoothers = place - place[:, None], []
    offset -= offset.round() * bool(period)
    for width in _WIDTHS:
        kernel = np.exp(-0.5 * (offset / width) ** 2)
        kernel /= (kernel @ count)[:, None]
        centre = (kernel * offset @ count)[:, None]
        spread = (kernel * (offset - centre) ** 2 @ count)[:, None] + 0.01 * width**2
        smoothers.append(kernel * (1 - centre * (offset - centre) / spread))
    return smoothers


# A map moves the quantiles at these levels, and goes on beyond them at the slope of its last steps.
# The local distribution is counted at more levels.
_LEVELS: Final = special.ndtr(np.linspace(-2.2, 2.2, 19))
_LAST_STEPS: Final = 3
_COUNTED: Final = special.ndtr(np.linspace(-3.4, 3.4, 55))
# A quantile leaves 0 as its level goes from the chance of a zero to this multiple of it.
_LEAVES_ZERO: Final = 1.05
# On a log scale, no fit counts as lower than this share of the rows are.
_LOW_SHARE: Final = 0.02
# The noise has this place among the `_indices`.
_NOISE: Final = -2
_BLOCK = 1 << 13


@dataclass(frozen=True)
class QuantileMap:
    """Takes the `pooled` quantiles to the `local` ones, along one column of `_indices`."""

    index: int
    pooled: Array
    local: LookupTable


@dataclass(frozen=True)
class LogScale:
    """For a y that is plainly positive, an error is the logarithm of its ratio to the fit.

    Its standard deviation is that of a lognormal y. For small errors this is the plain scale.
    """

    # In the sample's units, y is 0 at `zero`. A fit, and a y, count as at least so far above it.
    zero: float
    least_mean: float
    least_value: float

    @classmethod
    def of(cls, errors: Errors, sample: Sample, missing_negatives: float) -> "LogScale | None":
        zero = -sample.y_centre / sample.y_scale
        y, mean = errors.y - zero, errors.forecast.mean - zero
        negative = np.average(special.ndtr(-mean / np.sqrt(errors.spread)), weights=errors.weight)
        if (
            y.min() < -1e-9
            or piles_at_zero(y.round(9))
            or errors.count * negative < missing_negatives
        ):
            return None
        return cls(zero, float(weighted_quantile(y, errors.weight, _LOW_SHARE)), y[y > 1e-12].min())

    def standardize(self, errors: Errors) -> Errors:
        centre, deviation = self._about(
            errors.forecast.mean, errors.forecast.variance, errors.spread
        )
        y = np.maximum(errors.y - self.zero, self.least_value)
        return replace(errors, values=np.log(y / centre) / deviation)

    def values(self, mean: Array, variance: Array, spread: Array, errors: Array) -> Array:
        """Return the y that has these errors, whose rows go with the other arguments."""
        centre, deviation = self._about(mean, variance, spread)
        return self.zero + centre[:, None] * np.exp(np.minimum(deviation[:, None] * errors, 50.0))

    def _about(self, mean: Array, variance: Array, spread: Array) -> tuple[Array, Array]:
        # A fit near 0, or below it, has missed by about its own standard error.
        above = mean - self.zero
        centre = np.maximum((above + np.sqrt(above**2 + 4 * variance)) / 2, self.least_mean)
        return centre, np.sqrt(np.log1p(spread / centre**2))


@dataclass(frozen=True)
class ErrorShape:
    # These are the errors once the maps have been undone.
    errors: Errors
    maps: list[QuantileMap]
    # At few rows does more than this share of the spread come from the fit.
    usual_share: float
    # This gives the probability that y is 0, as a function of the fit.
    zeros: LookupTable
    log_scale: LogScale | None

    def values(self, mean: Array, variance: Array, spread: Array, errors: Array) -> Array:
        """Return the y that has these errors. `spread` is the variance of the fit and the noise."""
        if self.log_scale:
            return self.log_scale.values(mean, variance, spread, errors)
        return mean[:, None] + np.sqrt(spread)[:, None] * errors

    def quantiles(self, forecast: Forecast, levels: Array) -> Array:
        """Return the quantiles of the standardized error at each point."""
        pooled, indices = self.errors.quantiles(levels), _indices(forecast)

        def adapt(rows: slice) -> Array:
            values = np.tile(pooled, (len(indices[rows]), 1))
            for quantile_map in self.maps[::-1]:
                values = _remap(
                    values,
                    quantile_map.pooled,
                    quantile_map.local(indices[rows, quantile_map.index]),
                )
            return values

        return in_blocks(adapt, len(indices), _BLOCK)

    def with_unknowns(self, quantiles: Array, share: Array, levels: Array) -> Array:
        """Turn the error normal where the fit is less sure than at any row, as at a new level."""
        unknown = ((share - self.usual_share) / (1 - self.usual_share + 1e-12)).clip(0.0)[:, None]
        return quantiles + unknown * (special.ndtri(levels) - quantiles)

    def at_zero(self, quantiles: Array, mean: Array, levels: Array) -> Array:
        """Return quantiles in the units of y, for one that is never negative and piles up at 0."""
        left = ramp(levels / (self.zeros(mean) + 1e-300), 1.0, _LEAVES_ZERO)
        # The chance is only an estimate, which must not close an interval from above.
        return quantiles.clip(0.0) * np.where(levels > 0.5, 1.0, left)


def fit_shape(errors: Errors, sample: Sample, tuned: Calibration, inflation: float) -> ErrorShape:
    forecast, maps = errors.forecast, []
    if log_scale := LogScale.of(errors, sample, tuned.missing_negatives):
        errors = log_scale.standardize(errors)
    weight = errors.weight * (errors.count / errors.weight.sum() / max(inflation, 1.0))
    indices = _indices(forecast)
    if sample.n_levels.max() > tuned.most_levels:
        indices[:, _NOISE] = 0.0
    n_levels, period = (np.pad(part, (0, 3)) for part in (sample.n_levels, sample.period))
    # The best of many columns gains something by chance.
    least_gain = tuned.least_gain + np.log(indices.shape[1]) / 2
    for _ in range(tuned.n_maps * int(weight.sum() >= tuned.fewest_mapped)):
        cuts, pooled = (
            _rising(weighted_quantile(errors.values, weight, at)) for at in (_COUNTED, _LEVELS)
        )
        marks = 1.0 * (errors.values[:, None] <= pooled)
        gains = [
            smooth_shares(x, marks, weight, *kind)[1]
            for x, *kind in zip(indices.T, n_levels, period, strict=True)
        ]
        best = int(np.argmax(np.round(gains, 6)))
        if gains[best] <= least_gain:
            break
        x, marks = indices[:, best], 1.0 * (errors.values[:, None] <= cuts)
        below = smooth_shares(x, marks, weight, n_levels[best], period[best])[0]
        local = np.array([np.interp(_LEVELS, _rising(np.sort(row)), cuts) for row in below.table])
        trust = 1 - least_gain / gains[best]
        quantile_map = QuantileMap(
            best, pooled, replace(below, table=_rising(pooled + trust * (local - pooled)))
        )
        errors = replace(
            errors, values=_remap(errors.values[:, None], quantile_map.local(x), pooled)[:, 0]
        )
        maps.append(quantile_map)
    is_zero = np.abs(errors.y + sample.y_centre / sample.y_scale) < 1e-9
    is_zero &= tuned.n_maps > 0
    zeros = smooth_shares(forecast.mean, 1.0 * is_zero[:, None], weight)[0]
    share = float(np.quantile(forecast.variance / forecast.spread, 0.99))
    return ErrorShape(errors, maps, share if tuned.n_maps else 1.0, zeros, log_scale)


def _indices(forecast: Forecast) -> Array:
    """Return what the shape may follow: the features, the fit, the noise and the fit's variance."""
    uncertainty = np.log(forecast.variance / forecast.noise + 1e-12)
    # Rounding must not order what is constant.
    rest = np.round([forecast.mean, np.log(forecast.noise), uncertainty], 9)
    return np.column_stack([forecast.X, *rest])


def _rising(values: Array) -> Array:
    return values + 1e-9 * np.arange(values.shape[-1])


def _remap(values: Array, source: Array, target: Array) -> Array:
    """Interpolate each row of values from its rising `source` to its `target`."""
    source, target = np.broadcast_arrays(source, target)
    inside = values.clip(source[:, :1], source[:, -1:])
    step = (inside[:, :, None] > source[:, None, 1:-1]).sum(axis=2)
    start, end, low, high = (
        np.take_along_axis(nodes, step + side, axis=1)
        for nodes in (source, target)
        for side in (0, 1)
    )
    ends, inner = [0, -1], [_LAST_STEPS, -1 - _LAST_STEPS]
    slope = (target[:, ends] - target[:, inner]) / (source[:, ends] - source[:, inner])
    slope = np.where(values < inside, slope[:, :1], slope[:, 1:]).clip(0.05, 20.0)
    return low + (high - low) * (inside - start) / (end - start) + slope * (values - inside)
