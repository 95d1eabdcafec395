"""A regressor's `fit`, from its settings and the data to one result."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from .._data._features import Features
from .._model._clusters import Clusters, KnownClusterFit, fit_own_parts
from .._model._contradiction import is_contradicted
from .._model._fit import Fit
from .._model._kriging import Neighbours, neighbours_in_noise, neighbours_on_map
from .._model._missing import with_imputed_shares
from .._model._model import Model
from .._model._own_part import TUNED_BLOCK
from .._model._problem import Choice, Problem, Request
from .._model._series import Series
from .._model._summary import held_out_squares
from .._model.rules._feasibility import Verdict, check_feasibility
from .._model.rules._stabilization import stabilized_share
from .._model.rules._tuning import Tuned, tune
from .._paper._shares import share_from_weight, weight_from_share
from .._statistics.fields._profiles import NO_NOISE, NOISE_FLOOR
from .._statistics.noise._keys import Key
from .._statistics.noise._model import INDEPENDENT
from .._statistics.series._forecast import fit_forecaster
from .._utils._arrays import Array
from .._utils._lazy import Deferred
from .._utils._messages import warn
from ..exceptions import InfeasibleError
from ..kernels import shape_of
from ._settings import Settings, check_domain
from ._setup import Setup, set_up

# A key that rests on y alone is given up if it multiplies the held-out error by this.
_MOST_LOSS = 1.3
_LEAST_STABILIZED = 0.5
# So few sites can show a surface to a Gaussian process, though not to the planes.
_FEW_SITES = 40, 300


@dataclass(frozen=True)
class FitResult:
    features: Features
    model: Model
    # The public attributes are in the caller's units.
    attributes: dict[str, Any]
    verdict: Verdict | None


def fit_model(settings: Settings, X: Any, y: Any, weight: Any, groups: Any) -> FitResult:
    setup = set_up(settings, X, y, weight, groups)
    result = fit_setup(settings, setup)
    known, clustered = result.model.known, setup.clustered
    if clustered and isinstance(known, KnownClusterFit) and _is_doubtful(clustered[0], known):
        plain = set_up(replace(settings, clusters=False), X, y, weight, groups)
        if held_out_squares(known)[0] > _MOST_LOSS * plain.problem.held_out_error():
            return fit_setup(settings, plain)
    return result


def _is_doubtful(key: Key, known: KnownClusterFit) -> bool:
    """Whether a one-column key may explain only a small part of the dependence.

    The rest would be correlation between clusters, which the planes would fit, or within ones
    too large for their own parts to be tuned whole.
    """
    are_large = len(known.sample.y) > TUNED_BLOCK * known.clusters.count
    is_whole_row = len(known.sample.y) == known.clusters.count
    return not (key.is_plain or is_whole_row) and (known.smooth.may_remember or are_large)


def fit_setup(settings: Settings, setup: Setup) -> FitResult:
    problem, features = setup.problem, setup.features
    request = make_request(settings, problem, check_domain(settings, features, problem.sample))
    verdict = _check_feasibility(settings, setup, request.domain)
    tuned = tune(problem, request, setup.bandwidth)
    _warn_of_contradictions(setup, tuned.fit)
    if request.stabilization == "exact" and request.widens:
        _warn_of_uneven_variance(tuned.fit, request.domain)
    series, neighbours = _series(setup, tuned.fit), _neighbours(settings, setup, tuned.fit)
    model = Model(Deferred.known(tuned.fit), setup.support, series=series, neighbours=neighbours)
    if whole := setup.whole_sample:
        # Both samples are scaled by the range of x, so the plan carries over.
        choice = Choice(tuned.fit.plan, is_tuned=False)
        later = Deferred(lambda: replace(problem, sample=whole()).build(choice))
        model = Model(later, setup.support, tuned.fit)
    if setup.clustered:
        key, sample = setup.clustered[0].columns, setup.clustered[1]
        own = fit_own_parts(tuned.fit, sample, key) if problem.takes_own_parts else None
        model = replace(model, clusters=Clusters.of(sample, key, own))
    if len(features.missing.features):
        features = replace(features, missing=with_imputed_shares(features.missing, tuned.fit))
    return FitResult(features, model, _attributes(settings, setup, tuned, request), verdict)


def _series(setup: Setup, fit: Fit) -> Series | None:
    """Return a curve's seasons and forecasts. One without noise goes on as a line."""
    forecasters, sample = [], fit.sample
    if setup.step and fit.noise(sample.X[[0, -1]]).max() > NO_NOISE:
        x, y, precision = sample.X[:, 0], sample.y, sample.precision
        reach = fit.typical_bandwidth()[0] * shape_of(fit.kernel).sd
        for end in (slice(None, None, -1), slice(None)):
            rows = x[end], y[end], precision[end]
            forecasters.append(Deferred(partial(fit_forecaster, *rows, setup.step, reach)))
    return Series(setup.seasons, forecasters) if setup.seasons or forecasters else None


