"""Chooses how far the planes are skewed, and how wide their window then is, on held-out rows."""

from dataclasses import dataclass, replace

import numpy as np

from ..._paper._shares import SHARE_MAX
from ..._utils._arrays import Array
from ..._utils._criteria import z_score
from ._learning import SHARP
from ._planes import Window
from ._validation import BATCH, Predictions, ValidatedWindow, Validation, ValidationRows

# The window doubles at most this often. Each time the error must fall by so many standard errors.
_MOST_WIDENINGS, _LEAST_GAIN = 3, 1.5


@dataclass(frozen=True)
class Skewing:
    """A window, the share of its bias that skewing takes out, and the held-out fit under both."""

    window: Window
    share: float
    predictions: Predictions


def choose_skewing(
    validation: Validation, validated: ValidatedWindow, share: float | None
) -> Skewing:
    """Return the best window for a given share, or with None the best of both.

    The window was learned for plain planes. With less bias, a wider one may have less error.
    """
    rows, count = validation.held_out, len(validated.predictions)
    best = with_share(rows, validated, share)
    for _ in range(_MOST_WIDENINGS):
        if not best.share:
            break
        # Most wider windows are worse already on the first rows, and need no pass over the others.
        for size, needed in {min(3 * BATCH, count): 0.0, count: _LEAST_GAIN}.items():
            wider = with_share(rows, validation.validate(_doubled(best.window), size), share)
            gains = rows.losses(best.predictions[:size]) - rows.losses(wider.predictions)
            if z_score(gains) < needed:
                return best
        best = wider
    return best


def _doubled(window: Window) -> Window:
    """Return a window on about twice the rows. A sharp kernel has neighbours to spare for that."""
    if window.sharpness > SHARP:
        return replace(window, sharpness=window.sharpness / 2)
    return window.widened(np.log(2))


def with_share(rows: ValidationRows, validated: ValidatedWindow, share: float | None) -> Skewing:
    """Return the predictions at a share, or with None at the best one."""
    plain, skewed = validated.predictions, validated.skewed
    assert skewed is not None
    change = np.subtract(skewed.columns, plain.columns)

    def at(share: float) -> Predictions:
        return Predictions(*(np.array(plain.columns) + share * change))

    if share is None:
        share = _best_share(*(rows.losses(at(value)) for value in (-1.0, 0.0, 1.0)))
    return Skewing(validated.window, share, at(share))


def _best_share(below: Array, middle: Array, above: Array) -> float:
    """Return the share of least loss, given each row's parabola at −1, 0 and 1.

    The least squares estimate is shrunk by the James-Stein factor 1 − 1/z².
    """
    slopes, curvature = (below - above) / 2, np.sum(below + above - 2 * middle)
    shrinkage = 1 - 1 / max(z_score(slopes), 1.0) ** 2
    return float(min(shrinkage * slopes.sum() / curvature, SHARE_MAX)) if shrinkage else 0.0
