"""From the arguments of `fit` to a problem: the columns, the rows, the noise and the route."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from .._data._clock import lattice_step
from .._data._containers import is_dask
from .._data._features import Features
from .._data._repeats import LEAST_TIES
from .._data._restrictions import UNRESTRICTED, Restrictions
from .._data._rows import MOST_STORED_ROWS, Rows
from .._data._sample import RawRows, Sample, build_sample
from .._data._sketch import CURVE_CELLS, curve_cells
from .._model._fit import Fit
from .._model._model import Support, support_of
from .._model._problem import Problem, Request
from .._model.rules._tuning import tune
from .._routes.cells import CellProblem
from .._routes.curve import CurveProblem, choose_warp, condensed_sample, middle_sample
from .._routes.product import LevelProblem, ProductProblem
from .._routes.table import TableProblem, local_pattern
from .._statistics.noise._dependence import find_dependence
from .._statistics.noise._diagnostics import MOST_ROWS
from .._statistics.noise._gross import far_from_fit, far_in_y
from .._statistics.noise._keys import Key
from .._statistics.noise._memory import may_share_noise, with_runs
from .._statistics.noise._model import INDEPENDENT, NoiseModel
from .._statistics.noise._robust import find_robustness
from .._statistics.noise._search import Shared
from .._statistics.series._seasons import Seasons
from .._utils._arrays import PROFILED_ROWS, Array, evenly_spaced
from .._utils._messages import report, warn
from ..exceptions import NoiseWarning
from ..kernels import get_kernel, shape_of
from ..weights._sums import refuse_large_table
from ._blocks import with_blocks
from ._dask import DaskRows, read_dask
from ._input import Input, read_input
from ._settings import Settings, check_bandwidth, check_restrictions
from ._structure import after_trend, curve_seasons, time_of, with_table_structure

# One standard deviation of a window must span this many cells.
_CELLS_PER_WINDOW = 8
# A shorter series has shown too little of its ways, and goes on as a line.
_FEWEST_STEPS = 16


@dataclass(frozen=True)
class Setup:
    """A problem that is ready to be tuned, and what has been found in its data so far."""

    problem: Problem
    features: Features
    bandwidth: Array | str
    support: Support
    algorithm: str
    # These are the rows before any seasons, offsets or warp were taken out.
    checked: Sample
    seasons: Seasons | None = None
    # A series has a time of this step, from which it can be carried on. Other rows have 0.
    step: float = 0.0
    shared: Shared | None = None
    robustness: Array | None = None
    correlation: float = 0.0
    # This makes the whole sample, if the problem's is condensed and serves the mean alone.
    whole_sample: Callable[[], Sample] | None = None
    # If clusters were found, these are their key, and the rows before they were taken as groups.
    clustered: tuple[Key, Sample] | None = None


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
    is_plain = settings.clip and not (used or settings.stabilization or isinstance(bandwidth, str))
    is_plain = is_plain and given.restrictions.directions is None
    if is_plain and (condensed := condensed_sample(rows, schema, bandwidth, settings.kernel)):
        middle = middle_sample(rows, schema, MOST_ROWS)
        if not (settings.looks_for_correlation and may_share_noise(middle)):
            problem = _problem(settings, condensed, asked=given.restrictions)
            whole = partial(build_sample, RawRows(rows.X.copy(), rows.y.copy()), schema)
            known = given.features, bandwidth, support_of(rows.y), problem.algorithm, middle
            return Setup(problem, *known, whole_sample=whole)
    check_size(settings, rows.counted.X)
    if settings.sets_aside and settings.is_free:
        return _without_gross_errors(settings, given)
    robustness, model = None, INDEPENDENT
    if settings.robust:
        found = find_robustness(rows, schema, given.groups, partial(_fitted_values, settings))
        robustness, model = found.weights, NoiseModel(found.gain, found.gain)
    return _on_rows(settings, given, model, robustness)


def _without_gross_errors(settings: Settings, given: Input) -> Setup:
    """Set aside the rows that lie far from all others, and then those far from a first trend."""
    is_date, counted = np.zeros(given.rows.X.shape[1], bool), given.rows.weights > 0
    is_date[: given.features.count] = given.features.is_date
    is_aside = np.zeros(len(counted), dtype=bool)
    is_aside[counted] = far_in_y(given.rows.counted, is_date)
    setup = _on_rows(settings, given.without(is_aside), INDEPENDENT, None)
    sample = setup.checked
    left = None if sample.is_curve else setup.problem.residuals(sample.X, sample.y)
    if len(further := sample.order[far_from_fit(sample, left, is_date)]):
        is_aside[further] = True
        setup = _on_rows(settings, given.without(is_aside), INDEPENDENT, None)
    if len(rows := np.flatnonzero(is_aside)):
        listed = ", ".join(f"{row} (y = {given.rows.y[row]:g})" for row in rows[:5])
        warn(
            f"{len(rows):,} of {len(is_aside):,} rows were set aside as gross errors, since no "
            f"tail of the others explains them. Counted from 0, they are {listed}"
            f"{' and others' * (len(rows) > 5)}; robustness_weights_ is 0 for each. If they are "
            "real, set robust=False.",
            NoiseWarning,
        )
    return replace(setup, robustness=1.0 - is_aside)


def _on_rows(
    settings: Settings, given: Input, model: NoiseModel, robustness: Array | None
) -> Setup:
    report(f"sorting {len(given.rows):,} rows")
    sample = build_sample(given.rows, given.schema, robustness)
    support = support_of(given.rows.counted.y)
    given, sample, key = with_table_structure(settings, given, sample)
    setup = pose(settings, given, sample, model, support)
    if placed := after_trend(settings, given, setup.problem):
        setup = pose(settings, *placed, model, support)
    return replace(setup, robustness=robustness, clustered=(key, sample) if key else None)


def pose(
    settings: Settings, given: Input, sample: Sample, model: NoiseModel, support: Support
) -> Setup:
    """Take a curve's seasons out of y, estimate any dependence, and choose the route."""
    checked, asked, in_runs = sample, given.restrictions, None
    if settings.looks_for_correlation and sample.is_curve and given.groups is None:
        in_runs = None if sample.period[0] else with_runs(sample, model)
    seasons = curve_seasons(settings, given, sample)
    # The steps of a steady rise that is rounded recur too, but a season spans several runs.
    if seasons and in_runs and not given.periods:
        seasons = seasons if max(seasons.periods) * len(sample.y) > 8 * in_runs.inflation else None
    if seasons:
        sample, in_runs = sample.without(seasons(sample.rows.X[:, 0])), None
    shared, turn = time_of(settings, given, sample)
    step = _step_of_series(settings, given, sample)
    if not (seasons or step or in_runs):
        sample = _in_its_coordinate(settings, sample, model, asked)
    model, correlation = in_runs or model, 0.0
    if given.groups is not None or (shared and not in_runs):
        sample, model, correlation = find_dependence(
            sample, model, shared, given.groups, turn, local_pattern
        )
    problem = _problem(settings, sample, model, asked=asked)
    found = problem, given.features, given.bandwidth, support, problem.algorithm, checked
    return Setup(*found, seasons, step, shared, correlation=correlation)


