"""The mean of an estimator's predictions over some rows, with its interval."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._estimator._contrasts import FittedContrast
from .._estimator._wrappers import Inner
from .._linked._base import LinkedEstimator, link_at
from .._model._averages import Averages
from .._model._link import Held, Link
from .._utils._arrays import Array
from ..classifier import KernelClassifier
from ._sums import sums_of_contrast, sums_of_fit


class Mean(NamedTuple):
    mean: float
    std: float
    interval: Array


def means_over_rows(inner: Inner, share: Array, confidence: float) -> list[Mean]:
    """Return one mean, or one for each of more than two classes. The rows have these shares."""
    model, mix = inner.model, sparse.csr_array(share[None])
    if isinstance(model, FittedContrast):
        return [_plain(sums_of_contrast(model, inner.rows, mix), confidence)]
    values, smoothers = model._read(inner.rows), model._smoothers
    if not isinstance(model, LinkedEstimator):
        sums = sums_of_fit(model, values, mix, inner)
        if model._are_known(values).any():
            # The clusters' own parts may be all noise, so the interval still holds the smooth mean.
            mean = mix @ inner.to_outer(model.predict(inner.rows))
            sums = replace(sums.biased_by(mean - sums.mean), mean=mean)
        return [_plain(sums, confidence)]
    if inner.transformers:
        raise ValueError("An average cannot pass both a link and a transformed target. Drop one.")
    links = model._fitted.links if isinstance(model, KernelClassifier) else [model._fitted]
    pairs = zip(smoothers, links, strict=True)
    linear = np.column_stack([link_at(*pair, values).linear for pair in pairs])
    if isinstance(model, KernelClassifier):
        means = np.exp(model._fitted.log_probabilities(linear))[:, -len(links) :]
    else:
        means = links[0].family.mean(linear)
    found = []
    for smoother, link, held, fitted in zip(smoothers, links, linear.T, means.T, strict=True):
        # The mean moves with the link as each row's own mean does.
        pull = share * link.family.slope(held) + 1e-300
        sums = sums_of_fit(smoother, values, sparse.csr_array(pull[None] / pull.sum()))
        sums = sums.biased_by(sums.mean - pull @ held / pull.sum())
        sums = sums.biased_by(np.array([link.shift]))
        found.append(_on_link(link, float(share @ fitted), sums.scaled(pull.sum()), confidence))
    return found


def _plain(sums: Averages, confidence: float) -> Mean:
    return Mean(float(sums.mean[0]), float(sums.std[0]), sums.interval(confidence)[0])


def _on_link(link: Link, mean: float, sums: Averages, confidence: float) -> Mean:
    """Return the interval that is even on the scale of the link, and so stays in range."""
    family, (_, std, ends) = link.family, _plain(sums, confidence)
    linear = family.link(np.clip([mean], 1e-300, family.top - 1e-16))
    ends = linear + (ends - sums.mean) / family.slope(linear)
    held = Held(linear, np.array([-np.inf]), np.array([np.inf]))
    return Mean(mean, std, family.mean(replace(link, shift=0.0).widened(ends[None], held)[0]))
