"""Converts the state of an estimator from format 2, which took its tuned numbers from the code."""

from typing import Any, Final

import numpy as np

from ._format_1 import State

# These are the fields that each record has gained, with the values that the code then had.
_CONSTANTS: Final[dict[str, State]] = {
    "gaps": {"n_stand_ins": 32},
    "support": {"few_events": (40, 15), "least_dispersion": 0.2},
    "path": {"settling": 0.1},
    "limits": {"narrowing": 0.4, "widening": 1.6, "widest": 2.0},
    "point solver": {"tolerance": 1e-4, "fewest_rows": 3.0},
    "coordinates": {"end": 0.05},
    "noise model": {"n_series": 1},
    "basis": {"reach": None},
    "trend": {"prior": None, "levels": None, "pinning": None, "least_strength": 6.0},
    "calibration": {
        "bias_rows": 400,
        "widening": 1.5,
        "plain_order": 1.5,
        "skewed_order": 2.0,
        "bias_margin": 1.6,
        "errors_per_freedom": 40.0,
        "simulated_rows": 1000,
        "simulations": 1000,
        "residual_rows": 2000,
        "own_pull": 1.5,
        "noise_pull": 0.0,
        "unseen_freedom": (2.5, 0.7, 9.0),
    },
    "differencing": {
        "widening": (1.2, 1.4),
        "step": (0.6, 1.2),
        "longest_step": (0.05, 0.1),
        "least_bias": 0.5,
    },
    "curve tuning": {
        "mesh_size": 400,
        "bias_deviations": 1.65,
        "few_rows_margin": 0.09,
        "few_rows": (320, 110),
        "steps": (0.4, 0.8),
        "widest": 0.25,
        "pointwise_shares": (0.8, 0.17),
        "band_shares": (2.0, 0.8),
        "simulations": 4000,
    },
    "risk averaging": {
        "risk_reach": 0.8,
        "best_reach": 0.7,
        "sharpness": 25.0,
        "step": 0.3,
        "variance_share": 0.5,
    },
    "resolution": {
        "rung_step": 0.35,
        "reach": 4.9,
        "blended_power": 0.2,
        "spacing": 0.35,
        "ridge": 1e-3,
        "subsample_size": 5000,
        "noise_reach": 0.12,
        "flat_width": 0.2,
    },
}


def from_format_2(state: State) -> None:
    if "_fitted" not in state:
        return
    none = np.empty(0, dtype=np.intp)
    state["_features"] = _record(
        "features",
        count=state["n_features_in_"],
        names=state.get("feature_names_in_"),
        kinds=state.pop("_column_kinds", None),
        levels=state.pop("_levels", {}),
        gaps=_record("gaps", features=none, values=1.0 * none, marked=none > 0),
    )
    fitted, top = _with_new_fields(state["_fitted"]), state.pop("_support", None)
    if "gamma" in fitted:
        public = "gamma_ratio gamma_ratio_range kernel_ratio zeta_range feasible_kernels"
        attributes = {
            name: state[name + "_"] for name in [*public.split(), "domain", "weight_type"]
        }
        state["_fitted"] = _record("verdict", **fitted, **attributes, highest=fitted["level"])
    else:
        fit = _fit(**fitted)
        support = _record("support", top=top, piles_at_zero=_piles_at_zero(fit["sample"]))
        state["_fitted"] = _record("model", fit=_later(fit), support=support)


def _piles_at_zero(sample: State) -> bool:
    y = sample["repeats"]["row_y"] if sample["repeats"] else sample["y"]
    return bool(abs(y.min() + sample["y_centre"] / sample["y_scale"]) < 1e-9)


def _record(name: str, /, **parts: Any) -> State:
    """Return a record with its constants. Parts that it no longer has do no harm."""
    return {**_CONSTANTS.get(name, {}), **parts, "record": name}


def _later(value: State | None) -> State:
    return _record("later", value=value)


