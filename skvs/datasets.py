"""The simulation design of Choi and Hall (1998), with the noise and density of Nishida."""

from functools import partial
from typing import Any

import numpy as np

from ._utils._arrays import Array
from .design import Design

__all__ = ["choi_hall_design", "make_choi_hall"]


def choi_hall_design(k: float = 1) -> Design:
    """Return the design of the papers' simulations.

    On [0, 1], m(x) = 0.4 (3 sin 2kπx + 2 sin 3πx), σ²(x) = 2.5 + abs(x − ½), and the density is
    proportional to exp(−(x − ½)² / 2).

    Parameters
    ----------
    k : float, default=1
        The frequency of the first sine. The papers use 1, 2 and 3.

    Returns
    -------
    Design
        The design. It can be pickled.

    Examples
    --------
    >>> from skvs.datasets import choi_hall_design
    >>> design = choi_hall_design()
    >>> float((design.gamma(0.0) / design.gamma(0.5)).round(4))
    1.3598
    """
    return Design(
        mean=partial(choi_hall_mean, k=k),
        density=choi_hall_density,
        noise_variance=choi_hall_noise_variance,
        support=(0, 1),
    )


def make_choi_hall(n_samples: int, k: float = 1, random_state: Any = None) -> tuple[Array, Array]:
    """Draw a sample from `choi_hall_design`.

    Parameters
    ----------
    n_samples : int
        The number of rows.
    k : float, default=1
        The frequency of the first sine.
    random_state : int, RandomState, Generator or None, default=None
        The source of randomness.

    Returns
    -------
    X : ndarray of shape (n_samples, 1)
        The feature.
    y : ndarray of shape (n_samples,)
        The response.

    Examples
    --------
    >>> from skvs.datasets import make_choi_hall
    >>> X, y = make_choi_hall(200, random_state=0)
    >>> X.shape, y.shape
    ((200, 1), (200,))
    """
    return choi_hall_design(k).sample(n_samples, random_state)


# Pickled oracles refer to these three by name.
def choi_hall_mean(x: Array, k: float) -> Array:
    return 0.4 * (3 * np.sin(2 * k * np.pi * x) + 2 * np.sin(3 * np.pi * x))


def choi_hall_density(x: Array) -> Array:
    return np.exp(-0.5 * (x - 0.5) ** 2)


def choi_hall_noise_variance(x: Array) -> Array:
    return 2.5 + np.abs(x - 0.5)


# Their names in pickles of format 1.
_mean, _density, _noise_variance = choi_hall_mean, choi_hall_density, choi_hall_noise_variance
