"""The noise of a table, from the errors on rows that were left out of both stages."""

import numpy as np

from .._data._sample import Sample
from .._estimates._field import Field
from .._estimates._several import noise_from_squares
from .._trend import Trend
from ._trial import Guesses, Judged


def measure_noise(
    sample: Sample, trend: Trend, unit: float, judged: Judged, guesses: Guesses
) -> tuple[Field, float]:
    """Return the noise variance and its degrees of freedom. The judged rows are the sample's."""
    judged = judged[: len(guesses)]
    rows, errors = judged.rows, judged.errors - guesses.fitted
    count, precision = sample.count[rows], sample.precision[rows]
    free = np.clip(1 - unit * judged.weight * trend.leverage(sample.X[rows]), 1e-9, 1.0)
    # The variance of each error, over that of the row's own y.
    expected = 1 / free + guesses.variance * judged.weight
    # Ties measure the noise free of any bias, so where they abound they decide. And a fit that
    # rests on them has drawn near to their mean.
    worth = free / np.maximum(count, 1.0) ** 2 * (np.abs(guesses.echo) < 0.02)
    total, freedom = (part[rows] for part in sample.pure_error())
    total += worth * precision * errors**2 / expected
    return noise_from_squares(sample, rows, total, freedom + worth * np.minimum(count, 1.0))