def _with_new_fields(value: Any) -> Any:
    if not isinstance(value, dict):
        return value
    parts = {key: _with_new_fields(part) for key, part in value.items()}
    match name := parts.get("record"):
        case None:
            return parts
        case "field":
            parts["variances"] = parts["errors"]
        case "basis":
            parts["terms"] = [_term(parts, *row) for row in parts["terms"].tolist()]
        case "lattice" if parts["is_coded"].any():
            name = "coded lattice"
        case "cells":
            size = 1 + len(parts["lattice"]["axes"]) + len(parts["lattice"]["straight"])
            moments, response, rest = np.split(parts["table"], [-2 - size, -2], axis=1)
            parts.update(moments=moments, response=response, variance_mass=rest[:, 0])
    return _record(name, **parts)


def _term(basis: State, kind: int, feature: int, other: int, size: int) -> State:
    """Return the record of a term, which format 2 held as a row of numbers."""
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


def _fit(
    record: str, problem: State, plan: State, target: float | None, known_errors: State | None
) -> State:
    """A fit was a problem, a plan that might solve for its own positions, and the errors."""
    name, own = _route(problem)
    limits = _record("limits", domain=plan.get("domain"))
    if name.startswith("ridge"):
        limits["narrowing"] = 0.05
    solver = _record("point solver", **plan, limits=limits)
    noise = bias = None
    if errors := known_errors:
        noise = _record(
            "noise estimate", variance=errors["noise"], has_residuals=errors["has_residuals"]
        )
        bias = _record("bias", **errors, mean=errors["bias_mean"], variance=errors["bias_variance"])
    kind = plan["record"]
    common = {
        **problem,
        "n_skewed": problem["sample"]["X"].shape[1],
        "noise_model": _noise_model(problem),
        "noise_estimate": _later(noise),
        "saved_bias": bias,
        "plan": _record("fixed plan", **plan) if kind in ("solved plan", "ladder plan") else plan,
        "solver": solver if kind == "solved plan" else None,
        "limits": limits if kind == "ladder plan" else None,
        "target": target,
        "calibration": _record("calibration"),
        "differencing": _record("differencing"),
    }
    return _record(name, **common | own)


def _route(problem: State) -> tuple[str, State]:
    """Return the kind of fit, and the fields in which it differs."""
    kind, with_trend = problem["record"], _record("calibration", bias_margin=1.25)
    if kind == "curve problem":
        return "curve fit", {
            "pilot": _later(None),
            "kinks": None,
            "tuning": _record("curve tuning", averaging=_record("risk averaging")),
            "calibration": _record("calibration", residual_rows=20_000),
        }
    if kind == "table problem":
        return "ridge fit", {
            "calibration": with_trend,
            "n_skewed": min(problem["sample"]["X"].shape[1], 3),
        }
    if "summary" not in problem:
        return "level fit" if kind == "level problem" else "product fit", {}
    n_axes = len(problem["summary"]["cells"]["lattice"]["axes"])
    if kind == "plane cells":
        resolution = _record("resolution", rung_step=0.35 / (2 if n_axes > 2 else 4))
        return "cell fit", {"calibration": with_trend, "resolution": resolution}
    bandwidth, ridge, risk = problem["window"]
    return "ridge cell fit", {
        "calibration": with_trend,
        "resolution": _record("resolution", spacing=0.75, ridge=ridge),
        "n_skewed": n_axes,
        "best_bandwidth": bandwidth,
        "planes_matter": bool(risk < 0.99 * problem["summary"]["left"]),
    }


def _noise_model(problem: State) -> State:
    independent = {"gain": 1.0, "inflation": 1.0, "doubt": 0.0, "restored": 1.0}
    model = problem.get("model") or independent | dict.fromkeys(["known", "links", "offsets"])
    sample = problem["sample"]
    is_exact = bool(model["links"]) and (sample["X"].shape[1] > 1 or sample["n_rows"] <= 5000)
    return _record("noise model", **model, sampling_variance=model["doubt"], is_exact=is_exact)
