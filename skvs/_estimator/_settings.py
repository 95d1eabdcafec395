"""The parameters as `fit` hands them down, and their checks."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np

from .._data._columns import CATEGORIES, DURATIONS, NUMBERS, as_array, read_cell
from .._data._containers import column_names
from .._data._features import Features
from .._data._repeats import WEIGHT_TYPES
from .._data._restrictions import MOST_SMOOTHING, Restrictions
from .._data._sample import SUPPORTED, Sample, Schema
from .._model.rules._bandwidth import RULES
from .._utils._arrays import Array
from ..design import Design
from ..kernels import Kernel, get_kernel


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The parameters, with the checker's defaults. An `object` is checked later, against X."""

    # Messages name the estimator by this class.
    owner: str
    kernel: Kernel
    oracle: Design | None
    weight_type: str
    categorical_features: object
    period: object
    domain: object = None
    bandwidth: object = "auto"
    takes_plain_rules: bool = False
    takes_missing: bool = False
    algorithm: str = "auto"
    clip: bool = True
    serial: bool = False
    seasons: object = None
    robust: bool = False
    sets_aside: bool = False
    smoothing: float | Mapping[Any, float] = 1.0
    interactions: bool = True
    monotonic_cst: object = None
    clusters: bool = False
    # This is λ, or the name of what λ minimizes. With `on_infeasible`, λ stabilizes the variance.
    skew_weight: float | str = 0.0
    stabilization: str | None = None
    on_infeasible: str | None = None

    def __post_init__(self) -> None:
        check_option("weight_type", self.weight_type, WEIGHT_TYPES)
        check_option("algorithm", self.algorithm, ("auto", "exact", "cells"))
        if self.stabilization and not self.interactions:
            raise ValueError(
                "The variance-stabilizing classes cannot take interactions=False: they level the "
                "variance by local planes, in which features interact. Use ConvexCombination."
            )
        if not (self.oracle is None or isinstance(self.oracle, Design)):
            raise ValueError(f"oracle must be None or a skvs.Design, got {self.oracle!r}.")

    @property
    def is_automatic(self) -> bool:
        """Whether the fit may shrink and warp."""
        return self._rule == "auto" and self.stabilization != "asymptotic"

    @property
    def looks_for_clusters(self) -> bool:
        return self.clusters and self.is_free

    @property
    def is_free(self) -> bool:
        """Whether the fit may search for structure, and choose its own model."""
        return self.is_automatic and self.oracle is None

    @property
    def looks_for_correlation(self) -> bool:
        return self.serial and not self._theories

    @property
    def _theories(self) -> list[str]:
        """The settings that rest on formulas for clean, independent noise."""
        is_used = {
            "oracle": self.oracle is not None,
            f"bandwidth={self.bandwidth!r}": self._rule in ("plugin", "local"),
            "stabilization='asymptotic'": self.stabilization == "asymptotic",
        }
        return [name for name in is_used if is_used[name]]

    def check_noise_settings(self, has_groups: bool) -> list[str]:
        """Return the noise settings in use, if the other parameters leave them a meaning."""
        is_used = {
            "seasons": not (self.seasons is None or isinstance(self.seasons, str)),
            "groups": has_groups,
            "period": self.period is not None,
            "robust": self.robust,
        }
        used = [name for name in is_used if is_used[name]]
        for theory in self._theories if used else ():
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


def check_auto(name: str, value: Any) -> bool:
    """Return whether a setting is "auto", and not None."""
    return value is not None and bool(check_option(name, value, ("auto",), " or None"))


def check_flag(name: str, value: Any, also: str = "") -> bool:
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} must be {also}True or False, got {value!r}.")
    return bool(value)


def check_smoothing(smoothing: Any) -> float | dict[Any, float]:
    if isinstance(smoothing, Mapping):
        return {feature: _check_factor(factor) for feature, factor in smoothing.items()}
    return _check_factor(smoothing)


def _check_factor(smoothing: Any) -> float:
    if isinstance(smoothing, bool) or not (isinstance(smoothing, Real) and float(smoothing) > 0):
        raise ValueError(
            "smoothing must be a positive number or np.inf, or a dictionary of those by feature, "
            f"got {smoothing!r}."
        )
    return float(np.clip(float(smoothing), 1 / MOST_SMOOTHING, MOST_SMOOTHING))


def central_levels(confidence_level: float) -> Array:
    return np.array([1 - confidence_level, 1 + confidence_level]) / 2


def check_quantiles(quantiles: Any) -> Array:
    levels = np.atleast_1d(quantiles)
    is_list = levels.ndim == 1 and len(levels) and levels.dtype.kind in "fiu"
    if not (is_list and np.all((levels > 0) & (levels < 1))):
        raise ValueError(f"quantiles must be numbers between 0 and 1, got {quantiles!r}.")
    return levels.astype(float)


def check_schema(settings: Settings, features: Features) -> Schema:
    """Return what the parameters say of the weights and the features."""
    return Schema(settings.weight_type, features.n_levels, _check_period(settings, features))


