"""The kinds of term in a trend. Each gives its columns, one a row, before centring and scaling."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Final

import numpy as np

from ..._data._clock import Cycles
from ..._data._coordinates import Coordinates
from ..._utils._arrays import Array
from ..._utils._lazy import lazy

# The prior's standard deviation falls by these powers of the frequency, or of the degree. The
# first is the cubic spline's. The second is tuned on the benchmark's tables.
BEND_DECAY, PAIR_DECAY = 2.0, 1.5
# Past the data, a monotone feature goes on along its chord over this last share of its grid.
_CHORD: Final = 0.2
# A search adds terms of one kind with at most so many columns, which bounds the work.
ADDED_COLUMNS: Final = 400


class Inputs:
    """Some rows as the terms see them. Past the data, a feature levels off within its `reach`."""

    def __init__(
        self,
        coordinates: Coordinates,
        X: Array,
        reach: Array | None = None,
        persistence: Array | None = None,
    ) -> None:
        self.coordinates, self.X = coordinates, X
        self._reach, self.persistence = reach, persistence
        self._places: dict[int, tuple[Array, Array, Array]] = {}

    @classmethod
    def on_grid(cls, coordinates: Coordinates, feature: int) -> "Inputs":
        """Return the points of a feature's grid, for functions of that feature alone."""
        assert coordinates.grids is not None
        grid, free = coordinates.grids[feature], replace(coordinates, directions=None)
        return cls(free, np.broadcast_to(grid[:, None], (len(grid), len(coordinates.grids))))

    def interpolate(
        self, feature: int, columns: Callable[["Inputs"], Array], goes_on: bool = False
    ) -> Array:
        """Return some functions of a feature, as lines between their values on its grid."""
        on_grid = Inputs.on_grid(self.coordinates, feature)
        grid, table = on_grid.X[:, 0], columns(on_grid)
        place = np.interp(self.X[:, feature], grid, np.arange(len(grid)))
        below = np.minimum(place.astype(np.intp), len(grid) - 2)
        rows = table[:, below] + (place - below) * np.diff(table)[:, below]
        if goes_on:
            x, steps = self.value(feature), max(int(_CHORD * len(grid)), 1)
            for end, inner, outside in ((0, steps, x < grid[0]), (-1, -1 - steps, x > grid[-1])):
                slope = (table[:, end] - table[:, inner]) / (grid[end] - grid[inner])
                rows[:, outside] += np.outer(slope, x[outside] - grid[end])
        return rows

    def value(self, feature: int) -> Array:
        x, knots = self.X[:, feature], self.coordinates.knots[feature]
        if self._reach is None or not self._leaves_range[feature]:
            return x
        inside, reach = x.clip(knots[0], knots[-1]), self._reach[feature]
        return inside + reach * np.tanh((x - inside) / reach)

    def place(self, feature: int) -> tuple[Array, Array, Array]:
        """Return the coordinate from 0 to 1, the rows that lie past its ends, and how far."""
        if feature not in self._places:
            x, beyond = self.X[:, feature], np.empty(0)
            if self._reach is not None and self._leaves_range[feature]:
                beyond = self.coordinates.beyond(feature, self.value(feature))
            rows = np.flatnonzero(beyond)
            self._places[feature] = self.coordinates.warp(feature, x), rows, beyond[rows]
        return self._places[feature]

    @lazy
    def _leaves_range(self) -> Array:
        low, high = self.coordinates.ends
        return ((low > self.X) | (high < self.X)).any(axis=0)

    def factor(self, feature: int, size: int, decay: float = PAIR_DECAY) -> Array:
        """Return the functions of one feature, one a row, whose products make an interaction."""
        if self.coordinates.n_levels[feature]:
            return self.coordinates.indicators(feature, self.X[:, feature], size).T
        u, outside, beyond = self.place(feature)
        if (share := self.coordinates.flag_share) is not None and share[feature]:
            return np.outer([1, -1], u - share[feature])
        if self.coordinates.period[feature]:
            return _harmonics(u, size + size % 2, decay)
        degree = np.arange(1.0, size + 1)[:, None]
        rows = np.polynomial.legendre.legvander(2 * u - 1, size).T[1:]
        rows *= np.sqrt(2 * degree + 1) / degree**decay
        # Past the data the slope at the end goes on, and the higher the degree, the sooner it
        # stops.
        rows[:, outside] *= 1 + np.tanh(degree**3 * (degree + 1) * np.abs(beyond)) / degree**2
        return rows


