"""Checks the parameters that do not depend on the columns."""

from collections.abc import Collection
from numbers import Integral, Real
from typing import Any

import numpy as np

from .._arrays import Array
from .._data._categories import encode_levels, find_levels
from .._data._columns import as_array


def check_option(name: str, value: Any, options: Collection[str], also: str = "") -> str:
    """Return `value` if it is one of the options."""
    if not (isinstance(value, str) and value in options):
        allowed = ", ".join(map(repr, options))
        raise ValueError(f"{name} must be one of {allowed}{also}, got {value!r}.")
    return value


def check_confidence_level(level: Any) -> None:
    if not (isinstance(level, Real) and 0 < float(level) < 1):
        raise ValueError(f"confidence_level must lie between 0 and 1, got {level!r}.")


def check_n_jobs(n_jobs: Any) -> None:
    if n_jobs is not None and (not isinstance(n_jobs, Integral) or n_jobs == 0):
        raise ValueError(f"n_jobs must be None or an integer other than 0, got {n_jobs!r}.")


def check_verbose(verbose: Any) -> bool:
    if not (isinstance(verbose, Integral | np.bool_) and int(verbose) >= 0):
        raise ValueError(f"verbose must be an integer of zero or more, got {verbose!r}.")
    return bool(verbose)


def check_skew_weight(skew_weight: Any) -> None:
    is_number = isinstance(skew_weight, Real) and not isinstance(skew_weight, bool)
    if not (is_number and 0 <= float(skew_weight) < np.inf):
        also = " or a finite number of zero or more"
        check_option("skew_weight", skew_weight, ("mise", "variance"), also)


def check_noise_settings(estimator: Any, groups: Any) -> list[str]:
    """Return the names of those in use, if the other parameters leave them a meaning."""
    if estimator.correlation is not None:
        check_option("correlation", estimator.correlation, ("auto",), " or None")
    if not isinstance(estimator.robust, bool | np.bool_):
        raise ValueError(f"robust must be True or False, got {estimator.robust!r}.")
    values = {"correlation": estimator.correlation, "groups": groups, "period": estimator.period}
    used = [name for name, value in values.items() if value is not None]
    used += ["robust"] * bool(estimator.robust)
    theories = {
        "oracle": estimator.oracle is not None,
        f"bandwidth={estimator.bandwidth!r}": str(estimator.bandwidth) in ("plugin", "local"),
        "stabilization='asymptotic'": str(getattr(estimator, "stabilization", "")) == "asymptotic",
    }
    for theory in (name for name, is_used in theories.items() if is_used and used):
        raise ValueError(
            f"{used[0]} cannot be combined with {theory}, which rests on formulas for clean, "
            "independent noise along a line. Drop one of the two."
        )
    return used


def check_groups(groups: Any, n_rows: int) -> Array | None:
    """Return a code for each row's group."""
    if groups is None:
        return None
    column = groups if hasattr(groups, "cat") and hasattr(groups, "iloc") else as_array(groups)
    column = column[:, 0] if column.shape == (n_rows, 1) else column
    if column.shape != (n_rows,):
        raise ValueError(f"groups must have shape ({n_rows},), got {column.shape}.")
    codes = encode_levels(column, find_levels(column))
    if np.isnan(codes).any():
        raise ValueError(
            f"groups has a missing value in row {np.isnan(codes).argmax()}. Give each such row a "
            "group of its own, or drop it."
        )
    return codes.astype(np.intp)
