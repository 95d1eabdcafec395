"""Quick diagnostics for serial correlation and for gross errors. Neither needs a fitted curve."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import product

import numpy as np

from .._arrays import Array
from .._data._sample import Sample


def chord_contrast(x: Array) -> Array:
    """Return the coefficients of y in a row's distance from the chord of two neighbours.

    That distance is free of any straight line. Both arrays have three rows: before, own and after.
    """
    before, own, after = x
    span = after - before
    right = np.divide(own - before, span, out=np.full(span.shape, 0.5), where=span != 0)
    return np.array([1 - right, np.full(right.shape, -1.0), right])


def triples(middle: Array, lag: Array | int = 1) -> Array:
    return np.array([middle - lag, middle + 0 * lag, middle + lag])


def chord_squares(x: Array, y: Array, variance: Array | float = 1.0) -> Array:
    """Return the squared pseudo-residuals of Gasser, Sroka and Jennen-Steinmetz (1986).

    They are scaled to σ², for independent triples whose y has this `variance` over σ².
    """
    contrast = chord_contrast(x)
    return (contrast * y).sum(axis=0) ** 2 / (contrast**2 * variance).sum(axis=0)


# Serial correlation is read from this many neighbouring rows, at these lags.
MOST_ROWS = 3000
_LAGS = 1, 3, 6
# All limits are tuned on the clean designs of the accuracy benchmark, so that few of those pass.
# One comparison has this standard deviation, with its correlation to its neighbours.
_COMPARISON_SD = 0.72
# This z-score and this growth call for a warning. That growth is an AR(1)'s at ρ near 0.2, where a
# plain fit starts to follow the noise. With less, rare events give false alarms.
_CLEAR, _LEAST = 3.2, 0.07
# Growth that speeds up by this much with the lag is a curve's.
_SPEEDS_UP = 0.1
# Squares this many times the usual ones belong to a feature of the curve.
_FEATURE = 10.0
# Distances below this share of y's standard deviation come from rounding.
_ROUNDING = 1e-8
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
# Beyond the other rows, a curve may cross this many ranges of y in one range of a feature.
_STEEPEST = 20.0


@dataclass(frozen=True)
class SerialDiagnostic:
    """Each row's squared distance from the chords of its near and its farther neighbours.

    Under independence either is as likely to be larger, however the noise is distributed.
    """

    squares: Array

    @property
    def is_clear(self) -> bool:
        """Whether the rows surely share their noise."""
        if not self.squares.size:
            return False
        # Round a sharp feature the distances grow with the lag, whatever the noise.
        local = np.convolve(self.squares.sum(axis=0), np.ones(_LAGS[-1]), "same")
        usual = np.median(local)
        quiet = self.squares.compress(local <= _FEATURE * usual, axis=1)
        early, late = _growth(quiet)
        least = max(_LEAST, _CLEAR * _COMPARISON_SD / quiet.shape[1] ** 0.5)
        levels_off = late < min(early + _SPEEDS_UP / 2, _LEVELS_OFF)
        return early > least and levels_off and bool(usual > _ROUNDING**2)

    @property
    def score(self) -> float:
        """By how many standard errors the nearest neighbours are more alike than farther ones."""
        return _growth(self.squares)[0] * self.squares.shape[1] ** 0.5 / _COMPARISON_SD

    @property
    def is_fast_curve(self) -> bool:
        """Whether the curve bends within a few rows."""
        early, late = _growth(self.squares)
        return late > max(early + _SPEEDS_UP, _LEVELS_OFF / 2)

    @property
    def is_noiseless(self) -> bool:
        """Whether even the nearest neighbours differ by the curve, more than by noise."""
        return min(_growth(self.squares)) > 1.3 * _LEVELS_OFF


def _growth(squares: Array) -> list[float]:
    """Return how much the distances grow from the first lag to the second, and on to the third."""
    gains = (squares[1:] - squares[:-1]) / (squares[1:] + squares[:-1] + 1e-26)
    return list(map(float, gains.sum(axis=1) / max(squares.shape[1], 1)))


def serial_diagnostic(time: Array, y: Array, series: Array | None = None) -> SerialDiagnostic:
    """Return the diagnostic for rows that are sorted by their `series`, and then by time."""
    rows = middle_rows(len(y))
    middle = rows[_LAGS[-1] : -_LAGS[-1]]
    if series is not None:
        middle = middle[series[middle - _LAGS[-1]] == series[middle + _LAGS[-1]]]
    three = triples(middle if len(middle) >= _LAGS[-1] else middle[:0], np.array(_LAGS)[:, None])
    return SerialDiagnostic(chord_squares(time[three], y[three]))


def middle_rows(size: int, most: int = MOST_ROWS) -> Array:
    return np.arange(min(size, most)) + max(size - most, 0) // 2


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


def has_gross_errors(
    X: Array, y: Array, weight: Array | None, transformed: Callable[[Array], Array]
) -> bool:
    """Whether a few outliers hold enough of the variance to move a fit. Rows are sorted.

    `transformed` gives the y of some rows on a scale that removes mere skewness.
    """
    n_rows, rows = len(y), middle_rows(len(y))
    if n_rows > MOST_ROWS:
        around = np.arange(-2 * _WINDOW, 2 * _WINDOW)
        rows = np.concatenate([rows, y.argmin() + around, y.argmax() + around])
        rows = (n_rows - 1) - np.abs(n_rows - 1 - np.abs(rows))
    X, y, weight = X[rows], y[rows], None if weight is None else weight[rows]
    if n_rows >= _WINDOW and _unexplained(missing_value_codes(y), X, y).any():
        return True
    if n_rows < 3 * _WINDOW or not _stands_out(X, y, weight, n_rows):
        return False
    return _stands_out(X, transformed(rows), weight, n_rows)


def _unexplained(suspect: Array, X: Array, y: Array) -> Array:
    """Clear the suspects that lie so far out in X that a steep curve could have led there."""
    if not suspect.any():
        return suspect
    rows = np.column_stack([X, y])
    low, high = rows[~suspect].min(axis=0), rows[~suspect].max(axis=0)
    beyond = np.maximum(low - rows, rows - high) / (high - low + 1e-12)
    return suspect & (beyond[:, :-1].max(axis=1) < np.maximum(beyond[:, -1] / _STEEPEST, 1.0))


def _stands_out(X: Array, y: Array, weight: Array | None, n_rows: int) -> bool:
    size = min(n_rows, MOST_ROWS)
    padded = np.pad(y, (_WINDOW // 2, (_WINDOW - 1) // 2), "reflect")
    windows = np.sort(np.lib.stride_tricks.sliding_window_view(padded, _WINDOW))
    distance = np.abs(y - windows[:, _WINDOW // 2])
    # At the top of a sharp peak the neighbours differ about as much. At a wild value they do not.
    steep = _STEEP * np.minimum(windows[:, -3] - windows[:, 1], windows[:, -2] - windows[:, 2])
    if weight is not None:
        distance, steep = np.sqrt(weight) * [distance, steep]
    usual = max(np.partition(distance, int(_USUAL * size))[int(_USUAL * size)], least_step(y))
    wild = distance > _GROSS * np.maximum(usual, steep)
    wild &= distance > _VISIBLE * np.ptp(windows[:, _WINDOW // 2])
    # A median lags behind a curve that runs steeply to its end.
    for end in (slice(0, 5), slice(size - 5, size)):
        wild[end] &= abs(np.sign(np.diff(y[end])).sum()) < 4
    squares = distance**2 * np.where(np.arange(len(y)) < size, n_rows / size, 1.0)
    bearable = (squares @ ~wild) * min(1.0, _FEW_ROWS / n_rows) ** 0.5
    return bool(squares @ _unexplained(wild, X, y) > bearable + 1e-20)


# In a series, this share of the rows has a time of its own.
_UNTIED = 0.9
# Series are looked for in this many rows and columns. A number can name one if its distinct values
# are at most this share of the rows.
_SEARCHED_ROWS, _MOST_TRIED, _MOST_VALUES = 30_000, 8, 0.1
# A further split of the rows must raise the z-score of the correlation by this much.
_LEAST_GAIN = 2.0


@dataclass(frozen=True)
class Series:
    """Stacked series: the columns that tell them apart, and their diagnostic on some `rows`."""

    columns: list[int]
    rows: Array
    diagnostic: SerialDiagnostic


def series_codes(X: Array, columns: list[int]) -> Array:
    if not columns:
        return np.zeros(len(X), dtype=np.intp)
    return np.unique(X[:, columns], axis=0, return_inverse=True)[1].ravel()


def find_series(sample: Sample, residuals: Callable[[Array, Array], Array]) -> Series | None:
    """Return the series whose neighbours are most alike, or None if x₀ is no time."""
    searched, best = middle_rows(len(sample.y), _SEARCHED_ROWS), None
    X = sample.X[searched]
    for columns in _candidates(X, sample.n_levels):
        codes = series_codes(X, columns)
        order = np.argsort(codes, kind="stable")[middle_rows(len(X))]
        time, codes, rows = X[order, 0], codes[order], searched[order]
        if np.sum((np.diff(time) > 0) & (np.diff(codes) == 0)) <= _UNTIED * (len(time) - 1):
            continue
        diagnostic = serial_diagnostic(time, residuals(sample.X[rows], sample.y[rows]), codes)
        if best is None or diagnostic.score > best.diagnostic.score + _LEAST_GAIN:
            best = Series(columns, rows, diagnostic)
    return best


def _candidates(X: Array, n_levels: Array) -> list[list[int]]:
    """Return no column; each that may name a series; and all the categorical or 0/1 ones."""
    n_values = {j: len(np.unique(X[:MOST_ROWS, j])) for j in range(1, X.shape[1])}
    few = [
        j
        for j, n in n_values.items()
        if n > 1 and (n_levels[j] or n < _MOST_VALUES * min(len(X), MOST_ROWS))
    ]
    few.sort(key=lambda j: not n_levels[j])
    joint = [j for j in few if n_levels[j] or n_values[j] == 2]
    return [[], *([j] for j in few[:_MOST_TRIED]), *[joint] * (len(joint) > 1)]
