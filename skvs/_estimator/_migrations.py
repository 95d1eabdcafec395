"""Converts the state of an estimator from each released format to the next."""

from typing import Any

import numpy as np

State = dict[str, Any]


def upgrade(state: State, version: int) -> None:
    """Bring `state` to the current format. The records inside it are replaced, not changed."""
    if version == 1:
        _from_format_1(state)


def _from_format_1(state: State) -> None:
    state["weight_type"] = "auto"
    if "_fitted" not in state:
        return
    fitted = state["_fitted"]
    if "sample" not in fitted:
        state["_fitted"] = {**fitted, "kernel": state["kernel"]}
        state["weight_type_"] = "sampling"
        return
    problem = {"sample": _sample_2(fitted["sample"]), **_pick(fitted, "kernel clip")}
    state["_fitted"] = {
        "record": "fit",
        "problem": {"record": "problem", **problem},
        "plan": _plan_2(fitted["plan"]),
        "target": fitted["plan"]["target"],
        "known_errors": fitted["errors"],
    }


def _sample_2(sample: State) -> State:
    sample = {**sample, "weight_type": "sampling"}
    if repeats := sample["repeats"]:
        sample["repeats"] = {**repeats, "unit": 1.0, "noise_mass": repeats["weight"]}
        if np.array_equal(repeats["variance_mass"], repeats["weight"]):
            sample["weight_type"] = "frequency"
    return sample


def _plan_2(plan: State) -> State:
    """Format 1 had one record for all plans, whose kind showed in the entries that were set."""
    if plan["knots"] is not None:
        return {"record": "tabled plan", **_pick(plan, "path knots positions shares trims")}
    if plan["gamma"] is not None:
        return {"record": "asymptotic plan", **_pick(plan, "path gamma log_reference domain")}
    if plan["target"] is not None:
        return {"record": "solved plan", "steady_share": False, **_pick(plan, "path target domain")}
    return {"record": "fixed plan", **_pick(plan, "path")}


def _pick(record: State, keys: str) -> State:
    return {key: record[key] for key in keys.split()}
