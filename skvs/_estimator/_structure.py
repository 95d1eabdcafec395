"""What `fit` looks for with no setting: seasons, a key, a time and a place."""

from collections.abc import Callable, Iterable
from dataclasses import replace

import numpy as np

from .._data._clock import Cycles
from .._data._rows import MOST_STORED_ROWS
from .._data._sample import Sample
from .._model._problem import Problem
from .._routes.curve import values_scatter
from .._statistics.noise._covariance import split_rows
from .._statistics.noise._dependence import are_too_many_for_groups
from .._statistics.noise._diagnostics import serial_diagnostic
from .._statistics.noise._keys import Key, cluster_codes, find_key, with_partial_keys
from .._statistics.noise._memory import may_share_noise
from .._statistics.noise._search import (
    ALONG_X,
    Shared,
    additive_residuals,
    find_place,
    find_time,
    time_of_clusters,
)
from .._statistics.series._periods import find_seasons
from .._statistics.series._seasons import Seasons
from .._statistics.trend import Bumps
from .._utils._arrays import Array
from .._utils._messages import report
from ._input import Input
from ._settings import Settings


def with_table_structure(
    settings: Settings,
    given: Input,
    sample: Sample,
    responses: Callable[[Sample], Iterable[Sample]] = lambda sample: [sample],
) -> tuple[Input, Sample, Key | None]:
    """Return the input with any clusters and any time, the rows in order of that, and the key."""
    samples = list(responses(sample)) or [sample]
    if sample.n_features > 1 and (seasons := _table_seasons(settings, given, samples[0])):
        sample, *samples = (replace(own, seasons=seasons) for own in (sample, *samples))
    known = _is_complete(given), given.features.is_date

    def at_distinct_rows(groups: Array | None) -> Array:
        group = np.zeros(len(sample.y), dtype=np.intp)
        group[sample.group] = 0 if groups is None else groups[sample.order]
        return group

    def time_within(groups: Array | None) -> Shared | None:
        if not settings.looks_for_correlation or (sample.n_features == 1 and groups is None):
            return None
        return find_time(samples[0], None if groups is None else at_distinct_rows(groups), *known)

    groups, key = _find_clusters(settings, given, samples)
    # The ties of one column may stem from a time, as a humidity's do. The likelihood decides.
    time = None if key is None or key.is_plain else time_within(None)
    if key and time and time.gain > key.gain and not np.isin(time.series, key.columns).any():
        groups, key = None, None
    else:
        time = time_within(groups)
    if key and not time and settings.looks_for_correlation and sample.n_features > 1:
        # The clusters keep their own parts, but a smooth fit may not take them as independent.
        time = time_of_clusters(samples[0], at_distinct_rows(groups), key.columns, *known)
        groups = None if time else groups
    return replace(given, groups=groups, shared=time), _in_order(sample, time), key


def after_trend(settings: Settings, given: Input, problem: Problem) -> tuple[Input, Sample] | None:
    """Return the input and the rows, if a table's trend shows a time or a place that was hidden.

    Strong interactions hide a time from the first search. The trend then follows the noise along it
    with bumps, so a second search is made along any feature that has those.
    """
    sample, shared = problem.sample, None
    is_open = settings.serial and settings.is_free and given.groups is None and not given.shared
    if not is_open or len(sample.y) > MOST_STORED_ROWS:
        return None
    is_allowed = _is_complete(given) & ~given.restrictions.held(sample.n_features)
    if (trend := problem.first_trend) and trend.has_bumps.any():
        left = replace(sample, y=sample.y - trend.without(Bumps).mean(sample.X))
        shared = find_time(left, None, is_allowed & trend.has_bumps, given.features.is_date)
    if not shared and given.features.count > 2:
        shared = find_place(sample, problem.residuals, is_allowed)
    return (replace(given, shared=shared), _in_order(sample, shared)) if shared else None


def _is_complete(given: Input) -> Array:
    columns = np.arange(given.rows.X.shape[1])
    return (columns < given.features.count) & ~np.isin(columns, given.features.missing.features)


def _in_order(sample: Sample, shared: Shared | None) -> Sample:
    return sample.reordered(shared.order(sample.X)) if shared and shared.columns != [0] else sample


