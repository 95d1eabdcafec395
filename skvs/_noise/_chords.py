"""A row's distance from the chord of two neighbours, which is free of any straight line."""

import numpy as np

from .._arrays import Array


def chord_contrast(x: Array) -> Array:
    """Return the coefficients of y that give it. Both arrays have the rows before, own, after."""
    before, own, after = x
    span = after - before
    right = np.divide(own - before, span, out=np.full(span.shape, 0.5), where=span != 0)
    return np.array([1 - right, np.full(right.shape, -1.0), right])


def triples(middle: Array, lag: Array | int = 1) -> Array:
    return np.array([middle - lag, middle + 0 * lag, middle + lag])


def chord_squares(x: Array, y: Array, variance: Array | float = 1.0) -> Array:
    """Return the squared pseudo-residuals of Gasser, Sroka and Jennen-Steinmetz (1986).

    They are scaled to σ², for independent triples whose y has this `variance` over σ².
    """
    contrast = chord_contrast(x)
    return (contrast * y).sum(axis=0) ** 2 / (contrast**2 * variance).sum(axis=0)
