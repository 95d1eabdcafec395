"""A table's trend with priors that shrink no line and no faint bend away.

A fit of least error may drop an effect, and would then claim to know that it is 0. So averages and
tests take their errors from this trend, and count the fit's distance from it as bias.
"""

from dataclasses import dataclass
from typing import Final

import numpy as np
from scipy import linalg

from .._arrays import Array
from .._trend import Trend

# A term's prior is at least this many times the variance with which the rows tell a mean. But all
# terms together need expect no more than this share of the noise.
_LEAST_PRIOR: Final = 30.0
_MOST_EXPECTED: Final = 1.0


@dataclass(frozen=True)
class Reference:
    """`inverse` is that of the normal equations under this `penalty`."""

    inverse: Array
    penalty: Array
    coefficients: Array

    @classmethod
    def of(cls, trend: Trend, products: Array, count: float) -> "Reference":
        """`products` are the sums from which the trend was fitted, on `count` rows."""
        assert trend.prior is not None
        basis, gram = trend.basis, products[:-1, :-1]
        sizes = np.bincount(basis.term[1:], minlength=len(basis.terms))
        # Each of many levels rests on a part of the rows.
        has_levels = np.array([term.family == "Line" for term in basis.terms], dtype=bool)
        least = min(_LEAST_PRIOR, _MOST_EXPECTED * count / max(len(sizes), 1)) / gram[0, 0]
        least = least * np.where(has_levels, np.sqrt(sizes.clip(1)), 1.0)
        penalty = np.append(1 / np.maximum(trend.prior / trend.noise, least), 0.0)[basis.term]
        penalty = np.maximum(penalty, 1e-12 * gram.diagonal() * (basis.term >= 0))
        factor = linalg.cho_factor(gram + np.diag(penalty))
        # Without noise the equations are ill-conditioned, and the inverse would amplify rounding.
        coefficients = linalg.cho_solve(factor, products[-1, :-1])
        return cls(linalg.cho_solve(factor, np.eye(len(gram))), penalty, coefficients)
