"""Turns the caller's data and parameters into checked values, or says what is wrong with them."""

from collections.abc import Collection
from datetime import date, datetime, timedelta
from numbers import Integral, Real
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.base import BaseEstimator
from sklearn.utils import check_array
from sklearn.utils.validation import column_or_1d, validate_data

from ._arrays import Array
from ._sample import Sample
from .design import Design

# With several features every query meets every row.
MOST_ROWS_WITH_SEVERAL_FEATURES = 250_000
# A domain may reach this far past the data, as a fraction of their range.
_DOMAIN_MARGIN = 0.05


def check_training_data(
    estimator: BaseEstimator, X: Any, y: Any, sample_weight: Any
) -> tuple[Array, Array, Array | None]:
    """Return X, y and the weights as floats, and record the features on the estimator."""
    name = type(estimator).__name__
    if y is None:
        raise ValueError(f"{name} requires y to be passed, but the target y is None.")
    features = check_features(estimator, X, reset=True)
    target = check_array(
        to_numbers(y, "y"), ensure_2d=False, dtype=np.float64, input_name="y", estimator=estimator
    )
    target = column_or_1d(target, warn=True)
    if len(target) != len(features):
        raise ValueError(
            "Found input variables with inconsistent numbers of samples: "
            f"X has {len(features)} rows and y has {len(target)}."
        )
    if len(target) < 2:
        raise ValueError(f"{name} needs at least 2 rows, but got 1 sample.")
    if features.shape[1] > 1 and len(target) > MOST_ROWS_WITH_SEVERAL_FEATURES:
        raise ValueError(
            f"This is too large: {len(target):,} rows of {features.shape[1]} features. With "
            f"several features the cost is rows × queries, and the limit is "
            f"{MOST_ROWS_WITH_SEVERAL_FEATURES:,} rows. Fit on a subsample, or on one feature, "
            "which takes any number of rows."
        )
    return features, target, _check_weights(sample_weight, len(target))


def check_features(estimator: BaseEstimator, X: Any, reset: bool) -> Array:
    """Return X as floats, with dates and durations in seconds."""
    named = bool(column_names(X))
    if named:
        validate_data(estimator, X, reset=reset, skip_check_array=True)
    features = check_array(
        to_numbers(X, "X"), dtype=np.float64, input_name="X", estimator=estimator
    )
    if not named:
        validate_data(estimator, features, reset=reset, skip_check_array=True)
    return features


def _check_weights(sample_weight: Any, n_rows: int) -> Array | None:
    if sample_weight is None:
        return None
    if isinstance(sample_weight, Real):
        sample_weight = np.full(n_rows, sample_weight)
    weight = check_array(
        to_numbers(sample_weight, "sample_weight"),
        ensure_2d=False,
        dtype=np.float64,
        input_name="sample_weight",
    )
    if weight.shape != (n_rows,):
        raise ValueError(f"sample_weight must have shape ({n_rows},), got {weight.shape}.")
    if weight.min() < 0:
        raise ValueError(f"sample_weight must not be negative, got {weight.min():g}.")
    if not weight.any():
        raise ValueError("sample_weight is zero for every row; some weight must be above zero.")
    return weight


def column_names(data: Any) -> list[Any]:
    """Return the labels of a data frame, or an empty list."""
    return list(getattr(data, "columns", []))


def to_numbers(data: Any, name: str) -> Any:
    """Convert the columns that scikit-learn cannot, and leave all else for it to check."""
    if sparse.issparse(data):
        return data
    if np.ma.isMaskedArray(data) and data.mask.any():
        # NumPy would drop the mask, and the values under it would be fitted.
        raise ValueError(f"{name} has masked values, which are missing. Drop those rows.")
    if columns := column_names(data):
        parts = [
            data.iloc[:, index] if hasattr(data, "iloc") else data[label]
            for index, label in enumerate(columns)
        ]
        labels = [f"Column {label!r} of {name}" for label in columns]
        return np.column_stack(list(map(_column_to_numbers, parts, labels)))
    if hasattr(data, "to_numpy") and len(data.shape) == 1:
        return _column_to_numbers(data, name)
    array = np.asarray(data)
    if array.dtype.kind in "OUSTMm" and array.size and array.ndim in (1, 2):
        if array.ndim == 1:
            return _column_to_numbers(array, name)
        labels = [f"Column {index} of {name}" for index in range(array.shape[1])]
        if array.dtype.kind in "US" and not isinstance(data, np.ndarray):
            # NumPy has turned the numbers of a mixed list into text as well.
            array = np.array(data, dtype=object)
        return np.column_stack(list(map(_column_to_numbers, array.T, labels)))
    return array


def _column_to_numbers(column: Any, label: str) -> Array:
    if getattr(column.dtype, "tz", None) is not None:
        column = column.dt.tz_convert(None) if hasattr(column, "dt") else column.tz_convert(None)
    values = np.asarray(column)
    if values.dtype.kind in "Mm":
        return _seconds(values)
    if values.dtype.kind in "biufc":
        return values
    missing = np.asarray(column.isna()) if hasattr(column, "isna") else np.zeros(len(values), bool)
    numbers = np.full(len(values), np.nan)
    numbers[~missing] = [_to_number(value, label) for value in values[~missing]]
    return numbers


