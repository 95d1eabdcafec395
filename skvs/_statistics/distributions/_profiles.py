"""Lets the parameters of a law follow some columns, as sums of smooth terms.

It is a small distributional regression (Rigby and Stasinopoulos, 2005). Terms enter in turn,
each under the ridge prior of greatest marginal likelihood, and only if that beats chance.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Final, NamedTuple

import numpy as np
from scipy import interpolate

from ..._utils._arrays import Array, by_weight, mesh_over

# A number enters by polynomials up to this degree, tabled at so many knots.
_DEGREE: Final = 6
_KNOTS: Final = 97
# With more levels than this, each has too few rows.
_MOST_LEVELS: Final = 60
# A term's prior variance is one of these, over its degree to one of these powers.
_VARIANCES: Final = np.geomspace(1e-4, 4.0, 14)
_DECAYS: Final = np.array([[0.5], [2.5], [6.0]])
# Each round adds the best term, and any other parameter's that gains this much more than it must.
_CLEAR_GAIN: Final = 8.0
# It then takes at most so many steps, until one gains less than this.
_STEPS: Final = 8
_SETTLED: Final = 0.3
# Only so many columns are tried, those that at first show the most.
_MOST_COLUMNS: Final = 8
# A term must gain this much log evidence, more if many are tried, and more on few rows.
_LEAST_GAIN: Final = 0.7
_FEW_ROWS: Final = 30.0
# Scores are differences over this step. A shorter one would amplify rounding.
_NUDGE: Final = 3e-3


@dataclass(frozen=True)
class Profile:
    """Functions of one column, with one row each in the `table`, and constant past the `knots`."""

    column: int
    knots: Array
    table: Array
    period: float = 0.0

    def __call__(self, columns: Array) -> Array:
        x, period = columns[:, self.column], self.period or None
        return np.array([np.interp(x, self.knots, row, period=period) for row in self.table])


def total(profiles: list[Profile], columns: Array, size: int) -> Array:
    """Return the `size` parameters at some rows."""
    return sum((profile(columns) for profile in profiles), np.zeros((size, len(columns))))


class ProfileBasis(NamedTuple):
    """The functions of one term, their values at the rows, and the shapes of their prior."""

    functions: Profile
    at_rows: Array
    priors: Array

    def combined(self, coefficients: Array) -> Profile:
        return replace(self.functions, table=coefficients @ self.functions.table)

    def best_priors(self, scores: Array, information: Array) -> tuple[Array, Array]:
        """Return for each of some parameters the greatest gain in log evidence, and its prior.

        Each has one matrix of `information`, and its gain is the mean over its rows of `scores`.
        """
        roots = np.sqrt(self.priors)[:, :, None]
        values, vectors = np.linalg.eigh(roots * information[:, None] * roots.swapaxes(1, 2))
        squares = np.square(scores[:, None] @ (roots * vectors)).mean(axis=2)[:, :, None]
        signal = _VARIANCES[:, None] * values.clip(0.0)[:, :, None]
        gains = (_VARIANCES[:, None] * squares / (1 + signal) - np.log1p(signal)).sum(axis=3)
        gains = gains.reshape(len(gains), -1).round(6)
        shape, size = np.divmod(gains.argmax(axis=1), len(_VARIANCES))
        return gains.max(axis=1) / 2, _VARIANCES[size, None] * self.priors[shape]


def bases_of(columns: Array, weight: Array, n_levels: Array, period: Array) -> list[ProfileBasis]:
    """Return the constant, and a centred basis for each column that can have one."""
    one = np.ones((1, 1))
    bases = [ProfileBasis(Profile(0, np.zeros(1), one), np.ones((1, len(weight))), one)]
    for column, (x, levels, turn) in enumerate(zip(columns.T, n_levels, period, strict=True)):
        if not np.ptp(x) or levels > _MOST_LEVELS:
            continue
        knots, table, degrees = (
            _levels(levels) if levels else _cycle(turn) if turn else _polynomials(x, weight)
        )
        functions = Profile(column, knots, table, turn)
        at_rows = functions(columns)
        centre = np.average(at_rows, axis=1, weights=weight)[:, None]
        # An unseen level has the code −1, and no effect.
        table = (table - centre) * ((knots >= 0) | (not levels))
        priors = degrees ** -_DECAYS[: 1 if degrees.max() == 1 else None]
        bases.append(ProfileBasis(replace(functions, table=table), at_rows - centre, priors))
    return bases


def _levels(count: int) -> tuple[Array, Array, Array]:
    return np.arange(-1.0, count), np.eye(count, count + 1, 1), np.ones(count)


def _cycle(period: float) -> tuple[Array, Array, Array]:
    turns, degrees = np.arange(_KNOTS) / _KNOTS, 1 + np.arange(_DEGREE) // 2
    phases = 2 * np.pi * degrees[:, None] * turns + np.arange(_DEGREE)[:, None] % 2 * np.pi / 2
    return period * turns, 2**0.5 * np.cos(phases), degrees


def _polynomials(x: Array, weight: Array) -> tuple[Array, Array, Array]:
    """Return Legendre's polynomials, on a smooth scale between that of x and that of its ranks."""
    order = np.argsort(x, kind="stable")
    marks = np.concatenate([[x.min()], x[order][by_weight(weight[order], 200)], [x.max()]])
    scale = interpolate.PchipInterpolator(np.linspace(-1, 1, 5), mesh_over(marks, 5))
    knots, first = np.unique(scale(places := np.linspace(-1, 1, _KNOTS)), return_index=True)
    degrees = np.arange(1, min(_DEGREE + 1, len(np.unique(x))))
    table = np.polynomial.legendre.legvander(places[first], degrees[-1]).T[1:]
    return knots, np.sqrt(2 * degrees + 1)[:, None] * table, degrees


