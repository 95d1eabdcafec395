"""From the arguments of `fit` to a problem: the columns, the rows, the noise and the route."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from .._arrays import Array, evenly_spaced
from .._cells import CellProblem
from .._curve import CurveProblem, condensed_sample, middle_sample
from .._data._containers import is_dask
from .._data._features import Features
from .._data._missing import find_missing
from .._data._restrictions import UNRESTRICTED, Restrictions
from .._data._rows import MOST_STORED_ROWS, Rows
from .._data._sample import RawRows, Sample, Schema, build_sample
from .._data._sketch import CURVE_CELLS, curve_cells
from .._messages import report
from .._model._fit import Fit
from .._model._model import Support, support_of
from .._model._problem import Problem, Request
from .._noise._dependence import are_too_many_for_groups, find_dependence, refuse_large_groups
from .._noise._diagnostics import MOST_ROWS
from .._noise._keys import Key, cluster_codes, find_key
from .._noise._model import INDEPENDENT, NoiseModel
from .._noise._robust import find_robustness
from .._product import LevelProblem, ProductProblem
from .._rules._tuning import tune
from .._table import TableProblem, local_pattern
from ..kernels import get_kernel, shape_of
from ..weights import refuse_large_table
from ._blocks import beside_rows_in_memory, with_blocks
from ._dask import DaskRows, read_dask
from ._settings import Settings, check_bandwidth, check_restrictions, check_schema
from ._validation import check_groups, read_rows

# One standard deviation of a window must span this many cells.
_CELLS_PER_WINDOW = 8


@dataclass(frozen=True)
class Setup:
    """A problem that is ready to be tuned, and what has been found in its data so far."""

    problem: Problem
    features: Features
    bandwidth: Array | str
    support: Support
    algorithm: str
    # The diagnostics of the noise look at these rows.
    checked: Sample
    # This is true if the rows' dependence is still unknown, and may be looked for.
    may_be_serial: bool = False
    robustness: Array | None = None
    correlation: float | None = None
    # This makes the whole sample, if the problem's is condensed and serves the mean alone.
    whole_sample: Callable[[], Sample] | None = None
    # If clusters were found, these are their key, and the rows before they were taken as groups.
    clustered: tuple[Key, Sample] | None = None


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


def read_input(settings: Settings, X: Any, y: Any, weight: Any, groups: Any) -> Input:
    y, weight, groups = beside_rows_in_memory(y, weight, groups)
    features, rows = read_rows(settings, X, y, weight)
    bandwidth, schema = check_bandwidth(settings, features), check_schema(settings, features)
    groups, values = check_groups(groups, len(rows)), rows.X
    if groups is not None:
        refuse_large_groups(rows.counted.X, schema.n_levels)
    if settings.serial:
        features.check_complete(rows.counted.X, 0, "correlation")
    features = replace(features, missing=find_missing(rows, schema.n_levels))
    rows, schema = replace(rows, X=features.missing.fill(rows.X)), features.missing.extend(schema)
    asked = check_restrictions(settings, features).padded(rows.X.shape[1])
    return Input(features, values, rows, schema, bandwidth, groups, asked)


def check_arguments(settings: Settings, y: Any, groups: Any) -> list[str]:
    """Return the noise settings in use, if there is a y and the parameters allow them."""
    used = settings.check_noise_settings(groups is not None)
    if y is None:
        raise ValueError(f"{settings.owner} requires y to be passed, but the target y is None.")
    return used


def set_up(settings: Settings, X: Any, y: Any, weight: Any, groups: Any) -> Setup:
    used = check_arguments(settings, y, groups)
    if is_dask(X):
        return _from_dask(settings, used, X, y, weight)
    given = read_input(settings, X, y, weight, groups)
    rows, schema, bandwidth = given.rows, given.schema, given.bandwidth
    support = support_of(rows.counted.y)
    is_plain = settings.clip and not (used or settings.stabilization or isinstance(bandwidth, str))
    is_plain = is_plain and given.restrictions.directions is None
    if is_plain and (condensed := condensed_sample(rows, schema, bandwidth, settings.kernel)):
        return replace(
            pose(settings, given, condensed, INDEPENDENT, support),
            checked=middle_sample(rows, schema, MOST_ROWS),
            whole_sample=partial(build_sample, RawRows(rows.X.copy(), rows.y.copy()), schema),
        )
    check_size(settings, rows.counted.X)
    robustness, model = None, INDEPENDENT
    if settings.robust:
        found = find_robustness(rows, schema, given.groups, partial(_fitted_values, settings))
        robustness, model = found.weights, NoiseModel(found.gain, found.gain)
    report(f"sorting {len(rows):,} rows")
    sample = build_sample(rows, schema, robustness)
    given, key = with_clusters(settings, given, [sample])
    setup = pose(settings, given, sample, model, support)
    return replace(setup, robustness=robustness, clustered=(key, sample) if key else None)


def with_clusters(
    settings: Settings, given: Input, samples: Iterable[Sample]
) -> tuple[Input, Key | None]:
    """Return the input with any clusters as its groups, and their key.

    The `samples` have the same rows. Each of their responses is tried in turn.
    """
    if not settings.looks_for_clusters or given.groups is not None:
        return given, None
    owners = given.features.missing.owners
    is_allowed = ~given.restrictions.held(given.rows.X.shape[1])
    # Serial correlation runs along the first feature, within any clusters.
    is_allowed[0] &= not settings.serial
    is_allowed[given.features.count :] = is_allowed[owners]
    for sample in samples:
        if (key := find_key(sample, is_allowed)) and not are_too_many_for_groups(
            sample.X, sample.n_levels
        ):
            # A missing value must not pass for the median that fills it.
            marks = given.features.count + np.flatnonzero(np.isin(owners, key.columns))
            key = key._replace(columns=np.union1d(key.columns, marks))
            groups = np.zeros(sample.n_rows, dtype=np.intp)
            groups[sample.order] = cluster_codes(sample.rows.X, key.columns)
            report(f"found {groups.max() + 1:,} clusters")
            return replace(given, groups=groups), key
    return given, None


def pose(
    settings: Settings, given: Input, sample: Sample, model: NoiseModel, support: Support
) -> Setup:
    """Find any dependence among the rows of a sample, and choose its route."""
    is_dependent, correlation = given.groups is not None or settings.serial, None
    if is_dependent:
        turn = _turns(sample, given.rows, given.schema) if settings.serial else None
        sample, model, correlation = find_dependence(
            sample, model, settings.serial, given.groups, turn, local_pattern
        )
    problem = _problem(settings, sample, model, asked=given.restrictions)
    setup = Setup(problem, given.features, given.bandwidth, support, problem.algorithm, sample)
    correlation = correlation if settings.serial else None
    return replace(setup, may_be_serial=not is_dependent, correlation=correlation)


def _from_dask(settings: Settings, used: list[str], X: Any, y: Any, weight: Any) -> Setup:
    needs_rows = [name for name in used if name != "period"]
    for name in needs_rows + ["algorithm='exact'"] * (settings.algorithm == "exact"):
        raise ValueError(
            f"{name} needs all rows in memory, and X is a Dask collection. Do without it, or call "
            "X.compute() first."
        )
    rows = with_blocks(partial(read_dask, settings), X, y, weight)
    sample, bandwidth = rows.sample, check_bandwidth(settings, rows.features)
    asked = check_restrictions(settings, rows.features).padded(sample.n_features)
    if sample.n_features > 1 or sample.n_levels[0]:
        check_size(settings, sample.X, is_streamed=True)
        problem = _problem(settings, sample, stream=rows, asked=asked)
        algorithm = problem.algorithm
    else:
        problem, algorithm = _problem(settings, _in_cells(rows, bandwidth), asked=asked), "cells"
    return Setup(problem, rows.features, bandwidth, rows.support, algorithm, sample)


def _in_cells(rows: DaskRows, bandwidth: Array | str) -> Sample:
    narrowest = (
        _CELLS_PER_WINDOW / CURVE_CELLS * rows.sample.x_scale[0] / shape_of(rows.settings.kernel).sd
    )
    if not isinstance(bandwidth, str) and bandwidth[0] < narrowest:
        raise ValueError(
            f"From Dask, the rows are summed in {CURVE_CELLS:,} cells, which resolve a "
            f"bandwidth of {narrowest:.3g} or more, got {bandwidth[0]:g}."
        )
    report(f"adding up the rows in {CURVE_CELLS:,} cells")
    return curve_cells(rows.sample, rows)


def _problem(
    settings: Settings,
    sample: Sample,
    model: NoiseModel = INDEPENDENT,
    stream: Rows | None = None,
    asked: Restrictions = UNRESTRICTED,
) -> Problem:
    # A family tells that there is noise, even where a plane passes through all rows.
    has_family = model.expansion is not None and len(sample.y) > 1
    route = choose_route(settings, sample, stream is not None, has_family)
    if asked.directions is not None and not sample.is_curve and len(sample.y) > 1:
        # A plane through all rows, or a line through two, may slope the wrong way.
        route = TableProblem
    return route(sample, settings.kernel, settings.clip, model, settings.oracle, stream, asked)


def _turns(sample: Sample, rows: RawRows, schema: Schema) -> Array | None:
    """Return how often the first feature has gone round. The sample holds only its place."""
    if schema.n_levels[0]:
        raise ValueError("correlation runs along the first feature, which may not be categorical.")
    if not schema.period[0]:
        return None
    turn = np.zeros(len(rows))
    at = sample.X[sample.repeats.group if sample.repeats else slice(None), 0]
    turn[sample.order] = (rows.X[sample.order, 0] / schema.period[0] - at).round()
    return turn


def _fitted_values(
    settings: Settings, sample: Sample, gain: float, points: Array
) -> tuple[Array, float]:
    """Return the default fit, against which `robust` weighs the rows for any final fit."""
    default = replace(
        settings, kernel=get_kernel("gaussian"), clip=True, bandwidth="auto", algorithm="auto"
    )
    problem = _problem(default, sample, NoiseModel(gain, gain))
    fit = tune(problem, Request(problem.variance_factor.share_mise), "auto").fit
    few = points[evenly_spaced(len(points), 40)]
    return fit.mean(points), float(np.median(fit.variance(few) / fit.noise(few)))


def table_beside(fit: Fit) -> Fit:
    """Return the automatic fit of a table to the same rows, for a route that has no tests."""
    model = replace(fit.noise_model, known=fit.noise, expansion=None)
    problem = TableProblem(fit.sample, get_kernel("gaussian"), True, model)
    return problem.build(problem.automatic(Request(0.0)))


# The trend's work grows as the cube of its columns, and the density holds features × features.
_MOST_FEATURES_IN_TREND, _MOST_FEATURES = 1000, 5000
# So few rows say nothing on how much to shrink, and a plane through them all is kept. And past so
# many the trend follows a plane as exactly as least squares does, in less time.
_FEWEST_ROWS, _MOST_PLANE_ROWS = 12, 4000


def choose_route(
    settings: Settings, sample: Sample, is_streamed: bool = False, has_family: bool = False
) -> type[Problem]:
    """Return the kind of problem that suits the rows. `sample` may be part of a stream of them."""
    if sample.is_curve:
        return CurveProblem
    has_levels = bool(np.ptp(sample.X[:, sample.n_levels > 0], axis=0).any())
    may_shrink = settings.is_automatic and (has_levels or sample.n_features > 1)
    if may_shrink and (has_levels or is_streamed or has_family or not _is_plane(sample)):
        return TableProblem
    if is_streamed or (_takes_cells(settings, *sample.X.shape) and not may_shrink):
        if sample.period.any():
            raise ValueError(
                "On cells, a period needs bandwidth='auto'. Use that, or algorithm='exact' on at "
                f"most {MOST_STORED_ROWS:,} rows."
            )
        return CellProblem
    return LevelProblem if has_levels else ProductProblem


def check_size(settings: Settings, X: Array, is_streamed: bool = False) -> None:
    """Refuse what is too large for its route now, before the rows are sorted."""
    n_rows, n_features = X.shape
    cells = is_streamed or _takes_cells(settings, n_rows, n_features)
    where = " on cells" if cells else " under bandwidth='auto'" * settings.is_automatic
    if n_features > (limit := _MOST_FEATURES_IN_TREND if where else _MOST_FEATURES):
        other = f" With a given bandwidth the limit is {_MOST_FEATURES:,}." * bool(
            where and not cells
        )
        raise ValueError(
            f"This is too large: X has {n_features:,} features, and the limit is {limit:,}"
            f"{where}. Drop features, with PCA or SelectKBest in a pipeline.{other}"
        )
    if cells or n_features == 1:
        return
    if n_rows > MOST_STORED_ROWS:
        raise ValueError(
            f"This is too large: {n_rows:,} rows of {n_features} features. The cost of "
            f"algorithm='exact' is rows × queries, and its limit is {MOST_STORED_ROWS:,} rows. "
            "Use algorithm='auto'."
        )
    if n_rows * n_features**2 > 1e8 and not settings.is_automatic:
        # Copies of rows and redundant features cost nothing, so these two are lower bounds.
        distinct = len(np.unique(X @ np.sqrt(np.arange(2.0, n_features + 2))))
        few = X[:: 1 + n_rows // 500]
        refuse_large_table(distinct, int(np.linalg.matrix_rank(few - few[0])))


def _takes_cells(settings: Settings, n_rows: int, n_features: int) -> bool:
    is_large = settings.algorithm == "auto" and n_rows > MOST_STORED_ROWS
    return n_features > 1 and (is_large or settings.algorithm == "cells")


def _is_plane(sample: Sample) -> bool:
    """Whether least squares fits every distinct row, other than by having as many columns."""
    if len(sample.y) > _MOST_PLANE_ROWS:
        return False
    columns = np.column_stack([np.ones(len(sample.y)), sample.X])
    coefficients, _, rank, _ = np.linalg.lstsq(columns, sample.y, rcond=1e-9)
    exact = np.abs(columns @ coefficients - sample.y).max() < 1e-7
    return bool(exact and (rank < len(sample.y) or len(sample.y) <= _FEWEST_ROWS))
