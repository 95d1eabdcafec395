"""Converts the state of an estimator from each released format to the next."""

from typing import Any

import numpy as np

State = dict[str, Any]


def upgrade(state: State, version: int) -> None:
    """Bring `state` to the current format. The records inside it are replaced, not changed."""
    if version == 1:
        _from_format_1(state)
    if version <= 2 and "_fitted" in state:
        state["_fitted"] = _from_format_2(state["_fitted"])


def _from_format_2(value: Any) -> Any:
    """Format 2 had a trend's terms as rows of numbers, and took their decay from the code."""
    if not isinstance(value, dict):
        return value
    if value.get("record") != "basis":
        return {key: _from_format_2(part) for key, part in value.items()}
    terms = [_term_3(value, *row) for row in value["terms"].tolist()]
    return {**_pick(value, "record coordinates term centre scale"), "terms": terms}


def _term_3(basis: State, kind: int, feature: int, other: int, size: int) -> State:
    if kind == 0:
        return {"record": "line", "feature": feature}
    if kind == 1:
        return {"record": "bend", "feature": feature, "size": size, "decay": 2.0}
    if kind == 2:
        return {"record": "levels", "feature": feature, "column": basis["level_columns"][feature]}
    knots, n_levels = basis["coordinates"]["knots"], basis["coordinates"]["n_levels"]
    first, second = (len(knots[j]) if n_levels[j] else size for j in (feature, other))
    sizes = {"size": first, "other_size": second, "is_fine": kind == 4}
    return {"record": "pair", "feature": feature, "other": other, **sizes, "decay": 1.5}


def _from_format_1(state: State) -> None:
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
    problem = {"sample": _sample_2(fitted["sample"]), **_pick(fitted, "kernel clip")}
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
    if plan["knots"] is not None:
        return {"record": "tabled plan", **_pick(plan, "path knots positions shares trims")}
    if plan["gamma"] is not None:
        return {"record": "asymptotic plan", **_pick(plan, "path gamma log_reference domain")}
    if plan["target"] is not None:
        return {"record": "solved plan", "steady_share": False, **_pick(plan, "path target domain")}
    return {"record": "fixed plan", **_pick(plan, "path")}


def _pick(record: State, keys: str) -> State:
    return {key: record[key] for key in keys.split()}
