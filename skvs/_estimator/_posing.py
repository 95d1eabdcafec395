"""From the arguments of `fit` to a problem: the columns, the rows and the noise."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from .._arrays import Array, evenly_spaced
from .._curve import condensed_sample, middle_sample
from .._data._curve_cells import CURVE_CELLS, curve_cells
from .._data._features import Features
from .._data._gaps import find_gaps
from .._data._rows import Rows
from .._data._sample import RawRows, Sample, Schema, build_sample
from .._fields._field import Field
from .._model._problem import Problem
from .._model._request import Request
from .._model._support import Support, support_of
from .._noise._dependence import find_dependence
from .._noise._model import INDEPENDENT, NoiseModel
from .._noise._robust import find_trust
from .._noise._symptoms import MOST_ROWS
from .._progress import report
from .._rules._tuning import tune
from .._table import local_pattern
from ..kernels import get_kernel, shape_of
from ._blocks import beside_rows_in_memory, is_dask, with_blocks
from ._dask import DaskRows, read_dask
from ._routes import check_size, choose_route
from ._settings import Settings
from ._units import check_bandwidth, check_schema
from ._validation import check_groups, read_rows

# The fewest cells in one standard deviation of a window.
_CELLS_PER_WINDOW = 8


@dataclass(frozen=True)
class Posed:
    """A problem, and what the data alone have told."""

    problem: Problem
    features: Features
    bandwidth: Array | str
    support: Support
    algorithm: str
    # The rows that the checks on the noise look at.
    checked: Sample
    # Whether the links between rows are still unknown, and may be looked for.
    may_be_serial: bool = False
    trust: Array | None = None
    correlation: float | None = None
    # Makes the whole sample, if the problem's is condensed and serves the mean alone.
    whole_sample: Callable[[], Sample] | None = None


def pose(settings: Settings, X: Any, y: Any, weight: Any, groups: Any) -> Posed:
    used = settings.check_noise_settings(groups is not None)
    if y is None:
        raise ValueError(f"{settings.owner} requires y to be passed, but the target y is None.")
    if is_dask(X):
        return _from_dask(settings, used, X, y, weight)
    y, weight, groups = beside_rows_in_memory(y, weight, groups)
    features, rows = read_rows(settings, X, y, weight)
    bandwidth, schema = check_bandwidth(settings, features), check_schema(settings, features)
    groups, support = check_groups(groups, len(rows)), support_of(rows.counted.y)
    if settings.serial:
        features.check_no_gaps(rows.counted.X, 0, "correlation")
    if features.count > 1:
        features = replace(features, gaps=find_gaps(rows, schema.n_levels))
        rows, schema = replace(rows, X=features.gaps.fill(rows.X)), features.gaps.extend(schema)
    is_plain = settings.clip and not (used or settings.stabilization or isinstance(bandwidth, str))
    if is_plain and (condensed := condensed_sample(rows, schema, bandwidth, settings.kernel)):
        whole = partial(build_sample, RawRows(rows.X.copy(), rows.y.copy()), schema)
        problem = _problem(settings, condensed)
        middle = middle_sample(rows, schema, MOST_ROWS)
        return Posed(
            problem,
            features,
            bandwidth,
            support,
            problem.algorithm,
            middle,
            True,
            whole_sample=whole,
        )
    check_size(settings, rows.counted.X)
    trust, model, correlation = None, INDEPENDENT, None
    if settings.robust:
        found = find_trust(rows, schema, groups, partial(_fitted_values, settings))
        trust, model = found.weights, NoiseModel(found.gain, found.gain)
    report(f"sorting {len(rows):,} rows")
    sample, is_linked = build_sample(rows, schema, trust), groups is not None or settings.serial
    if known := settings.known_noise:
        variance = known.variance / (sample.noise_unit * sample.y_scale**2)
        noise = Field.constant(variance, known.sampling_variance, sample.n_features)
        model = replace(model, known=noise)
    if is_linked:
        turn = _turns(sample, rows, schema) if settings.serial else None
        sample, model, correlation = find_dependence(
            sample, model, settings.serial, groups, turn, local_pattern
        )
    problem = _problem(settings, sample, model)
    found_links = correlation if settings.serial else None
    return Posed(
        problem,
        features,
        bandwidth,
        support,
        problem.algorithm,
        sample,
        not is_linked,
        trust,
        found_links,
    )


def _from_dask(settings: Settings, used: list[str], X: Any, y: Any, weight: Any) -> Posed:
    needs_rows = [name for name in used if name != "period"]
    for name in needs_rows + ["algorithm='exact'"] * (settings.algorithm == "exact"):
        raise ValueError(
            f"{name} needs all rows in memory, and X is a Dask collection. Do without it, or call "
            "X.compute() first."
        )
    rows = with_blocks(partial(read_dask, settings), X, y, weight)
    sample, bandwidth = rows.sample, check_bandwidth(settings, rows.features)
    if sample.n_features > 1 or sample.n_levels[0]:
        check_size(settings, sample.X, is_streamed=True)
        problem = _problem(settings, sample, stream=rows)
        algorithm = problem.algorithm
    else:
        problem, algorithm = _problem(settings, _in_cells(rows, bandwidth)), "cells"
    return Posed(problem, rows.features, bandwidth, rows.support, algorithm, sample)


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
    settings: Settings, sample: Sample, model: NoiseModel = INDEPENDENT, stream: Rows | None = None
) -> Problem:
    route = choose_route(settings, sample, stream is not None)
    return route(sample, settings.kernel, settings.clip, model, settings.oracle, stream)


def _turns(sample: Sample, rows: RawRows, schema: Schema) -> Array | None:
    """Return how often the first feature has gone round. The sample holds only its place."""
    if schema.n_levels[0]:
        raise ValueError("correlation runs along the first feature, which may not be categorical.")
    if not schema.period[0]:
        return None
    turn, at = (
        np.zeros(len(rows)),
        sample.X[sample.repeats.group if sample.repeats else slice(None), 0],
    )
    turn[sample.order] = (rows.X[sample.order, 0] / schema.period[0] - at).round()
    return turn


def _fitted_values(
    settings: Settings, sample: Sample, gain: float, points: Array
) -> tuple[Array, float]:
    """Return the default fit, by which `robust` judges the rows whatever the final one will be."""
    default = replace(
        settings, kernel=get_kernel("gaussian"), clip=True, bandwidth="auto", algorithm="auto"
    )
    problem = _problem(default, sample, NoiseModel(gain, gain))
    fit = tune(problem, Request(problem.variance_factor.share_mise), "auto").fit
    few = points[evenly_spaced(len(points), 40)]
    return fit.mean(points), float(np.median(fit.variance(few) / fit.noise(few)))
