"""The distribution of a new y about a plain fit.

The errors get a sinh-arcsinh law, whose shift, spread, skew and tails may follow the features. Its
scale is that of y or of log y, whichever is the more likely. A pile at an end of y is censored,
and one in the middle is a point mass beside the law.
"""

from dataclasses import dataclass, replace
from typing import Final

import numpy as np
from scipy import special

from .._data._missing import Imputations
from .._data._sample import Sample
from .._statistics.distributions._base import Distribution, log_probability
from .._statistics.distributions._laws import SinhArcsinh
from .._statistics.distributions._levels import LevelMap, fit_levels
from .._statistics.distributions._profiles import (
    Profile,
    ProfileBasis,
    Regression,
    fit_profiles,
    total,
)
from .._utils._arrays import (
    PROFILED_ROWS,
    SCREENED_ROWS,
    Array,
    Columnar,
    even_shares,
    evenly_spaced,
    weighted_quantile,
)
from ._errors import Errors, Forecast

# The least or the greatest y is a point mass if it holds this share of the rows, and so many. One
# at 0 needs fewer.
_PILE_SHARE: Final = 0.005
_PILE_ROWS: Final = 10.0
# On a log scale, the fit is floored at this quantile of y. If some y are 0, the second quantile of
# the positive ones is added to y first.
_LOW_SHARE: Final = 0.02
_ADDED_SHARE: Final = 0.25
# The log evidence that a log scale must gain; and on a table one pooled noise variance, since the
# fit's own may rightly be far larger at a rare level.
_LOG_COST: Final = 1.0
_POOLED_COST: Final = 5.0
# The exponential of Student's t explodes on few rows, so the log scale also pays this over their
# number.
_FEW_ROWS: Final = 10.0
# Terms are added in so many rounds to compare the scales on some rows, and to fit the best on more.
_COMPARED_ROUNDS: Final = 3
_FITTED_ROUNDS: Final = 6
# A corrected law is judged by the probability within so many deviations of each y.
_RESOLUTION: Final = 0.1
# A recalibration that varies along a column may gain this much log likelihood by overfitting.
_LEVELS_COST: Final = 60.0
_TINY: Final = 1e-30
# A censored row's interval reaches out to this normal score.
_FAR: Final = 40.0
# The observed size of the errors gets half its weight at this many rows. If it is a standard error
# above 1, it counts in full on any number.
_HALF_BELIEVED: Final = 35.0


@dataclass(frozen=True)
class Scale:
    """The scale on which the errors are modelled, in the sample's units."""

    # The logarithm is taken of y less `origin`, and a fit counts as at least `least` above that.
    origin: float | None = None
    least: float = 0.0
    # If this is set it replaces the fit's own noise, as a variance or as a relative one.
    noise: float | None = None
    size: float = 1.0
    # The mean of log y is this much above what a lognormal law about the fit would have.
    shift: float = 0.0

    @property
    def is_log(self) -> bool:
        return self.origin is not None

    def apply(self, y: Array) -> Array:
        if self.origin is None:
            return y
        # It goes on falling below the origin, so that z-scores there are finite and in order.
        ratio = (y - self.origin) / self.least
        return np.log(self.least * ratio.clip(_TINY)) - np.log1p((_TINY - ratio).clip(0.0))

    def undo(self, values: Array) -> Array:
        return values if self.origin is None else self.origin + np.exp(np.minimum(values, 50.0))

    def moments(self, forecast: Forecast, factor: Array | float = 1.0) -> tuple[Array, Array]:
        """Return the mean and the deviation on this scale, with a `factor` on the variance."""
        _, mean, variance, noise = forecast
        if self.origin is None:
            return mean, self.size * np.sqrt(factor * (variance + (self.noise or noise)))
        # A fit near 0, or below it, is raised to about its own standard error.
        above = mean - self.origin
        centre = np.maximum((above + np.sqrt(above**2 + 4 * variance)) / 2, self.least)
        squares = np.log1p(factor * (variance / centre**2 + (self.noise or noise / centre**2)))
        return np.log(centre) - squares / 2 + self.shift, self.size * np.sqrt(squares)