def check_bandwidth(settings: Settings, features: Features) -> Array | str:
    """Return the name of a rule, or one positive number a feature, in that feature's units."""
    bandwidth, n_features = features.in_order("bandwidth", settings.bandwidth), features.count
    widths, kinds = _read_parameter(bandwidth)
    if widths.shape in ((), (n_features,)) and np.all((widths > 0) & np.isfinite(widths)):
        _check_units(features, "bandwidth", kinds, _span_kinds(features))
        return _smoothing_of(settings, features) * np.broadcast_to(widths, n_features).astype(float)
    also = f", a positive number or one positive number for each of the {n_features} feature(s)"
    names = [name for name in RULES if settings.takes_plain_rules or not RULES[name].plain_only]
    rule = check_option("bandwidth", bandwidth, names, also)
    if n_features > 1 and not RULES[rule].several_features:
        raise ValueError(
            f"bandwidth={rule!r} is for one feature, but X has {n_features} features. "
            "Use 'auto', 'cv' or numbers."
        )
    return rule


def check_restrictions(settings: Settings, features: Features) -> Restrictions:
    """Return what the parameters ask of the fit's shape. A given bandwidth holds its smoothing."""
    directions = _check_directions(settings, features)
    is_table = features.count > 1 or bool(features.levels)
    factors = _smoothing_of(settings, features)
    by_feature = is_table and isinstance(settings.smoothing, Mapping)
    asked = {
        "monotonic_cst": directions.any(),
        "interactions=False": not settings.interactions,
        "a smoothing of np.inf for one feature": by_feature and factors.max() >= MOST_SMOOTHING,
    }
    for name in (name for name in asked if asked[name] and is_table and not settings.is_automatic):
        raise ValueError(
            f"On a table, {name} needs the trend, which only bandwidth='auto' has, and not under "
            "stabilization='asymptotic'. Use those defaults, and set smoothing for a smoother fit."
        )
    factors = factors if isinstance(settings.bandwidth, str) else np.ones(features.count)
    return Restrictions(
        1.0 if by_feature else float(factors[0]),
        settings.interactions or not is_table,
        directions if directions.any() else None,
        factors if by_feature else None,
    )


def _position(features: Features, name: str, feature: Any) -> int:
    try:
        return features.position(feature)
    except ValueError as error:
        raise ValueError(f"{name} names an unknown feature: {error}") from None


def _smoothing_of(settings: Settings, features: Features) -> Array:
    """Return the factor on the smoothing of each feature."""
    if not isinstance(settings.smoothing, Mapping):
        return np.full(features.count, settings.smoothing)
    factors, period = np.ones(features.count), _check_period(settings, features)
    for feature, factor in settings.smoothing.items():
        position = _position(features, "smoothing", feature)
        if features.n_levels[position] or (period[position] and factor >= MOST_SMOOTHING):
            is_level = features.n_levels[position]
            kind = "categorical, so it has no curve" if is_level else "cyclic, so it has no line"
            raise ValueError(f"{features.labels[position]} is {kind}. Leave it out of smoothing.")
        factors[position] = factor
    return factors


def _check_directions(settings: Settings, features: Features) -> Array:
    given = features.in_order("monotonic_cst", settings.monotonic_cst, 0)
    directions = np.zeros(features.count, dtype=np.intp)
    if given is None:
        return directions
    if not (isinstance(given, Mapping) or np.shape(as_array(given)) == (features.count,)):
        raise ValueError(
            "monotonic_cst must be None, a dictionary from features to directions, or one "
            f"direction for each of the {features.count} feature(s), got {given!r}."
        )
    entries = given.items() if isinstance(given, Mapping) else enumerate(as_array(given))
    for feature, sign in entries:
        position = _position(features, "monotonic_cst", feature)
        if not (isinstance(sign, Real) and sign in (-1, 0, 1)):
            raise ValueError(f"A direction in monotonic_cst must be 1, -1 or 0, got {sign!r}.")
        directions[position] = float(sign)
    kinds = {"categorical": features.n_levels, "cyclic": _check_period(settings, features)}
    for kind, is_of_kind in kinds.items():
        for feature in np.flatnonzero(directions * is_of_kind):
            raise ValueError(
                f"{features.labels[feature]} is {kind}, so it has no order in which the fit could "
                "rise or fall. Leave it out of monotonic_cst."
            )
    return directions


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


def _check_units(features: Features, name: str, kinds: Array, suitable: Any) -> None:
    """Raise if an entry is of the wrong kind for its column. Numbers suit all: they are seconds."""
    kinds = np.broadcast_to(kinds, features.count)
    for feature in np.flatnonzero((kinds != NUMBERS) & (kinds != suitable)):
        raise ValueError(
            f"{features.labels[feature]} holds {np.asarray(features.kinds)[feature]}, but {name} "
            f"is given in {kinds[feature]}. Give each feature its {name} in its own units."
        )


