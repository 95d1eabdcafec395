"""Turns the logits of each class against the rest into probabilities that add up to 1."""

from dataclasses import dataclass

import numpy as np
from scipy import optimize, special

from .._utils._arrays import Array
from ._link import Link

# The priors of the two powers, about 1 and 0, and of each offset have these standard deviations.
_POWER_DEVIATION, _OFFSET_DEVIATION = 0.5, 2.0
_BALANCING_STEPS = 100


@dataclass(frozen=True)
class Coupling:
    """A class whose own chance is p gets a share in proportion to e^offset pᵃ / (1 − p)ᵇ.

    With the `powers` a = 1 and b = 0 the chances are only divided by their sum. With b = 1 their
    odds are, which is right if each logit is that of a multinomial model.
    """

    powers: Array
    offsets: Array

    def __call__(self, logits: Array) -> Array:
        """Return the logarithms of the probabilities."""
        return special.log_softmax(_logarithms(logits) @ self.powers + self.offsets, axis=1)

    def balanced(self, logits: Array, weights: Array) -> "Coupling":
        """Return the coupling under which rows expect each class as often as they hold it.

        `weights` has the weight of each class at each row.
        """
        chances, factors = np.exp(self(logits)), np.ones(logits.shape[1])
        total, observed = weights.sum(axis=1), weights.sum(axis=0)
        for _ in range(_BALANCING_STEPS):
            ratio = observed / (factors * ((total / (chances @ factors)) @ chances))
            if np.abs(ratio - 1).max() < 1e-3:
                break
            factors *= ratio
        return Coupling(self.powers, self.offsets + np.log(factors))


@dataclass(frozen=True)
class Classes:
    """The link of each class against the rest. Two classes have one link, and no coupling."""

    links: list[Link]
    coupling: Coupling | None
    # These are the log losses of the classes' shares alone, and of the fit on held-out rows.
    entropy: float
    log_loss: float
    # This is the latter for rows of known clusters, if there are any.
    known_log_loss: float | None = None

    def log_probabilities(self, logits: Array) -> Array:
        if self.coupling:
            return self.coupling(logits)
        return special.log_expit(np.hstack([-logits, logits]))

    def intervals(self, logits: Array, ends: Array) -> Array:
        """Return those of the probabilities, from the `ends` that each logit has on its own.

        Coupling gives a second estimate of each logit, and the interval reaches as far from both.
        """
        if not self.coupling:
            return special.expit(np.hstack([-ends[:, :, ::-1], ends]))
        chances = np.exp(self.coupling(logits))
        move = special.logit(chances.clip(1e-300, 1 - 1e-16)) - logits
        low, high = ends[:, :, 0] + move.clip(max=0.0), ends[:, :, 1] + move.clip(0.0)
        low, high = special.expit(low), special.expit(high)
        return np.stack([np.minimum(low, chances), np.maximum(high, chances)], axis=-1)


def fit_coupling(logits: Array, counts: Array) -> Coupling:
    """Return the coupling that best predicts the `counts` of each class at held-out rows."""
    terms, total, size = _logarithms(logits), counts.sum(axis=1, keepdims=True), logits.shape[1]
    start = np.eye(1, 2 + size)[0]
    precision = np.repeat([_POWER_DEVIATION, _OFFSET_DEVIATION], [2, size]) ** -2.0

    def loss(point: Array) -> tuple[float, Array]:
        logarithms = special.log_softmax(terms @ point[:2] + point[2:], axis=1)
        excess, pull = total * np.exp(logarithms) - counts, precision * (point - start)
        gradient = np.append(np.einsum("ik,ikj->j", excess, terms), excess.sum(axis=0))
        return float(pull @ (point - start) / 2 - np.sum(counts * logarithms)), gradient + pull

    # A class's coupled probability must rise with its own fit.
    bounds = [(0.1, None), (0.0, None), *[(None, None)] * size]
    options = {"ftol": 1e-15, "gtol": 1e-9}
    point = optimize.minimize(loss, start, jac=True, bounds=bounds, options=options).x
    return Coupling(point[:2], point[2:])


def _logarithms(logits: Array) -> Array:
    return np.stack([special.log_expit(logits), -special.log_expit(-logits)], axis=-1)
