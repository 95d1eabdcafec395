"""Turns the caller's data into checked values, or says what is wrong with them."""

from numbers import Real
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.utils import assert_all_finite, check_array
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import column_or_1d

from .._data._categories import encode_levels, find_levels
from .._data._columns import DURATIONS, NUMBERS, TextCell, as_array, is_missing, read_table
from .._data._containers import as_series, column_names
from .._data._features import Features, learn_features
from .._data._sample import RawRows
from .._utils._arrays import Array
from ..design import Design
from ._settings import Settings

# A classifier takes one class for every two rows, within these limits.
_MOST_CLASSES = 100, 1000


def read_rows(settings: Settings, X: Any, y: Any, sample_weight: Any) -> tuple[Features, RawRows]:
    """Return what the columns are, and the rows as floats. Those of weight zero are still there."""
    features, values = learn_features(X, settings.categorical_features, settings.owner)
    target = read_response(settings.owner, y, len(values))
    if len(target) < 2:
        raise ValueError(f"{settings.owner} needs at least 2 rows, but got 1 sample.")
    rows = RawRows(values, target, check_weights(sample_weight, len(target)))
    if rows.weight is not None and not rows.weight.any():
        raise ValueError("sample_weight is zero for every row; some weight must be above zero.")
    _check_rows(settings, features, rows.counted)
    return features, rows


def read_block(
    settings: Settings, features: Features, X: Any, y: Any, sample_weight: Any
) -> RawRows:
    """Return some rows of known columns, without those of weight zero."""
    if not len(X) and not len(y):
        return RawRows(np.empty((0, features.count)), np.empty(0))
    if features.names is not None and column_names(X) != list(features.names):
        raise ValueError(
            f"A block of X has the columns {column_names(X)}, not {list(features.names)}."
        )
    values = features.read(X, settings.owner)
    target = read_response(settings.owner, y, len(values))
    rows = RawRows(values, target, check_weights(sample_weight, len(target))).counted
    if len(rows):
        _check_rows(settings, features, rows)
    return rows


def check_groups(groups: Any, n_rows: int) -> Array | None:
    """Return a code for each row's group."""
    if groups is None:
        return None
    if as_series(column := groups) is None:
        column = as_array(groups, exact=True)
        column = column[:, 0] if column.shape == (n_rows, 1) else column
    shape = column.shape if isinstance(column, np.ndarray) else (len(column),)
    if shape != (n_rows,):
        raise ValueError(f"groups must have shape ({n_rows},), got {shape}.")
    codes = encode_levels(column, find_levels(column))
    if np.isnan(codes).any():
        raise ValueError(
            f"groups has a missing value in row {np.isnan(codes).argmax()}. Give each such row a "
            "group of its own, or drop it."
        )
    return codes.astype(np.intp)


def _check_rows(settings: Settings, features: Features, rows: RawRows) -> None:
    features.check_finite(rows.X, settings.takes_missing)
    assert_all_finite(rows.y, estimator_name=settings.owner, input_name="y")
    if settings.oracle is None:
        return
    _check_oracle(settings.oracle, rows.X)
    if features.levels or settings.period is not None:
        raise ValueError(
            "oracle describes a numeric feature with two ends: no categories or period."
        )


def read_response(owner: str, y: Any, n_rows: int) -> Array:
    try:
        values, kinds = read_table(y, "y")
    except TextCell:
        raise ValueError(
            f"y holds strings, and {owner} needs numbers. If they are the labels of classes, use "
            "KernelClassifier. Otherwise convert them to numbers."
        ) from None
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
        estimator=owner,
    )
    if len(target) != n_rows:
        raise ValueError(
            "Found input variables with inconsistent numbers of samples: "
            f"X has {n_rows} rows and y has {len(target)}."
        )
    if target.ndim == 2 and target.shape[1] > 1:
        raise ValueError(
            f"y should be a 1d array, got an array of shape {target.shape}. To fit each column, "
            f"use sklearn.multioutput.MultiOutputRegressor({owner}())."
        )
    return column_or_1d(target, warn=True)


def read_labels(owner: str, y: Any, sample_weight: Any) -> tuple[Array, Array]:
    """Return the classes of the rows that count, and each row's place among them."""
    if sparse.issparse(y):
        raise TypeError(f"{owner} needs a dense y, got a sparse matrix.")
    # Text that is mixed with a NaN stays apart from it only as objects.
    given = np.array(y, dtype=object) if isinstance(y, list | tuple) else None
    labels = column_or_1d(np.asarray(y), warn=True)
    weight = check_weights(sample_weight, len(labels))
    counts = np.ones(len(labels), bool) if weight is None or not weight.any() else weight > 0
    checked = (labels if given is None else given.ravel())[counts]
    if checked.dtype == object and any(map(is_missing, checked)):
        raise ValueError("y has a missing label, such as None or NaN. Drop those rows.")
    if labels.dtype == object and not all(isinstance(one, str) for one in labels[counts]):
        kept = np.array(labels[counts].tolist())
        kept = labels[counts] if kept.dtype.kind == "U" else kept
    else:
        kept = labels[counts]
    assert_all_finite(kept, estimator_name=owner, input_name="y")
    check_classification_targets(kept)
    codes = np.zeros(len(labels), dtype=np.intp)
    classes, codes[counts] = np.unique(kept, return_inverse=True)
    if len(classes) > np.clip(len(kept) / 2, *_MOST_CLASSES):
        raise ValueError(
            f"y has {len(classes):,} classes in {len(kept):,} rows, and {owner} fits one model a "
            f"class. The limit is {_MOST_CLASSES[1]:,} classes, and past {_MOST_CLASSES[0]} they "
            "need two rows each on average. Is y an identifier, or a number to be regressed? "
            "Otherwise merge the rare classes."
        )
    return classes, codes


def check_weights(sample_weight: Any, n_rows: int) -> Array | None:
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


def _check_oracle(oracle: Design, X: Array) -> None:
    if X.shape[1] > 1:
        raise ValueError(f"oracle is for one feature, but X has {X.shape[1]} features.")
    low, high = oracle.support
    slack = 1e-6 * (high - low)
    if X.min() < low - slack or X.max() > high + slack:
        raise ValueError(
            f"X runs from {X.min():g} to {X.max():g}, "
            f"outside the oracle's support {oracle.support}."
        )
