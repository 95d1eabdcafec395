"""Converts the state of an estimator from format 4 to format 5."""

from typing import Final

import numpy as np
from scipy import special

from ._format_1 import State, convert_records

# The fields that each record has gained, with the values under which it answers as it did.
_NEW_FIELDS: Final[dict[str, State]] = {
    "model": {"clusters": None},
    "noise model": {"design_effect": None},
    "random effects": {"are_relative": False},
    "coordinates": {"straight": None},
    "trend": {"wandering": 0.0},
    "basis": {"persistence": None},
    "link": {"known_responses": None, "known_explained": None},
    "recalibration": {"usual": 0.0},
    "classes": {"known_log_loss": None},
}


def from_format_4(state: State) -> None:
    if "bandwidth" in state:
        state["clusters"] = "auto"
    convert_records(state, _converted)


def _converted(parts: State) -> State:
    if "family" in parts:
        # Only the responses held the power, and nothing else in a saved model needs it.
        power = (parts.get("responses") or parts).get("power", 1.0)
        parts["family"] = {"record": f"{parts['family']} family", "power": power}
    if parts["record"] == "support":
        parts["ends"] = _ends(parts["top"], parts["piles_at_zero"])
    if parts["record"] == "responses":
        parts.update(profiles=[], levels=_levels(parts))
    return _NEW_FIELDS.get(parts["record"], {}) | parts


def _ends(top: float | None, piles_at_zero: bool) -> tuple[float, float]:
    """Of the range of y, only a pile at 0 and the top of a share were kept."""
    return 0.0 if piles_at_zero else np.nan, top or np.inf


def _levels(responses: State) -> State:
    """Each level's correction was added to its quantile of Student's t."""
    scores = np.append(responses["scores"], responses["scores"][-1] + 1)
    t = special.stdtrit(responses["freedom"], special.ndtr(scores))
    knots = t + np.interp(scores, responses["scores"], responses["corrections"])
    corrected = {"column": 0, "knots": np.zeros(1), "table": t[:, None], "period": 0.0}
    return {
        "record": "level map",
        "knots": np.maximum.accumulate(knots) + 1e-9 * scores,
        "corrected": {"record": "profile", **corrected},
        "freedom": responses["freedom"],
    }
