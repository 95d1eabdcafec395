"""A tuned table, as the rules and the feasibility check see it."""

from typing import Self

import numpy as np

from .._arrays import Array
from .._data._rows import Rows, subsample
from .._data._sample import Sample
from .._estimates._field import Field
from .._estimates._noise_model import INDEPENDENT, NoiseModel
from .._estimates._problem import Problem
from .._estimates._several import copula_density
from .._estimates._table import joint_bandwidth
from .._lazy import lazy
from .._theory._skewing import VarianceCurve
from ..kernels import Kernel, shape_of, variance_curve
from ..weights import FLAT
from ._effects import used_features
from ._stages import Stages
from ._tuning import tune_table

# The rows that tell the density. More only cost time.
_SURVEYED_ROWS = 5000


class NeighborProblem(Problem):
    """A trend, and planes on the nearest neighbours. `sample` may be a subsample."""

    def __init__(self, sample: Sample, kernel: Kernel, model: NoiseModel, stages: Stages) -> None:
        super().__init__(sample, kernel, model=model)
        self.stages = stages

    @classmethod
    def tune(
        cls,
        sample: Sample,
        kernel: Kernel,
        model: NoiseModel = INDEPENDENT,
        stream: Rows | None = None,
    ) -> Self:
        kept, stages = tune_table(sample, model, stream)
        return cls(kept, kernel, model if kept is sample else model.summarized(), stages)

    @property
    def curve(self) -> VarianceCurve:
        return variance_curve(self.kernel, self.stages.window.n_skewed)

    @property
    def n_independent(self) -> float:
        return self.stages.n_independent

    @property
    def noise_needs_search(self) -> bool:
        return False

    def bandwidth(self, widening: Array, gate: Array) -> Array:
        """Return each feature's bandwidth in its coordinate, for windows that `gate` lets count."""
        embedding, window = self.stages.embedding, self.stages.window
        scales = np.linalg.norm(window.metric, axis=1) / embedding.spread
        scale = np.zeros(self.sample.n_features)
        np.maximum.at(scale, embedding.feature[1:], scales[1:] / window.deviation)
        precision = np.outer(np.sqrt(gate) * np.exp(-widening / window.dimension), scale)
        return 1 / np.maximum(precision * shape_of(self.kernel).sd, 1 / FLAT)

    def reported_bandwidth(self, at: Array, bandwidth: Array) -> Array:
        return joint_bandwidth(self.stages.trend, self.kernel, at, bandwidth)

    def residuals(self, X: Array, y: Array) -> Array:
        return y - self.stages.trend.mean(X)

    def effects(self, bandwidth: Array) -> list[str]:
        return self.stages.trend.effects(self._used_by_planes)

    @lazy
    def _used_by_planes(self) -> Array:
        return used_features(self.stages)

    @lazy
    def _surveyed(self) -> Sample:
        return subsample(self.sample, _SURVEYED_ROWS)

    def _estimate_density(self) -> Field:
        return copula_density(self._surveyed)

    @lazy
    def _noise_and_freedom(self) -> tuple[Field, float]:
        return self.stages.noise, self.stages.noise_freedom
