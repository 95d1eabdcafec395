"""Noise that follows two features together: one more factor, exp(f(a) g(b))."""

import numpy as np
from scipy import special

from ..._utils._arrays import Array
from ._field import Field

_FEWEST_ROWS, _MOST_FEATURES, _BINS = 400, 30, 16


def with_pair(noise: Field, X: Array, total: Array, freedom: Array) -> Field:
    """Add the best pair's factor, if the squares that `noise` leaves clearly ask for one."""
    size = X.shape[1]
    if len(X) < _FEWEST_ROWS or not 1 < size <= _MOST_FEATURES or freedom.min() <= 0:
        return noise
    ratio = total / freedom / noise(X)
    # A logarithm keeps a few wild rows from deciding.
    values = np.log(ratio + 0.1 * np.median(ratio) + 1e-300)
    values -= values.mean()
    bins = np.array([np.searchsorted(np.sort(x), x) * _BINS // len(x) for x in X.T])
    z = np.tanh(4 * (bins - bins.mean(axis=1, keepdims=True)) / _BINS)
    scores = np.triu((z * values) @ z.T / np.sqrt((z * values) ** 2 @ z.T**2 + 1e-12), 1)
    pair = np.unravel_index(np.abs(scores).round(6).argmax(), scores.shape)
    if special.ndtr(-abs(scores[pair])) * size**2 > 1e-7:
        return noise
    tables, other = {}, z[pair[1]]
    for feature in pair * 4:
        at = bins[feature]
        tables[feature] = np.bincount(at, other * values) / (np.bincount(at, other**2) + 1e-12)
        other = tables[feature][at]
    product = tables[pair[0]][bins[pair[0]]] * other
    # The size of the factor and the new level are those of greatest likelihood.
    powers = np.linspace(0, 2, 21)[:, None]
    levels = np.log(np.exp(-powers * product) @ (freedom * ratio) / freedom.sum())
    best = np.argmin(levels + powers[:, 0] * np.average(product, weights=freedom))
    knots, parts = [np.zeros(1)] * size, [np.zeros(1)] * size
    for feature in pair:
        count = np.bincount(bins[feature])
        knots[feature] = np.bincount(bins[feature], X[:, feature])[count > 0] / count[count > 0]
        parts[feature] = tables[feature][count > 0]
    coupling, flat = np.zeros((size, size)), [0 * own for own in knots]
    coupling[pair] = -powers[best, 0]
    constant = [own - levels[best] / size for own in flat]
    return noise.over(Field(knots, constant, flat, parts, coupling))
