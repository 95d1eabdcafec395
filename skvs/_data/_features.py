"""What `fit` has learned of the columns of X, and with that the way to read them."""

from dataclasses import dataclass, field
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils import assert_all_finite, check_array
from sklearn.utils.validation import validate_data

from .._utils._arrays import Array
from .._utils._messages import warn
from ._categories import categorical_positions, common_spellings, encode_levels, table_columns
from ._clock import Clock
from ._columns import (
    DATES,
    DURATIONS,
    NUMBERS,
    ZONED_DATES,
    column_labels,
    column_position,
    in_column_order,
    read_cell,
    read_table,
)
from ._containers import column_names, tzinfo_of
from ._missing import NONE_MISSING, MissingValues
from ._sample import Sample


@dataclass(frozen=True)
class Features:
    count: int
    names: Array | None
    # This is the kind of value that each column held, unless the model was saved without it.
    kinds: list[str] | None
    # The levels of each categorical column, by its position, in the order of their codes.
    levels: dict[int, list[Any]]
    missing: MissingValues = NONE_MISSING
    # These are the time zones of any columns of dates, by their position.
    zones: dict[int, str] = field(default_factory=dict)

    @property
    def labels(self) -> list[str]:
        """What messages call each column."""
        return column_labels(self._listed_names, self.count)

    @property
    def n_levels(self) -> Array:
        return np.array([len(self.levels.get(j, ())) for j in range(self.count)])

    def read(self, X: Any, owner: str) -> Array:
        """Return X as floats, with NaN for a missing value. `owner` is who messages name."""
        values, kinds = _read(X, self.levels, owner)
        if values.shape[1] != self.count:
            raise ValueError(
                f"X has {values.shape[1]} features, but {owner} is expecting {self.count} "
                "features as input."
            )
        for j in range(self.count) if self.kinds and kinds != self.kinds else ():
            # A column of missing values has no kind.
            if self.kinds and kinds[j] != self.kinds[j] and not np.isnan(values[:, j]).all():
                raise ValueError(
                    f"{self.labels[j]} holds {kinds[j]}, but it held {self.kinds[j]} in fit. "
                    f"Convert it to {self.kinds[j]}."
                )
        return values

    @property
    def is_date(self) -> Array:
        """Which columns hold dates or durations, and so follow the calendar."""
        return np.isin(self.kinds or [NUMBERS] * self.count, [DATES, ZONED_DATES, DURATIONS])

    def clock(self, feature: int, sample: Sample) -> Clock:
        centre, scale = float(sample.x_centre[feature]), float(sample.x_scale[feature])
        return Clock(centre, scale, bool(self.is_date[feature]), self.zones.get(feature))

    def position(self, feature: Any) -> int:
        return column_position(feature, self._listed_names, self.count)

    def in_order(self, setting: str, value: Any, absent: Any = ...) -> Any:
        return in_column_order(setting, value, self._listed_names, absent)

    @property
    def _listed_names(self) -> list[str]:
        return [] if self.names is None else self.names.tolist()

    def read_value(self, feature: int, value: Any) -> float:
        """Return one value of a feature as a float. It must be of a kind that `fit` saw."""
        label = self.labels[feature]
        if np.ndim(value):
            raise ValueError(f"{label} takes one value, got {value!r}.")
        if (levels := self.levels.get(feature)) is None:
            number, kind = read_cell(value, label)
            if kind and self.kinds and kind != self.kinds[feature]:
                raise ValueError(f"{label} held {self.kinds[feature]} in fit, got {value!r}.")
        elif (number := float(encode_levels([value], levels, label)[0])) < 0:
            raise ValueError(f"{label} has no level {value!r}. Its first ones are {levels[:10]}.")
        if np.isinf(number) or (np.isnan(number) and feature not in self.missing.features):
            raise ValueError(f"{label} held no value such as {value!r} in fit.")
        return number

    def check_finite(self, X: Array, takes_missing: bool) -> None:
        takes_missing = takes_missing or len(self.missing.features) > 0
        try:
            assert_all_finite(X, allow_nan=takes_missing)
        except ValueError:
            row, feature = np.argwhere(np.isinf(X) if takes_missing else ~np.isfinite(X))[0]
            found = "NaN, or another missing value" if np.isnan(X[row, feature]) else "infinity"
            raise ValueError(
                f"{self.labels[feature]} contains {found}. Drop those rows, or fill them in "
                "(SimpleImputer in a pipeline)."
            ) from None

    def warn_of_unknown_levels(self, X: Array) -> None:
        for j in self.levels:
            if (X[:, j] < 0).any() and not (X[:, j] >= 0).any():
                warn(
                    f"{self.labels[j]} holds none of the levels that fit saw, so the result is "
                    "pooled over those. If that is not meant, pass the levels in the same form."
                )

    def check_complete(self, X: Array, feature: int, needed_by: str) -> None:
        if np.isnan(X[:, feature]).any():
            raise ValueError(
                f"{self.labels[feature]} contains NaN, or another missing value, and "
                f"{needed_by} needs its values. Drop those rows, or fill them in."
            )


def feature_names(X: Any) -> Array | None:
    """Return the labels of a frame, if all are text. scikit-learn does not know every frame."""
    names = column_names(X)
    return np.array(names, object) if names and all(type(n) is str for n in names) else None


def learn_features(X: Any, categorical: Any, owner: str) -> tuple[Features, Array]:
    """Return what the columns are, and X as floats."""
    if (names := feature_names(X)) is None and column_names(X):
        # scikit-learn refuses a mix of text and other labels.
        validate_data(BaseEstimator(), X, skip_check_array=True)
    positions = categorical_positions(X, categorical)
    columns = table_columns(X) if positions else []
    levels = {index: common_spellings(columns[index]) for index in positions}
    values, kinds = _read(X, levels, owner)
    zoned = [j for j, kind in enumerate(kinds) if kind == ZONED_DATES]
    zones = {j: zone for j in zoned if (zone := _named_zone(table_columns(X)[j]))}
    return Features(len(kinds), names, kinds, levels, zones=zones), values


def _named_zone(column: Any) -> str | None:
    """Return the zone's name in the database. A fixed offset has none, and needs none."""
    name = str(tzinfo_of(column)).rpartition("zoneinfo/")[2].rstrip("')")
    try:
        return ZoneInfo(name).key
    except (KeyError, ValueError, OSError):
        return None


def _read(X: Any, levels: dict[int, list[Any]], owner: str) -> tuple[Array, list[str]]:
    columns = table_columns(X) if levels else []
    labels = column_labels(column_names(X), len(columns))
    codes = {j: encode_levels(columns[j], levels[j], labels[j]) for j in levels if j < len(columns)}
    values, kinds = read_table(X, "X", codes)
    values = check_array(
        values, dtype=np.float64, ensure_all_finite=False, input_name="X", estimator=owner
    )
    return values, kinds or [NUMBERS] * values.shape[1]