def time_of(settings: Settings, given: Input, sample: Sample) -> tuple[Shared | None, Array | None]:
    """Return what the rows may share, and how often a cyclic first feature has gone round."""
    if given.shared or not settings.looks_for_correlation:
        return given.shared, None
    if period := given.schema.period[0]:
        # The sample holds only each row's place on the circle.
        turn = np.zeros(len(given.rows))
        turn[sample.order] = (given.rows.X[sample.order, 0] / period - sample.rows.X[:, 0]).round()
        units = split_rows(sample, given.groups, turn)[0]
        is_clear = serial_diagnostic(units.time, units.y, units.group).is_clear
        return (ALONG_X, turn) if is_clear else (None, None)
    is_suspect = sample.is_curve and given.groups is None and may_share_noise(sample)
    return ALONG_X if is_suspect else None, None


def curve_seasons(settings: Settings, given: Input, sample: Sample) -> Seasons | None:
    if not (sample.is_curve and _may_have_seasons(settings, given, sample, 0)):
        return None
    return _seasons_along(given, sample, 0, sample.X[:, 0], sample.y, sample.precision)


def _table_seasons(settings: Settings, given: Input, sample: Sample) -> list[Cycles]:
    """Return the seasons that were given, and those of the calendar that the residuals show."""
    dated = (j for j, is_date in enumerate(given.features.is_date) if is_date or j in given.periods)
    features = [j for j in dated if _may_have_seasons(settings, given, sample, j)]
    left, found = additive_residuals(sample) if features else sample.y, []
    for feature in features:
        x, at = np.unique(sample.X[:, feature], return_inverse=True)
        total = np.bincount(at, sample.precision)
        y = np.bincount(at, sample.precision * left) / total
        if seasons := _seasons_along(given, sample, feature, x, y, total):
            steady = seasons.drift == 0
            squares = (seasons.coefficients**2 + seasons.noise * seasons.inverse.diagonal())[steady]
            amplitude = (squares.reshape(-1, 2).sum(axis=1) + 1e-30) ** 0.25
            harmonics = seasons.frequency[steady][::2], amplitude
            found.append(Cycles(feature, seasons.clock, seasons.periods, *harmonics))
            left = left - seasons(x)[at]
    return found


def _may_have_seasons(settings: Settings, given: Input, sample: Sample, feature: int) -> bool:
    asked = given.restrictions
    is_held = asked.held(sample.n_features)[feature] or asked.is_linear
    is_free = not (sample.period[feature] or is_held)
    is_sought = isinstance(settings.seasons, str) and settings.is_free and is_free
    return feature in given.periods or is_sought


def _seasons_along(
    given: Input, sample: Sample, feature: int, x: Array, y: Array, precision: Array
) -> Seasons | None:
    clock, periods = given.features.clock(feature, sample), given.periods.get(feature)
    periods = None if periods is None else periods / clock.scale
    return find_seasons(x, y, precision, clock, periods, searches=sample.is_curve)


def _find_clusters(
    settings: Settings, given: Input, samples: list[Sample]
) -> tuple[Array | None, Key | None]:
    """Return the groups that were given or found, and the key of the latter.

    The `samples` have the same rows. Each of their responses is tried in turn.
    """
    if not settings.looks_for_clusters or given.groups is not None:
        return given.groups, None
    owners = given.features.missing.owners
    is_allowed = ~given.restrictions.held(given.rows.X.shape[1])
    is_allowed[given.features.count :] = is_allowed[owners]
    for sample in samples:
        key = find_key(sample, is_allowed)
        if key is None and sample.is_curve and is_allowed[0] and values_scatter(sample):
            key = Key(np.zeros(1, dtype=np.intp), is_plain=False, gain=0.0)
        if key and not are_too_many_for_groups(sample.X, sample.n_levels):
            # A missing value must not pass for the median that fills it.
            marks = given.features.count + np.flatnonzero(np.isin(owners, key.columns))
            columns, X = key.columns[key.columns < given.features.count], sample.rows.X
            key = key._replace(columns=np.union1d(key.columns, marks))
            codes, groups = cluster_codes(X, key.columns), np.zeros(sample.n_rows, dtype=np.intp)
            if len(marks):
                is_owner = owners[marks - given.features.count, None] == columns
                is_missing = (X[:, marks] > 0) @ is_owner
                codes = with_partial_keys(codes, X, columns, is_missing)
            groups[sample.order] = codes
            report(f"found {groups.max() + 1:,} clusters")
            return groups, key
    return None, None
