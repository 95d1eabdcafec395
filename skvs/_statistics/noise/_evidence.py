"""Chooses the correlation and the variance of the offsets by restricted maximum likelihood.

Positive correlation looks like a curve. So the curve is a spline of unknown roughness, and is
integrated out under each model of the noise (Wang, 1998).
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, partial
from itertools import product

import numpy as np
from scipy import optimize

from ..._utils._arrays import Array, softmax
from ..._utils._criteria import PARAMETER_COST, simplex_minimum
from ..trend import GUESSED_NOISE, LEAST_FREEDOM, Expansion, Spectrum
from ._covariance import Covariance, Units
from ._diagnostics import serial_diagnostic
from ._serial import Correlation

# The spline has these prior variances, over the noise along its leading direction.
_AMPLITUDES = np.exp(np.arange(-3.0, 30.0, 0.75))[:, None]
# A second lag is one parameter. A nugget lets the noise imitate a slow curve, and pays as three.
_SECOND_COST, _NUGGET_COST = PARAMETER_COST, 3 * PARAMETER_COST
# To count as noise, a correlation must beat a random walk by this much log likelihood, times the
# variance of the mean of all rows over that of one row.
_LEVEL_COST = 180.0
# The search for a latent correlation starts from the best of these, each with its nugget.
_LATENT_STARTS = list(product((0.7, 0.9, 0.97), (0.4, 0.75, 0.92)))
# If the steps in time differ by more than this share, the correlation may follow the rows' ranks.
_UNEVEN_STEPS = 1e-6
# The median of squared normal noise is 0.45 of their mean. A ratio below this shows a local
# feature, and not correlation.
_CONFINED = 0.17
# The search keeps arctanh ρ, and the log variance ratio of the offsets, within these limits.
_LIMIT, _RATIO_LIMITS = 3.0, (-8.0, 14.0)


@dataclass(frozen=True)
class Stretch:
    """Some units, with columns that hold the unpenalized terms, the spline's and then y."""

    units: Units
    columns: Array
    n_free: int
    n_features: int


@dataclass(frozen=True)
class Candidate:
    """A serial correlation and the groups' random effects, as the search tries them."""

    correlation: Correlation | None = None
    # This is the variance between the groups' intercepts, over that within groups.
    ratio: float = 0.0
    # This is the same for their slopes, if each group has a smooth curve of its own.
    curves: float = 0.0

    def covariance(self, units: Units) -> Covariance:
        effects = np.full((len(units), 1), self.ratio**0.5) if self.ratio else None
        if self.curves:
            # The polynomials fade with their degree as those of a Gaussian process's draws do.
            time = 2 * (units.time - units.time.min()) / np.ptp(units.time) - 1
            sizes = np.append(
                self.ratio**0.5, self.curves**0.5 * np.exp(-(np.arange(1, 9) ** 2) / 16)
            )
            effects = np.polynomial.legendre.legvander(time, 8) * sizes
        return Covariance(units, self.correlation, effects)


