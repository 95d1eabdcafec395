"""What a curve's neighbouring rows have in common, before any model of it is fitted."""

from dataclasses import replace

import numpy as np

from ..._data._clock import lattice_step
from ..._data._sample import Sample
from ..._utils._arrays import run_lengths, run_starts
from ..._utils._criteria import SURE_SCORE
from ..fields._field import Field
from ._diagnostics import chord_squares, least_step, middle_rows, serial_diagnostic, triples
from ._model import NoiseModel

# Even steps suggest a time, so there a correlation is estimated from this lower z-score on.
_SUSPECT = 2.7
# Readings come in runs if there are so many, of so many values, that last so many rows on average.
_FEWEST_RUNS, _FEWEST_VALUES, _SHORTEST_RUN = 8, 5, 2.5


def may_share_noise(sample: Sample) -> bool:
    """Whether neighbours along a curve are alike enough to be worth a search."""
    rows = middle_rows(len(sample.y))
    x, y = sample.X[rows, 0], sample.y[rows]
    if not lattice_step(x):
        return serial_diagnostic(x, y).score > SURE_SCORE
    # Faint noise with a long memory shows only in the sum over several lags.
    trend = np.polynomial.legendre.legvander(np.interp(x, x[[0, -1]], [-1, 1]), min(len(x) // 8, 8))
    rest = (y - trend @ np.linalg.lstsq(trend, y, rcond=1e-9)[0]) * np.sqrt(sample.precision[rows])
    lagged = np.array([rest[lag:] @ rest[:-lag] for lag in range(1, 6)]) / (rest @ rest + 1e-20)
    lagged = (lagged + trend.shape[1] / len(x)) * len(x) ** 0.5
    return max(abs(lagged[0]), lagged.sum() / 5**0.5) > _SUSPECT


def with_runs(sample: Sample, model: NoiseModel) -> NoiseModel | None:
    """Return the noise of readings that were rounded or filled forward, if they come in runs.

    A run is then about one observation.
    """
    rows = middle_rows(len(sample.y), 100_000)
    if sample.scatter[rows].any() or model.expansion:
        return None
    x, y = sample.X[rows, 0], sample.y[rows]
    starts = run_starts(y)
    if not _FEWEST_RUNS <= len(starts) <= len(y) / _SHORTEST_RUN:
        return None
    counts, lengths = np.unique(y, return_counts=True)[1], run_lengths(starts, len(y))
    # Rare events lie between runs of zeros, and those are no repeated readings.
    if len(counts) < _FEWEST_VALUES or counts.max() > len(y) / 2:
        return None
    three, middle = triples(np.arange(1, len(starts) - 1)), np.add.reduceat(x, starts) / lengths
    step = least_step(y)
    is_rounded = np.median(np.abs(np.diff(y[starts]))) < 1.5 * step
    noise = step**2 / 12 if is_rounded else chord_squares(middle[three], y[starts][three]).mean()
    inflation = lengths @ lengths / len(y) / (1 + is_rounded)
    known = Field.constant(noise + 1e-24, 0.0)
    return replace(model, known=known, inflation=inflation, sampling_variance=2 / len(starts))
