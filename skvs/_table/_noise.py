"""The noise of a table, from the errors on rows that were left out of both stages."""

import numpy as np

from .._arrays import blocks
from .._data._sample import Sample
from .._estimates._field import Field
from .._estimates._several import noise_from_squares
from .._trend import Trend
from ._planes import Window
from ._trial import BATCH, Trial

# More rows tell the noise more exactly, and cost time.
_MOST_RESIDUALS = 5000


def measure_noise(
    sample: Sample, trend: Trend, unit: float, trial: Trial, window: Window
) -> tuple[Field, float]:
    """Return the noise variance and its degrees of freedom. The trial judges `sample`."""
    judged = trial.judged[:_MOST_RESIDUALS]
    rows, errors, search = judged.rows, judged.errors.copy(), trial.search(window)
    count, precision = sample.count[rows], sample.precision[rows]
    free = np.clip(1 - unit * judged.weight * trend.leverage(sample.X[rows]), 1e-9, 1.0)
    # The variance of each error, over that of the row's own y.
    expected = 1 / free
    for batch in blocks(len(rows), BATCH) if window.gate else []:
        planes, residuals = trial.leave_out(window, batch, search)
        weights = window.gate * planes.weights()
        errors[batch] -= (weights * residuals).sum(axis=1)
        relative = (weights**2 / np.maximum(planes.weight, 1e-9)).sum(axis=1)
        expected[batch] += relative * judged.weight[batch] / trial.neighbors.weight.mean()
    # Ties measure the noise free of any bias, so where they abound they decide.
    worth = free / np.maximum(count, 1.0) ** 2
    total, freedom = (part[rows] for part in sample.pure_error())
    total += worth * precision * errors**2 / expected
    return noise_from_squares(sample, rows, total, freedom + worth * np.minimum(count, 1.0))
