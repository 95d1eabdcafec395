"""A table as the rules and the feasibility check see it."""

from dataclasses import replace

import numpy as np

from .._arrays import Array
from .._data._rows import subsample
from .._data._sample import Sample
from .._fields._noise import NoiseEstimate
from .._lazy import Later, lazy
from .._model._path import Path
from .._model._plans import Plan
from .._model._problem import Problem
from .._model._request import Choice, Request
from .._rules._limits import levelling_path
from ._fit import TableFit
from ._target import choose_blend
from ._tuning import TunedTable, tune_table

# The rows that tell the density. More only cost time.
_SURVEYED_ROWS = 5000


class TableProblem(Problem):
    algorithm = "neighbors"

    @property
    def kept(self) -> Sample:
        return self._tuned.kept

    @property
    def n_skewed(self) -> int:
        return self._tuned.stages.window.n_skewed

    def automatic(self, request: Request) -> Choice:
        stages, share = self._tuned.stages, request.typical_share(self.variance_factor)
        bandwidth = stages.bandwidth(self.kernel, np.zeros(1), np.array([stages.window.gate]))[0]
        return Choice(Plan(Path(bandwidth, share, widens=request.widens)))

    def residuals(self, X: Array, y: Array) -> Array:
        return y - self._tuned.stages.trend.mean(X)

    def measure_noise(self) -> NoiseEstimate:
        return self._tuned.noise

    def build(self, choice: Choice) -> TableFit:
        noise = Later.known(self.noise_estimate)
        return TableFit(**self._common_fields(choice, noise), stages=self._tuned.stages)

    def stabilize(self, request: Request, choice: Choice) -> TableFit:
        path = levelling_path(choice.plan.path, request, self.variance_factor)
        fit = self.build(Choice(Plan(path)))
        blend = choose_blend(fit, request.domain)
        return replace(fit, target=blend.target, blend=blend)

    @lazy
    def _tuned(self) -> TunedTable:
        return tune_table(self.sample, self.noise_model, self.stream)

    @lazy
    def _surveyed(self) -> Sample:
        return subsample(self.kept, _SURVEYED_ROWS)
