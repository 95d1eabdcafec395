"""The offsets of groups, estimated so that a few wild rows in each do not move them."""

import numpy as np

from .._arrays import Array, run_lengths, run_starts
from .._fields._profiles import MEDIAN_SQUARE

# Residuals count up to this many scales from their group's centre, which takes so many steps.
_CLIP, _STEPS = 2.0, 3


def robust_offsets(residuals: Array, group: Array) -> tuple[Array, Array]:
    """Return each row's offset, and the weight of its own residual in that."""
    by_group = np.argsort(group, kind="stable")
    steps = np.diff(residuals[by_group])[np.diff(group[by_group]) == 0]
    if not steps.any():
        return np.zeros(len(group)), np.zeros(len(group))
    within = np.median(steps[steps != 0] ** 2) / (2 * MEDIAN_SQUARE)
    order = np.lexsort((residuals, group))
    starts = run_starts(group[order])
    size, code = run_lengths(starts, len(group)), np.searchsorted(group[order[starts]], group)
    centre = residuals[order[starts + np.array([size - 1, size]) // 2]].mean(axis=0)
    for _ in range(_STEPS):
        near = (residuals - centre[code]).clip(-_CLIP * within**0.5, _CLIP * within**0.5)
        centre += np.bincount(code, near) / size
    between = max(np.median(centre**2) / MEDIAN_SQUARE - np.median(within / size), 0.0)
    pull = between / (between + within / size)
    return (pull * centre)[code], (pull / size)[code]
