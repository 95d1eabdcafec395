"""What a pickle holds: the public attributes as they are, and the records listed here.

A record is a dictionary of arrays, built-in values and other records. No private module is named
in it, so those are free to move. To change a record, raise `FORMAT` and add to `_migrations`.
"""

from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any

from .. import _table
from .._data._coordinates import Coordinates
from .._data._gaps import Gaps
from .._data._repeats import Repeats
from .._data._sample import Sample
from .._estimates._cells import PlaneCells, TableCells
from .._estimates._field import Field
from .._estimates._links import Links, Offsets, Units
from .._estimates._noise_model import NoiseModel
from .._estimates._problem import CurveProblem, Problem
from .._estimates._serial import Correlation
from .._estimates._summary import Summary
from .._estimates._table import LevelProblem, TableProblem
from .._model._deferred import Deferred
from .._model._fit import Errors, Fit
from .._rules._ladder import LadderPlan
from .._rules._path import Path
from .._rules._plans import AsymptoticPlan, Plan, SolvedPlan, TabledPlan
from .._trend import Basis, Bend, Bumps, LevelEffects, Levels, Line, ManyLevels, Pair, Trend
from ..kernels import KERNEL_NAMES, Kernel, get_kernel
from ..weights import Cells, Lattice, Window
from ._kinds import FITS, make_fit

FORMAT = 3


@dataclass(frozen=True)
class _Record:
    """The classes that are saved under one name, their saved attributes, and the way back."""

    kinds: tuple[type, ...]
    attributes: str
    build: Callable[..., Any] | None = None


def _all_of(kind: type) -> _Record:
    return _Record((kind,), " ".join(field.name for field in fields(kind)))


_RECORDS = {
    "fit": _Record((Fit, *FITS.values()), "problem plan target known_errors", make_fit),
    "problem": _Record((Problem,), "sample kernel clip model"),
    "curve problem": _Record((CurveProblem,), "sample kernel clip model"),
    "level problem": _Record((LevelProblem,), "sample kernel clip model trend"),
    "table problem": _Record((TableProblem,), "sample kernel clip model trend window"),
    "table cells": _Record((TableCells,), "sample kernel clip model summary window"),
    "plane cells": _Record((PlaneCells,), "sample kernel clip model summary"),
    "summary": _Record((Summary,), "trend gram cells unit left"),
    "cells": _Record((Cells,), "lattice table"),
    "lattice": _Record((Lattice,), "axes knots values is_coded straight sizes n_features"),
    "noise model": _Record((NoiseModel,), "gain inflation doubt known restored links offsets"),
    "links": _Record((Links,), "units unit_of_row X correlation offsets"),
    "units": _Record((Units,), "row group time y weight variance_mass"),
    "correlation": _Record((Correlation,), "first second nugget step by_rank"),
    "offsets": _Record((Offsets,), "ratio variance basis inverse root"),
    "neighbor problem": _Record((_table.NeighborProblem,), "sample kernel model stages"),
    "stages": _all_of(_table.Stages),
    "embedding": _all_of(_table.Embedding),
    "fence": _all_of(_table.Fence),
    "block": _all_of(_table.Block),
    "neighbor window": _all_of(_table.Window),
    "neighbors": _all_of(_table.Neighbors),
    "blended plan": _all_of(_table.BlendedPlan),
    "gaps": _all_of(Gaps),
    "trend": _all_of(Trend),
    "level effects": _all_of(LevelEffects),
    "basis": _all_of(Basis),
    "line": _all_of(Line),
    "bend": _all_of(Bend),
    "bumps": _all_of(Bumps),
    "levels": _all_of(Levels),
    "many levels": _all_of(ManyLevels),
    "pair": _all_of(Pair),
    "coordinates": _Record((Coordinates,), "knots values n_levels period"),
    "window": _Record((Window,), "coordinates feature centre spread relevance width ridge"),
    "sample": _Record(
        (Sample,),
        "X y x_centre x_scale y_centre y_scale order n_rows repeats weight_type n_levels period",
    ),
    "repeats": _Record(
        (Repeats,),
        "unit group row_weight row_y weight scatter variance_mass tuning_mass noise_mass",
    ),
    "errors": _Record((Errors,), "noise has_residuals points mass bias_mean bias_variance"),
    "field": _Record((Field,), "knots values errors scores coupling"),
    "path": _Record((Path,), "bandwidth share corner widens narrows"),
    "fixed plan": _Record((Plan,), "path"),
    "tabled plan": _Record((TabledPlan,), "path knots positions shares trims"),
    "asymptotic plan": _Record((AsymptoticPlan,), "path gamma log_reference domain"),
    "ladder plan": _Record((LadderPlan,), "path target domain"),
    "solved plan": _Record((SolvedPlan,), "path target domain steady_share"),
}
_NAMES = {kind: name for name, record in _RECORDS.items() for kind in record.kinds}


def encode(value: Any) -> Any:
    """Return the records that stand for a fitted state."""
    if isinstance(value, Deferred):
        # In full, so that a saved model does not depend on how a later release estimates.
        return encode(value.full)
    if isinstance(value, Kernel):
        return next((name for name in KERNEL_NAMES if get_kernel(name) is value), value)
    if name := _NAMES.get(type(value)):
        attributes = _RECORDS[name].attributes.split()
        return {"record": name, **{key: encode(getattr(value, key)) for key in attributes}}
    if isinstance(value, dict):
        return {key: encode(part) for key, part in value.items()}
    return [encode(part) for part in value] if isinstance(value, list) else value


def decode(value: Any) -> Any:
    """Undo `encode`."""
    if not isinstance(value, dict):
        return [decode(part) for part in value] if isinstance(value, list) else value
    parts = {key: decode(part) for key, part in value.items()}
    if "kernel" in parts:
        parts["kernel"] = get_kernel(parts["kernel"])
    if "record" not in parts:
        return parts
    record = _RECORDS[parts.pop("record")]
    return (record.build or record.kinds[0])(**parts)