def _step_of_series(settings: Settings, given: Input, sample: Sample) -> float:
    """Return the step of a curve along dates or along a lattice without ties, or else 0."""
    is_held = given.restrictions.is_linear or given.restrictions.directions is not None
    is_open = settings.serial and settings.is_free and not is_held and settings.domain is None
    is_long = len(sample.y) >= _FEWEST_STEPS
    if not (is_open and sample.is_curve and given.groups is None and is_long):
        return 0.0
    x, is_date = sample.X[:, 0], bool(given.features.is_date[0])
    if sample.period[0] or not (is_date or np.median(sample.count) < LEAST_TIES):
        return 0.0
    return lattice_step(x) or is_date / len(x)


def _in_its_coordinate(
    settings: Settings, sample: Sample, model: NoiseModel, asked: Restrictions
) -> Sample:
    """Warp a curve's x if that suits it, unless a line or one bandwidth was asked for."""
    is_free = settings.is_free and not asked.is_linear
    if not (is_free and sample.is_curve and settings.on_infeasible in (None, "hybrid")):
        return sample
    return sample.warped(warp) if (warp := choose_warp(sample, model.known)) else sample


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
        cells = _in_its_coordinate(settings, _in_cells(rows, bandwidth), INDEPENDENT, asked)
        problem, algorithm = _problem(settings, cells, asked=asked), "cells"
    return Setup(problem, rows.features, bandwidth, rows.support, algorithm, sample)


def _in_cells(rows: DaskRows, bandwidth: Array | str) -> Sample:
    sd = shape_of(rows.settings.kernel).sd
    narrowest = _CELLS_PER_WINDOW / CURVE_CELLS * rows.sample.x_scale[0] / sd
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
    known = settings.kernel, settings.clip, model, settings.oracle, stream, asked
    return route(sample, *known, settings.is_free)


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
# A plane through all rows is kept if they are too few to say how much to shrink.
_FEWEST_ROWS = 12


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
        has_other_way = bool(where and not cells)
        other = f" With a given bandwidth the limit is {_MOST_FEATURES:,}." * has_other_way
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
    if len(sample.y) > PROFILED_ROWS:
        # On so many rows the trend follows a plane as exactly as least squares does, in less time.
        return False
    columns = np.column_stack([np.ones(len(sample.y)), sample.X])
    coefficients, _, rank, _ = np.linalg.lstsq(columns, sample.y, rcond=1e-9)
    exact = np.abs(columns @ coefficients - sample.y).max() < 1e-7
    return bool(exact and (rank < len(sample.y) or len(sample.y) <= _FEWEST_ROWS))
