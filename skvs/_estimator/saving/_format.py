"""What a pickle holds: the public attributes as they are, and every field of the records here.

A record is a dictionary of arrays, built-in values and other records. No private module is named
in it, so those are free to move. To change a record, raise `FORMAT` and add a migration.
"""

import copy
from collections.abc import Callable
from dataclasses import fields
from functools import partial
from typing import Any, Final, Self

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils.metadata_routing import MetadataRequest

from ..._data._bins import Bins
from ..._data._clock import Clock, Cycles
from ..._data._coordinates import Coordinates
from ..._data._features import Features
from ..._data._missing import MissingValues
from ..._data._repeats import Repeats
from ..._data._sample import Sample
from ..._data._warp import Warp
from ..._model._calibration import Calibration, Differencing
from ..._model._clusters import Clusters, Inputs, OwnParts
from ..._model._coupling import Classes, Coupling
from ..._model._intervals import Bias
from ..._model._kriging import Neighbours
from ..._model._link import Link
from ..._model._model import Model, Support
from ..._model._own_part import Process
from ..._model._plans import AsymptoticPlan, Path, Plan, TabledPlan
from ..._model._recalibration import Recalibration
from ..._model._responses import Responses
from ..._model._series import Series
from ..._model.rules._feasibility import Verdict
from ..._model.rules._stabilization import Limits
from ..._routes.cells import CellFit, Cells, Lattice, Resolution, Summary
from ..._routes.curve import (
    Band,
    CurveFit,
    CurveProblem,
    CurveTuning,
    KinkPrior,
    MonotoneCurveFit,
    Pilot,
    RiskAveraging,
)
from ..._routes.product import LevelFit, PointSolver, ProductFit, ProductProblem
from ..._routes.table import (
    Blend,
    Block,
    Embedding,
    Fence,
    Neighbors,
    Stages,
    TableFit,
    TableProblem,
    TableTuning,
    Window,
)
from ..._statistics.distributions._levels import LevelMap
from ..._statistics.distributions._profiles import Profile
from ..._statistics.families import FAMILIES
from ..._statistics.fields._field import Field
from ..._statistics.fields._profiles import NoiseEstimate
from ..._statistics.noise._covariance import Dependence, Offsets, RandomEffects, Units
from ..._statistics.noise._model import NoiseModel
from ..._statistics.noise._places import Matern
from ..._statistics.noise._search import Shared
from ..._statistics.noise._serial import Correlation
from ..._statistics.series._forecast import Forecaster
from ..._statistics.series._seasons import Seasons
from ..._statistics.trend import (
    Basis,
    Bend,
    Bumps,
    Codes,
    LevelEffects,
    Levels,
    Line,
    ManyLevels,
    Pair,
    Season,
    Trend,
)
from ..._utils._lazy import Deferred
from ..._utils._threads import one_blas_thread
from ...kernels import KERNEL_NAMES, Kernel, get_kernel
from ._format_1 import from_format_1
from ._format_2 import from_format_2
from ._format_3 import from_format_3
from ._format_4 import from_format_4
from ._format_5 import from_format_5
from ._old_cells import CodedLattice, RidgeCellFit
from ._old_curves import CommonBand
from ._old_planes import RidgeFit, RidgeWindow
from ._old_tables import FinePair, OldTableFit, TiltedWindow
from ._packing import pack, unpack

FORMAT: Final = 6

_RECORDS: dict[str, type] = {
    "features": Features,
    "gaps": MissingValues,
    "model": Model,
    "support": Support,
    "verdict": Verdict,
    "recalibration": Recalibration,
    # Families and classes.
    **{f"{name} family": family for name, family in FAMILIES.items()},
    "link": Link,
    "responses": Responses,
    "profile": Profile,
    "level map": LevelMap,
    "classes": Classes,
    "coupling": Coupling,
    # What all routes share.
    "sample": Sample,
    "repeats": Repeats,
    "warp": Warp,
    "field": Field,
    "noise estimate": NoiseEstimate,
    "noise model": NoiseModel,
    "links": Dependence,
    "units": Units,
    "correlation": Correlation,
    "offsets": Offsets,
    "random effects": RandomEffects,
    "path": Path,
    "fixed plan": Plan,
    "tabled plan": TabledPlan,
    "asymptotic plan": AsymptoticPlan,
    "limits": Limits,
    "calibration": Calibration,
    "differencing": Differencing,
    "bias": Bias,
    # Series, and what a table's rows share.
    "series": Series,
    "seasons": Seasons,
    "clock": Clock,
    "cycles": Cycles,
    "forecaster": Forecaster,
    "neighbours": Neighbours,
    "shared": Shared,
    "matern": Matern,
    "clusters": Clusters,
    "own parts": OwnParts,
    "inputs of own parts": Inputs,
    "process": Process,
    # The trend.
    "trend": Trend,
    "level effects": LevelEffects,
    "basis": Basis,
    "coordinates": Coordinates,
    "line": Line,
    "bend": Bend,
    "season": Season,
    "bumps": Bumps,
    "codes": Codes,
    "levels": Levels,
    "many levels": ManyLevels,
    "pair": Pair,
    # The routes.
    "curve fit": CurveFit,
    "monotone curve fit": MonotoneCurveFit,
    "pilot": Pilot,
    "band": Band,
    "bins": Bins,
    "kink prior": KinkPrior,
    "curve tuning": CurveTuning,
    "risk averaging": RiskAveraging,
    "table fit": TableFit,
    "table tuning": TableTuning,
    "stages": Stages,
    "embedding": Embedding,
    "block": Block,
    "fence": Fence,
    "neighbor window": Window,
    "neighbors": Neighbors,
    "blend": Blend,
    "product fit": ProductFit,
    "level fit": LevelFit,
    "point solver": PointSolver,
    "cell fit": CellFit,
    "resolution": Resolution,
    "summary": Summary,
    "cells": Cells,
    "lattice": Lattice,
    # The curves of formats up to 5, and the tables of formats 3 and 2.
    "common band": CommonBand,
    "old table fit": OldTableFit,
    "tilted window": TiltedWindow,
    "fine pair": FinePair,
    "ridge fit": RidgeFit,
    "window": RidgeWindow,
    "ridge cell fit": RidgeCellFit,
    "coded lattice": CodedLattice,
}
_NAMES = {kind: name for name, kind in _RECORDS.items()}


