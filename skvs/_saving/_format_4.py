"""Converts the state of an estimator from format 4 to format 5."""

from typing import Any, Final

from ._format_1 import State

# The fields that each record has gained, with the values under which it answers as it did.
_NEW_FIELDS: Final[dict[str, State]] = {
    "model": {"clusters": None},
    "noise model": {"design_effect": None},
    "random effects": {"are_relative": False},
    "coordinates": {"straight": None},
    "basis": {"persistence": None},
    "link": {"known_responses": None, "known_explained": None},
    "classes": {"known_log_loss": None},
}


def from_format_4(state: State) -> None:
    if "bandwidth" in state:
        state["clusters"] = "auto"
    for name in state.keys() & {"_fitted", "_features"}:
        state[name] = _converted(state[name])


def _converted(value: Any) -> Any:
    if isinstance(value, list):
        return list(map(_converted, value))
    if not (isinstance(value, dict) and "record" in value):
        return value
    parts = {key: _converted(part) for key, part in value.items()}
    if "family" in parts:
        # Only the responses held the power, and nothing else in a saved model needs it.
        power = (parts.get("responses") or parts).get("power", 1.0)
        parts["family"] = {"record": f"{parts['family']} family", "power": power}
    return _NEW_FIELDS.get(value["record"], {}) | parts
