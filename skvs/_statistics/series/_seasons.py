"""Seasons as sums of harmonics, fitted beside a stiff trend and autoregressive noise."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import signal

from ..._data._clock import Clock
from ..._utils._arrays import CHUNK, Array, in_blocks

# The stiff trend is a polynomial with a degree for every so many rows, up to the second number.
_ROWS_PER_DEGREE, _MOST_DEGREE = 20, 6
# The noise is an autoregression of this order, so that it can pass for a walk or a loose cycle.
_ORDER = 2
# Such a cycle keeps at most this share of its swing from one row to the next.
_LOOSEST = 0.85
# The shape may drift in so many of its harmonics, along at most so many slow waves.
_DRIFTING, _DRIFT_WAVES = 6, 6
# A season grows with the level if that gains this much log evidence.
_GROWTH_COST = 3.0


@dataclass(frozen=True)
class Seasons:
    """A sum of `columns`, each a wave of some frequency whose amplitude may change slowly.

    Column j is cos(2π fⱼ t − phaseⱼ) · cos(π driftⱼ u) · growth(x), where u runs from 0 to 1 over
    the `span` of the data and stays there past it.
    """

    clock: Clock
    periods: Array
    frequency: Array
    phase: Array
    drift: Array
    span: Array
    # The first row has values of x, and the second the growth there.
    growth: Array
    coefficients: Array
    # This is the covariance of the coefficients over the variance of the innovations, and that.
    inverse: Array
    noise: float
    # The coefficients come from these distinct rows, scaled by `root` and filtered by `filter`.
    rows: Array
    root: Array
    filter: Array
    degree: int

    def __call__(self, x: Array) -> Array:
        return in_blocks(lambda rows: self.columns(x[rows]) @ self.coefficients, len(x), CHUNK // 4)

    def columns(self, x: Array) -> Array:
        turns = np.outer(self.frequency, self.clock(x))
        angle = 2 * np.pi * (turns - turns.round()) - self.phase[:, None]
        waves = np.cos(angle) * np.interp(x, *self.growth)
        if self.drift.any():
            u = np.interp(x, self.span, [0, np.pi])
            waves *= np.cos(np.outer(np.arange(self.drift.max() + 1), u))[self.drift]
        return waves.T

    def variance(self, columns: Array) -> Array:
        """Return the variance of each row of some sums of `columns`, times the coefficients."""
        return self.noise * np.einsum("ij,ij->i", columns @ self.inverse, columns)

    def solver(self, x: Array) -> Array:
        """Return the matrix that takes y at the `rows` of the sorted x to the coefficients."""
        white = self.whiten(x[self.rows], self.columns(x[self.rows]))
        filtered = signal.lfilter(self.filter, 1, white[::-1], axis=0)[::-1]
        return self.inverse @ (filtered * self.root[:, None]).T

    def whiten(self, x: Array, columns: Array) -> Array:
        """Return the innovations of some columns at the `rows`, less what the trend explains."""
        both = np.hstack([self.trend(x), columns]) * self.root[:, None]
        white = signal.lfilter(self.filter, 1, both, axis=0)
        white[: len(self.filter) - 1] = 0.0
        basis = np.linalg.qr(white[:, : self.degree + 1])[0]
        return white[:, self.degree + 1 :] - basis @ (basis.T @ white[:, self.degree + 1 :])

    def trend(self, x: Array) -> Array:
        return np.polynomial.legendre.legvander(np.interp(x, self.span, [-1, 1]), self.degree)


class SeasonalFit(NamedTuple):
    seasons: Seasons
    log_evidence: float


def no_seasons(clock: Clock, x: Array, rows: Array, root: Array) -> Seasons:
    """Return the model without any harmonic, for some `rows` of the sorted x."""
    none, degree = np.empty(0), int(np.clip(len(rows) // _ROWS_PER_DEGREE, 1, _MOST_DEGREE))
    shape = none, none, none, none.astype(np.intp), x[[0, -1]], np.array([[0.0], [1.0]])
    return Seasons(clock, *shape, none, np.empty((0, 0)), 0.0, rows, root, np.ones(1), degree)


def with_periods(start: Seasons, periods: Array, most: Array) -> tuple[Seasons, Array]:
    """Return the model with the first so many harmonics of each period, and each column's group.

    A column's group is the index of its period and the order of its harmonic. A harmonic that a
    shorter period already has is left out.
    """
    groups = np.array([(i, k) for i in np.argsort(periods) for k in range(1, most[i] + 1)])
    frequency = groups[:, 1] / periods[groups[:, 0]]
    kept = np.sort(np.unique((frequency * np.ptp(start.span)).round(2), return_index=True)[1])
    frequency, phase = frequency[kept].repeat(2), np.tile([0, np.pi / 2], len(kept))
    shape = {"frequency": frequency, "phase": phase, "drift": np.zeros(len(phase), np.intp)}
    return replace(start, periods=periods, **shape), groups[kept].repeat(2, axis=0)


def fit_harmonics(model: Seasons, groups: Array, x: Array, y: Array) -> SeasonalFit:
    """Fit the noise and the coefficients in turn. x and y are at the model's rows.

    A period's harmonics have prior variances that fall as a power of their order, unless one is
    plainly larger. Columns of order 0 drift, and their variances fall as a random walk's.
    """
    columns = np.column_stack([model.columns(x), y])
    model, left = replace(model, filter=np.ones(1)), y
    for step in range(3):
        if step:
            model = replace(model, filter=_autoregression(model, x, left))
        white = model.whiten(x, columns)
        gram, size = white.T @ white, len(y) - model.degree - len(model.filter)
        noise = max(np.sum(model.whiten(x, left[:, None]) ** 2) / size, 1e-24)
        ratio = _prior_variances(gram / noise, groups, model.drift)
        root = np.sqrt(ratio / noise)
        system = np.eye(len(root)) + root * gram[:-1, :-1] * root[:, None]
        inverse = root * np.linalg.inv(system) * root[:, None]
        coefficients = inverse @ gram[:-1, -1]
        left = y - columns[:, :-1] @ coefficients
    noise = max(gram[-1, -1] - coefficients @ gram[:-1, -1], 1e-13 * gram[-1, -1], 1e-24) / size
    evidence = -(size * np.log(noise) + np.linalg.slogdet(system)[1]) / 2
    model = replace(model, coefficients=coefficients, inverse=inverse, noise=noise)
    return SeasonalFit(model, evidence)


def _autoregression(model: Seasons, x: Array, left: Array) -> Array:
    rest = replace(model, filter=np.ones(1)).whiten(x, left[:, None])[:, 0]
    lagged = np.lib.stride_tricks.sliding_window_view(rest, _ORDER + 1)[:, ::-1]
    roots = np.roots([1.0, *-np.linalg.lstsq(lagged[:, 1:], lagged[:, 0], rcond=1e-9)[0]])
    # A swing that is never forgotten is a season, and no noise.
    limit = np.where(np.abs(np.angle(roots + 0j)) > 0.3, _LOOSEST, 1.0)
    return np.poly(roots * limit / np.maximum(np.abs(roots), limit)).real


def _prior_variances(gram: Array, groups: Array, drift: Array) -> Array:
    """Return the priors of greatest marginal likelihood, as if the columns were orthogonal.

    `gram` has the products of the whitened columns and of y, over the variance of the noise.
    """
    precision = gram.diagonal()[:-1] + 1e-300
    # Sine and cosine share one prior. A column that vanishes at all rows adds nothing to it.
    both = precision.reshape(-1, 2).sum(axis=1).repeat(2)
    ridge = np.diag(1e-3 * both)
    estimate = np.linalg.solve(gram[:-1, :-1] + ridge, gram[:-1, -1])
    squares, variances = precision * estimate**2, np.zeros(len(precision))
    for period in np.unique(groups[:, 0]):
        own = groups[:, 0] == period
        order = drift[own] if period < 0 else groups[own, 1] / groups[own, 1].min()
        powers = np.array([2.0] if period < 0 else [0.0, 2.0, 4.0, 8.0])
        largest = (squares[own].max() + 1) / both[own].min()
        sizes = largest * np.exp(-np.arange(0.0, np.log(squares[own].max() + 1) + 8, 0.5))
        tried = (sizes[:, None, None] * order ** -powers[:, None]).reshape(-1, own.sum())
        signals = tried * precision[own]
        gains = np.sum(squares[own] * signals / (1 + signals) - np.log1p(signals), axis=1)
        variances[own] = tried[gains.round(6).argmax()]
    alone = squares.reshape(-1, 2).sum(axis=1).repeat(2) - 2 * np.log(len(squares) + 1) - 4
    return np.maximum(variances, alone / both)


def refine_shape(found: SeasonalFit, groups: Array, x: Array, y: Array) -> SeasonalFit:
    """Drop the harmonics that hold nothing, and let the others grow with the level, or drift."""
    model = found.seasons
    white = model.whiten(x, model.columns(x))
    freedom = np.einsum("ij,ij->i", model.inverse, white.T @ white).reshape(-1, 2).sum(axis=1)
    is_kept = ((freedom > 0.1) | (freedom == freedom.max())).repeat(2)
    model, groups = _take(model, np.flatnonzero(is_kept)), groups[is_kept]
    found = fit_harmonics(model, groups, x, y)
    grown = fit_harmonics(replace(model, growth=_growth(found.seasons, x, y)), groups, x, y)
    found = grown if grown.log_evidence > found.log_evidence + _GROWTH_COST else found

    model = found.seasons
    n_waves = int(min(np.ptp(model.span) / model.periods.max() / 2, _DRIFT_WAVES))
    largest = np.argsort(-np.hypot(*model.coefficients.reshape(-1, 2).T))[:_DRIFTING]
    drifting = np.tile((2 * np.sort(largest)[:, None] + [0, 1]).ravel(), n_waves)
    drift = np.append(model.drift, np.arange(1, n_waves + 1).repeat(2 * len(largest)))
    model = replace(_take(model, np.append(np.arange(len(groups)), drifting)), drift=drift)
    drifted = fit_harmonics(model, np.vstack([groups, np.tile([-1, 0], (len(drifting), 1))]), x, y)
    return drifted if drifted.log_evidence > found.log_evidence + 1 else found


def _take(model: Seasons, columns: Array) -> Seasons:
    names = "frequency", "phase", "drift"
    return replace(model, **{name: getattr(model, name)[columns] for name in names})


def _growth(model: Seasons, x: Array, y: Array) -> Array:
    """Return the factor on the season that is linear in the level, and fits best."""
    season, (first, last), period = model(x), model.span, model.periods.max()
    # The level is a line between its means over a cycle or more, and goes on for one such step.
    edges = np.linspace(first, last, int(np.clip((last - first) / period, 2, 20)) + 1)
    cell = np.searchsorted(edges[1:-1], x)
    count = np.bincount(cell)
    knots, level = (np.bincount(cell, own)[count > 0] / count[count > 0] for own in (x, y - season))
    past = 1.5 * np.diff(edges)[0] * np.array([-1, 1]) + knots[[0, -1]]
    slope = np.polyfit(knots, level, 1)[0]
    before, after = level[[0, -1]] + slope * (past - knots[[0, -1]])
    knots, level = np.r_[past[0], knots, past[1]], np.r_[before, level, after] - level.mean()
    white = model.whiten(x, np.column_stack([season, season * np.interp(x, knots, level), y]))
    usual, rise = np.linalg.lstsq(white[:, :2], white[:, 2], rcond=1e-9)[0]
    return np.array([knots, (1 + rise / max(usual, 0.5) * level).clip(0.05, 20.0)])
