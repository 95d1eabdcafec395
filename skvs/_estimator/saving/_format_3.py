"""Converts the state of an estimator from format 3 to format 4."""

from typing import Final

import numpy as np

from ._format_1 import State, convert_records

# The fields that each record has gained, with the values under which it answers as it did.
_NEW_FIELDS: Final[dict[str, State]] = {
    "model": {"scale": None},
    "gaps": {"imputed_share": None},
    "coordinates": {"flag_share": None, "directions": None, "grids": None},
    "trend": {"blend": None, "marginal": None, "evidence": None, "doubt": 0.0},
    "correlation": {"is_filtered": False},
    "stages": {"products": None, "projection": None, "displacement": 0.0},
    "curve fit": {"smoothing": 1.0},
    "fence": {"deviation": np.inf},
    "calibration": {"few_rows": 0, "between_groups": False, "unseen_tail": None},
}
# A fit under a family was neither shifted nor levelled off.
_PLAIN_LINK: Final = {
    "record": "link",
    "seen": (-np.inf, np.inf),
    "top": np.inf,
    "shift": 0.0,
    "responses": None,
    "explained": None,
    "room": 1.0,
    "plain_reach": 3.0,
}
# The fields that have a new name.
_RENAMED: Final = {
    "features": {"gaps": "missing"},
    "gaps": {"n_stand_ins": "n_imputations"},
    "noise model": {"links": "dependence"},
    "calibration": {"own_pull": "residual_power", "noise_pull": "noise_influence"},
    "trend": {"strength": "explained_squares", "least_strength": "least_explained"},
    "stages": {"judged": "held_out", "guesses": "predictions"},
    "neighbor window": {"gate": "shrinkage", "follows": "adaptivity"},
    "fence": {"doubtful": "uncertain"},
    "table tuning": {"n_judged": "n_shuffled", "full_gate": "unshrunk_from"},
}


def from_format_3(state: State) -> None:
    if "bandwidth" in state:
        state.update(smoothing=1.0, interactions=True, monotonic_cst=None)
    convert_records(state, _converted)
    if "family" in state.get("_fitted", {}):
        state["_fitted"] = _PLAIN_LINK | state["_fitted"]


def _converted(record: State) -> State:
    name, renamed = record["record"], _RENAMED.get(record["record"], {})
    parts = {renamed.get(key, key): part for key, part in record.items()}
    if name == "table fit":
        parts.update(record="old table fit", follows_dependence=parts["stages"]["follows_links"])
    if name == "neighbor window":
        parts.update(record="tilted window", gain=0.0)
    if name == "pair" and parts["is_fine"]:
        parts["record"] = "fine pair"
    if name == "offsets":
        parts["effects"] = _level_alone(parts["basis"], parts["ratio"], parts["variance"])
    return _NEW_FIELDS.get(name, {}) | parts


def _level_alone(basis: State, ratio: float, variance: float) -> State:
    """Groups differed only in their level, whose variance was `ratio` times that of the noise."""
    size = len(basis["term"])
    return {
        "record": "random effects",
        "basis": basis,
        "loadings": np.eye(size, 1) * np.sqrt(ratio),
        "noise": variance / ratio,
        "log_spread": np.zeros(size),
    }
