"""Noise that near places share: a Matérn process, given each row's nearest earlier neighbours.

That approximation (Vecchia, 1988) takes time in proportion to the rows.
"""

from dataclasses import dataclass
from typing import ClassVar, Final, NamedTuple

import numpy as np
from scipy import sparse, spatial, special
from scipy.sparse.linalg import splu

from ..._utils._arrays import CHUNK, Array, evenly_spaced, in_blocks
from ..._utils._criteria import simplex_minimum
from ..fields._bayes import matern
from ._serial import Whitener, innovations

# Each row is predicted from this many others, and the likelihood is that of so many rows.
_NEIGHBOURS: Final = 14
_SCORED_ROWS = 500


@dataclass(frozen=True)
class Matern:
    """A correlation of `smoothness` ½, 3/2, 5/2 or ∞, plus a `nugget` of white noise."""

    smoothness: float
    # Each coordinate has its own correlation length.
    lengths: Array
    nugget: float

    reach: ClassVar[float] = np.inf

    def __call__(self, distance: Array) -> Array:
        """Return the correlation of two different rows."""
        return (1 - self.nugget) * matern(distance, self.smoothness)

    def clock(self, places: Array) -> Array:
        return places / self.lengths

    def distance(self, offsets: Array) -> Array:
        return np.sqrt(offsets[..., 0] ** 2 + offsets[..., 1] ** 2)

    def span(self, inflation: float) -> float:
        return (inflation - 1) / 2

    def whitener(self, places: Array, series: Array) -> "PlaceWhitener":
        return PlaceWhitener(self, places)

    def innovations(self, squares: Array, is_row: Array) -> Array:
        """Return the `innovations` of each set's first row, from the sets' `_squared_offsets`."""
        upper, lower = np.triu_indices(size := is_row.shape[1], 1)
        shared = self(np.sqrt(squares @ self.lengths**-2.0))
        return innovations(shared * is_row[:, upper] * is_row[:, lower], size)


class PlaceWhitener(Whitener):
    """The L for which L ε is white. It is triangular once the rows are put in a random order."""

    def __init__(self, correlation: Matern, places: Array) -> None:
        self._order = np.random.default_rng(0).permutation(len(places))
        sets = _conditioning_sets(correlation.clock(places), self._order, np.arange(len(places)))

        def evaluate(rows: slice) -> Array:
            return correlation.innovations(_squared_offsets(places[sets[rows]]), sets[rows] >= 0)

        values = in_blocks(evaluate, len(sets), CHUNK // 8)
        entries = values[sets >= 0], (sets[:, 0].repeat((sets >= 0).sum(axis=1)), sets[sets >= 0])
        self._matrix = sparse.csr_array(entries)
        self.log_determinant = float(-2 * np.log(values[:, 0]).sum())

    def __call__(self, columns: Array, transposed: bool = False) -> Array:
        return (self._matrix.T if transposed else self._matrix) @ columns

    def on_innovations(self, weights: Array) -> Array:
        triangle = sparse.csc_matrix(self._matrix[self._order][:, self._order])
        solved = splu(triangle, "NATURAL", 0.0).solve(weights[self._order], "T")
        return solved[np.argsort(self._order)]


def _squared_offsets(places: Array) -> Array:
    """Return the square of each coordinate's difference, for all pairs within each set."""
    upper, lower = np.triu_indices(places.shape[1], 1)
    return (places[:, upper] - places[:, lower]) ** 2


def _conditioning_sets(places: Array, order: Array, ranks: Array) -> Array:
    """Return the rows of some `ranks` in `order`, each followed by its nearest earlier ones.

    The first few rows have too few, and get −1 for the others.
    """
    sets, size = np.full((len(ranks), _NEIGHBOURS + 1), -1), len(order)
    sets[:, 0] = order[ranks]
    while size > 1:
        # At least half of the first `size` rows come before each row of their second half.
        own = np.flatnonzero((size // 2 <= ranks) & (ranks < size))
        count = min(3 * _NEIGHBOURS, size)
        near = spatial.KDTree(places[order[:size]]).query(places[sets[own, 0]], count)[1]
        is_earlier = near < ranks[own, None]
        first = np.argsort(~is_earlier, axis=1, kind="stable")[:, :_NEIGHBOURS]
        chosen = np.take_along_axis(np.where(is_earlier, order[near], -1), first, 1)
        sets[own, 1 : 1 + chosen.shape[1]], size = chosen, size // 2
    return sets


class PlaceFit(NamedTuple):
    correlation: Matern
    variance: float
    # This is the log likelihood of the scored rows, less that under independence.
    gain: float


def fit_places(places: Array, values: Array, smoothness: float, start: Matern | None) -> PlaceFit:
    """Return the lengths and the nugget of greatest likelihood, for values with a mean of 0."""
    order = np.random.default_rng(0).permutation(len(places))
    spread = places.std(axis=0)
    lengths = start.lengths if start else spread / 2
    sets = _conditioning_sets(places / lengths, order, evenly_spaced(len(order), _SCORED_ROWS))
    squares, own = _squared_offsets(places[sets]), values[sets] * (sets >= 0)

    def fit(point: Array) -> PlaceFit:
        size, stretch, logit = point.clip([-7, -3, -12], [3, 3, 4])
        own_lengths = spread * np.exp([size + stretch, size - stretch])
        correlation = Matern(smoothness, own_lengths, special.expit(logit))
        coefficients = correlation.innovations(squares, sets >= 0)
        variance = np.mean(np.sum(coefficients * own, axis=1) ** 2) + 1e-300
        gain = len(sets) / 2 * np.log(np.mean(own[:, 0] ** 2) / variance + 1e-300)
        return PlaceFit(correlation, variance, gain + np.log(coefficients[:, 0]).sum())

    first, second = np.log(lengths / spread)
    logit = special.logit(start.nugget) if start else -1.5
    corner = np.array([(first + second) / 2, (first - second) / 2, logit])
    steps = [[-0.7, 0, 0], [0, 0.3, 0], [0, 0, -1.5]]
    limits = {"xatol": 0.3, "fatol": 0.3, "maxfev": 50}
    return fit(simplex_minimum(lambda p: -round(fit(p).gain, 5), corner, steps, **limits))


def fit_smoothness(places: Array, values: Array, orders: tuple[float, ...]) -> list[PlaceFit]:
    """Fit each smoothness in turn, from where the last one ended."""
    fits: list[PlaceFit] = []
    for order in orders:
        fits.append(fit_places(places, values, order, fits[-1].correlation if fits else None))
    return fits
