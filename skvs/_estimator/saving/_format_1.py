"""Converts the state of an estimator from format 1 to format 2."""

from collections.abc import Callable
from typing import Any

import numpy as np

State = dict[str, Any]


def from_format_1(state: State) -> None:
    state.update(weight_type="auto", categorical_features="from_dtype", period=None)
    if "bandwidth" in state:
        state.update(algorithm="auto", correlation=None, robust=False, verbose=0)
    if "_fitted" not in state:
        return
    fitted = state["_fitted"]
    if "sample" not in fitted:
        n_features = state["n_features_in_"]
        state["_fitted"] = {
            **fitted,
            "kernel": state["kernel"],
            "n_skewed": n_features,
            "period": np.zeros(n_features),
        }
        state["weight_type_"] = "sampling"
        return
    state["algorithm_"] = "exact"
    problem = {"sample": _sample_2(fitted["sample"]), **pick(fitted, "kernel clip")}
    n_rows, n_features = fitted["sample"]["X"].shape
    kind = "curve problem" if n_features == 1 and n_rows > 2 else "problem"
    state["_fitted"] = {
        "record": "fit",
        "problem": {"record": kind, **problem},
        "plan": _plan_2(fitted["plan"]),
        "target": fitted["plan"]["target"],
        "known_errors": fitted["errors"],
    }


def _sample_2(sample: State) -> State:
    none = np.zeros(sample["X"].shape[1], dtype=int)
    sample = {**sample, "weight_type": "sampling", "n_levels": none, "period": 0.0 * none}
    if repeats := sample["repeats"]:
        sample["repeats"] = {**repeats, "unit": 1.0, "noise_mass": repeats["weight"]}
        if np.array_equal(repeats["variance_mass"], repeats["weight"]):
            sample["weight_type"] = "frequency"
    return sample


def _plan_2(plan: State) -> State:
    """Format 1 had one record for all plans, whose kind showed in the entries that were set."""
    plan = {**plan, "path": {**plan["path"], "narrows": True}}
    if plan["knots"] is not None:
        return {"record": "tabled plan", **pick(plan, "path knots positions shares trims")}
    if plan["gamma"] is not None:
        return {"record": "asymptotic plan", **pick(plan, "path gamma log_reference domain")}
    if plan["target"] is not None:
        return {"record": "solved plan", "steady_share": False, **pick(plan, "path target domain")}
    return {"record": "fixed plan", **pick(plan, "path")}


def pick(record: State, keys: str) -> State:
    return {key: record[key] for key in keys.split()}


def convert_records(state: State, convert: Callable[[State], State]) -> None:
    """Convert each record that an estimator holds, after the records inside it."""

    def converted(value: Any) -> Any:
        if isinstance(value, list):
            return list(map(converted, value))
        if not (isinstance(value, dict) and "record" in value):
            return value
        return convert({key: converted(part) for key, part in value.items()})

    for name in state.keys() & {"_fitted", "_features"}:
        state[name] = converted(state[name])
