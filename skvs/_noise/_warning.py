"""Warns of outliers, serial correlation and copied rows."""

from collections.abc import Callable

import numpy as np

from .._arrays import Array
from .._data._features import Features
from .._data._sample import RawRows, Sample, build_sample
from .._data._sketch import hash_rows
from .._messages import reporting, warn
from ..exceptions import NoiseWarning
from ._dependence import LocalPattern, find_dependence
from ._diagnostics import MOST_ROWS, find_series, has_gross_errors, middle_rows, serial_diagnostic
from ._model import INDEPENDENT

# Residuals below this share of the spread of y count as none.
_NO_NOISE = 0.02
# Below this, `correlation="auto"` changes little.
_LEAST_CORRELATION = 0.15
# A feature with fewer values is more likely the setting of an experiment than a time.
_FEWEST_TIMES = 30
# Rows are taken to have copies if they are worth less than this share of their number.
_COPIED = 0.9
# Equal values of y are looked for in this many rows, before whole rows are compared.
_COMPARED_ROWS = 50_000
# Fewer rows than this may agree with another in y by chance.
_FEWEST_COPIED = 20
_GROSS = (
    "A few values of y lie so far from the rest that they move the fit. If they are errors or "
    "codes for missing values, set robust=True."
)
_SERIAL = (
    "Neighbours along the first feature share their noise, so the fit will follow it and the "
    "intervals will be too narrow. If that is no part of the curve, set correlation='auto'."
)


def warn_of_unclean_noise(
    sample: Sample,
    residuals: Callable[[Array, Array], Array],
    local_pattern: LocalPattern,
    gross: bool,
    serial: bool,
) -> None:
    """Look for the kinds that are asked for, and give one warning at most."""
    rows = middle_rows(len(sample.y))
    left = sample.y[rows]
    if sample.n_features > 1:
        rows = np.append(rows, np.setdiff1d([sample.y.argmin(), sample.y.argmax()], rows))
        left = residuals(sample.X[rows], sample.y[rows])
    # The residuals of a noiseless y are smooth lack of fit, which would look like correlation.
    if left.std() < _NO_NOISE * sample.y[rows].std():
        return
    found = []
    if gross and _finds_gross_errors(sample, rows, left):
        found.append(_GROSS)
    if serial and not sample.n_levels[0] and _finds_correlation(sample, residuals, local_pattern):
        found.append(_SERIAL)
    if found:
        warn(" ".join(found), NoiseWarning)


def warn_of_running_number(sample: Sample, features: Features) -> None:
    """Speak up if rows are copies but for a column that counts them."""
    rows = middle_rows(len(sample.y), _COMPARED_ROWS)
    if sample.n_features == 1 or len(np.unique(sample.y[rows])) > _COPIED * len(rows):
        return
    for feature in range(features.count):
        if len(np.unique(sample.X[rows, feature])) < len(rows):
            continue
        steps = np.diff(np.sort(sample.X[:, feature]))
        steps /= max(steps.min(), 1e-300)
        if np.median(steps) > 2.5 or np.abs(steps - steps.round()).max() > 1e-3:
            continue
        others = hash_rows(*np.delete(sample.X, feature, axis=1).T)
        counts = np.unique(others, return_counts=True)[1]
        n_repeats, n_copies = (
            len(key) - len(np.unique(key)) for key in (others, others ^ hash_rows(sample.y))
        )
        is_common = np.sum(counts > 1) >= _FEWEST_COPIED and len(counts) < _COPIED * len(others)
        if is_common and n_copies > _COPIED * n_repeats:
            warn(
                f"{features.labels[feature]} counts the rows, many of which are otherwise copies. "
                "It makes them pass for independent, so the fit will follow their noise and the "
                "intervals will be too narrow. Drop that column.",
                NoiseWarning,
            )


def _finds_correlation(
    sample: Sample, residuals: Callable[[Array, Array], Array], local_pattern: LocalPattern
) -> bool:
    if sample.n_features == 1:
        return serial_diagnostic(sample.X[:, 0], sample.y).is_clear
    series = find_series(sample, residuals)
    if series is None or not series.diagnostic.is_clear:
        return False
    if len(np.unique(sample.X[series.rows, 0])) < _FEWEST_TIMES:
        return False
    # The diagnostic may only show lack of fit, so the warning needs `correlation="auto"` to agree.
    rows = RawRows(sample.X[series.rows], sample.y[series.rows])
    with reporting("", verbose=False):
        found = find_dependence(
            build_sample(rows, sample.schema), INDEPENDENT, True, None, None, local_pattern
        )
    return found.correlation > _LEAST_CORRELATION


def _finds_gross_errors(sample: Sample, rows: Array, left: Array) -> bool:
    atoms = sample.rows
    if sample.repeats:
        # Copies are dropped, since an outlier's copy would make it look ordinary.
        pairs = np.column_stack([sample.repeats.group, atoms.y])
        is_copied = sample.count.sum() < _COPIED * len(atoms) and len(atoms) > len(sample.y)
        atoms = (
            atoms[np.sort(np.unique(pairs, axis=0, return_index=True)[1])] if is_copied else atoms
        )
    X, y, residuals = atoms.X, atoms.y, atoms.y
    weight = atoms.weight if sample.weight_type == "precision" else None
    # The few values of a discrete y are plain to see in y, and not in its residuals.
    if sample.n_features > 1 and len(np.unique(y[:MOST_ROWS])) > len(y[:MOST_ROWS]) / 3:
        X, y, weight, residuals = sample.X[rows], sample.y[rows], None, left

    def on_log_scale(some: Array) -> Array:
        """Return `residuals` with logarithms for the y and the fit of a positive response."""
        value, fit = np.array([y[some], y[some] - residuals[some]]) - zero
        if value.min() < -1e-9:
            return residuals[some]
        usual = np.median(value[value > 1e-9])
        return np.log((value + usual) / (fit.clip(0.0) + usual))

    zero = -sample.y_centre / sample.y_scale
    return has_gross_errors(X, residuals, weight, on_log_scale)
