"""Carries a series on past an end, by kriging under a sum of processes that it has shown.

The processes are white noise, noise that is soon forgotten, a loose cycle, a level that wanders,
slopes that last for a while, and a slope that stays. Their variances are those of greatest
restricted likelihood, so a forecast goes on with as much slope as the series has shown.
"""

from dataclasses import dataclass
from typing import Final

import numpy as np
from scipy import linalg

from ..._utils._arrays import DENSE_BLOCK, Array, in_blocks
from ..._utils._lazy import lazy

# A forecast rests on the means of so many blocks of rows at that end.
_BLOCKS = 240
# Noise is forgotten, and a slope lasts, over one of these numbers of blocks.
_MEMORIES: Final = 1.5, 8.0
_SLOPE_MEMORIES: Final = 3.0, 20.0, 150.0
# The variances take so many steps. More would drive those that the rows cannot rule out to zero.
_STEPS = 30
# The size of the errors is that of about so many recent blocks, since it may have changed.
_RECENT = 30.0


@dataclass(frozen=True)
class Forecaster:
    """The end of a series. Times are counted outward in blocks, from 0 at the last row."""

    end: float
    # This is the length of a block, and is negative at the start of the series.
    length: float
    # These distinct rows have each a block and a share in it.
    rows: Array
    block: Array
    share: Array
    # Each block has a mean time, a mean y, and the variance of that over a single row's.
    time: Array
    y: Array
    dilution: Array
    # The loose cycle has this rate of decay and this angular frequency.
    cycle: Array
    # The variance of the white noise comes first, and then that of each other process.
    variances: Array
    # The recent squared errors are this multiple of what those variances imply.
    recent: float

    def ahead(self, x: Array) -> Array:
        return ((x - self.end) / self.length).clip(0.0, 1e12)

    def predict(self, x: Array) -> Array:
        """Return the forecast at some points, and its squared error for a single new row."""

        def evaluate(rows: slice) -> Array:
            weights, error = self._krige(self.ahead(x[rows]))
            return np.column_stack([weights @ self.y, self.recent * (error + self.variances[0])])

        return in_blocks(evaluate, len(x), DENSE_BLOCK // 16 // len(self.y)).reshape(-1, 2).T

    def weights(self, x: Array, size: int) -> Array:
        """Return the weights of the forecasts on all distinct rows."""
        weights = np.zeros((len(x), size))
        weights[:, self.rows] = self._krige(self.ahead(x))[0][:, self.block] * self.share
        return weights

    def _krige(self, time: Array) -> tuple[Array, Array]:
        """Work with differences from the last block, since a walk itself has no variance."""
        last, white = self.time[-1], self.variances[0] * self.dilution[-1]

        def variogram(lag: Array) -> Array:
            return np.tensordot(self.variances[1:], _variograms(lag, self.cycle), 1)

        own, theirs = variogram(time - last)[:, None], variogram(self.time[:-1] - last)
        cross = own + theirs - variogram(time[:, None] - self.time[:-1]) + white
        weights = linalg.cho_solve(self._factor, cross.T).T
        error = 2 * own[:, 0] + white - np.sum(weights * cross, axis=1)
        return np.column_stack([weights, 1 - weights.sum(axis=1)]), error.clip(0.0)

    @lazy
    def _factor(self) -> tuple[Array, bool]:
        parts = _covariances(self.time, self.dilution, self.cycle)
        return linalg.cho_factor(np.tensordot(self.variances, parts, 1))


def fit_forecaster(x: Array, y: Array, precision: Array, step: float, reach: float) -> Forecaster:
    """Fit the end at the last x, which may fall. The curve is smooth over the distance `reach`."""
    # Blocks are single rows, unless the curve is so smooth that the last few would not show it.
    length = step * max(round(min(np.ptp(x) / _BLOCKS, reach / 6) / step), 1)
    length = np.copysign(length, x[-1] - x[0])
    place = np.floor((x[-1] - x) / length + step / abs(length) / 2)
    starts = np.flatnonzero(np.diff(place, prepend=np.inf))[-_BLOCKS:]
    rows = np.arange(starts[0], len(x))
    block, weight = np.searchsorted(starts, rows, "right") - 1, precision[rows]
    total = np.bincount(block, weight)
    share, dilution = weight / total[block], weight.mean() / total
    time, means = (np.bincount(block, share * own[rows]) for own in ((x - x[-1]) / length, y))

    cycle, changes = _loose_cycle(time, means), means[:-1] - means[-1]
    parts = _covariances(time, dilution, cycle)
    flat = parts.reshape(len(parts), -1)
    # Each process starts with an equal part in the changes over a few blocks.
    unit = np.mean(np.diff(means) ** 2) + 1e-30
    variances = unit / len(parts) / np.append(dilution.mean(), _variograms(np.array(4.0), cycle))
    for _ in range(_STEPS):
        # This multiplicative step cannot lower the likelihood (Zhou, Hu, Zhou and Lange, 2019).
        inverse = linalg.inv(np.tensordot(variances, parts, 1))
        solved = inverse @ changes
        variances *= np.sqrt(flat @ np.outer(solved, solved).ravel() / (flat @ inverse.ravel()))
        variances[0] = max(variances[0], 1e-7 * unit / dilution.mean())
    # Successive changes have independent innovations, the last of which are the recent ones.
    difference = np.diff(np.eye(len(means))[:, :-1], axis=0)
    root = linalg.cholesky(difference @ np.tensordot(variances, parts, 1) @ difference.T, True)
    squares = linalg.solve_triangular(root, np.diff(means), lower=True) ** 2
    memory = np.exp(np.arange(1 - len(squares), 1) / _RECENT)
    recent = (memory @ squares + _RECENT / 3) / (memory.sum() + _RECENT / 3)
    rows = rows if length > 0 else len(x) - 1 - rows
    known = rows, block, share, time, means, dilution, cycle, variances
    return Forecaster(float(x[-1]), float(length), *known, float(recent))


def _variograms(lag: Array, cycle: Array) -> Array:
    """Return half the mean squared change of each process over some lags."""
    lag, (decay, frequency) = np.abs(lag), cycle
    noises = [-np.expm1(-lag / memory) for memory in _MEMORIES]
    slopes = [lag / memory + np.expm1(-lag / memory) for memory in _SLOPE_MEMORIES]
    wave = np.cos(frequency * lag) + decay / frequency * np.sin(frequency * lag)
    return np.array([*noises, 1 - np.exp(-decay * lag) * wave, lag, *slopes, lag**2])


def _covariances(time: Array, dilution: Array, cycle: Array) -> Array:
    """Return each process's covariance of the blocks' differences from the last one."""
    between = _variograms(time[:, None] - time, cycle)
    others = between[:, :-1, -1:] + between[:, -1:, :-1] - between[:, :-1, :-1]
    return np.concatenate([(np.diag(dilution[:-1]) + dilution[-1])[None], others])


def _loose_cycle(time: Array, y: Array) -> Array:
    """Return the decay and the frequency of an autoregression of order 2 about a line."""
    rest = y - np.polyval(np.polyfit(time, y, 1), time)
    lagged = np.lib.stride_tricks.sliding_window_view(rest, 3)
    root = np.roots([1, *-np.linalg.lstsq(lagged[:, 1::-1], lagged[:, 2], rcond=1e-9)[0]])[0]
    return np.array([-np.log(np.clip(abs(root), 0.3, 0.98)), max(abs(np.angle(root + 0j)), 0.01)])
