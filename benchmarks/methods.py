"""Nishida's eight methods as parameter settings."""

from typing import Any

from skvs import ConvexCombination, VSBandwidthCC, VSWeightingCC


def paper_methods(**shared: Any) -> dict[str, Any]:
    """Return methods (a) to (h). Pass ``oracle=`` for the paper's own versions."""
    rule = {"bandwidth": "plugin", "boundary": "none", **shared}
    local = {**rule, "bandwidth": "local"}
    level = {**rule, "stabilization": "asymptotic"}
    return {
        "a": VSWeightingCC(objective="variance", **level),
        "b": VSBandwidthCC(skew_weight="variance", **level),
        "c": ConvexCombination(skew_weight="variance", **rule),
        "d": ConvexCombination(skew_weight="variance", **local),
        "e": VSWeightingCC(objective="mise", **level),
        "f": VSBandwidthCC(skew_weight="mise", **level),
        "g": ConvexCombination(skew_weight="mise", **rule),
        "h": ConvexCombination(skew_weight="mise", **local),
    }
