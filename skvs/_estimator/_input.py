"""The arguments of `fit`, checked and in memory."""

from dataclasses import dataclass, replace
from typing import Any

from .._data._features import Features
from .._data._missing import find_missing
from .._data._restrictions import Restrictions
from .._data._sample import RawRows, Schema
from .._statistics.noise._dependence import refuse_large_groups
from .._statistics.noise._search import Shared
from .._utils._arrays import Array
from ._blocks import beside_rows_in_memory
from ._settings import Settings, check_bandwidth, check_restrictions, check_schema, check_seasons
from ._validation import check_groups, read_rows


@dataclass(frozen=True)
class Input:
    """The checked arguments of `fit`, in memory. The missing `values` of X are filled in `rows`."""

    features: Features
    values: Array
    rows: RawRows
    schema: Schema
    bandwidth: Array | str
    groups: Array | None
    restrictions: Restrictions
    # These periods were given for some features, in the units of X.
    periods: dict[int, Array]
    # A table's rows may have been found to go together along a time, or over a place.
    shared: Shared | None = None

    def without(self, is_aside: Array) -> "Input":
        if not is_aside.any():
            return self
        return replace(self, rows=replace(self.rows, weight=self.rows.weights * ~is_aside))


def read_input(settings: Settings, X: Any, y: Any, weight: Any, groups: Any) -> Input:
    y, weight, groups = beside_rows_in_memory(y, weight, groups)
    features, rows = read_rows(settings, X, y, weight)
    bandwidth, schema = check_bandwidth(settings, features), check_schema(settings, features)
    groups, values = check_groups(groups, len(rows)), rows.X
    if groups is not None:
        refuse_large_groups(rows.counted.X, schema.n_levels)
    features = replace(features, missing=find_missing(rows, schema.n_levels))
    rows, schema = replace(rows, X=features.missing.fill(rows.X)), features.missing.extend(schema)
    asked = check_restrictions(settings, features).padded(rows.X.shape[1])
    if asked.held(rows.X.shape[1]).any():
        # A value that is imputed from a monotone or straight feature would bend the fit along it.
        features = replace(features, missing=replace(features.missing, is_conditional=False))
    periods = check_seasons(settings, features, rows.counted.X)
    return Input(features, values, rows, schema, bandwidth, groups, asked, periods)
