"""The one-feature problems on which accuracy, stabilization and coverage are measured."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy import exp, pi, sin

from skvs.datasets import choi_hall_design
from skvs.design import Design

Function = Callable[[np.ndarray], Any]


def design(mean: Function, sd: Function | float, density: Function = np.ones_like) -> Design:
    """Return a design on [0, 1] whose noise is given by its standard deviation."""
    return Design(
        mean=mean,
        density=density,
        noise_variance=lambda x: (sd(x) if callable(sd) else sd) ** 2,
        support=(0, 1),
    )


def bell(centre: float, width: float) -> Function:
    return lambda x: exp(-0.5 * ((x - centre) / width) ** 2)


def wave(x: np.ndarray) -> np.ndarray:
    return sin(2 * pi * x)


def doppler(x: np.ndarray) -> np.ndarray:
    return np.sqrt(x * (1 - x)) * sin(2 * pi * 1.25 / (x + 0.25))


# Name: (design, number of rows).
ACCURACY = {
    "paper k=1": (choi_hall_design(1), 1000),
    "paper k=2": (choi_hall_design(2), 500),
    "paper k=3": (choi_hall_design(3), 1000),
    "straight line": (design(lambda x: 1 + 2 * x, 0.5), 300),
    "parabola": (design(lambda x: 4 * (x - 0.4) ** 2, 0.5), 300),
    "one wave": (design(wave, 0.4), 300),
    "narrow peak": (design(lambda x: x + 2 * bell(0.5, 0.03)(x), 0.4), 500),
    "steep step": (design(lambda x: np.tanh(30 * (x - 0.4)), 0.3), 400),
    "kink": (design(lambda x: 3 * np.abs(x - 0.6), 0.3), 400),
    "doppler": (design(doppler, 0.1), 800),
    "growing noise": (design(wave, lambda x: 0.1 + 0.9 * x), 500),
    "noisy middle": (design(lambda x: sin(9 * x), lambda x: 0.2 + bell(0.5, 0.15)(x)), 600),
    "skewed x, wave": (design(lambda x: sin(8 * x), 0.4, lambda x: exp(-4 * x)), 500),
    "skewed x, log": (
        design(lambda x: np.log(1 + 50 * x), 0.3, lambda x: (0.03 + x) ** -1.5),
        400,
    ),
    "bell-shaped x": (design(lambda x: sin(10 * x), 0.5, bell(0.5, 0.17)), 500),
}

# Name: (mean, standard deviation of the noise, number of features). X is uniform on the unit cube.
SURFACES: dict[str, tuple[Function, Function, int]] = {
    "2 features, growing noise": (
        lambda X: wave(X[:, 0]) + 4 * (X[:, 1] - 0.5) ** 2,
        lambda X: 0.2 + 0.4 * X[:, 0],
        2,
    ),
    "3 features, one useless": (lambda X: sin(5 * X[:, 0] * X[:, 1]), lambda X: 0.3, 3),
}

# γ varies at least tenfold over the support of each.
UNEVEN = {
    "growing noise": design(wave, lambda x: 0.2 + 0.8 * x),
    "falling density": design(lambda x: sin(8 * x), 0.5, lambda x: exp(-3 * x)),
    "noise and density": design(lambda x: sin(6 * x), lambda x: 0.3 * exp(x), bell(0.3, 0.4)),
    "noise in waves": design(wave, lambda x: 0.5 * exp(0.6 * sin(2 * pi * x))),
    "example 1 (ii)": design(
        choi_hall_design(1).mean, lambda x: np.sqrt(0.05 + np.abs(x - 0.5)), bell(0.5, 1)
    ),
}
