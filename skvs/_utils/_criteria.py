"""What counts as evidence, in every search and in every choice among models."""

from collections.abc import Callable
from typing import Final

import numpy as np
from scipy import optimize, special

from ._arrays import Array

# A model must gain this much log likelihood for each further parameter. That is twice Akaike's
# penalty, since several such models are tried.
PARAMETER_COST = 2.0
# A search follows up a z-score above this, which chance gives less than once in a thousand tries.
SURE_SCORE = 3.2
# What is reported to the caller is tested at the first level, and what changes a fit at the second.
SIGNIFICANCE: Final = 0.05
STRICT_SIGNIFICANCE: Final = 0.01
# Fisher scoring and other reweighted fits take so many steps, since they start near their end.
SCORING_STEPS = 3


def z_score(terms: Array, least_variance: float = 0.0) -> float:
    """Return the sum of independent terms, over its standard deviation if each has the mean 0."""
    return float(terms.sum() / np.sqrt(max(float(terms @ terms), least_variance) + 1e-300))


def simplex_minimum(
    loss: Callable[[Array], float], start: Array, steps: list[list[float]], **options: float
) -> Array:
    """Return the minimum by Nelder and Mead's search, whose first corners lie at these `steps`."""
    corners = {"initial_simplex": np.vstack([start, start + steps])}
    return optimize.minimize(loss, start, method="Nelder-Mead", options=corners | options).x


def capped_moment(cap: float, power: int) -> float:
    """Return the mean of min(Z², `cap`) to the first or the second `power`, for a normal Z."""
    return (2 * power - 1) * special.chdtr(2 * power + 1, cap) + cap**power * special.chdtrc(1, cap)