@dataclass(frozen=True)
class ErrorShape:
    scale: Scale
    profiles: list[Profile]
    levels: LevelMap
    # At 99% of the rows, the fit's variance is at most this share of the predictive variance.
    usual_share: float
    # These bound a new y, in its own units.
    bounds: tuple[float, float]
    # This is the value of a pile in the middle, and the log odds that a row lies in it.
    pile: tuple[float, list[Profile]] | None = None

    def about(self, own: Forecast, at: Imputations, noise: Array, sample: Sample) -> "NewRows":
        """Return the distribution at some points, where new rows have this whole `noise`."""
        mean, variance = at.mix(own.mean, own.variance)
        known, columns = at.mean(own.noise), own.columns
        forecast = Forecast(own.X, mean, variance + at.mean(noise) - known, known)
        # The distribution turns normal where the fit is less certain than at the training rows, as
        # at a new level.
        share = np.minimum(known / forecast.spread / (1 - self.usual_share + 1e-12), 1.0)
        parameters = share * at.mean(total(self.profiles, columns, 4).T).T
        # Small errors at the rows say nothing about the error of extrapolating.
        parameters[1] -= (1 - share) * min(np.log(self.scale.size), 0.0)
        law = SinhArcsinh.of(*self.scale.moments(forecast), parameters)
        units = sample.y_centre, sample.y_scale
        return NewRows(len(mean), self, law, at.mean(columns), share, *units)


@dataclass(frozen=True)
class NewRows(Distribution):
    size: int
    shape: ErrorShape
    law: SinhArcsinh
    columns: Array
    share: Array
    y_centre: float
    y_scale: float

    def values(self, scores: Array) -> Array:
        if self.shape.pile is None:
            return self._values(scores)
        tail, side = special.log_ndtr(-np.abs(scores)) - self._log_rest, np.sign(scores + _TINY)
        # Counted from the nearer end, a level lies before the pile, or in it, or past it.
        before = self._values(-side * special.ndtri_exp(tail.clip(None, -_TINY)))
        past = (special.log_ndtr(np.abs(scores)) - self._log_rest).clip(None, -_TINY)
        past = self._values(side * special.ndtri_exp(past))
        return np.median(np.broadcast_arrays(before, past, self.shape.pile[0]), axis=0)

    def scores(self, y: Array) -> Array:
        found = self._scores(y)
        if self.shape.pile is None:
            return found
        side = np.where(y < self.shape.pile[0], 1, -1)
        return side * special.ndtri_exp(special.log_ndtr(side * found) + self._log_rest)

    @property
    def _log_rest(self) -> Array:
        """The log chance that a new y is not in the pile."""
        assert self.shape.pile is not None
        return special.log_expit(-total(self.shape.pile[1], self.columns, 1)[0])

    def _values(self, scores: Array) -> Array:
        shape = self.shape
        found = self.law.values(shape.levels.backward(scores, self.columns, self.share))
        found = (shape.scale.undo(found) * self.y_scale + self.y_centre).clip(*shape.bounds)
        return found.clip(0.0) if shape.scale.is_log else found

    def _scores(self, y: Array) -> Array:
        shape, (low, high) = self.shape, self.shape.bounds
        found = self.law.scores(shape.scale.apply((y - self.y_centre) / self.y_scale))
        found = shape.levels.forward(found, self.columns, self.share)
        return np.select([y < low, y >= high], [-np.inf, np.inf], found)


