"""Tunes a fit on cells. After two passes over the rows, nothing depends on their number."""

from dataclasses import replace

import numpy as np

from ..._data._coordinates import find_coordinates
from ..._data._rows import MOST_STORED_ROWS, SampleRows, subsample
from ..._data._sample import Sample
from ..._model._plans import Plan
from ..._model._problem import Choice, Problem, Request
from ..._model.rules._stabilization import Limits, stabilization_path, target_for_points
from ..._statistics.fields._profiles import NoiseEstimate
from ..._statistics.trend import additive_terms, make_basis
from ..._utils._arrays import SURVEYED_ROWS, Array
from ..._utils._lazy import lazy
from ...kernels import shape_of
from ...weights._sums import FLAT
from ..product import LevelProblem, ProductProblem
from ..table import TableProblem
from ._fit import CellFit
from ._lattice import Resolution, lattice_for, summarize


class CellProblem(Problem):
    algorithm = "cells"

    @property
    def kept(self) -> Sample:
        sample = self.sample
        return sample if len(sample.order) and sample.n_rows <= MOST_STORED_ROWS else self._surveyed

    def cross_validate(self, share: float) -> Array:
        """Cross-validate on a subsample, and narrow the windows at the rate of the theory."""
        rows = subsample(self._surveyed, SURVEYED_ROWS)
        kind = LevelProblem if rows.n_levels.any() else ProductProblem
        bandwidth = kind(rows, self.kernel, self.clip).cross_validate(share)
        rate = 1 / ((8 if share else 4) + (bandwidth < FLAT).sum())
        factor = min(len(rows.y) / self.sample.n_rows, 1.0) ** rate
        return np.where(bandwidth < FLAT, bandwidth * factor, FLAT)

    def measure_noise(self) -> NoiseEstimate:
        # The given bandwidth may be too wide, and its residuals would then hold the curve.
        automatic = TableProblem(self.kept, self.kernel, noise_model=self.kept_noise_model)
        return automatic.measure_noise()

    def build(self, choice: Choice) -> CellFit:
        surveyed, shape = self._surveyed, shape_of(self.kernel)
        coordinates = find_coordinates(surveyed, warped=False)
        lattice = lattice_for(surveyed, coordinates, choice.plan.path.bandwidth, shape)
        basis = make_basis(coordinates, additive_terms(surveyed, 0), surveyed.X, surveyed.weight)
        rows = self.stream or SampleRows(self.sample, self.noise_model.inflation)
        summary, resolution = summarize(rows, basis, lattice), Resolution.of(lattice)
        return CellFit(**self._common_fields(choice), summary=summary, resolution=resolution)

    def stabilize(self, request: Request, choice: Choice) -> CellFit:
        path = stabilization_path(choice.plan.path, request, self.variance_factor)
        fit, limits = self.build(Choice(Plan(path))), Limits(request.domain)
        target = target_for_points(self, request, path, limits, fit.rungs.variance)
        return replace(fit, target=target, limits=limits)

    @lazy
    def _surveyed(self) -> Sample:
        return subsample(self.sample, Resolution.subsample_size)
