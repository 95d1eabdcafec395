"""Speaks up when the noise is not what a fit has assumed."""

import warnings

import numpy as np

from .._data._sample import Sample
from .._estimates._problem import Problem
from ..exceptions import NoiseWarning
from ._symptoms import MOST_ROWS, has_gross_errors, serial_signs

_GROSS = (
    "A few values of y lie so far from the rest that they move the fit. If they are errors or "
    "codes for missing values, set robust=True."
)
_SERIAL = (
    "Neighbours along the first feature share their noise, so the fit will follow it and the "
    "intervals will be too narrow. If that is no part of the curve, set correlation='auto'."
)


def warn_of_unclean_noise(problem: Problem, sample: Sample, gross: bool, serial: bool) -> None:
    """Look for the kinds that are asked for, and give one warning at most."""
    repeats = sample.repeats
    start = max(len(sample.y) - MOST_ROWS, 0) // 2
    rows = np.arange(start, min(start + MOST_ROWS, len(sample.y)))
    y = repeats.row_y if repeats else sample.y
    weight = repeats.row_weight if repeats and sample.weight_type == "precision" else None
    time, residual = sample.X[rows, 0], sample.y[rows]
    if sample.n_features > 1:
        rows = np.append(rows, np.setdiff1d([sample.y.argmin(), sample.y.argmax()], rows))
        left = problem.residuals(sample.X[rows], sample.y[rows])
        # The few values of a discrete y are plain to see in y, and not in its residuals.
        if len(np.unique(y[:MOST_ROWS])) > len(y[:MOST_ROWS]) / 3:
            y, weight, residual = left, None, left[: len(time)]
    found = []
    if gross and has_gross_errors(y, weight):
        found.append(_GROSS)
    # What a fit leaves of a y without noise is smooth, and is no correlation.
    serial &= not sample.n_levels[0] and residual.std() > 0.02 * sample.y[rows].std()
    if serial and serial_signs(time, residual).is_clear:
        found.append(_SERIAL)
    if found:
        warnings.warn(" ".join(found), NoiseWarning, stacklevel=6)
