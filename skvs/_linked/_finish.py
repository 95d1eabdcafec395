"""From the last round of scoring to a fitted regressor whose total balances, and its link."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import optimize
from sklearn.base import clone

from .._estimator._fitting import fit_setup
from .._estimator._regressor import KernelRegressor
from .._model._clusters import Clusters
from .._model._errors import Forecast
from .._model._fit import Fit
from .._model._link import Link
from .._model._responses import NewResponses, Responses
from .._model._shared import SharedFit
from .._statistics.distributions._levels import LevelMap
from .._statistics.trend import LONGEST_STEP
from .._utils._arrays import Array
from .._utils._criteria import SURE_SCORE
from .._utils._lazy import Deferred
from ._iteration import Round, Scoring
from ._likelihood import Likelihood
from ._shared import fit_clusters, fit_neighbours, left_out_link

# A mean may lie this far above the largest y before it levels off, on a log scale.
_ABOVE_ALL = 0.1


class Finished(NamedTuple):
    estimator: KernelRegressor
    link: Link
    # This is the fit at each distinct row.
    linear: Array


class HeldOutFit(NamedTuple):
    """The link at some sorted rows, as it would be for new ones, and the fit's forecast there."""

    rows: Array
    linear: Array
    forecast: Forecast


def finish(
    inner: KernelRegressor, scoring: Scoring, likelihood: Likelihood, best: Round
) -> Finished:
    """Tune the smoother in full, and shift it so that the fitted total is the observed one.

    Only a canonical link without a penalty would balance by itself.
    """
    result, sample = fit_setup(scoring.settings, best.setup), likelihood.sample
    fit, first = result.model.fit.value, np.unique(likelihood.repeats.group, return_index=True)[1]
    at = result.features.missing.impute(scoring.given.values[sample.order[first]], fit.sample)
    linear = at.mean(result.model.whole.mean(at.points))
    link = Link(likelihood.family, likelihood.resolved(), (-np.inf, np.inf), np.inf, 0.0)
    # A given bandwidth promises plain local likelihood, also past the data.
    if isinstance(scoring.given.bandwidth, str):
        if not likelihood.family.is_bounded and likelihood.y.any():
            link = replace(link, top=float(np.log(likelihood.y.max())) + _ABOVE_ALL)
        levelled = partial(link.levelled, low=-np.inf, high=link.top)
        link = replace(link, shift=likelihood.balance(linear, levelled))
        # The top also caps what rows share, which may lie far above the smooth fit.
        if np.isfinite(link.top) and not (scoring.key or result.model.neighbours):
            link = _with_lower_top(likelihood, link, linear, best.working.dispersion.pooled)
        linear += link.shift
        link = replace(link, seen=(float(linear.min()), float(linear.max())))
    fit = replace(fit, sample=replace(fit.sample, y_centre=link.shift))
    estimator = clone(inner).set_params(weight_type=scoring.settings.weight_type)
    model = replace(result.model, fit=Deferred.known(fit), scale=link.family.labels.scale)
    if scoring.key:
        key = scoring.key.columns
        if best.setup.problem.takes_own_parts:
            clusters = fit_clusters(likelihood, fit, link, key)
        else:
            clusters = Clusters.of(sample, key, None)
        model = replace(model, clusters=clusters)
    if known := model.neighbours:
        known = fit_neighbours(likelihood, fit, link, known, best.working.dispersion)
        model = replace(model, neighbours=known)
    estimator._adopt(result.features, model, estimator._attributes(result))
    return Finished(estimator, link, linear)


def _with_lower_top(likelihood: Likelihood, link: Link, linear: Array, dispersion: float) -> Link:
    """Take an excess in the total from the largest means alone, if that fits plainly better.

    The likelihood of amounts weighs relative errors, so a few large means can be far too high. A
    shift would make all rows pay for them.
    """

    def under(top: float) -> Array:
        return link.levelled(linear, -np.inf, top)

    if likelihood.excess(under(link.top)) <= 0:
        return link
    lowest = np.log(likelihood.mean) - 2 * link.room
    top = optimize.brentq(lambda top: likelihood.excess(under(top)), lowest, link.top)
    shifted = link.levelled(linear + link.shift, -np.inf, link.top)
    saving = likelihood.deviance(shifted) - likelihood.deviance(under(top))
    return replace(link, top=top, shift=0.0) if saving > SURE_SCORE**2 * dispersion else link


def held_out_fit(fit: Fit) -> HeldOutFit:
    errors = fit.errors
    fitted = errors.forecast.mean
    linear = fitted + (errors.held_out - fitted).clip(-LONGEST_STEP, LONGEST_STEP)
    return HeldOutFit(errors.rows, linear + fit.sample.y_centre, errors.forecast)


def deviance_explained(likelihood: Likelihood, held_out: HeldOutFit) -> float:
    family = likelihood.family
    y = likelihood.y[held_out.rows]
    exposure = likelihood.exposure[held_out.rows]
    if not np.ptp(y):
        return 0.0
    constant = np.full(len(y), family.link(np.average(y, weights=exposure)))
    missed = family.deviance(y, held_out.linear, exposure)
    return 1 - missed / family.deviance(y, constant, exposure)


def with_responses(likelihood: Likelihood, found: Finished, best: Round) -> tuple[Link, float]:
    """Return the link with the distribution of a new y, and Pearson's dispersion."""
    model, link = found.estimator._fitted, found.link
    held_out, linear = held_out_fit(model.whole), best.fit.mean - best.fit.own + link.shift
    responses, dispersion = _fit_responses(likelihood, linear, best.fit.taken, held_out)
    link = replace(link, responses=responses, explained=deviance_explained(likelihood, held_out))
    if model.known:
        link = _with_shared(likelihood, link, model.known)
    return link, dispersion


def _with_shared(likelihood: Likelihood, link: Link, known: SharedFit) -> Link:
    held_out, shift = held_out_fit(known), known.sample.y_centre
    linear = left_out_link(known, known.at_rows() + shift, shift)
    # A row's own y moves its held-out variance, so the law must not follow that.
    forecast = held_out.forecast._replace(noise=held_out.forecast.variance)
    held_out = held_out._replace(forecast=forecast)
    responses = _fit_responses(likelihood, linear, 0.0, held_out)[0]
    explained = deviance_explained(likelihood, held_out)
    return replace(link, known_responses=responses, known_explained=explained)


def _fit_responses(
    likelihood: Likelihood, linear: Array, taken: float, held_out: HeldOutFit
) -> tuple[Responses, float]:
    family, y, total = likelihood.family, likelihood.y, likelihood.total
    linear = linear.clip(*likelihood.limits)
    dispersion = likelihood.dispersion(linear, taken, None)
    is_counted = likelihood.nominal is not None
    rate = likelihood.event_rate(linear)
    # Skewed residuals carry about half as many degrees of freedom for a variance as normal ones.
    freedom = max(likelihood.share.sum() * (1 - taken) / 2, 1.0)
    freedom = freedom if dispersion.sampling_variance else np.inf
    parts = dispersion.factor, dispersion.extra, rate, is_counted
    responses = Responses(family, *parts, [], LevelMap.plain(float(freedom)))
    if likelihood.is_fixed:
        return replace(responses, factor=1.0), dispersion.pooled
    (rows, linear, forecast), size = held_out, len(held_out.rows)
    known = linear, forecast.variance, total[rows], forecast.columns, np.zeros((2, size))
    bases = forecast.bases(likelihood.sample, weight := likelihood.share[rows])
    responses = responses.fitted(y[rows], NewResponses(size, responses, *known), bases, weight)
    return responses, dispersion.pooled