def fit_shape(
    errors: Errors, sample: Sample, ends: tuple[float, float], inflation: float, noise_error: float
) -> ErrorShape:
    """y has these `ends`, and the fit's log noise has the sampling variance `noise_error`."""
    weight = errors.weight * (errors.count / errors.weight.sum() / max(inflation, 1.0))
    side, bounds = 0 * weight, [-np.inf, np.inf]
    is_whole = np.allclose(y := errors.y * sample.y_scale + sample.y_centre, y.round(), 0, 1e-9)
    for index, end in enumerate(ends):
        is_at = np.abs(errors.y - (end - sample.y_centre) / sample.y_scale) < 1e-9
        fewest = max(_PILE_SHARE * weight.sum(), _PILE_ROWS if end else 1.5)
        if (weight[is_at].sum() >= fewest or (ends == (0, 1) and is_whole)) and not is_at.all():
            side[is_at], bounds[index] = 2 * index - 1, end
    rows = _Rows.of(errors, side, weight)
    rows, pile = _without_pile(rows, y, sample)
    scales = _scales(rows, -sample.y_centre / sample.y_scale, ends[0])
    few, most = rows.thinned(SCREENED_ROWS), rows.thinned(PROFILED_ROWS)
    bases, fits = few.forecast.bases(sample, few.weight), []
    for scale in scales:
        found = few.fit(scale := rows.sized(scale, errors.count), bases, _COMPARED_ROUNDS)
        # The fit's own noise variance was estimated from these rows, so it pays Akaike's penalty.
        cost = noise_error * few.weight.sum() / 2 - 1
        cost = _POOLED_COST * (not sample.is_curve) if scale.noise else cost
        cost += scale.is_log * (_LOG_COST + _FEW_ROWS / errors.count)
        fits.append((round(found.evidence - cost, 6), scale))
    scale = max(fits, key=lambda fit: fit[0])[1]
    found = most.fit(scale, most.forecast.bases(sample, most.weight), _FITTED_ROUNDS)
    bases = rows.forecast.bases(sample, rows.weight)
    levels, likelihood = rows.levels(scale, found, bases, errors.count)
    if found.profiles:
        # A misspecified law, as with two modes, has wiggly parameters. Recalibration alone then
        # does better.
        alone, other = rows.levels(scale, bare := Regression([], 0.0, 0.0), bases, errors.count)
        found, levels = (bare, alone) if other > likelihood + _LEVELS_COST else (found, levels)
    usual_share = float(np.quantile(errors.forecast.variance / errors.forecast.spread, 0.99))
    is_shifted = scale.is_log and scale.origin != -sample.y_centre / sample.y_scale
    lowest = max(bounds[0], 0.0) if is_shifted else bounds[0]
    return ErrorShape(scale, found.profiles, levels, usual_share, (lowest, bounds[1]), pile)


def _without_pile(
    rows: "_Rows", y: Array, sample: Sample
) -> tuple["_Rows", tuple[float, list[Profile]] | None]:
    """Take out a middle value of y that is many times as common as any other."""
    values, index = np.unique((y / sample.y_scale).round(9), return_inverse=True)
    held = np.bincount(index, rows.weight * (rows.side == 0))
    is_in = index == held.argmax()
    if len(values) < 2 * _PILE_ROWS or held.max() < _PILE_ROWS * max(np.sort(held)[-2], 1.0):
        return rows, None
    bases, sign = rows.forecast.bases(sample, rows.weight), 2 * is_in - 1
    found = fit_profiles(
        lambda odds: special.log_expit(sign * odds[0]), 1, bases, rows.weight, _FITTED_ROUNDS
    )
    value = y[is_in][0] * (values[held.argmax()] != 0)
    return rows[~is_in], (float(value), found.profiles)


def _scales(rows: "_Rows", zero: float, lowest: float) -> list[Scale]:
    forecast, y, weight = rows.forecast, rows.y, rows.weight
    scales = [Scale(), Scale(noise=np.average(forecast.noise, weights=weight))]
    is_positive = y > zero + 1e-9
    if lowest < 0 or y.min() < zero - 1e-9 or not is_positive.any():
        return scales
    added = weighted_quantile(y[is_positive] - zero, weight[is_positive], _ADDED_SHARE)
    origin = zero - (0.0 if is_positive.all() and lowest != 0 else added)
    logarithm = Scale(origin, weighted_quantile(y - origin, weight, _LOW_SHARE), 1e-300)
    ratios = logarithm.apply(y) - logarithm.moments(forecast)[0]
    variance = np.cov(ratios, aweights=weight, ddof=0)
    relative = float(np.expm1(variance)) + 1e-300
    return [*scales, replace(logarithm, noise=None), replace(logarithm, noise=relative)]


