"""Projects a trend's coefficients on those under which it is monotone in some features.

Along such a feature, and along its partner in a pair, every term is linear between the points of a
grid. So the trend is monotone everywhere if it rises over each step of the grid, at each point of
its partners' grids. Those constraints are too many to list, and the worst are added in turn.
"""

import numpy as np
from scipy import optimize

from ..._utils._arrays import Array, covariance_root
from ._basis import Basis
from ._terms import Inputs, Line, Pair
from ._trend import Trend

# The rounds end once no step decreases by this many standard errors. A small added slope removes
# the rest.
_TOLERANCE, _MOST_ROUNDS = 1e-4, 60
# Each constraint may give way as if it had this variance, which keeps the equations regular.
_SLACK = 1e-8


class _Steps:
    """The rise of a trend over each step of one feature's grid, in the feature's direction."""

    def __init__(self, basis: Basis, feature: int, direction: int) -> None:
        self.feature, self._basis = feature, basis
        on_grid = Inputs.on_grid(basis.coordinates, feature)
        self._alone = np.zeros((len(on_grid.X) - 1, len(basis.term)))
        self._pairs: list[tuple[Array, Array, Array]] = []
        for index, term in enumerate(basis.terms):
            own = np.flatnonzero(basis.term == index)
            if isinstance(term, Pair) and feature in term.features:
                side = term.features.index(feature)
                partner = Inputs.on_grid(basis.coordinates, term.features[1 - side])
                steps = direction * np.diff(term.factor(side, on_grid))
                # With a factor of 0 the pair drops out, as it does past the data.
                values = np.unique(np.pad(term.factor(1 - side, partner), ((0, 0), (0, 1))), axis=1)
                shape = (len(values), -1) if side else (-1, len(values))
                self._pairs.append((steps, values, own.reshape(shape).swapaxes(0, side)))
            elif term.feature == feature:
                self._alone[:, own] = direction * np.diff(term.columns(on_grid)).T
        self.line = int(np.argmax(basis.term == basis.terms.index(Line(feature))))

    def worst(self, coefficients: Array) -> Array:
        """Return a row a step, which gives its rise at the partners' values where that is least."""
        rows, scaled = self._alone.copy(), self._basis.scale * coefficients
        for steps, values, columns in self._pairs:
            least = (steps.T @ scaled[columns] @ values).argmin(axis=1)
            rows[:, columns] = steps.T[:, :, None] * values.T[least, None]
        return rows * self._basis.scale


def monotone_projection(trend: Trend, inverse: Array) -> Array:
    """Return the matrix that takes the coefficients to those of the nearest monotone trend.

    `inverse` is that of the normal equations. The matrix holds while the same constraints bind.
    """
    basis, free, directions = trend.basis, trend.coefficients, trend.basis.coordinates.directions
    assert directions is not None
    features = [term.feature for term in basis.terms if isinstance(term, Line)]
    all_steps = [_Steps(basis, j, directions[j]) for j in features if directions[j]]
    matrix = np.eye(len(free))
    if all_steps:
        covariance = trend.noise * inverse
        rows = _binding_constraints(basis, all_steps, free, covariance)
        multipliers = np.linalg.solve(rows @ covariance @ rows.T + _SLACK * np.eye(len(rows)), rows)
        matrix -= covariance @ rows.T @ multipliers
    for steps in all_steps:
        rows = steps.worst(coefficients := matrix @ free)
        slopes = rows @ coefficients / np.abs(rows[:, steps.line])
        if slopes.min() < 0:
            row = rows[slopes.argmin()]
            matrix[steps.line] -= row @ matrix / row[steps.line]
    return matrix


def _binding_constraints(
    basis: Basis, all_steps: list[_Steps], free: Array, covariance: Array
) -> Array:
    """Return the constraints that bind, each in its own standard errors."""
    features = {steps.feature for steps in all_steps}
    used = basis.columns_of(lambda term: bool(features.intersection(term.features)))
    deviation = np.sqrt(covariance.diagonal()[used])
    correlation = covariance[np.ix_(used, used)] / np.outer(deviation, deviation)
    root = deviation[:, None] * covariance_root(correlation)
    rows, coefficients = np.empty((0, len(free))), free.copy()
    for _ in range(_MOST_ROUNDS):
        n_binding, allowed = len(rows), 2 * (rows @ coefficients).min(initial=0.0) - _TOLERANCE
        for steps in all_steps:
            worst = steps.worst(coefficients)
            worst /= np.linalg.norm(worst[:, used] @ root, axis=1, keepdims=True)
            rise = np.pad(worst @ coefficients, 1, constant_values=np.inf)
            # Neighbouring constraints are nearly collinear, so only the worst of each run is added.
            dips = worst[rise[1:-1] <= np.minimum(np.minimum(rise[:-2], rise[2:]), allowed)]
            rows = np.vstack([rows, dips])
        if len(rows) == n_binding:
            break
        move, binds = _least_distance(rows[:, used] @ root, -rows @ free)
        coefficients[used], rows = free[used] + root @ move, rows[binds]
    return rows


def _least_distance(rows: Array, least: Array) -> tuple[Array, Array]:
    """Return the shortest t with `rows` t ≥ `least`, and which rows bind.

    Its dual is a problem of non-negative least squares (Lawson and Hanson, 1974).
    """
    unit = np.abs(least).max()
    system = np.vstack([rows.T, np.sqrt(_SLACK) * np.eye(len(rows)), least / unit])
    weights = optimize.nnls(system, np.eye(len(system))[-1], maxiter=30 * len(rows))[0]
    return unit * (weights @ rows) / (1 - weights @ system[-1]), weights > 0
