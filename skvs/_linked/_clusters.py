"""The clusters' own parts under a family, by penalized quasi-likelihood."""

from dataclasses import replace
from functools import partial

import numpy as np

from .._model._clusters import Clusters, KnownClusterFit, fit_own_parts
from .._model._fit import Fit
from .._model._link import Link
from .._statistics.trend import LONGEST_STEP
from .._utils._arrays import Array
from ._likelihood import Likelihood

# Where all rows of a cluster have one label, further steps would only make it more certain.
_STEPS = 3


def fit_clusters(likelihood: Likelihood, smooth: Fit, link: Link, key: Array) -> Clusters:
    """Return the clusters, with own parts under which the fitted total is the observed one."""
    own, dispersion = None, None
    linear = held_out = (smooth.mean(likelihood.sample.X) + link.shift).clip(*likelihood.limits)
    for _ in range(_STEPS):
        dispersion = likelihood.dispersion(held_out, 0.0, dispersion)
        working = likelihood.about(linear, dispersion)
        sample = working.sample.without(np.full(len(likelihood.y), link.shift))
        noise = working.expansion.noise if likelihood.is_fixed else None
        own = fit_own_parts(smooth, sample, key, noise, own)
        known = KnownClusterFit.of(smooth, Clusters.of(sample, key, own))
        fitted = own.fitted + known.at_rows() + link.shift
        linear = fitted.clip(linear - LONGEST_STEP, linear + LONGEST_STEP).clip(*likelihood.limits)
        held_out = left_out_link(known, linear, link.shift).clip(*likelihood.limits)
    assert own is not None
    shift = link.shift + likelihood.balance(
        fitted, partial(link.levelled, low=-np.inf, high=link.top)
    )
    return Clusters.of(sample, key, replace(own, sample=replace(sample, y_centre=shift)))


def left_out_link(known: KnownClusterFit, linear: Array, shift: float) -> Array:
    """Return the link at each distinct row from its cluster's other rows, near `linear`."""
    members, result = np.flatnonzero(known.held_out_rows()), linear.copy()
    result[members] = known.at_own_rows(members)[0] + shift
    return result.clip(linear - LONGEST_STEP, linear + LONGEST_STEP)
