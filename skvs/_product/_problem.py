"""Tunes planes under a product kernel, by cross-validation."""

from dataclasses import replace

import numpy as np

from .._arrays import DENSE_BLOCK, Array, evenly_spaced
from .._data._rows import take_rows
from .._data._sample import Sample
from .._fields._noise import NoiseEstimate, noise_from_squares
from .._lazy import Later, lazy
from .._model._plans import Plan
from .._model._problem import Problem
from .._model._request import Choice, Request
from .._progress import report
from .._rules._limits import Limits, levelling_path
from .._rules._target import target_for_points
from ..kernels import get_kernel
from ..weights import Queries, Smoother, make_smoother
from ._cross_validation import local_linear_bandwidths, rescale_bandwidths
from ._fit import ProductFit
from ._solver import PointSolver

_FEWEST_VALIDATED = 60
# The residuals that tell the noise: as many as make so many pairs with all rows, within limits.
_PAIRS, _RESIDUALS = 1e8, (1000, 5000)


class ProductProblem(Problem):
    def cross_validate(self, share: float) -> Array:
        report("cross-validating the bandwidths")
        sample = self.sample
        stride = min(self.noise_model.correlated_rows + 1, len(sample.y) // _FEWEST_VALIDATED)
        if stride > 1:
            # Rows this far apart share little of their noise, and tell about as much as all.
            apart = take_rows(sample, np.arange(0, len(sample.y), stride))
            return ProductProblem(apart, self.kernel, self.clip).cross_validate(share)
        smoother = make_smoother(sample.X, sample.weight, self.kernel, self.clip, sample.period)
        return rescale_bandwidths(sample, smoother, self.kernel, share, self._gaussian_bandwidths)

    def measure_noise(self) -> NoiseEstimate:
        sample = self.sample
        smoother = make_smoother(
            sample.X, sample.weight, get_kernel("gaussian"), period=sample.period
        )
        return _noise_from_residuals(sample, smoother, self._gaussian_bandwidths)

    def build(self, choice: Choice) -> ProductFit:
        fit = self._fit(choice)
        # Now, so that a job that is too large is reported at once.
        _ = fit.smoother
        return fit

    def stabilize(self, request: Request, choice: Choice) -> ProductFit:
        path = levelling_path(choice.plan.path, request, self.variance_factor)
        fit, limits = self.build(Choice(Plan(path))), Limits(request.domain)
        target = target_for_points(self, request, path, limits, fit.variance_function())
        return replace(fit, target=target, solver=PointSolver(target, limits, path.share is None))

    def _fit(self, choice: Choice) -> ProductFit:
        # Saving must not start a search that `fit` was spared.
        is_saved = choice.is_tuned or bool(self.noise_model.known) or self.sample.n_features == 1
        noise = Later(lambda: self.noise_estimate, is_saved)
        return ProductFit(**self._common_fields(choice, noise))

    @lazy
    def _gaussian_bandwidths(self) -> Array:
        return local_linear_bandwidths(self.sample)


def _noise_from_residuals(sample: Sample, smoother: Smoother, bandwidth: Array) -> NoiseEstimate:
    n_distinct = len(sample.y)
    rows = evenly_spaced(n_distinct, int(np.clip(_PAIRS / n_distinct, *_RESIDUALS)))
    total, freedom = (part[rows] for part in sample.pure_error())
    count, precision = sample.count, sample.precision
    for block in np.array_split(np.arange(len(rows)), 1 + len(rows) * n_distinct // DENSE_BLOCK):
        own = rows[block]
        contrast = smoother.weights(Queries.of(sample.X[own], bandwidth, 0.0))
        contrast[np.arange(len(own)), own] -= 1
        expected = precision[own] * (contrast**2 @ (1 / precision))
        # A row far from the others can have a residual of great variance, which tells no more.
        worth = 1 / (np.maximum(expected, 1.0) * np.maximum(count[own], 1.0) ** 2)
        total[block] += worth * precision[own] * (contrast @ sample.y) ** 2
        freedom[block] += worth * expected * np.minimum(count[own], 1.0)
    return noise_from_squares(sample, rows, total, freedom)