def choose_correlation(
    stretches: list[Stretch], step: float | None, grouped: bool, is_latent: bool
) -> Candidate:
    """Return the best model. Without a `step` between neighbours it has no serial part.

    Under a family the correlation `is_latent`: it lies in the rate, and the events add white noise
    to it (Zeger, 1988). A nugget is then no surprise, and costs nothing.
    """
    ratio_cost = sum(map(_ratio_cost, stretches))

    @cache
    def loss(model: Candidate) -> float:
        return ratio_cost * model.ratio - sum(_log_evidence(part, model) for part in stretches)

    def with_best_ratio(model: Candidate) -> Candidate:
        if not grouped:
            return model
        return _search(loss, lambda u: replace(model, ratio=np.exp(u)), _RATIO_LIMITS)

    plain = with_best_ratio(Candidate())
    if step is None:
        return plain
    gaps = np.concatenate([stretch.units.steps for stretch in stretches])
    clocks = [Correlation(0.0, step=step)]
    if np.ptp(gaps) > _UNEVEN_STEPS * step and not grouped:
        clocks.append(Correlation(0.0, by_rank=True))
    candidates = [(plain, 0.0)]
    for clock in clocks:
        found = replace(plain, correlation=clock)
        for _ in range(1 + grouped):
            found = _search(loss, partial(_with_first, found), (-_LIMIT / 2, _LIMIT))
            found = with_best_ratio(found)
        candidates.append((found, PARAMETER_COST))
    if is_latent:
        starts = (replace(clocks[0], first=rho, nugget=share) for rho, share in _LATENT_STARTS)
        start = min((replace(plain, correlation=start) for start in starts), key=loss)
        candidates.append((_refine(loss, start, "nugget"), PARAMETER_COST))
    if min(loss(model) for model, _ in candidates[1:]) > loss(plain) - 1:
        return plain
    best = min((model for model, _ in candidates[1 : 1 + len(clocks)]), key=loss)
    if not is_latent and best.correlation:
        # Without a nugget, rows at nearly one time wreck all fits but that by rank.
        start = replace(best, correlation=replace(clocks[0], first=best.correlation.first))
        candidates.append((_refine(loss, start, "nugget"), PARAMETER_COST + _NUGGET_COST))
    candidates.append((_refine(loss, best, "second"), PARAMETER_COST + _SECOND_COST))
    if grouped:
        # A smooth curve for each group is an interaction or a random effect, and no serial noise.
        curves = _search(loss, lambda u: Candidate(None, np.exp(u), np.exp(u)), _RATIO_LIMITS)
        curves = with_best_ratio(curves)
        start = replace(curves, correlation=clocks[0])
        both = _search(loss, partial(_with_first, start), (0.0, _LIMIT / 2))
        candidates += [(curves, 2 * PARAMETER_COST), (both, 3 * PARAMETER_COST)]
    best = with_best_ratio(min(candidates, key=lambda pair: loss(pair[0]) + pair[1])[0])
    return best if grouped or not any(_is_misfit(stretch, best) for stretch in stretches) else plain


def is_level(stretches: list[Stretch], model: Candidate, expansion: Expansion | None) -> bool:
    """Whether a curve's correlation is rather a loose cycle, or a level that wanders.

    Taking a level for noise loses the curve, and the longer the memory, the more. So the noise must
    beat a random walk by a margin that grows with its memory.
    """
    if (correlation := model.correlation) is None or correlation.first <= 0:
        return False
    units = stretches[0].units
    whitener = correlation.whitener(units.time, units.group)
    memory = whitener.variance(np.ones((1, len(units))))[0] / len(units) ** 2
    if expansion and correlation.nugget > 0.5:
        # Rare events say too little of their rate for any such margin to be reached. There a memory
        # of over a tenth of the rows marks a level. But the first round, which is expanded about a
        # trend that has followed the noise, overstates the memory.
        return expansion.trend is None and bool(memory > 0.2 * (1 - correlation.nugget))

    def loss(model: Candidate) -> float:
        return -sum(_log_evidence(part, model) for part in stretches)

    def walk(u: float) -> Candidate:
        slow = replace(correlation, first=np.exp(-0.5 / len(units)), second=0.0)
        return Candidate(replace(slow, nugget=1 / (1 + np.exp(u))))

    rival = _search(loss, walk, (-3.0, 12.0))
    is_cycle = correlation.is_cycle or _swings(stretches[0], correlation)
    return is_cycle or loss(rival) - loss(model) < _LEVEL_COST * memory - 1