@dataclass(frozen=True)
class Term:
    feature: int

    @property
    def features(self) -> tuple[int, ...]:
        return (self.feature,)

    @property
    def family(self) -> str:
        """The name of the group of terms whose prior variances are drawn toward each other."""
        return type(self).__name__

    def columns(self, inputs: Inputs) -> Array:
        raise NotImplementedError

    def combine(self, inputs: Inputs, coefficients: Array) -> Array:
        """Return the columns times a matrix of coefficients."""
        return self.columns(inputs).T @ coefficients


@dataclass(frozen=True)
class Line(Term):
    def columns(self, inputs: Inputs) -> Array:
        return inputs.value(self.feature)[None]


@dataclass(frozen=True)
class Bend(Term):
    """Sine waves along a feature. Past an end, each keeps its slope for half its wavelength.

    Over the distance `persistence`, they fade into their own least squares lines.
    """

    size: int
    decay: float = BEND_DECAY

    def columns(self, inputs: Inputs) -> Array:
        if inputs.coordinates.is_monotone(self.feature):
            return inputs.interpolate(self.feature, self.columns, goes_on=True)
        u, outside, beyond = inputs.place(self.feature)
        if inputs.coordinates.period[self.feature]:
            return _harmonics(u, self.size, self.decay)
        k, rows = np.arange(1.0, self.size + 1)[:, None], _sines(np.pi * u, self.size)
        if len(outside):
            rows[:, outside] = np.cos(np.pi * k * u[outside]) * np.pi * np.tanh(k * beyond)
        if len(outside) and inputs.persistence is not None:
            faded = 1 - 1 / (1 + (beyond / inputs.persistence[self.feature, 1 * (beyond > 0)]) ** 2)
            rows[:, outside] += faded * (self._lines(u[outside] + beyond) - rows[:, outside])
        rows *= k**-self.decay
        return rows

    def variogram(self, distance: Array) -> Array:
        """Return about each wave's mean squared change over a distance, one wave a row."""
        k = np.arange(1.0, self.size + 1)[:, None]
        return (k**-self.decay * np.tanh(np.pi * k * distance / 2**0.5)) ** 2

    @property
    def departures(self) -> Array:
        """How far each column lies from its least squares line, at 0 and at 1."""
        decay = np.arange(1.0, self.size + 1)[:, None] ** -self.decay
        return -self._lines(np.array([0.0, 1.0])) * decay

    def _lines(self, u: Array) -> Array:
        """Return the least squares line through each wave."""
        angle = np.pi * np.arange(1.0, self.size + 1)[:, None]
        return (1 - np.cos(angle) - 6 * (1 + np.cos(angle)) * (u - 0.5)) / angle


@dataclass(frozen=True)
class Season(Term):
    """The harmonics of a feature's seasons, which go on past the data."""

    cycles: Cycles

    def columns(self, inputs: Inputs) -> Array:
        cycles = self.cycles
        angle = 2 * np.pi * np.outer(cycles.frequency, cycles.clock(inputs.X[:, self.feature]))
        return np.vstack([cycles.amplitude[:, None] * wave(angle) for wave in (np.cos, np.sin)])


@dataclass(frozen=True)
class Bumps(Term):
    """Some cubic B-splines on even steps, for detail that is too fine for the waves."""

    n_steps: int
    chosen: Array

    def columns(self, inputs: Inputs) -> Array:
        if inputs.coordinates.is_monotone(self.feature):
            return inputs.interpolate(self.feature, self.columns, goes_on=True)
        cyclic = bool(inputs.coordinates.period[self.feature])
        index, values = b_splines(inputs.place(self.feature)[0], self.n_steps, cyclic)
        column = np.full(self.n_steps + 3, -1)
        column[self.chosen] = np.arange(len(self.chosen))
        rows = np.zeros((len(self.chosen) + 1, index.shape[1]))
        rows[column[index], np.arange(index.shape[1])] = values
        return rows[:-1]


@dataclass(frozen=True)
class Codes(Term):
    """An effect for each of a few values that stand apart, as −9 for "refused" does.

    `knots` has those values and their neighbours, between which each effect falls to 0.
    """

    knots: Array
    chosen: Array

    def columns(self, inputs: Inputs) -> Array:
        x, units = inputs.X[:, self.feature], np.eye(len(self.knots))[self.chosen]
        return np.array([np.interp(x, self.knots, unit) for unit in units])


