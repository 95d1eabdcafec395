"""Learns a window by gradient steps on the error of left-out rows (Weinberger and Tesauro, 2007)."""

from dataclasses import replace

import numpy as np
from scipy import linalg

from .._arrays import Array, ramp
from ._planes import Window
from ._trial import BATCH, Judged, Trial, error_slopes

# All are tuned on the benchmarks of tables and shapes.
# The rows that judge a step, and the steps. More of either gain a little, at their cost in time.
_STEPS, _FEW_ROWS_STEPS = 60, 25
# The size of a step in the logarithms; and that of a turn of the metric, which is noisier.
_STEP_SIZE, _TURN_SIZE = 0.15, 0.05
# In log likelihood: the pull toward the start, and the slope below which steps shorten.
_PULL, _DAMPING = 0.5, 0.5
# After so many steps the search is given up, unless the planes' score has reached this.
_PATIENCE, _LEAST_SCORE = 10, 2.5
# The bounds of the logarithms of the sharpness and the power, and of `follows`.
_SHAPE_BOUNDS = np.array([[-3.0, -1.2, 0.0], [4.0, 0.4, 1.0]])
_SHAPE_STEPS = np.array([1.0, 0.5, 0.3])


# The score of the planes over which they come to count in full.
_GATE = 1.5, 4.0


def _score(judged: Judged, fitted: Array) -> float:
    """Return by how many standard errors predictions go with what the trend has left."""
    products = judged.weight * judged.errors * fitted
    return float(products.sum() / np.sqrt(products @ products + 1e-300))


def learn_window(trial: Trial, start: Window, block: Array, effort: float = 1.0) -> Window:
    """Improve on `start`. The coordinates of one `block` share their scale and their ridge."""
    size, window = len(trial.judged), replace(start, usual_radius=0.0)
    n_steps = round(effort * np.interp(size, [BATCH, 8 * BATCH], [_FEW_ROWS_STEPS, _STEPS]))
    errors, mass, n_blocks = trial.judged.errors, trial.judged.weight, block[-1] + 1
    # A slope of the log error, times this, is one of the log likelihood of all judged points.
    count = mass.sum() ** 2 / (mass @ mass) / 2
    steps, turns = _Adam(_DAMPING / count), _Adam(_DAMPING / count)
    moved, batches, fits = np.zeros(2 * n_blocks + 4), [], []
    for step in range(n_steps):
        batch = (step * BATCH + np.arange(min(BATCH, size))) % size
        planes, residuals = trial.leave_out(window, batch, trial.search(window))
        fitted, slopes = error_slopes(planes, residuals, errors[batch], mass[batch])
        batches, fits = [*batches, batch], [*fits, fitted]
        if step + 1 == _PATIENCE and size > _PATIENCE * BATCH / 4:
            seen = slice(-(size // BATCH), None)
            if _score(trial.judged[np.hstack(batches[seen])], np.hstack(fits[seen])) < _LEAST_SCORE:
                break
        rate = min(1.0, 2.05 - 2 * step / n_steps)
        on_ridge = np.bincount(np.append(0, block + 1), slopes.ridge)
        slope = np.concatenate(
            [np.bincount(block, slopes.metric.diagonal()), on_ridge, slopes.shape]
        )
        change = rate * _STEP_SIZE * steps(slope + _PULL / count * moved)
        moved += change
        scales, ridge, shape = np.split(change, [n_blocks, -3])
        turn = (
            rate * _TURN_SIZE * min(size / (8 * BATCH), 1) * turns(slopes.metric + slopes.metric.T)
        )
        np.fill_diagonal(turn, scales[block])
        now = np.array([np.log(window.sharpness), np.log(window.power), window.follows])
        shape = np.clip(now + _SHAPE_STEPS * shape, *_SHAPE_BOUNDS)
        window = replace(
            window,
            metric=window.metric @ linalg.expm(turn),
            sharpness=float(np.exp(shape[0])),
            power=float(np.exp(shape[1])),
            follows=float(shape[2]),
            ridge=window.ridge * np.exp(_RIDGE_STEP * ridge)[np.append(0, block + 1)],
        )
    last = slice(-int(np.clip(size // BATCH, 1, 8)), None)
    gate = ramp(
        np.array(_score(trial.judged[np.hstack(batches[last])], np.hstack(fits[last]))), *_GATE
    )
    if not gate:
        # What was learned from noise is of no use to a window that levels the variance.
        window = replace(start, usual_radius=0.0)
    planes = trial.leave_out(window, slice(2 * BATCH), trial.search(window))[0]
    return replace(
        window, usual_radius=planes.usual_radius, dimension=planes.dimension, gate=float(gate)
    )


_RIDGE_STEP = 2.0


class _Adam:
    """Steps of about 1 where the slope keeps its sign (Kingma and Ba, 2015)."""

    def __init__(self, damping: float) -> None:
        self._damping, self._count = damping, 0
        self._mean: Array | float = 0.0
        self._square: Array | float = 0.0

    def __call__(self, slope: Array) -> Array:
        self._count += 1
        self._mean = 0.8 * self._mean + 0.2 * slope
        self._square = 0.95 * self._square + 0.05 * slope**2
        size = np.sqrt(self._square / (1 - 0.95**self._count)) + self._damping
        return -self._mean / (1 - 0.8**self._count) / size
