"""Turns the caller's data and parameters into checked values, or says what is wrong with them."""

from collections.abc import Collection
from numbers import Real
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils import assert_all_finite, check_array
from sklearn.utils.validation import column_or_1d, validate_data

from .._arrays import Array
from .._data._categories import categorical_positions, encode_levels, find_levels, table_columns
from .._data._columns import (
    CATEGORIES,
    DURATIONS,
    NUMBERS,
    as_array,
    column_labels,
    column_names,
    read_cell,
    read_table,
)
from .._data._repeats import WEIGHT_TYPES
from .._data._sample import Sample, Schema
from ..design import Design
from ._settings import check_option

# A domain may reach this far past the data, as a fraction of their range.
_DOMAIN_MARGIN = 0.05


def check_training_data(
    estimator: BaseEstimator, X: Any, y: Any, sample_weight: Any
) -> tuple[Array, Array, Array | None]:
    """Return X, y and the weights as floats, and record the columns on the estimator.

    Rows of weight zero are still there, and may hold anything.
    """
    name = type(estimator).__name__
    if y is None:
        raise ValueError(f"{name} requires y to be passed, but the target y is None.")
    features = read_features(estimator, X, reset=True)
    target = _read_response(estimator, y, len(features))
    if len(target) < 2:
        raise ValueError(f"{name} needs at least 2 rows, but got 1 sample.")
    weight = _check_weights(sample_weight, len(target))
    if weight is not None and not weight.any():
        raise ValueError("sample_weight is zero for every row; some weight must be above zero.")
    kept = slice(None) if weight is None else weight > 0
    _check_rows(estimator, features[kept], target[kept])
    return features, target, weight


def check_block(estimator: BaseEstimator, X: Any, y: Any, sample_weight: Any) -> list[Array]:
    """Return X, y and the weights of some rows of known columns, without those of weight zero."""
    if not len(X) and not len(y):
        return [np.empty((0, estimator.n_features_in_)), np.empty(0), np.empty(0)]
    features = read_features(estimator, X, reset=False)
    target = _read_response(estimator, y, len(features))
    weight = _check_weights(sample_weight, len(target))
    block = [features, target, np.ones(len(target)) if weight is None else weight]
    if not block[2].all():
        block = [part[block[2] > 0] for part in block]
    if len(block[1]):
        _check_rows(estimator, *block[:2])
    return block


def _check_rows(estimator: BaseEstimator, X: Array, y: Array) -> None:
    _check_finite(estimator, X)
    assert_all_finite(y, estimator_name=type(estimator).__name__, input_name="y")
    _check_oracle(estimator.oracle, X)
    if estimator.oracle is not None and (estimator._levels or estimator.period is not None):
        raise ValueError(
            "oracle describes a numeric feature with two ends: no categories or period."
        )


def check_features(estimator: BaseEstimator, X: Any) -> Array:
    """Return X as floats, if its columns are those that the estimator was fitted on."""
    features = read_features(estimator, X, reset=False)
    _check_finite(estimator, features)
    return features


def read_features(estimator: BaseEstimator, X: Any, reset: bool) -> Array:
    """Return X as floats. Its columns are recorded on the estimator, or held against it."""
    named = bool(column_names(X))
    if named:
        validate_data(estimator, X, reset=reset, skip_check_array=True)
    values, kinds = read_table(X, "X", _read_categories(estimator, X, reset))
    features = check_array(
        values, dtype=np.float64, ensure_all_finite=False, input_name="X", estimator=estimator
    )
    if not named:
        validate_data(estimator, features, reset=reset, skip_check_array=True)
    kinds = kinds or [NUMBERS] * features.shape[1]
    if reset:
        estimator._column_kinds = kinds
    elif estimator._column_kinds is not None and kinds != estimator._column_kinds:
        _check_finite(estimator, features)
        # A column of missing values has no kind.
        for j in np.flatnonzero(~np.isnan(features).all(axis=0)):
            if (found := kinds[j]) != (fitted := estimator._column_kinds[j]):
                raise ValueError(
                    f"{_labels(estimator)[j]} holds {found}, but it held {fitted} in fit. "
                    f"Convert it to {fitted}."
                )
    return features


