"""Speaks up when the noise is not what a fit has assumed."""

from collections.abc import Callable

import numpy as np

from .._arrays import Array
from .._data._sample import Sample
from .._warnings import warn
from ..exceptions import NoiseWarning
from ._symptoms import MOST_ROWS, has_gross_errors, serial_signs

# Residuals below this share of the spread of y count as none.
_NO_NOISE = 0.02
_GROSS = (
    "A few values of y lie so far from the rest that they move the fit. If they are errors or "
    "codes for missing values, set robust=True."
)
_SERIAL = (
    "Neighbours along the first feature share their noise, so the fit will follow it and the "
    "intervals will be too narrow. If that is no part of the curve, set correlation='auto'."
)


def warn_of_unclean_noise(
    sample: Sample, residuals: Callable[[Array, Array], Array], gross: bool, serial: bool
) -> None:
    """Look for the kinds that are asked for, and give one warning at most."""
    start = max(len(sample.y) - MOST_ROWS, 0) // 2
    rows = np.arange(start, min(start + MOST_ROWS, len(sample.y)))
    size, left = len(rows), sample.y[rows]
    if sample.n_features > 1:
        rows = np.append(rows, np.setdiff1d([sample.y.argmin(), sample.y.argmax()], rows))
        left = residuals(sample.X[rows], sample.y[rows])
    # What a fit leaves of a y without noise is smooth, and is no sign of anything.
    if left.std() < _NO_NOISE * sample.y[rows].std():
        return
    found = []
    if gross and _finds_gross_errors(sample, rows, left):
        found.append(_GROSS)
    serial &= not sample.n_levels[0]
    if serial and serial_signs(sample.X[rows[:size], 0], left[:size]).is_clear:
        found.append(_SERIAL)
    if found:
        warn(" ".join(found), NoiseWarning)


def _finds_gross_errors(sample: Sample, rows: Array, left: Array) -> bool:
    repeats = sample.repeats
    X, y, weight = sample.X, sample.y, None
    if repeats:
        X, y = X[repeats.group], repeats.row_y
        weight = repeats.row_weight if sample.weight_type == "precision" else None
    judged = y
    # The few values of a discrete y are plain to see in y, and not in its residuals.
    if sample.n_features > 1 and len(np.unique(y[:MOST_ROWS])) > len(y[:MOST_ROWS]) / 3:
        X, y, weight, judged = sample.X[rows], sample.y[rows], None, left

    def on_log_scale(some: Array) -> Array:
        """Return `judged` with logarithms for the y and the fit of a positive response."""
        value, fit = np.array([y[some], y[some] - judged[some]]) - zero
        if value.min() < -1e-9:
            return judged[some]
        usual = np.median(value[value > 1e-9])
        return np.log((value + usual) / (fit.clip(0.0) + usual))

    zero = -sample.y_centre / sample.y_scale
    return has_gross_errors(X, judged, weight, on_log_scale)
