"""What rows share under a family, by penalized quasi-likelihood."""

from dataclasses import replace
from functools import partial

import numpy as np

from .._data._sample import Sample
from .._model._clusters import Clusters, KnownClusterFit, fit_own_parts
from .._model._fit import Fit
from .._model._kriging import KrigedFit, Neighbours
from .._model._link import Link
from .._model._shared import SharedFit
from .._statistics.trend import LONGEST_STEP
from .._utils._arrays import Array
from .._utils._criteria import SCORING_STEPS
from ._dispersion import Dispersion
from ._likelihood import Likelihood


def fit_clusters(likelihood: Likelihood, smooth: Fit, link: Link, key: Array) -> Clusters:
    """Return the clusters, with their own parts on the scale of the link."""
    own, dispersion = None, None
    linear = held_out = (smooth.mean(likelihood.sample.X) + link.shift).clip(*likelihood.limits)
    # Where all rows of a cluster have one label, further steps would only make it more certain.
    for _ in range(SCORING_STEPS):
        dispersion = likelihood.dispersion(held_out, 0.0, dispersion)
        working = likelihood.about(linear, dispersion)
        sample = working.sample.without(np.full(len(likelihood.y), link.shift))
        noise = working.expansion.noise if likelihood.is_fixed else None
        own = fit_own_parts(smooth, sample, key, noise, own)
        known = KnownClusterFit.of(smooth, Clusters.of(sample, key, own))
        linear = likelihood.stepped(linear, known.at_rows() + link.shift)
        held_out = left_out_link(known, linear, link.shift).clip(*likelihood.limits)
    assert own is not None
    return Clusters.of(sample, key, replace(own, sample=_balanced(likelihood, link, known)))


def fit_neighbours(
    likelihood: Likelihood, smooth: Fit, link: Link, known: Neighbours, dispersion: Dispersion
) -> Neighbours:
    """Return the process on the scale of the link, from `known` on the last working response."""
    base = smooth.sample.y - known.residuals
    linear = (base + link.shift).clip(*likelihood.limits)
    for _ in range(SCORING_STEPS):
        sample = likelihood.about(linear, dispersion).sample
        sample = sample.without(np.full(len(likelihood.y), link.shift))
        known = replace(known, sample=sample, residuals=sample.y - base)
        fit = KrigedFit.of(smooth, known)
        linear = likelihood.stepped(linear, fit.at_rows() + link.shift)
    return replace(known, sample=_balanced(likelihood, link, fit))


def _balanced(likelihood: Likelihood, link: Link, fit: SharedFit) -> Sample:
    """Return the fit's sample, with the shift under which the fitted total is the observed one."""
    levelled = partial(link.levelled, low=-np.inf, high=link.top)
    shift = link.shift + likelihood.balance(fit.at_rows() + link.shift, levelled)
    return replace(fit.sample, y_centre=shift)


def left_out_link(known: SharedFit, linear: Array, shift: float) -> Array:
    """Return the link at each distinct row from the other rows, near `linear`."""
    members, result = np.flatnonzero(known.held_out_rows()), linear.copy()
    result[members] = known.at_own_rows(members)[0] + shift
    return result.clip(linear - LONGEST_STEP, linear + LONGEST_STEP)
