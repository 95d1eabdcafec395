"""What the tests say of a feature, and how their p-values are joined."""

from typing import NamedTuple

import numpy as np


class Finding(NamedTuple):
    """The p-values of one column. Each test comes with its share of the false alarms."""

    of_line: list[tuple[float, float]]
    of_curve: list[tuple[float, float]]
    # These are the columns with which its interaction in the trend is significant.
    partners: list[int]
    is_in_planes: bool


def joint_p_value(tests: list[tuple[float, float]]) -> float:
    """Return the least of some p-values, adjusted for their shares as by Šidák (1967)."""
    if not tests:
        return 1.0
    values, shares = np.array(tests).T
    with np.errstate(divide="ignore"):
        return float(np.min(-np.expm1(np.log1p(-values) * shares.sum() / shares)))
