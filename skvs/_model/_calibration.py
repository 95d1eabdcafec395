"""The tuned numbers with which a fit answers. A saved model holds its own."""

from dataclasses import dataclass

import numpy as np

from .._arrays import Array


@dataclass(frozen=True)
class Calibration:
    """Those of the intervals, tuned on the coverage benchmark. A route may have other values."""

    # The rows at which the bias is estimated. More cost time, and barely move the multiples.
    bias_rows: int = 400
    # The bias is judged by widening the windows this much: less is lost in noise, more saturates.
    widening: float = 1.5
    # It grows as h², or with skewing as h⁴, only until the window nears the size of the range, and
    # with several features it soon does. These lower powers err on the safe side.
    plain_order: float = 1.5
    skewed_order: float = 2.0
    # A band takes the bias to be this many times its estimate.
    bias_margin: float = 1.6
    # The independent errors in the maximum of one degree of freedom, where they are not simulated.
    errors_per_freedom: float = 40.0
    # Where they are: the most rows, and the most draws.
    simulated_rows: int = 1000
    simulations: int = 1000
    # The residuals whose quantiles give a prediction interval.
    residual_rows: int = 2000
    # A row pulls the fit toward itself by a little more than variance / noise. This power of what
    # is left matches the variance of residuals under a Gaussian kernel.
    residual_power: float = 1.5
    # Up to so many rows of a curve, each is left out of the fit instead.
    few_rows: int = 50
    # Its pull on the logarithm of the noise, over the variance of that.
    noise_influence: float = 0.9
    # The maps that bend the errors' quantiles along x, and the gain from which one counts.
    n_maps: int = 4
    least_gain: float = 2.0
    # Fewer errors than this leave none beyond the outer levels of a map, and are not bent.
    fewest_mapped: float = 72.0
    # The noise at a level of a column with more levels than this rests on its own few errors, and
    # so says nothing of the shape of new ones.
    most_levels: float = 60.0
    # Their quantiles are drawn toward Student's t, halfway if there are so many.
    normal_errors: float = 35.0
    # A y is plainly positive if no row is negative, where normal errors would make so many so.
    missing_negatives: float = 5.0
    # Whether the errors of grouped rows hold their groups' effects, or those count as normal.
    between_groups: bool = True
    # The degrees of freedom of an interaction that a difference allows for, found or not: the
    # least, what each unit of χ² in the residuals adds, and the most.
    unseen_freedom: tuple[float, float, float] = 2.5, 0.7, 9.0
    # That χ² counts from where chance alone reaches it this often, or with None from 0.
    unseen_tail: float | None = 0.9


@dataclass(frozen=True)
class Differencing:
    """Those of a derivative, tuned on its benchmark. Pairs are for the first and second order."""

    # The factor on the fit's window.
    widening: tuple[float, float] = 1.2, 1.4
    # The step, in widths of what the fit resolves, and at most.
    step: tuple[float, float] = 0.6, 1.2
    longest_step: tuple[float, float] = 0.05, 0.1
    # The least squared bias, in variances.
    least_bias: float = 0.5

    def step_for(self, order: int, width: Array) -> Array:
        return np.minimum(self.step[order - 1] * width, self.longest_step[order - 1])