def _check_period(settings: Settings, features: Features) -> Array:
    given, n_features = features.in_order("period", settings.period, None), features.count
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
    _check_units(features, "period", np.where(absent, NUMBERS, kinds), _span_kinds(features))
    period = np.broadcast_to(np.where(absent, 0.0, period), n_features)
    for feature in np.flatnonzero(period * features.n_levels):
        raise ValueError(f"{features.labels[feature]} is categorical, and can have no period.")
    return period


def check_seasons(settings: Settings, features: Features, X: Array) -> dict[int, Array]:
    """Return the periods that were given for some features, in the units of X."""
    given, found = settings.seasons, {}
    if given is None or isinstance(given, str):
        check_auto("seasons", given)
        return {}
    if not isinstance(given, Mapping) and features.count > 1:
        raise ValueError(f"On a table, seasons must be a dictionary by feature, got {given!r}.")
    if X.shape[1] > 1 and not settings.is_automatic:
        raise ValueError("On a table, seasons need the trend, which only bandwidth='auto' has.")
    is_taken = features.n_levels + _check_period(settings, features)
    is_taken += np.abs(_check_directions(settings, features))
    for feature, value in (given if isinstance(given, Mapping) else {0: given}).items():
        position = _position(features, "seasons", feature)
        (periods, kinds), label = _read_parameter(value), features.labels[position]
        for kind in kinds.ravel():
            is_own = np.arange(features.count) == position
            own = np.where(is_own, kind, NUMBERS)
            _check_units(features, "seasons", own, _span_kinds(features))
        if is_taken[position]:
            raise ValueError(
                f"{label} is categorical, cyclic or monotone, and can have no seasons."
            )
        x = np.unique(X[:, position])
        half = (np.ptp(x) + np.diff(x).min(initial=np.ptp(x))) / 2
        if not (periods.size and np.all((periods > 0) & (periods <= 1.005 * half))):
            raise ValueError(
                "seasons must be 'auto', None, or periods that are positive and at most half the "
                f"length of the data. For {label} that is {half:g}, got {value!r}."
            )
        found[position] = np.unique(periods)
    return found


def _span_kinds(features: Features) -> Array:
    """Return the kind of a difference between two values of each column."""
    return np.where(np.isin(np.asarray(features.kinds), [NUMBERS, CATEGORIES]), NUMBERS, DURATIONS)


def check_domain(settings: Settings, features: Features, sample: Sample) -> Array | None:
    """Return the rows low and high in standard units, cut to the neighbourhood of the data."""
    if (domain := settings.domain) is None:
        return None
    if column_names(domain):
        domain = features.in_order("domain", domain)
    allowed = "domain must be None, a pair (low, high) with low < high, or one such pair a feature"
    (pairs, kinds), n_features = _read_parameter(domain), features.count
    if pairs.shape not in ((2,), (n_features, 2)) or not np.all(pairs[..., 0] < pairs[..., 1]):
        raise ValueError(f"{allowed}, got {domain!r}.")
    for end in kinds.T:
        _check_units(features, "domain", end, features.kinds)
    # The indicators of missing values are 0 inside a domain.
    pairs = np.broadcast_to(pairs, (n_features, 2))
    pairs = np.pad(pairs, ((0, sample.n_features - n_features), (0, 0)))
    ends = sample.standardize(pairs.T)
    low, high = sample.bounds
    if len(apart := np.flatnonzero(((ends[1] < low) | (ends[0] > high))[:n_features])):
        first, last = sample.in_units_of_x(np.array([low, high]))[:, apart[0]]
        raise ValueError(
            f"domain {domain!r} lies outside the data: feature {apart[0]} runs from {first:g} to "
            f"{last:g}. The {allowed}, that overlaps the data."
        )
    return np.clip(ends, low - SUPPORTED, high + SUPPORTED)


def data_settings(estimator: Any, **others: Any) -> Settings:
    """Check the parameters that the regressors share with the feasibility check."""
    names = "oracle", "weight_type", "categorical_features", "period"
    own = {name: getattr(estimator, name) for name in names}
    own["kernel"] = get_kernel(estimator.kernel)
    return Settings(owner=type(estimator).__name__, **own, **others)


def settings_of(regressor: Any) -> Settings:
    """Check the parameters that all four regressors share."""
    sets_aside = isinstance(regressor.robust, str) and regressor.robust == "auto"
    return data_settings(
        regressor,
        bandwidth=regressor.bandwidth,
        takes_missing=regressor._takes_missing,
        algorithm=regressor.algorithm,
        serial=check_auto("correlation", regressor.correlation),
        seasons=regressor.seasons,
        robust=not sets_aside and check_flag("robust", regressor.robust, "'auto', "),
        sets_aside=sets_aside,
        smoothing=check_smoothing(regressor.smoothing),
        interactions=check_flag("interactions", regressor.interactions),
        monotonic_cst=regressor.monotonic_cst,
        clusters=check_auto("clusters", regressor.clusters),
    )
