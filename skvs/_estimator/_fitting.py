"""From the arguments of a regressor's `fit` to its problem: the route, the rows and the noise."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from .._arrays import Array, evenly_spaced
from .._data._gaps import find_gaps
from .._data._sample import Sample, Schema
from .._estimates._cells import CellProblem
from .._estimates._noise_model import INDEPENDENT, NoiseModel
from .._estimates._problem import Problem
from .._model._deferred import Deferred, condensed_sample
from .._model._fit import Fit
from .._model._support import support_of
from .._noise._dependence import find_dependence
from .._noise._robust import find_trust
from .._noise._warning import warn_of_unclean_noise
from .._rules._bandwidth import RULES
from .._rules._request import Request
from .._table import NeighborProblem
from ..kernels import get_kernel
from ._dask import DaskRows, is_dask
from ._kinds import make_choice, make_fit
from ._settings import check_groups, check_noise_settings, check_option
from ._training import Route
from ._validation import check_bandwidth, check_no_gaps, check_schema, check_training_data


@dataclass(frozen=True)
class Task:
    """A problem and its bandwidth. `wrap` turns its fit into what the estimator keeps."""

    problem: Problem
    bandwidth: Array | str
    wrap: Callable[[Fit], Fit | Deferred] = lambda fit: fit


def set_task(estimator: Any, X: Any, y: Any, weight: Any, groups: Any) -> Task:
    """Check everything, and record on the estimator what the data alone tell."""
    clip = check_option("boundary", getattr(estimator, "boundary", "clip"), ("clip", "none"))
    algorithm = check_option("algorithm", estimator.algorithm, ("auto", "exact", "cells"))
    route = Route(get_kernel(estimator.kernel), clip == "clip", estimator._is_automatic, algorithm)
    settings = check_noise_settings(estimator, groups)
    if is_dask(X):
        return _from_dask(estimator, route, settings, X, y, weight)

    X, y, weight = check_training_data(estimator, X, y, weight)
    bandwidth, schema = _check_bandwidth(estimator), check_schema(estimator)
    groups = check_groups(groups, len(y))
    if estimator.correlation is not None:
        check_no_gaps(estimator, X if weight is None else X[weight > 0], 0, "correlation")
    if X.shape[1] > 1:
        estimator._gaps = gaps = find_gaps(X, weight, schema.n_levels)
        X, schema = gaps.fill(X), gaps.extend(schema)
    estimator._support = support_of(y if weight is None else y[weight > 0])
    estimator.algorithm_ = "exact"
    is_plain = route.clip and weight is None and not hasattr(estimator, "stabilization")
    is_plain &= not (settings or schema.n_levels.any() or X.shape[1] > 1)
    if is_plain and not isinstance(bandwidth, str):
        condensed = condensed_sample(X[:, 0], y, bandwidth[0], route.kernel)
        if condensed is not None:
            rest = {"X": X.copy(), "y": y.copy(), "oracle": estimator.oracle, "schema": schema}
            return Task(route.problem(estimator, condensed), bandwidth, partial(Deferred, **rest))

    linked = groups is not None or estimator.correlation is not None
    route.check_size(X, weight)
    sample, model = _model_noise(estimator, route, schema, X, y, weight, groups)
    problem = route.problem(estimator, sample, model)
    estimator.algorithm_ = _algorithm(problem, "exact")
    if estimator.oracle is None:
        warn_of_unclean_noise(problem, sample, gross=not estimator.robust, serial=not linked)
    return Task(problem, bandwidth)


def _from_dask(
    estimator: Any, route: Route, settings: list[str], X: Any, y: Any, weight: Any
) -> Task:
    needs_rows = [name for name in settings if name != "period"]
    for name in needs_rows + ["algorithm='exact'"] * (route.algorithm == "exact"):
        raise ValueError(
            f"{name} needs all rows in memory, and X is a Dask collection. Do without it, or call "
            "X.compute() first."
        )
    rows = DaskRows(estimator, X, y, weight)
    bandwidth = _check_bandwidth(estimator)
    problem = route.dask_problem(estimator, rows, bandwidth)
    estimator._support, estimator.algorithm_ = support_of(rows.some_y), _algorithm(problem, "cells")
    if estimator.oracle is None:
        warn_of_unclean_noise(problem, rows.sample, gross=True, serial=False)
    return Task(problem, bandwidth)


def _algorithm(problem: Problem, otherwise: str) -> str:
    if isinstance(problem, NeighborProblem):
        return "neighbors"
    return "cells" if isinstance(problem, CellProblem) else otherwise


def _model_noise(
    estimator: Any,
    route: Route,
    schema: Schema,
    X: Array,
    y: Array,
    weight: Array | None,
    groups: Array | None,
) -> tuple[Sample, NoiseModel]:
    trust, model = None, INDEPENDENT
    if estimator.robust:
        found = find_trust(X, y, weight, schema, partial(_fitted_values, estimator))
        trust, model = found.weights, NoiseModel(found.gain, found.gain)
        estimator.robustness_weights_ = trust
    sample = route.sample(X, y, weight, schema, trust)
    if groups is None and estimator.correlation is None:
        return sample, model
    serial, turn = estimator.correlation is not None, None
    if serial and schema.n_levels[0]:
        raise ValueError("correlation runs along the first feature, which may not be categorical.")
    if serial and schema.period[0]:
        # The sample holds only the place on the circle, and time runs on.
        turn = np.zeros(len(y))
        at = sample.X[sample.repeats.group if sample.repeats else slice(None), 0]
        turn[sample.order] = (X[sample.order, 0] / schema.period[0] - at).round()
    sample, model, correlation = find_dependence(sample, model, serial, groups, turn)
    if serial:
        estimator.correlation_ = correlation
    return sample, model


def _fitted_values(
    estimator: Any, sample: Sample, gain: float, points: Array
) -> tuple[Array, float]:
    """Return the default fit, by which `robust` judges the rows whatever the final one will be."""
    problem = Route(get_kernel("gaussian")).problem(estimator, sample, NoiseModel(gain, gain))
    plan = make_choice(problem, Request(problem.curve.share_mise), "auto").plan
    fit, some = make_fit(problem, plan, None), points[evenly_spaced(len(points), 40)]
    return fit.mean(points), float(np.median(fit.variance(some) / fit.noise(some)))


def _check_bandwidth(estimator: Any) -> Array | str:
    names = [
        name for name, rule in RULES.items() if estimator._takes_plain_rules or not rule.plain_only
    ]
    bandwidth, n_features = check_bandwidth(estimator, names), estimator.n_features_in_
    if isinstance(bandwidth, str) and n_features > 1 and not RULES[bandwidth].several_features:
        raise ValueError(
            f"bandwidth={bandwidth!r} is for one feature, but X has {n_features} features. "
            "Use 'auto', 'cv' or numbers."
        )
    return bandwidth
