"""Serial correlation at any spacing, as a banded map from the noise to its innovations."""

from dataclasses import dataclass
from typing import Final

import numpy as np
from scipy import linalg, signal, sparse

from ..._utils._arrays import Array

# Each row is predicted from this many before it, which is exact for an AR(2) on even steps.
_NEIGHBOURS: Final = 6
_LONGEST_LAG: Final = 5000
# A correlated part below this share of the noise is too faint for its length to matter.
_LEAST_SHARED = 0.1


@dataclass(frozen=True)
class Correlation:
    """An AR(2) by its partial autocorrelations at lags of `step`, plus a `nugget` of white noise.

    Lags are in the first feature, or `by_rank` in rows.
    """

    first: float
    second: float = 0.0
    nugget: float = 0.0
    step: float = 1.0
    by_rank: bool = False
    # Models of format 3 approximate an AR(1) with a nugget as they do any other correlation.
    is_filtered: bool = True

    def __call__(self, lag: Array) -> Array:
        """Return the correlation of two different rows."""
        lag, kept = np.abs(lag) / self.step, 1 - max(self.nugget, 1e-9)
        if self.first > 0 and not self.second:
            return kept * np.exp(np.maximum(lag * np.log(self.first), -50.0))
        size = int(min(lag.max(initial=0.0), _LONGEST_LAG)) + 2
        recursion = [1, -self.first * (1 - self.second), -self.second]
        table = signal.lfilter([1, self.first * self.second], recursion, np.eye(1, size)[0])
        # Linear interpolation keeps a correlation function positive definite.
        return kept * np.interp(lag, np.arange(size), table, right=0.0)

    def span(self, inflation: float) -> float:
        """Return over about how many rows a correlation of this long-run `inflation` lasts."""
        return (inflation - 1) / max(1 - self.nugget, _LEAST_SHARED)

    def clock(self, time: Array) -> Array:
        return np.arange(len(time), dtype=float) if self.by_rank else time

    def distance(self, offsets: Array) -> Array:
        return np.abs(offsets)

    @property
    def reach(self) -> float:
        """The lag beyond which the correlation is under a thousandth."""
        lags = self.step * np.arange(_LONGEST_LAG)
        return float(lags[np.abs(self(lags)) > 1e-3].max(initial=0.0) + self.step)

    @property
    def is_cycle(self) -> bool:
        """Whether the spectrum has a clear peak between its ends, as a loose cycle's has."""
        lags = np.exp(1j * np.outer(np.linspace(0, np.pi, 100), [0, 1, 2]))
        power = np.abs(lags @ [1, -self.first * (1 - self.second), -self.second]) ** -2
        return bool(self.first > 0 and power.max() > 1.5 * max(power[0], power[-1]))

    def whitener(self, time: Array, series: Array) -> "Whitener":
        is_hidden = self.first > 0 and self.nugget and not self.second
        kind = FilteredWhitener if is_hidden and self.is_filtered else Whitener
        return kind(self, time, series)


def innovations(shared: Array, size: int) -> Array:
    """Return the coefficients of a row's standardized error, given some others (Vecchia, 1988).

    Each line of `shared` has the correlations of all pairs among `size` rows, of which it is first.
    """
    (upper, lower), blocks = np.triu_indices(size, 1), np.ones((len(shared), size, size))
    blocks[:, upper, lower] = blocks[:, lower, upper] = shared
    slopes = np.linalg.solve(blocks[:, 1:, 1:], blocks[:, 1:, :1])[:, :, 0]
    left = np.maximum(1 - (slopes * blocks[:, 0, 1:]).sum(axis=1, keepdims=True), 1e-12)
    return np.column_stack([np.ones(len(shared)), -slopes]) / np.sqrt(left)


class Whitener:
    """The lower triangular L for which L ε is white. Rows are sorted by `series`, then by time."""

    def __init__(self, correlation: Correlation, time: Array, series: Array) -> None:
        is_markov = correlation.first > 0 and not (correlation.second or correlation.nugget)
        order, time = 1 if is_markov else _NEIGHBOURS, correlation.clock(time)
        size, steps = len(time), np.diff(time)
        if size > order + 1 and series[0] == series[-1] and np.ptp(steps) < 1e-7 * steps[0]:
            # On even steps all rows but the first few are predicted alike.
            time = time[: order + 1]
        series = series[: len(time)]
        before = np.arange(len(time))[:, None] - np.arange(order + 1)
        linked = (before >= 0) & (series[before.clip(0)] == series[:, None])
        times = time[before.clip(0)]
        upper, lower = np.triu_indices(order + 1, 1)
        shared = correlation(times[:, upper] - times[:, lower]) * linked[:, lower]
        # The bands have one row for each diagonal, aligned with the rows of L.
        bands = innovations(shared, order + 1).T
        self._bands = np.pad(bands, ((0, 0), (0, size - len(time))), "edge")
        self.log_determinant = float(-2 * np.log(self._bands[0]).sum())

    def __call__(self, columns: Array, transposed: bool = False) -> Array:
        width, size = self._bands.shape
        places = np.maximum(np.arange(size)[:, None] - np.arange(width), 0)
        entries = self._bands.T.ravel(), places.ravel(), width * np.arange(size + 1)
        matrix = sparse.csr_array(entries, (size, size))
        return (matrix.T if transposed else matrix) @ columns

    def on_innovations(self, weights: Array) -> Array:
        """Turn each column of weights on the noise into weights on its innovations L ε."""
        bands = self._bands[::-1]
        return linalg.solve_banded((0, len(bands) - 1), bands, weights)

    def variance(self, weights: Array) -> Array:
        """Return Var Σ wᵢ εᵢ for each row of `weights`, where each ε has variance 1."""
        return np.square(self.on_innovations(weights.T)).sum(axis=0)


class FilteredWhitener(Whitener):
    """The exact L for an AR(1) under white noise, whose memory is longer than any few rows.

    The AR(1)'s own differences B leave a tridiagonal covariance C Cᵀ, so L = C⁻¹ B (Ansley, 1979).
    """

    def __init__(self, correlation: Correlation, time: Array, series: Array) -> None:
        steps, nugget = np.diff(correlation.clock(time)), correlation.nugget
        is_next = np.diff(series) == 0
        slopes = np.append(0.0, correlation(steps) / (1 - max(nugget, 1e-9)) * is_next)
        self._bands = np.array([np.ones(len(time)), -slopes])
        diagonal = (1 - nugget) * (1 - slopes**2) + nugget * (1 + slopes**2) + 1e-9
        self._factor = linalg.cholesky_banded([-nugget * slopes, diagonal])
        self.log_determinant = float(2 * np.log(self._factor[1]).sum())

    def __call__(self, columns: Array, transposed: bool = False) -> Array:
        if transposed:
            return super().__call__(linalg.lapack.dtbtrs(self._factor, columns)[0], True)
        return linalg.lapack.dtbtrs(self._factor, super().__call__(columns), trans="T")[0]

    def on_innovations(self, weights: Array) -> Array:
        solved = super().on_innovations(weights)
        result = self._factor[1, :, None] * solved
        result[:-1] += self._factor[0, 1:, None] * solved[1:]
        return result
