"""Laws of y along one feature on [0, 1], each a function that returns a SciPy distribution."""

import numpy as np
from scipy import stats


def _mean(x: np.ndarray) -> np.ndarray:
    return np.sin(5 * x)


LAWS = {
    "normal": lambda x: stats.norm(_mean(x), 0.3 + 0.5 * x),
    "long tails": lambda x: stats.t(3.5, _mean(x), 0.3),
    "lognormal": lambda x: stats.lognorm(0.2 + 0.6 * x, scale=np.exp(1 + 0.5 * _mean(x))),
    "gamma": lambda x: stats.gamma(1.5 + 6 * x, scale=np.exp(-2 * x)),
    "turning skew": lambda x: stats.pearson3(3 * x - 1.5, _mean(x), 0.5),
    "growth": lambda x: stats.norm(50 + 60 * np.sqrt(x + 0.01), 2 + 3 * x),
    "growing tails": lambda x: stats.t(30 ** (1 - x) * 3**x, 2 * x, 0.5),
    "noisy middle": lambda x: stats.skewnorm(4, _mean(x), 0.2 + np.exp(-50 * (x - 0.5) ** 2)),
}