def least_gain(n_tried: int, weight: Array) -> float:
    return _LEAST_GAIN + np.log(n_tried) / 2 + _FEW_ROWS / weight.sum()


class Regression(NamedTuple):
    profiles: list[Profile]
    evidence: float
    # The terms take so many degrees of freedom.
    freedom: float


def fit_profiles(
    log_likelihood: Callable[[Array], Array],
    size: int,
    bases: list[ProfileBasis],
    weight: Array,
    rounds: int,
) -> Regression:
    """Fit `size` parameters, which are 0 without terms. A `weight` of 1 is one independent row."""
    fit, cost, tried = _Terms(log_likelihood, size, weight), 0.0, np.arange(len(bases))
    needed = np.array([least_gain(len(bases) - 1 if index else 1, weight) for index in tried])
    best = fit.result(cost)
    for _ in range(rounds):
        gains, priors = zip(*fit.gains([bases[index] for index in tried]), strict=True)
        excess = np.array(gains) - needed[tried, None]
        if (most := excess.max()) <= 0:
            break
        for parameter in np.flatnonzero(excess.max(axis=0) >= min(most, _CLEAR_GAIN)):
            place = excess[:, parameter].argmax()
            fit.add(int(parameter), bases[tried[place]], priors[place][parameter])
            cost += needed[tried[place]]
        fit.maximize()
        # The gains were those of a quadratic, which the likelihood may not bear out.
        if (found := fit.result(cost)).evidence <= best.evidence:
            break
        best = found
        tried = tried[np.union1d(0, 1 + np.argsort(-excess[1:].max(axis=1))[:_MOST_COLUMNS])]
    return best


class _Terms:
    """A penalized likelihood, whose information is the outer product of the rows' scores.

    The columns are scaled so that all coefficients have a standard normal prior.
    """

    def __init__(self, log_likelihood: Callable[[Array], Array], size: int, weight: Array) -> None:
        self._log_likelihood, self._weight = log_likelihood, weight
        self._terms: list[tuple[int, ProfileBasis, Array]] = []
        self._columns, self._owner = np.empty((0, len(weight))), np.empty(0, dtype=np.intp)
        self._coefficients, self._unit = np.empty(0), np.eye(size)
        self._rows = self._at(self._coefficients)[1]
        self._scores = self._differences()

    def gains(self, bases: list[ProfileBasis]) -> Iterator[tuple[Array, Array]]:
        """Yield what each basis would gain for each parameter, once the present terms adapt."""
        root, own = np.sqrt(self._weight), self._by_coefficient()
        whitened = self._inverse_root(own) @ own
        for basis in bases:
            asked = basis.at_rows * (self._scores * root)[:, None]
            shared = (asked.reshape(-1, len(root)) @ whitened.T).reshape(*asked.shape[:2], -1)
            information = asked @ asked.swapaxes(1, 2) - shared @ shared.swapaxes(1, 2)
            yield basis.best_priors((asked @ root)[:, None], information)

    def add(self, parameter: int, basis: ProfileBasis, prior: Array) -> None:
        self._terms.append((parameter, basis, np.sqrt(prior)))
        self._columns = np.vstack([self._columns, np.sqrt(prior)[:, None] * basis.at_rows])
        self._owner = np.append(self._owner, [parameter] * len(prior))
        self._coefficients = np.append(self._coefficients, 0 * prior)

    def maximize(self) -> None:
        best = self._objective
        for _ in range(_STEPS):
            own, start = self._by_coefficient(), self._coefficients
            gradient = own @ np.sqrt(self._weight) - start
            step = (inverse := self._inverse_root(own)) @ gradient @ inverse
            # Far from the fit the outer product misjudges the curvature, so a parabola corrects it.
            slope, trials = step @ gradient, [(1.0, *self._at(start + step))]
            length = np.clip(slope / max(2 * (best + slope - trials[0][1]), 1e-300), 0.1, 4.0)
            trials.append((length, *self._at(start + length * step)))
            length, value, rows = max(trials, key=lambda trial: trial[1])
            if value <= best:
                break
            self._coefficients, self._rows = start + length * step, rows
            self._scores, gained, best = self._differences(), value - best, value
            if gained < _SETTLED:
                break

    def result(self, cost: float) -> Regression:
        profiles, start, inverse = [], 0, self._inverse_root(self._by_coefficient())
        for parameter, basis, root in self._terms:
            own = self._coefficients[start : (start := start + len(root))] * root
            profiles.append(basis.combined(np.outer(self._unit[parameter], own)))
        evidence = self._objective + np.log(inverse.diagonal()).sum() - cost
        return Regression(profiles, evidence, start - np.square(inverse).sum())

    @property
    def _objective(self) -> float:
        return float(self._weight @ self._rows - self._coefficients @ self._coefficients / 2)

    def _parameters(self, coefficients: Array) -> Array:
        return self._unit[:, self._owner] * coefficients @ self._columns

    def _at(self, coefficients: Array) -> tuple[float, Array]:
        rows = self._log_likelihood(self._parameters(coefficients))
        return float(self._weight @ rows - coefficients @ coefficients / 2), rows

    def _differences(self) -> Array:
        """Return each row's score in each parameter."""
        parameters = self._parameters(self._coefficients)
        moved = [self._log_likelihood(parameters + _NUDGE * one[:, None]) for one in self._unit]
        return (np.array(moved) - self._rows) / _NUDGE

    def _by_coefficient(self) -> Array:
        return self._columns * (self._scores * np.sqrt(self._weight))[self._owner]

    @staticmethod
    def _inverse_root(scores: Array) -> Array:
        return np.linalg.inv(np.linalg.cholesky(scores @ scores.T + np.eye(len(scores))))
