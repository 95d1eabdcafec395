"""Makes a fitted trend smoother or rougher, by a linear map of its coefficients."""

from dataclasses import replace

import numpy as np
from scipy import linalg

from ..._utils._arrays import Array
from ._evidence import ridge_start
from ._sums import Sums
from ._terms import Term
from ._trend import Trend

# A cubic spline acts as a kernel whose bandwidth is this root of its penalty (Silverman, 1984).
_POWER = 4


def smoothing_map(
    trend: Trend, gram: Array, sums: Sums, smoothing: Array | float
) -> tuple[Trend, Array, Array]:
    """Return the map to the coefficients under a penalty on curves that is `smoothing`⁴ as large.

    It comes after the trend with its new degrees of freedom, and before the inverse of the new
    normal equations. `gram` is the unpenalized part of those equations.
    """
    basis, ridge = trend.basis, ridge_start(trend.basis, sums).prior
    assert trend.prior is not None
    # The lines absorb the slope that the smoothed curves lose, so they are left unpenalized.
    penalty = np.append(trend.noise / np.fmax(trend.prior, ridge), 0.0)[basis.term]
    least = 1e-12 * gram.diagonal() * (basis.term >= 0)
    factors = np.broadcast_to(smoothing, len(basis.coordinates.knots))
    # A pair takes the larger factor of its two features.
    of_terms = [factors[list(term.features)].max() ** _is_curve(term) for term in basis.terms]
    factor = np.append(of_terms, 1.0)[basis.term] ** _POWER
    old, new = (gram + np.diag(np.maximum(own, least)) for own in (penalty, factor * penalty))
    inverse = linalg.cho_solve(linalg.cho_factor(new), np.eye(len(new)))
    size, freedom = len(basis.terms), np.einsum("ij,ij->i", inverse, gram)
    is_curved = list(map(_is_curve, basis.terms))
    freedom = np.where(is_curved, np.bincount(basis.term[1:], freedom[1:], size), trend.freedom)
    return replace(trend, freedom=freedom), inverse @ old, inverse


def _is_curve(term: Term) -> bool:
    return term.family not in ("Line", "Season")
