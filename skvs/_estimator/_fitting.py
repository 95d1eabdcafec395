"""A regressor's `fit`, from its settings and the data to one result."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._arrays import Array
from .._data._features import Features
from .._fields._profiles import NOISE_FLOOR
from .._lazy import Deferred
from .._messages import warn
from .._model._clusters import Clusters, KnownClusterFit, fit_own_parts
from .._model._contradiction import is_contradicted
from .._model._fit import Fit
from .._model._missing import with_imputed_shares
from .._model._model import Model
from .._model._problem import Choice, Problem, Request
from .._model._roughness import rough_feature
from .._model._summary import held_out_squares
from .._noise._keys import Key
from .._noise._warning import warn_of_running_number, warn_of_unclean_noise
from .._rules._feasibility import Verdict, check_feasibility
from .._rules._stabilization import stabilized_share
from .._rules._tuning import Tuned, tune
from .._table import local_pattern
from .._theory._skewing import share_from_weight, weight_from_share
from ..exceptions import InfeasibleError, NoiseWarning
from ._settings import Settings, check_domain
from ._setup import Setup, set_up

# A key that rests on y alone is given up if it multiplies the held-out error by this.
_MOST_LOSS = 1.3
# A cluster with more distinct rows than this may hold clusters of its own.
_LARGE_CLUSTER = 32
_LEAST_STABILIZED = 0.5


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
    if (
        setup.clustered
        and (known := result.model.known)
        and _is_doubtful(setup.clustered[0], known)
    ):
        plain = set_up(replace(settings, clusters=False), X, y, weight, groups)
        if held_out_squares(known)[0] > _MOST_LOSS * plain.problem.held_out_error():
            return fit_setup(settings, plain)
    return result


def _is_doubtful(key: Key, known: KnownClusterFit) -> bool:
    """Whether a one-column key may explain only a small part of the dependence.

    The rest would be correlation between clusters, which the planes would fit, or within large
    ones.
    """
    are_large = len(known.sample.y) > _LARGE_CLUSTER * known.clusters.count
    is_whole_row = len(known.sample.y) == known.clusters.count
    return not (key.is_plain or is_whole_row) and (known.smooth.may_remember or are_large)


def fit_setup(settings: Settings, setup: Setup) -> FitResult:
    problem, features = setup.problem, setup.features
    problem.prepare()
    warn_of_running_number(setup.checked, features)
    if settings.oracle is None:
        warn_of_unclean_noise(
            setup.checked,
            problem.residuals,
            local_pattern,
            # The working response of a family has long tails by nature.
            not (settings.robust or problem.noise_model.expansion),
            setup.may_be_serial and not problem.noise_model.known,
        )
    request = make_request(settings, problem, check_domain(settings, features, problem.sample))
    verdict = _check_feasibility(settings, setup, request.domain)
    tuned = tune(problem, request, setup.bandwidth)
    _warn_of_contradictions(setup, tuned.fit)
    if request.stabilization == "exact" and request.widens:
        _warn_of_uneven_variance(tuned.fit, request.domain)
    if settings.looks_for_clusters and setup.may_be_serial and tuned.fit.may_remember:
        _warn_of_memory(features, tuned.fit)
    model = Model(Deferred.known(tuned.fit), setup.support)
    if whole := setup.whole_sample:
        # Both samples are scaled by the range of x, so the plan carries over.
        choice = Choice(tuned.fit.plan, is_tuned=False)
        model = Model(
            Deferred(lambda: replace(problem, sample=whole()).build(choice)),
            setup.support,
            tuned.fit,
        )
    if setup.clustered:
        (key, _), sample = setup.clustered
        # An own part would let the key interact with the other features.
        own = None if problem.restrictions.is_additive else fit_own_parts(tuned.fit, sample, key)
        model = replace(model, clusters=Clusters.of(sample, key, own))
    if len(features.missing.features):
        features = replace(features, missing=with_imputed_shares(features.missing, tuned.fit))
    return FitResult(features, model, _attributes(setup, tuned, request), verdict)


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
    verdict = check_feasibility(setup.problem, domain, setup.features.count)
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


def _warn_of_memory(features: Features, fit: Fit) -> None:
    if (feature := rough_feature(fit)) is not None:
        warn(
            f"{features.labels[feature]}: the fit has needles or many waves along it, and the rows "
            "lie in clumps. Neighbours may share their noise, as the years of one country do, and "
            "tests and intervals are then too sure. No columns tell such clusters apart: if you "
            "can, pass them to fit as groups. If the detail is real, set clusters=None.",
            NoiseWarning,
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


def _attributes(setup: Setup, tuned: Tuned, request: Request) -> dict[str, Any]:
    fit, sample, bandwidth = tuned.fit, tuned.fit.sample, setup.bandwidth
    if isinstance(bandwidth, str):
        bandwidth = (fit.typical_bandwidth() * sample.x_scale)[: setup.features.count]
    share, y_unit = fit.plan.constant_share, sample.y_scale * sample.y_scale
    zeta = tuned.zeta if request.share is None else None
    attributes = {
        "algorithm_": setup.algorithm,
        "correlation_": setup.correlation,
        "robustness_weights_": setup.robustness,
        "bandwidth_": bandwidth,
        "skew_weight_": None if share is None else float(weight_from_share(share, fit.n_skewed)),
        "amise_": None if tuned.amise is None else tuned.amise * y_unit,
        "target_variance_": None if fit.target is None else fit.target * y_unit,
        "zeta_": None if zeta is None else zeta * y_unit * sample.volume,
    }
    return {name: value for name, value in attributes.items() if value is not None}