def _read_categories(estimator: BaseEstimator, X: Any, reset: bool) -> dict[int, Array]:
    positions = (
        categorical_positions(X, estimator.categorical_features) if reset else estimator._levels
    )
    columns = table_columns(X) if positions else []
    if reset:
        estimator._levels = {index: find_levels(columns[index]) for index in positions}
    present = (index for index in positions if index < len(columns))
    return {index: encode_levels(columns[index], estimator._levels[index]) for index in present}


def check_schema(estimator: BaseEstimator) -> Schema:
    """Return what the parameters say of the weights and the features."""
    n_levels = np.zeros(estimator.n_features_in_, dtype=int)
    n_levels[list(estimator._levels)] = list(map(len, estimator._levels.values()))
    weight_type = check_option("weight_type", estimator.weight_type, WEIGHT_TYPES)
    return Schema(weight_type, n_levels, _check_period(estimator, n_levels))


def _check_period(estimator: BaseEstimator, n_levels: Array) -> Array:
    given, n_features = estimator.period, estimator.n_features_in_
    if given is None:
        return np.zeros(n_features)
    period, kinds = _read_parameter(given)
    absent = np.equal(as_array(given).astype(object), np.array(None)) if period.size else True
    fits = period.shape == (n_features,) or (period.shape == () and n_features == 1)
    if not (fits and np.all(absent | ((period > 0) & np.isfinite(period)))):
        raise ValueError(
            "period must be None, or a positive number or duration for each of the "
            f"{n_features} feature(s), with None for one that does not wrap; got {given!r}."
        )
    _check_units(estimator, "period", np.where(absent, NUMBERS, kinds), _span_kinds(estimator))
    period = np.broadcast_to(np.where(absent, 0.0, period), n_features)
    for feature in np.flatnonzero(period * n_levels):
        raise ValueError(f"{_labels(estimator)[feature]} is categorical, and can have no period.")
    return period


def _span_kinds(estimator: BaseEstimator) -> Array:
    """Return the kind of a difference between two values of each column."""
    return np.where(np.isin(estimator._column_kinds, [NUMBERS, CATEGORIES]), NUMBERS, DURATIONS)


def _read_response(estimator: BaseEstimator, y: Any, n_rows: int) -> Array:
    values, kinds = read_table(y, "y")
    if kinds and kinds[0] != NUMBERS:
        # Predictions would be bare seconds, which no score can compare with y.
        span = "y" if kinds[0] == DURATIONS else "(y - y.min())"
        raise ValueError(
            f"y holds {kinds[0]}, and must hold numbers. Convert it to the unit that predictions "
            f"should have, such as seconds: {span} / np.timedelta64(1, 's')."
        )
    target = check_array(
        values,
        ensure_2d=False,
        dtype=np.float64,
        ensure_all_finite=False,
        input_name="y",
        estimator=estimator,
    )
    if len(target) != n_rows:
        raise ValueError(
            "Found input variables with inconsistent numbers of samples: "
            f"X has {n_rows} rows and y has {len(target)}."
        )
    return column_or_1d(target, warn=True)


def _check_finite(estimator: BaseEstimator, X: Array) -> None:
    takes_gaps = X.shape[1] > 1 and (estimator._takes_gaps or len(estimator._gaps.features) > 0)
    try:
        assert_all_finite(X, allow_nan=takes_gaps)
    except ValueError:
        row, feature = np.argwhere(np.isinf(X) if takes_gaps else ~np.isfinite(X))[0]
        found = "NaN, or another missing value" if np.isnan(X[row, feature]) else "infinity"
        raise ValueError(
            f"{_labels(estimator)[feature]} contains {found}. Drop those rows, or fill them in "
            "(SimpleImputer in a pipeline)."
        ) from None


def check_no_gaps(estimator: BaseEstimator, X: Array, feature: int, needed_by: str) -> None:
    if np.isnan(X[:, feature]).any():
        raise ValueError(
            f"{_labels(estimator)[feature]} contains NaN, or another missing value, and "
            f"{needed_by} needs its values. Drop those rows, or fill them in."
        )


