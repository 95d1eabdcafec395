"""Quick diagnostics of the noise, which need no fitted curve."""

from dataclasses import dataclass
from itertools import product

import numpy as np

from ..._utils._arrays import Array
from ..._utils._criteria import SURE_SCORE
from ..fields._profiles import NO_NOISE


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
# One comparison has this standard deviation, with its correlation to its neighbours.
_COMPARISON_SD = 0.72
# Squares this many times the usual ones belong to a feature of the curve.
_FEATURE = 10.0
# Differences of noise level off with the lag, and those of a curve grow faster than this.
_LEVELS_OFF = 0.42
# A code lies this many ranges of the other values away from them. There may be so many codes.
_CODE_GAP, _MOST_CODES = 5.0, 3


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
        quiet = SerialDiagnostic(self.squares.compress(local <= _FEATURE * usual, axis=1))
        early, late = _growth(quiet.squares)
        # A strong correlation levels off slowly, so growth may speed up by one standard error.
        by_chance = 2 * _COMPARISON_SD / quiet.squares.shape[1] ** 0.5
        levels_off = late < min(early + by_chance, _LEVELS_OFF)
        return bool(quiet.score > SURE_SCORE and levels_off and usual > NO_NOISE)

    @property
    def score(self) -> float:
        """By how many standard errors the nearest neighbours are more alike than farther ones."""
        return _growth(self.squares)[0] * self.squares.shape[1] ** 0.5 / _COMPARISON_SD

    @property
    def is_noiseless(self) -> bool:
        """Whether even the nearest neighbours differ by the curve, more than by noise."""
        return min(_growth(self.squares)) > 1.3 * _LEVELS_OFF


def _growth(squares: Array) -> list[float]:
    """Return how much the distances grow from the first lag to the second, and on to the third."""
    gains = (squares[1:] - squares[:-1]) / (squares[1:] + squares[:-1] + 1e-26)
    return list(map(float, gains.sum(axis=1) / max(squares.shape[1], 1)))


def serial_diagnostic(
    time: Array, y: Array, series: Array | None = None, lags: tuple[int, ...] = _LAGS
) -> SerialDiagnostic:
    """Return the diagnostic for rows that are sorted by their `series`, and then by time."""
    middle, last = middle_rows(len(y))[lags[-1] : -lags[-1]], lags[-1]
    if series is not None:
        middle = middle[series[middle - last] == series[middle + last]]
    three = triples(middle if len(middle) >= last else middle[:0], np.array(lags)[:, None])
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
