"""The parameters as `fit` hands them down, and the checks that need no data."""

from collections.abc import Collection
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np

from .._arrays import Array
from .._data._repeats import WEIGHT_TYPES
from ..design import Design
from ..kernels import Kernel


class KnownNoise(NamedTuple):
    """That of a row of precision weight 1, and the variance of its logarithm."""

    variance: float
    sampling_variance: float


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The defaults are the checker's. What is an `object` is checked against the columns."""

    # The estimator's class, for messages.
    owner: str
    kernel: Kernel
    oracle: Design | None
    weight_type: str
    categorical_features: object
    period: object
    domain: object = None
    bandwidth: object = "auto"
    takes_plain_rules: bool = False
    takes_gaps: bool = False
    algorithm: str = "auto"
    clip: bool = True
    serial: bool = False
    robust: bool = False
    # λ, or the name of what it minimizes. With `on_infeasible`, it levels the variance.
    skew_weight: float | str = 0.0
    stabilization: str | None = None
    on_infeasible: str | None = None
    # For a y that is not the user's own.
    known_noise: KnownNoise | None = None
    warns_of_gross_errors: bool = True
    warns_of_correlation: bool = True

    def __post_init__(self) -> None:
        check_option("weight_type", self.weight_type, WEIGHT_TYPES)
        check_option("algorithm", self.algorithm, ("auto", "exact", "cells"))
        if not (self.oracle is None or isinstance(self.oracle, Design)):
            raise ValueError(f"oracle must be None or a skvs.Design, got {self.oracle!r}.")

    @property
    def is_automatic(self) -> bool:
        """Whether the fit may shrink and warp."""
        return self._rule == "auto" and self.stabilization != "asymptotic"

    def check_noise_settings(self, has_groups: bool) -> list[str]:
        """Return the names of those in use, if the other parameters leave them a meaning."""
        is_used = {
            "correlation": self.serial,
            "groups": has_groups,
            "period": self.period is not None,
            "robust": self.robust,
        }
        theories = {
            "oracle": self.oracle is not None,
            f"bandwidth={self.bandwidth!r}": self._rule in ("plugin", "local"),
            "stabilization='asymptotic'": self.stabilization == "asymptotic",
        }
        used = [name for name in is_used if is_used[name]]
        for theory in (name for name in theories if theories[name] and used):
            raise ValueError(
                f"{used[0]} cannot be combined with {theory}, which rests on formulas for clean, "
                "independent noise along a line. Drop one of the two."
            )
        return used

    @property
    def _rule(self) -> str | None:
        return self.bandwidth if isinstance(self.bandwidth, str) else None


def check_option(name: str, value: Any, options: Collection[str], also: str = "") -> str:
    """Return `value` if it is one of the options."""
    if not (isinstance(value, str) and value in options):
        allowed = ", ".join(map(repr, options))
        raise ValueError(f"{name} must be one of {allowed}{also}, got {value!r}.")
    return value


def check_confidence_level(confidence: Any) -> None:
    if not (isinstance(confidence, Real) and 0 < float(confidence) < 1):
        raise ValueError(f"confidence_level must lie between 0 and 1, got {confidence!r}.")


def check_n_jobs(n_jobs: Any) -> None:
    if n_jobs is not None and (not isinstance(n_jobs, Integral) or n_jobs == 0):
        raise ValueError(f"n_jobs must be None or an integer other than 0, got {n_jobs!r}.")


def check_verbose(verbose: Any) -> bool:
    if not (isinstance(verbose, Integral | np.bool_) and int(verbose) >= 0):
        raise ValueError(f"verbose must be an integer of zero or more, got {verbose!r}.")
    return bool(verbose)


def check_skew_weight(skew_weight: Any) -> float | str:
    is_number = isinstance(skew_weight, Real) and not isinstance(skew_weight, bool)
    if not (is_number and 0 <= float(skew_weight) < np.inf):
        also = " or a finite number of zero or more"
        return check_option("skew_weight", skew_weight, ("mise", "variance"), also)
    return float(skew_weight)


def check_correlation(correlation: Any) -> bool:
    return correlation is not None and bool(
        check_option("correlation", correlation, ("auto",), " or None")
    )


def check_robust(robust: Any) -> bool:
    if not isinstance(robust, bool | np.bool_):
        raise ValueError(f"robust must be True or False, got {robust!r}.")
    return bool(robust)


def check_quantiles(quantiles: Any) -> Array:
    levels = np.atleast_1d(quantiles)
    is_list = levels.ndim == 1 and len(levels) and levels.dtype.kind in "fiu"
    if not (is_list and np.all((levels > 0) & (levels < 1))):
        raise ValueError(f"quantiles must be numbers between 0 and 1, got {quantiles!r}.")
    return levels.astype(float)