def encode(value: Any, arrays: dict[int, Any]) -> Any:
    """Return the records that stand for a fitted state. Shared `arrays` are packed only once."""
    if isinstance(value, Deferred):
        return {"record": "later", "value": encode(value.value, arrays) if value.is_saved else None}
    if isinstance(value, np.ndarray):
        return _once(pack, value, arrays)
    if isinstance(value, Kernel):
        return next((name for name in KERNEL_NAMES if get_kernel(name) is value), value)
    if name := _NAMES.get(type(value)):
        parts = {key: encode(getattr(value, key), arrays) for key in _saved(type(value))}
        return {"record": name, **parts}
    return [encode(part, arrays) for part in value] if isinstance(value, list) else value


def decode(value: Any, arrays: dict[int, Any]) -> Any:
    """Undo `encode`."""
    if isinstance(value, list):
        return [decode(part, arrays) for part in value]
    if isinstance(value, dict) and "packed" in value:
        return _once(unpack, value, arrays)
    if not (isinstance(value, dict) and "record" in value):
        return value
    if value["record"] == "later":
        return None if value["value"] is None else Deferred.known(decode(value["value"], arrays))
    kind = _RECORDS[value["record"]]
    # No field falls back on its default, which a later release may retune.
    parts = {key: decode(value[key], arrays) for key in _saved(kind)}
    if "kernel" in parts:
        parts["kernel"] = get_kernel(parts["kernel"])
    return kind(**parts | _unsaved_estimates(kind, parts))


def _once(convert: Callable[[Any], Any], value: Any, done: dict[int, Any]) -> Any:
    if id(value) not in done:
        done[id(value)] = convert(value)
    return done[id(value)]


def record_fields() -> dict[str, list[str]]:
    """Return the fields that this format saves of each record."""
    return {name: sorted(_saved(kind)) for name, kind in _RECORDS.items()}


def _saved(kind: type) -> list[str]:
    return [entry.name for entry in fields(kind) if entry.metadata.get("is_saved", True)]


def _unsaved_estimates(kind: type, parts: dict[str, Any]) -> dict[str, Deferred[Any]]:
    """Return lazy estimates, from the saved rows, of the parts that a fit was saved without."""
    if "noise_estimate" not in parts:
        return {}
    rows = parts["sample"], parts["kernel"], parts["clip"], parts["noise_model"]
    # On cells, and beside categories, the noise is that of the automatic fit.
    route = {CurveFit: CurveProblem, ProductFit: ProductProblem}.get(kind, TableProblem)(*rows)
    estimates = {}
    for name in parts.keys() & {"noise_estimate", "pilot"}:
        if parts[name] is None:
            estimates[name] = Deferred(partial(getattr, route, name), is_estimate=True)
    return estimates


# From each released format to the next. They replace records, and change none.
_MIGRATIONS = from_format_1, from_format_2, from_format_3, from_format_4, from_format_5
_RECORDED = {"_fitted", "_features", "robustness_weights_"}


class PersistentEstimator(BaseEstimator):
    """An estimator whose fitted internals are all in `_fitted` and `_features`."""

    def _snapshot(self) -> Self:
        """Return a twin with the same fitted state, which `fit` replaces but never changes."""
        twin = object.__new__(type(self))
        twin.__dict__ = dict(vars(self))
        return twin

    def __sklearn_clone__(self) -> Self:
        twin = super().__sklearn_clone__()
        # A metadata request would keep its first owner alive, and with it that one's rows.
        for request in (own for own in vars(twin).values() if isinstance(own, MetadataRequest)):
            for part in (request, *vars(request).values()):
                if hasattr(part, "owner"):
                    part.owner = type(self).__name__
        return twin

    def __sklearn_is_fitted__(self) -> bool:
        return "_fitted" in vars(self)

    def __getstate__(self) -> dict[str, Any]:
        # scikit-learn's version is left out: none of its internals are stored.
        state = {**vars(self), "_skvs_format": FORMAT}
        with one_blas_thread():
            for name in state.keys() & _RECORDED:
                state[name] = encode(state[name], {})
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = copy.copy(state)
        version = state.pop("_skvs_format")
        if version > FORMAT:
            raise ValueError(
                f"This {type(self).__name__} was saved in format {version} by a newer skvs. This "
                f"release opens formats up to {FORMAT}: upgrade skvs, or fit the model "
                "again."
            )
        for migrate in _MIGRATIONS[version - 1 :]:
            migrate(state)
        for name in state.keys() & _RECORDED:
            state[name] = decode(state[name], {})
        self.__dict__.update(state)