@dataclass(frozen=True)
class Levels(Term):
    """One effect for each level.

    `column` gives each level's column. It is −1 for a level that is too rare, and in its last entry
    for an unseen one.
    """

    column: Array

    @property
    def size(self) -> int:
        return int(self.column.max()) + 1

    @property
    def family(self) -> str:
        return "Line"

    def index(self, X: Array) -> Array:
        return self.column[X[:, self.feature].astype(np.intp)]

    def columns(self, inputs: Inputs) -> Array:
        return self.index(inputs.X) == np.arange(self.size)[:, None]

    def combine(self, inputs: Inputs, coefficients: Array) -> Array:
        return np.pad(coefficients, ((0, 1), (0, 0)))[self.index(inputs.X)]


@dataclass(frozen=True)
class ManyLevels(Levels):
    """Levels whose effects are solved for apart from the columns, so that each costs little."""

    def columns(self, inputs: Inputs) -> Array:
        return np.empty((0, len(inputs.X)))

    def combine(self, inputs: Inputs, coefficients: Array) -> Array:
        return np.zeros((len(inputs.X), 1))


@dataclass(frozen=True)
class Pair(Term):
    """Products of two features' functions: `size` of one, and `other_size` of the `other`."""

    other: int
    size: int
    other_size: int
    decay: float = PAIR_DECAY

    @property
    def features(self) -> tuple[int, ...]:
        return self.feature, self.other

    def factors(self, inputs: Inputs) -> list[Array]:
        return [self.factor(side, inputs) for side in (0, 1)]

    def factor(self, side: int, inputs: Inputs) -> Array:
        feature, coordinates = self.features[side], inputs.coordinates
        if coordinates.is_monotone(*self.features) and not coordinates.n_levels[feature]:
            return inputs.interpolate(feature, partial(self.factor, side))
        return inputs.factor(feature, (self.size, self.other_size)[side], self.decay)

    def columns(self, inputs: Inputs) -> Array:
        return products(*self.factors(inputs))

    def combine(self, inputs: Inputs, coefficients: Array) -> Array:
        if coefficients.shape[1] > 1:
            return super().combine(inputs, coefficients)
        # A bilinear form needs no products of the factors.
        first, second = self.factors(inputs)
        mixed = coefficients.reshape(len(first), -1).T @ first
        return np.einsum("jn,jn->n", mixed, second)[:, None]

    def unseen_variance(self, inputs: Inputs, coefficients: Array, prior: float) -> Array:
        """Return the variance of this term at levels that have no part in it.

        It is the mean square of the other levels' parts, and at least what the `prior` expects.
        """
        total, factors = np.zeros(len(inputs.X)), self.factors(inputs)
        sides = [(self.feature, self.size), (self.other, self.other_size)]
        table = coefficients.reshape(len(factors[0]), -1)
        for (feature, size), other, own in zip(sides, factors[::-1], (table, table.T), strict=True):
            if inputs.coordinates.n_levels[feature]:
                lacks = ~np.isin(inputs.X[:, feature], inputs.coordinates.knots[feature][:size])
                seen = np.mean((own @ other[:, lacks]) ** 2, axis=0)
                total[lacks] += np.maximum(seen, prior * np.sum(other[:, lacks] ** 2, axis=0))
        return total


def products(first: Array, second: Array) -> Array:
    """Return each row of `first` times each row of `second`."""
    return (first[:, None] * second).reshape(-1, first.shape[1])


def b_splines(u: Array, n_steps: int, cyclic: bool) -> tuple[Array, Array]:
    """Return the four cubic B-splines that cover each place from 0 to 1, and their values."""
    step = np.minimum((u * n_steps).astype(np.intp), n_steps - 1)
    after = u * n_steps - step
    before, index = 1 - after, step + np.arange(4)[:, None]
    outer = np.array([before * before * before, after * after * after]) / 6
    inner = 2 / 3 - np.array([after * after, before * before]) + 3 * outer[::-1]
    return index % n_steps if cyclic else index, np.array([outer[0], *inner, outer[1]])


def _sines(angle: Array, size: int) -> Array:
    """Return sin(k · angle) for k = 1 to `size`, by a recurrence that is faster than `sin`."""
    rows, twice_cosine = np.zeros((size + 1, len(angle))), 2 * np.cos(angle)
    rows[1] = np.sin(angle)
    for k in range(2, size + 1):
        np.multiply(twice_cosine, rows[k - 1], out=rows[k])
        rows[k] -= rows[k - 2]
    return rows[1:]


def _harmonics(u: Array, size: int, decay: float) -> Array:
    k = np.arange(1.0, max(size // 2, 1) + 1)[:, None]
    angle = 2 * np.pi * k * u
    return np.vstack([np.sin(angle) / k**decay, np.cos(angle) / k**decay])
