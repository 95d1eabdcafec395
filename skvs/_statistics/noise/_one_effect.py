"""The likelihood of one random effect a group, from sums over each group's residuals.

It is that of `Covariance` without a serial part, in closed form. So it can weigh many groupings.
"""

from typing import NamedTuple

import numpy as np

from ..._utils._arrays import DENSE_BLOCK, Array, in_blocks, softmax

_RATIOS = np.exp(np.arange(-9.0, 10.0, 0.35))


class OneEffect(NamedTuple):
    # This is the variance of the effect over that of the noise.
    ratio: float
    # This is the log likelihood, less that of independent rows.
    gain: float


def fit_one_effect(precision: Array, score: Array, squares: float, count: float) -> OneEffect:
    """Each group has the `precision` and the `score` of its effect, as if the noise were 1.

    All `count` residuals have this weighted sum of `squares`, from which the noise is profiled out.
    """

    def evaluate(some: slice) -> Array:
        ratio = _RATIOS[some, None]
        left = 1 - ratio / (1 + ratio * precision) @ score**2 / (squares + 1e-300)
        return -(count * np.log(left.clip(1e-12)) + np.log1p(ratio * precision).sum(axis=1)) / 2

    gains = in_blocks(evaluate, len(_RATIOS), DENSE_BLOCK // (len(score) + 1))
    return OneEffect(float(np.exp(softmax(gains) @ np.log(_RATIOS))), max(float(gains.max()), 0.0))