def _to_number(value: Any, label: str) -> float:
    if isinstance(value, str | bytes):
        raise ValueError(
            f"{label} holds strings, such as {str(value)!r}, and only numbers, dates and "
            "durations can be smoothed. Convert it, encode it (OneHotEncoder) or drop it."
        )
    if value is None or value != value:
        return np.nan
    if hasattr(value, "to_timestamp"):
        value = value.to_timestamp()
    if isinstance(value, datetime) and value.tzinfo is not None:
        return value.timestamp()
    if isinstance(value, timedelta):
        return value.total_seconds()
    if isinstance(value, date):
        value = np.datetime64(value)
    if isinstance(value, np.datetime64 | np.timedelta64):
        return float(_seconds(np.array([value]))[0])
    return float(value)


def _seconds(times: Array) -> Array:
    """Return seconds since 1970, or the length of a duration, the same for every unit."""
    unit = np.datetime_data(times.dtype)[0]
    whole = times.astype(f"{times.dtype.kind}8[s]")
    seconds = np.where(np.isnat(times), np.nan, whole.astype(np.int64))
    if unit in ("ms", "us", "ns", "ps", "fs", "as"):
        seconds += (times - whole) / np.timedelta64(1, "s")
    return seconds


def check_option(name: str, value: Any, options: Collection[str], also: str = "") -> str:
    """Return `value` if it is one of the options."""
    if not (isinstance(value, str) and value in options):
        allowed = ", ".join(map(repr, options))
        raise ValueError(f"{name} must be one of {allowed}{also}, got {value!r}.")
    return value


def check_n_jobs(n_jobs: Any) -> None:
    if n_jobs is not None and (not isinstance(n_jobs, Integral) or n_jobs == 0):
        raise ValueError(f"n_jobs must be None or an integer other than 0, got {n_jobs!r}.")


def check_skew_weight(skew_weight: Any) -> None:
    is_number = isinstance(skew_weight, Real) and not isinstance(skew_weight, bool)
    if not (is_number and 0 <= float(skew_weight) < np.inf):
        also = " or a finite number of zero or more"
        check_option("skew_weight", skew_weight, ("mise", "variance"), also)


def check_bandwidth(bandwidth: Any, rules: Collection[str], n_features: int) -> Array | str:
    """Return the name of a rule, or one positive number a feature."""
    also = f", a positive number or one positive number for each of the {n_features} feature(s)"
    try:
        values = np.array(bandwidth, ndmin=1)
        widths: Array = _column_to_numbers(values.ravel(), "bandwidth").reshape(values.shape)
    except (TypeError, ValueError):
        widths = np.empty(0)
    fits = widths.shape == (n_features,) or (widths.size == 1 and np.ndim(bandwidth) == 0)
    if fits and widths.dtype.kind in "iuf" and np.all((widths > 0) & np.isfinite(widths)):
        return np.broadcast_to(widths, n_features).astype(float)
    return check_option("bandwidth", bandwidth, rules, also)


def check_oracle(oracle: Any, X: Array) -> None:
    if oracle is None:
        return
    if not isinstance(oracle, Design):
        raise ValueError(f"oracle must be None or a skvs.Design, got {oracle!r}.")
    if X.shape[1] > 1:
        raise ValueError(f"oracle is for one feature, but X has {X.shape[1]} features.")
    low, high = oracle.support
    slack = 1e-6 * (high - low)
    if X.min() < low - slack or X.max() > high + slack:
        raise ValueError(
            f"X runs from {X.min():g} to {X.max():g}, "
            f"outside the oracle's support {oracle.support}."
        )


def check_domain(domain: Any, sample: Sample) -> Array | None:
    """Return the rows low and high in standard units, cut to the neighbourhood of the data."""
    if domain is None:
        return None
    allowed = "domain must be None, a pair (low, high) with low < high, or one such pair a feature"
    try:
        given = np.asarray(domain)
        pairs: Array = _column_to_numbers(given.ravel(), "domain").astype(float)
        pairs = pairs.reshape(given.shape)
    except (TypeError, ValueError):
        pairs = np.empty(0)
    if pairs.shape not in ((2,), (sample.n_features, 2)) or not np.all(
        pairs[..., 0] < pairs[..., 1]
    ):
        raise ValueError(f"{allowed}, got {domain!r}.")
    ends = sample.standardize(np.broadcast_to(pairs, (sample.n_features, 2)).T)
    low, high = sample.bounds
    if len(apart := np.flatnonzero((ends[1] < low) | (ends[0] > high))):
        first, last = (sample.x_centre + sample.x_scale * np.array([low, high]))[:, apart[0]]
        raise ValueError(
            f"domain {domain!r} lies outside the data: feature {apart[0]} runs from {first:g} to "
            f"{last:g}. The {allowed}, that overlaps the data."
        )
    return np.clip(ends, low - _DOMAIN_MARGIN, high + _DOMAIN_MARGIN)