def _swings(stretch: Stretch, correlation: Correlation) -> bool:
    """Whether the rows go against each other at some lag, far beyond Bartlett's standard error."""
    y, step = stretch.units.y, 1.0 if correlation.by_rank else np.diff(stretch.units.time).mean()
    y = y - np.polynomial.Legendre.fit(t := np.arange(len(y)), y, min(len(y) // 20, 10))(t)
    found = np.correlate(y, y, "full")[len(y) :][: len(y) // 10 + 1] / (y @ y + 1e-300)
    expected = correlation(step * (1.0 + np.arange(len(found))))
    error = np.sqrt((1 + 2 * expected @ expected) / len(y))
    return bool(np.min(found - expected.clip(max=0.0)) < -0.1 - 3.5 * error)


def _ratio_cost(stretch: Stretch) -> float:
    """Return the penalty on the variance ratio of the offsets, in a small sample.

    There the likelihood is flat, or drives the noise to 0. As in the trend, each missing degree of
    freedom is a pseudo-residual, whose square is a share of the total variance σ² (1 + ratio).
    """
    spare = len(stretch.units) - (stretch.units.group[-1] + 1) - stretch.n_features
    return float(np.clip(LEAST_FREEDOM - spare, 0.0, LEAST_FREEDOM)) * GUESSED_NOISE / 2


def _is_misfit(stretch: Stretch, model: Candidate) -> bool:
    """Whether the correlation is that of a sharp feature which the spline has missed."""
    residual = stretch.units.y - _fitted_curve(stretch, model)
    local = np.convolve(residual * stretch.units.root_precision, np.ones(7), "valid") ** 2
    # A jump leaves long residuals, but a single large innovation.
    innovations = model.covariance(stretch.units).whiten(residual[:, None]) ** 2
    is_confined = any(np.median(own) < _CONFINED * own.mean() for own in (local, innovations))
    return bool(is_confined and not serial_diagnostic(stretch.units.time, residual).is_clear)


def _with_first(model: Candidate, u: float) -> Candidate:
    assert model.correlation is not None
    return replace(model, correlation=replace(model.correlation, first=np.tanh(u)))


def _search(
    loss: Callable[[Candidate], float],
    make: Callable[[float], Candidate],
    limits: tuple[float, float],
) -> Candidate:
    """Minimize along one parameter. A grid comes first, since there can be two minima."""
    grid = np.linspace(*limits, 10)
    best = int(np.argmin([loss(make(u)) for u in grid]))
    bounds = grid[max(best - 1, 0)], grid[min(best + 1, len(grid) - 1)]
    found = optimize.minimize_scalar(
        lambda u: loss(make(u)), bounds=bounds, options={"xatol": 0.01}
    )
    return make(found.x)


def _refine(loss: Callable[[Candidate], float], start: Candidate, name: str) -> Candidate:
    """Free a second parameter of the correlation."""
    correlation = start.correlation
    assert correlation is not None

    def make(point: Array) -> Candidate:
        first, other = np.tanh(point.clip(-_LIMIT, _LIMIT))
        value = other**2 if name == "nugget" else other
        return replace(start, correlation=replace(correlation, first=first, **{name: value}))

    corner = np.array([np.arctanh(correlation.first), np.arctanh(correlation.nugget**0.5)])
    steps = [[0.3, 0.6], [0.6, 0.3]] if name == "nugget" else [[0.1, 0], [0, 0.2]]
    limits = {"xatol": 0.03, "fatol": 0.15, "maxfev": 36}
    return make(simplex_minimum(lambda point: loss(make(point)), corner, steps, **limits))


def _fitted_curve(stretch: Stretch, model: Candidate) -> Array:
    """Return the posterior mean of the spline."""
    gram, amplitude, evidence = _weigh_amplitudes(stretch, model)
    penalty = np.exp(-softmax(evidence) @ np.log(amplitude)) * np.ones(len(gram) - 1)
    penalty[: stretch.n_free] = 0.0
    coefficients = np.linalg.solve(gram[:-1, :-1] + np.diag(penalty), gram[-1, :-1])
    return stretch.columns[:, :-1] @ coefficients


def _log_evidence(stretch: Stretch, model: Candidate) -> float:
    return float(np.logaddexp.reduce(_weigh_amplitudes(stretch, model)[2]))


def _weigh_amplitudes(stretch: Stretch, model: Candidate) -> tuple[Array, Array, Array]:
    """Return the products of the whitened columns, the prior variances and their log evidence."""
    covariance, free = model.covariance(stretch.units), stretch.n_free
    white = covariance.whiten(stretch.columns)
    gram = white.T @ white
    spectrum = Spectrum.of(gram, free)
    amplitude = _AMPLITUDES / max(spectrum.values.max(initial=0.0), 1e-200)
    left = spectrum.penalized_squares(amplitude)
    fit = (len(white) - free) * np.log(np.maximum(left, 1e-13 * gram[-1, -1] + 1e-300))
    size = covariance.log_determinant + np.linalg.slogdet(gram[:free, :free])[1]
    return gram, amplitude[:, 0], -(fit + spectrum.log_determinant(amplitude) + size) / 2