def _neighbours(settings: Settings, setup: Setup, fit: Fit) -> Neighbours | None:
    """Return what tells a table's new rows more than its smooth fit does."""
    problem, sample, model = setup.problem, fit.sample, setup.problem.noise_model
    asked = problem.restrictions
    if not (settings.serial and settings.is_free) or sample.is_curve or setup.clustered:
        return None
    if shared := setup.shared:
        # A process keeps the fit monotone or straight in other columns, and additive if it has one.
        used = shared.columns + shared.series
        is_barred = fit.is_held[used].any() or (asked.is_additive and len(used) > 1)
        return None if is_barred or asked.is_linear else neighbours_in_noise(fit, shared)
    # An exact plane takes another route, and needs no process.
    has_few_sites = _FEW_SITES[0] <= len(sample.y) <= _FEW_SITES[1]
    is_open = fit.may_remember or (has_few_sites and setup.algorithm == "neighbors")
    is_map = sample.n_features == 2 and not (sample.n_levels.any() or sample.period.any())
    is_map &= bool(np.ptp(sample.X, axis=0).all() and len(sample.order)) and not sample.seasons
    is_held = asked.is_smoothed or asked.is_additive or fit.is_held.any() or settings.stabilization
    if is_open and is_map and not (is_held or model.dependence or model.expansion):
        return neighbours_on_map(fit, problem.held_out_error())
    return None


def make_request(settings: Settings, problem: Problem, domain: Array | None) -> Request:
    factor, weight = problem.variance_factor, settings.skew_weight
    if isinstance(weight, str):
        share = factor.share_mise if weight == "mise" else factor.share_min
    else:
        share = float(share_from_weight(weight, factor.n_features))
    return Request(
        None if settings.on_infeasible else share,
        least_error=weight == "mise",
        stabilization=settings.stabilization,
        domain=domain,
        widens=settings.on_infeasible != "clip",
    )


def _check_feasibility(settings: Settings, setup: Setup, domain: Array | None) -> Verdict | None:
    if settings.on_infeasible is None:
        return None
    if (problem := setup.problem).sample.warp:
        # The verdict is on the data as they came, as `FeasibilityChecker` gives it.
        problem = replace(problem, sample=setup.checked, noise_model=INDEPENDENT)
        domain = check_domain(settings, setup.features, setup.checked)
    verdict = check_feasibility(problem, domain, setup.features.count)
    if not verdict.feasible and settings.on_infeasible == "raise":
        raise InfeasibleError(verdict.summary())
    if not verdict.feasible and settings.on_infeasible == "clip":
        warn(
            "λ stops at its limits, so the variance is not constant everywhere.\n"
            + verdict.summary()
        )
    return verdict


def _warn_of_uneven_variance(fit: Fit, domain: Array | None) -> None:
    has_noise = fit.noise_estimate.value.has_residuals and (fit.target or 0) > 10 * NOISE_FLOOR
    if has_noise and (share := stabilized_share(fit, domain)) < _LEAST_STABILIZED:
        warn(
            f"The variance could be made constant on only {share:.0%} of the "
            f"{'rows' if domain is None else 'domain'}; local_parameters tells where. X may have "
            "too few distinct values, the noise or the density may be too uneven, or a monotone "
            "constraint may prevent it. For a band of one width, set stabilization='ceiling'."
        )


def _warn_of_contradictions(setup: Setup, fit: Fit) -> None:
    if not fit.directions.any():
        return
    free = setup.problem.free_fit(fit)
    for feature in np.flatnonzero(fit.directions).tolist():
        if is_contradicted(free, feature, direction := fit.directions[feature]):
            asked, found = ("rise", "fall")[::direction]
            warn(
                f"{setup.features.labels[feature]} is held monotone, so that the fit may only "
                f"{asked} along it. But the data contradict that: they plainly {found} somewhere, "
                "and the fit is flat there. Check monotonic_cst, or plot the fit without it."
            )


def _attributes(settings: Settings, setup: Setup, tuned: Tuned, request: Request) -> dict[str, Any]:
    fit, sample, bandwidth = tuned.fit, tuned.fit.sample, setup.bandwidth
    lengths = sample.lengths_at(sample.quantiles([0.5]))[0] if sample.warp else sample.x_scale
    if isinstance(bandwidth, str):
        bandwidth = (fit.typical_bandwidth() * lengths)[: setup.features.count]
    share, y_unit = fit.plan.constant_share, sample.y_scale * sample.y_scale
    if share and request.least_error and not fit.has_lines:
        share = 0.0
    zeta = tuned.zeta if request.share is None else None
    attributes = {
        "algorithm_": setup.algorithm,
        "correlation_": setup.correlation if settings.serial else None,
        "robustness_weights_": setup.robustness,
        "bandwidth_": bandwidth,
        "skew_weight_": None if share is None else float(weight_from_share(share, fit.n_skewed)),
        "amise_": None if tuned.amise is None else tuned.amise * y_unit,
        "target_variance_": None if fit.target is None else fit.target * y_unit,
        "zeta_": None if zeta is None else zeta * y_unit * math.prod(lengths.tolist()),
    }
    return {name: value for name, value in attributes.items() if value is not None}
