"""Converts the state of an estimator from format 5 to format 6."""

from typing import Final

from ._format_1 import State, convert_records

# The fields that each record has gained, with the values under which it answers as it did.
_NEW_FIELDS: Final[dict[str, State]] = {
    "sample": {"warp": None, "seasons": []},
    "gaps": {"is_conditional": False},
    "table tuning": {"wandering": 0.0},
    "blend": {"reached": 1.0},
    "point solver": {"many_features": float("inf")},
    "features": {"zones": {}},
    "model": {"series": None, "neighbours": None},
}


def from_format_5(state: State) -> None:
    if "bandwidth" in state:
        state["seasons"] = None
    convert_records(state, _converted)


def _converted(parts: State) -> State:
    if parts["record"] == "trend":
        parts.update(curve_error=parts["doubt"], line_certainty=parts["pinning"])
    if parts["record"] == "pilot":
        parts["x"] = parts["bins"]["x"]
    if parts["record"] in ("curve fit", "monotone curve fit"):
        unused = dict.fromkeys(("bias_share", "tails_in_band", "prior_freedom"), 0.0)
        parts["band"] = parts["tuning"] | unused | {"record": "common band"}
    return _NEW_FIELDS.get(parts["record"], {}) | parts