@dataclass(frozen=True)
class _Rows(Columnar):
    """The held-out rows, with a `side` of −1 or 1 where y lies in a pile."""

    y: Array
    side: Array
    weight: Array
    X: Array
    fitted: Array
    held_out: Array
    variance: Array
    noise: Array
    # The variance of a row's error is this multiple of a new row's. The second multiple also allows
    # for the row's pull on the fit's own noise.
    factor: Array
    own_factor: Array

    @classmethod
    def of(cls, errors: Errors, side: Array, weight: Array) -> "_Rows":
        (X, fitted, variance, noise), y = errors.forecast, errors.y
        factor, squares = errors.spread / (variance + noise), (y - errors.held_out) ** 2
        own = factor * (squares / errors.spread + 1e-12) / (errors.values**2 + 1e-12)
        y = y + (side == 0) * _rounding_errors(y, np.sqrt(errors.spread))
        return cls(y, side, weight, X, fitted, errors.held_out, variance, noise, factor, own)

    @property
    def forecast(self) -> Forecast:
        return Forecast(self.X, self.fitted, self.variance, self.noise)

    def thinned(self, size: int) -> "_Rows":
        return self[evenly_spaced(len(self.y), size)]

    def moments(self, scale: Scale) -> tuple[Array, Array]:
        forecast = self.forecast._replace(mean=self.held_out)
        return scale.moments(forecast, self.factor if scale.noise else self.own_factor)

    def sized(self, scale: Scale, count: float) -> Scale:
        """Return the scale on which the errors of so many independent rows have a variance of 1."""
        scale = replace(scale, size=1.0)
        plain = replace(self, own_factor=self.factor)
        belief = count**2 / (count**2 + _HALF_BELIEVED**2)
        if scale.is_log:
            mean, deviation = plain.moments(scale)
            shift = np.average(scale.apply(self.y) - mean, weights=self.weight / deviation**2)
            scale = replace(scale, shift=belief * shift)
        sizes = []
        for mean, deviation in (plain.moments(scale), self.moments(scale)):
            squares = np.square((scale.apply(self.y) - mean) / deviation)
            sizes.append(max(np.sqrt(np.average(squares, weights=self.weight)), 1e-6))
        larger = sizes[0] ** np.clip((sizes[0] - 1) * np.sqrt(2 * count), 0.0, 1.0)
        return replace(scale, size=larger ** (1 - belief) * sizes[1] ** belief)

    def fit(self, scale: Scale, bases: list[ProfileBasis], rounds: int) -> Regression:
        """Fit the law on one scale. Its evidence is that of y, so that scales can be compared."""
        y, moments = scale.apply(self.y), self.moments(scale)

        def log_likelihood(parameters: Array) -> Array:
            return SinhArcsinh.of(*moments, parameters).log_likelihood(y, self.side)

        found = fit_profiles(log_likelihood, 4, bases, self.weight, rounds)
        jacobian = scale.is_log * (self.weight * (self.side == 0) @ y)
        return found._replace(evidence=found.evidence - jacobian)

    def levels(
        self, scale: Scale, found: Regression, bases: list[ProfileBasis], count: float
    ) -> tuple[LevelMap, float]:
        """Correct the levels of a law, and return the log likelihood of the result too."""
        columns, (mean, deviation) = self.forecast.columns, self.moments(scale)
        law = SinhArcsinh.of(mean, deviation, total(found.profiles, columns, 4))

        def between(half_width: Array | float) -> Array:
            ends = law.scores(scale.apply(self.y) + np.array([[-1], [1]]) * half_width)
            return np.where([self.side < 0, self.side > 0], [[-_FAR], [_FAR]], ends)

        low, high = between(0.0)
        levels = fit_levels(low, high, bases, self.weight, count / (1 + found.freedom / 2))
        low, high = levels.forward(between(_RESOLUTION * deviation), columns, np.ones(len(mean)))
        return levels, round(float(self.weight @ log_probability(low, high)), 6)


def _rounding_errors(y: Array, deviation: Array) -> Array:
    """Spread tied values evenly over their step, so that the law does not follow the rounding."""
    values, index, ties = np.unique(y, return_inverse=True, return_counts=True)
    gaps = np.diff(values, prepend=-np.inf, append=np.inf)
    step = np.median((np.minimum(gaps[1:], gaps[:-1]) * (ties > 1))[index])
    return np.minimum(step, 2 * deviation) * (even_shares(len(y)) - 0.5)
