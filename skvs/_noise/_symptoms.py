"""Quick signs of serial correlation and of gross errors. Neither needs a fit of the curve."""

from dataclasses import dataclass
from itertools import product

import numpy as np

from .._arrays import Array

# Signs of correlation are read from this many neighbouring rows, at these lags.
MOST_ROWS = 3000
_LAGS = 1, 3, 6
# All limits are tuned on the clean designs of the accuracy benchmark, so that few of them pass.
# The standard deviation of one comparison, with that of its neighbours.
_COMPARISON_SD = 0.72
# The score and the size that call for a warning.
_CLEAR, _LARGE = 3.0, 0.1
# Differences of noise level off with the lag, and those of a curve grow faster than this.
_LEVELS_OFF = 0.42
# A gross error lies this many times farther from a running median than this share of the rows do,
# and than this multiple of its neighbours' spread.
_GROSS, _USUAL, _STEEP, _WINDOW = 5.0, 0.85, 1.5, 7
# Where there is no noise, it must at least be visible: this share of the curve's range.
_VISIBLE = 0.05
# Up to here gross errors must double the noise. In a larger sample, less moves a narrower window.
_FEW_ROWS = 500
# A code lies this many ranges of the other values away from them. There may be so many codes.
_CODE_GAP, _MOST_CODES = 5.0, 3


@dataclass(frozen=True)
class SerialSigns:
    """How much second differences grow from the first lag to the second, and on to the third."""

    early: float
    late: float
    count: int

    @property
    def is_clear(self) -> bool:
        """Whether the rows surely share their noise."""
        least = max(_LARGE, _CLEAR * _COMPARISON_SD / max(self.count, 1) ** 0.5)
        return self.early > least and self.late < min(self.early + _LARGE / 2, _LEVELS_OFF)

    @property
    def is_fast_curve(self) -> bool:
        """Whether the curve bends within a few rows."""
        return self.late > max(self.early + _LARGE, _LEVELS_OFF / 2) or self.is_noiseless

    @property
    def is_noiseless(self) -> bool:
        """Whether even the nearest neighbours differ by the curve, more than by noise."""
        return min(self.early, self.late) > 1.3 * _LEVELS_OFF


def serial_signs(time: Array, y: Array) -> SerialSigns:
    """Compare each row's distance from the chords of its near and its farther neighbours.

    Under independence either is as likely to be larger, however the noise is distributed.
    """
    start = max(len(y) - MOST_ROWS, 0) // 2
    time, y, reach = time[start : start + MOST_ROWS], y[start : start + MOST_ROWS], _LAGS[-1]
    size = len(y) - 2 * reach
    if size < reach:
        return SerialSigns(0.0, 0.0, 0)
    before, after = (
        np.arange(reach, reach + size) + sign * np.array(_LAGS)[:, None] for sign in (-1, 1)
    )
    right = (time[reach:-reach] - time[before] + 1e-15) / (time[after] - time[before] + 2e-15)
    off = y[before] + right * (y[after] - y[before]) - y[reach:-reach]
    squares = off * off / (1 + right * (right - 1))
    early, late = (np.diff(squares, axis=0) / (squares[1:] + squares[:-1] + 1e-26)).mean(axis=1)
    return SerialSigns(float(early), float(late), size)


def missing_value_codes(y: Array) -> Array:
    """Return which rows hold one of a few values that lie very far from all others."""
    values, codes = np.unique(y), np.zeros(len(y), dtype=bool)
    ends = min(_MOST_CODES, len(values) - 2) + 1
    for below, above in product(range(ends), repeat=2):
        if 0 < below + above < len(values) - 1:
            low, high = values[below], values[-1 - above]
            under = low - values[below - 1] if below else np.inf
            over = values[-above] - high if above else np.inf
            if min(under, over) > _CODE_GAP * (high - low):
                found = (y < low) | (y > high)
                codes = found if codes.sum() < found.sum() < len(y) / 2 else codes
    return codes


def least_step(y: Array) -> float:
    """Return the step between the values of a discrete y. No noise scale is finer than that."""
    steps = np.diff(np.unique(y))
    return float(steps.min()) if 0 < len(steps) < len(y) / 3 else 0.0


def has_gross_errors(y: Array, weight: Array | None) -> bool:
    """Whether a few wild values hold enough of the noise to move a fit. Rows are in their order."""
    n_rows, rows = len(y), np.arange(min(len(y), MOST_ROWS)) + max(len(y) - MOST_ROWS, 0) // 2
    size = len(rows)
    if n_rows > MOST_ROWS:
        around = np.arange(-2 * _WINDOW, 2 * _WINDOW)
        rows = np.concatenate([rows, y.argmin() + around, y.argmax() + around])
        rows = (n_rows - 1) - np.abs(n_rows - 1 - np.abs(rows))
    y = y[rows]
    if size >= _WINDOW and missing_value_codes(y).any():
        return True
    if size < 3 * _WINDOW:
        return False
    padded = np.concatenate([y[3:0:-1], y, y[-2:-5:-1]])
    windows = np.sort(np.lib.stride_tricks.sliding_window_view(padded, _WINDOW))
    distance = np.abs(y - windows[:, _WINDOW // 2])
    # At the top of a sharp peak the neighbours differ about as much. At a wild value they do not.
    steep = _STEEP * np.minimum(windows[:, -3] - windows[:, 1], windows[:, -2] - windows[:, 2])
    if weight is not None:
        distance, steep = np.sqrt(weight[rows]) * [distance, steep]
    usual = max(np.partition(distance, int(_USUAL * size))[int(_USUAL * size)], least_step(y))
    wild = distance > _GROSS * np.maximum(usual, steep)
    wild &= distance > _VISIBLE * np.ptp(windows[:, _WINDOW // 2])
    # A median lags behind a curve that runs steeply to its end.
    for end in (slice(0, 5), slice(size - 5, size)):
        wild[end] &= abs(np.sign(np.diff(y[end])).sum()) < 4
    squares = distance**2 * np.where(np.arange(len(y)) < size, n_rows / size, 1.0)
    return bool(squares @ wild > (squares @ ~wild) * min(1.0, _FEW_ROWS / n_rows) ** 0.5 + 1e-20)
