"""The tuned numbers with which a fit answers. A saved model holds its own."""

from dataclasses import dataclass

import numpy as np

from .._utils._arrays import Array


@dataclass(frozen=True)
class Calibration:
    """The numbers behind the intervals, tuned on coverage. A route may have values of its own."""

    # The bias is estimated at this many rows. More cost time, and barely move the multiples.
    bias_rows: int = 400
    # The bias is estimated by widening the windows this much. Less is lost in noise, and more
    # saturates.
    widening: float = 1.5
    # It grows as h², or with skewing as h⁴, only until the window nears the size of the range, and
    # with several features it soon does. These lower powers err on the safe side.
    plain_order: float = 1.5
    skewed_order: float = 2.0
    # A band takes the bias to be this many times its estimate.
    bias_margin: float = 1.6
    # Where a band is not simulated, each degree of freedom counts as this many independent errors.
    errors_per_freedom: float = 40.0
    # A simulated band uses at most this many rows and draws.
    simulated_rows: int = 1000
    simulations: int = 1000
    # Prediction intervals come from the quantiles of this many residuals.
    residual_rows: int = 2000
    # A row's residual has the variance σ² (1 − Var fit / σ²) to this power, under a Gaussian
    # kernel.
    residual_power: float = 1.5
    # Up to so many rows of a curve, each is left out of the fit instead.
    few_rows: int = 50
    # A row's squared error moves the log noise by this multiple of that estimate's sampling
    # variance.
    noise_influence: float = 0.9
    # If this is true, the errors of grouped rows hold their groups' effects. Otherwise those count
    # as normal.
    between_groups: bool = True
    # A difference allows for an interaction that was too faint to find. These are its least degrees
    # of freedom, their rise for each unit of χ² in the residuals, and their most.
    unseen_freedom: tuple[float, float, float] = 2.5, 0.7, 9.0
    # That χ² counts from the value that it passes with this probability by chance, or with None
    # from 0.
    unseen_tail: float | None = 0.9


@dataclass(frozen=True)
class Differencing:
    """The numbers behind a derivative. Each pair is for the first and the second order."""

    # The fit's window widens by this factor.
    widening: tuple[float, float] = 1.2, 1.4
    # The difference has a step of so many window widths, and at most this share of the range.
    step: tuple[float, float] = 0.6, 1.2
    longest_step: tuple[float, float] = 0.05, 0.1
    # The squared bias is taken to be at least this share of the variance.
    least_bias: float = 0.5

    def step_for(self, order: int, width: Array) -> Array:
        return np.minimum(self.step[order - 1] * width, self.longest_step[order - 1])