def _labels(estimator: BaseEstimator) -> list[str]:
    return column_labels(getattr(estimator, "feature_names_in_", []), estimator.n_features_in_)


def _check_weights(sample_weight: Any, n_rows: int) -> Array | None:
    if sample_weight is None:
        return None
    if isinstance(sample_weight, Real):
        sample_weight = np.full(n_rows, sample_weight)
    weight = check_array(
        read_table(sample_weight, "sample_weight")[0],
        ensure_2d=False,
        dtype=np.float64,
        input_name="sample_weight",
    )
    if weight.shape != (n_rows,):
        raise ValueError(f"sample_weight must have shape ({n_rows},), got {weight.shape}.")
    if weight.min() < 0:
        raise ValueError(f"sample_weight must not be negative, got {weight.min():g}.")
    return weight


def check_bandwidth(estimator: BaseEstimator, rules: Collection[str]) -> Array | str:
    """Return the name of a rule, or one positive number a feature, in that feature's units."""
    bandwidth, n_features = estimator.bandwidth, estimator.n_features_in_
    widths, kinds = _read_parameter(bandwidth)
    if widths.shape in ((), (n_features,)) and np.all((widths > 0) & np.isfinite(widths)):
        _check_units(estimator, "bandwidth", kinds, _span_kinds(estimator))
        return np.broadcast_to(widths, n_features).astype(float)
    also = f", a positive number or one positive number for each of the {n_features} feature(s)"
    return check_option("bandwidth", bandwidth, rules, also)


def _read_parameter(value: Any) -> tuple[Array, Array]:
    """Return the entries as numbers and their kinds, or nothing if they cannot be read."""
    try:
        given = as_array(value)
        if given.dtype.kind in "bc":
            return np.empty(0), np.empty(0)
        numbers, kinds = zip(*(read_cell(entry, "") for entry in given.ravel()), strict=True)
    except (TypeError, ValueError):
        return np.empty(0), np.empty(0)
    return np.reshape(numbers, given.shape), np.reshape(kinds, given.shape)


def _check_units(estimator: BaseEstimator, name: str, kinds: Array, suitable: Any) -> None:
    """Raise if an entry is of the wrong kind for its column. Numbers suit all: they are seconds."""
    kinds = np.broadcast_to(kinds, estimator.n_features_in_)
    for feature in np.flatnonzero((kinds != NUMBERS) & (kinds != suitable)):
        raise ValueError(
            f"{_labels(estimator)[feature]} holds {estimator._column_kinds[feature]}, but {name} "
            f"is given in {kinds[feature]}. Give each feature its {name} in its own units."
        )


def _check_oracle(oracle: Any, X: Array) -> None:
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


def check_domain(estimator: BaseEstimator, sample: Sample) -> Array | None:
    """Return the rows low and high in standard units, cut to the neighbourhood of the data."""
    if (domain := estimator.domain) is None:
        return None
    allowed = "domain must be None, a pair (low, high) with low < high, or one such pair a feature"
    (pairs, kinds), n_features = _read_parameter(domain), estimator.n_features_in_
    if pairs.shape not in ((2,), (n_features, 2)) or not np.all(pairs[..., 0] < pairs[..., 1]):
        raise ValueError(f"{allowed}, got {domain!r}.")
    for end in kinds.T:
        _check_units(estimator, "domain", end, estimator._column_kinds)
    # The columns that mark gaps are 0 inside a domain.
    pairs = np.pad(
        np.broadcast_to(pairs, (n_features, 2)), ((0, sample.n_features - n_features), (0, 0))
    )
    ends = sample.standardize(pairs.T)
    low, high = sample.bounds
    if len(apart := np.flatnonzero(((ends[1] < low) | (ends[0] > high))[:n_features])):
        first, last = (sample.x_centre + sample.x_scale * np.array([low, high]))[:, apart[0]]
        raise ValueError(
            f"domain {domain!r} lies outside the data: feature {apart[0]} runs from {first:g} to "
            f"{last:g}. The {allowed}, that overlaps the data."
        )
    return np.clip(ends, low - _DOMAIN_MARGIN, high + _DOMAIN_MARGIN)
