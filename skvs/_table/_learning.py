"""Learns a window by gradient steps on held-out rows (Weinberger and Tesauro, 2007)."""

from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np
from scipy import linalg

from .._arrays import Array
from ._planes import Window
from ._validation import BATCH, LeftOut, Predictions, ValidatedWindow, Validation, ValidationRows

# Tuned on the benchmarks of tables and shapes. More neighbours gain little, and cost time.
_NEIGHBORS, _SHARPNESS, _POWER, _FOLLOWS, _RIDGE = 44, 3.0, 0.7, 0.7, (0.3, 0.2)
# The scale of the other coordinates, in a start along a few; and the score that it must gain.
_ASIDE, _LEAST_GAIN = 0.08, 1.0
# Fewer rows cannot choose among starts.
_FEWEST_ROWS = 100
# The first start's scales are this power of the claims, none of which counts as less than this.
_CLAIM_POWER, _LEAST_CLAIM = 0.25, 0.05
# The start that rests on a row's own ties.
_TIES_SHARPNESS, _TIES_POWER = 15.0, 0.35
# The rows that judge the starts, and those that are counted in cells.
_JUDGED_ROWS, _COUNTED_ROWS = 768, 8000
# For one, two and three coordinates together: the rows in a cell, and the coordinates tried.
_ROWS_IN_CELL, _MOST_TRIED = {1: 2.5, 2: 4, 3: 5}, {1: 33, 2: 24, 3: 10}
# A pattern in the cells is tried from so many standard deviations above chance on.
_LEAST_PATTERN = {1: 1.5, 2: 3.0, 3: 3.5}


def first_window(validation: Validation, importance: Array) -> Window:
    """Return the best of a few plain windows. `importance` is each coordinate's part in the trend."""
    size, held_out = len(importance), validation.held_out[:_JUDGED_ROWS]
    ridge = np.repeat(_RIDGE, [1, size])

    def window(scales: Array) -> Window:
        return Window(np.diag(scales), _NEIGHBORS, _SHARPNESS, _POWER, _FOLLOWS, 0.0, ridge)

    starts = [
        window(
            (_LEAST_CLAIM + (1 - _LEAST_CLAIM) * importance / (importance.max() + 1e-300))
            ** _CLAIM_POWER
        )
    ]
    if len(validation.held_out) >= _FEWEST_ROWS:
        starts.append(window(np.ones(size)))
        for axes, side in _patterns(validation):
            is_along = np.isin(range(size), axes)
            starts.append(window(np.where(is_along, 1, _ASIDE)))
            # And a window that is no larger than a cell.
            narrow = window(np.where(is_along, 1, min(0.5 / side, _ASIDE)))
            cells = _NEIGHBORS * side ** len(axes) / min(len(validation.held_out), _COUNTED_ROWS)
            starts.append(replace(narrow, sharpness=_SHARPNESS * cells ** (2 * _POWER / len(axes))))
    if held_out.scatter.any():
        # A row's own ties may tell what no neighbour does.
        starts.append(replace(starts[0], sharpness=_TIES_SHARPNESS, power=_TIES_POWER))
    if len(starts) == 1:
        return starts[0]
    scores = []
    for start in starts:
        predictions = validation.judge(start, len(held_out)).predictions
        fitted, mass, residuals = predictions.fitted, held_out.weight, held_out.residuals
        shared = mass @ (fitted * residuals - held_out.scatter * predictions.influence)
        cosine = shared / np.sqrt((mass @ fitted**2) * (mass @ residuals**2) + 1e-300)
        scores.append(cosine * np.sqrt(len(held_out)) - _LEAST_GAIN * (start is not starts[0]))
    return starts[int(np.argmax(np.round(scores, 6)))]


def _patterns(validation: Validation) -> list[tuple[tuple[int, ...], int]]:
    """Return the one, the two and the three coordinates in whose cells the residuals agree most.

    Each comes with its cells along one axis.
    """
    held_out, found = validation.held_out[:_COUNTED_ROWS], []
    weighted_residuals, points = held_out.weight * held_out.residuals, held_out.points[:, 1:].T
    rank = np.array([np.searchsorted(np.sort(x), x) for x in points]) / len(held_out)
    for n_axes, most in _MOST_TRIED.items():
        side = max(int((len(held_out) / _ROWS_IN_CELL[n_axes]) ** (1 / n_axes)), 2)
        place, best = (rank[:most] * side).astype(np.intp), _LEAST_PATTERN[n_axes]
        for axes in combinations(range(len(place)), n_axes):
            cell = side ** np.arange(n_axes) @ place[list(axes)]
            total, squares, fourths = (
                np.bincount(cell, part)
                for part in (weighted_residuals, weighted_residuals**2, weighted_residuals**4)
            )
            # The sum over pairs of rows in a cell, against its standard deviation by chance.
            agreement = np.sum(total**2 - squares) / np.sqrt(
                2 * np.sum(squares**2 - fourths) + 1e-300
            )
            if agreement > best:
                best, chosen = agreement, tuple(axis + 1 for axis in axes)
        found += [(chosen, side)] if best > _LEAST_PATTERN[n_axes] else []
    return found


@dataclass(frozen=True)
class Gradient:
    """The derivatives of the log squared error."""

    # In E, for the metric times 1 + E.
    metric: Array
    # In the logarithm of each ridge, of the sharpness and of the power; and in `follows`.
    ridge: Array
    shape: Array


def loss_gradient(left_out: LeftOut, held_out: ValidationRows) -> tuple[Predictions, Gradient]:
    """Return the planes' fit of what the trend leaves, and the slopes of its loss."""
    planes, window = left_out.planes, left_out.planes.window
    direction, plane = planes.solve(planes.kernel, left_out.residuals).transpose(2, 0, 1)
    leverage = (planes.columns @ direction[:, :, None])[:, :, 0]
    predictions = left_out.predictions(planes.kernel * leverage)
    # The loss moves as the fit of these residuals would. A row's own ties lie at its centre.
    mass = 2 * held_out.weight / (abs(held_out.loss(predictions)) + 1e-300)
    on_fit = (mass * (predictions.fitted - held_out.residuals))[:, None]
    on_echo = (mass * held_out.scatter * (1 + predictions.influence))[:, None] * left_out.taken
    residuals = on_fit * left_out.residuals + on_echo
    plane = on_fit * plane + (on_echo * planes.kernel).sum(axis=1, keepdims=True) * direction

    # d(fit) / d(kernel weight) is a row's leverage times its residual from the plane.
    on_kernel = leverage * (residuals - (planes.columns @ plane[:, :, None])[:, :, 0])
    on_energy = -on_kernel * planes.kernel * planes.energy
    on_taper = -on_kernel * planes.untapered * planes.squares / planes.radius
    on_ridge = -direction * plane * window.ridge
    # A wider window shortens the regressors, as a larger ridge would.
    on_width = on_ridge[:, 1:].sum(axis=1) - window.power * on_energy.sum(axis=1)

    on_squares = window.power * on_energy + on_taper
    on_radius = window.follows * on_width + (1 - window.follows) * on_width.mean()
    rim = np.arange(len(held_out)), planes.squares.argmax(axis=1)
    on_squares[rim] += on_radius - on_taper.sum(axis=1)
    offsets = planes.offsets.reshape(-1, planes.offsets.shape[2])
    metric = (offsets.T * (2 * on_squares / planes.squares).ravel()) @ offsets
    mixed = plane[:, 1:].T @ direction[:, 1:]
    metric += window.ridge[1:, None] * (mixed + mixed.T)

    shape = [
        on_energy.sum(),
        np.sum(on_energy * np.log(planes.energy / window.sharpness)),
        on_width @ np.log(planes.radius[:, 0] / planes.usual_radius),
    ]
    return predictions, Gradient(metric, on_ridge.sum(axis=0), np.array(shape))


# All are tuned on the benchmarks of tables and shapes.
# The steps on many rows and on few. More gain a little on many, and follow the noise of few.
_STEPS, _FEW_ROWS_STEPS = 50, 25
# The sizes of a step in the logarithms: of a scale, of a ridge, of the sharpness and the power (and
# in `follows`); and that of a turn of the metric, which is noisier.
_SCALE_STEP, _RIDGE_STEP, _SHAPE_STEPS, _TURN_STEP = 0.15, 0.3, np.array([0.15, 0.075, 0.045]), 0.02
_SHAPE_BOUNDS = np.array([[-3.0, -1.2, 0.0], [7.0, 0.4, 1.0]])
# In log likelihood: the pull toward the start, and the slope below which steps shorten.
_PULL, _DAMPING = 0.15, 0.5
# The planes' score on rows that they have not learned from is this large by chance, and larger by
# this much times their features for each row: the start was chosen on the same rows.
_CHANCE_SCORE, _CHOSEN_SCORE = 2.0, 7.0
# After so many steps the search is given up, unless the planes have reached this score, and this
# multiple of a rival's error.
_PATIENCE, _LEAST_SCORE, _BEHIND = 10, 3.2, 1.02
# With fewer rows, on the scale from few (0) to many (1), it is never given up.
_PLENTY_TO_GIVE_UP = 0.3
# Turns take full steps with so many rows for each of them. With fewer they follow the noise.
_ROWS_PER_TURN = 50
# How much of their past the mean slope and the mean squared slope keep.
_MOMENTUM, _MEMORY = 0.7, 0.95
# The steps that share one search for neighbours.
_SHARED_SEARCH = 3


def learn_window(
    validation: Validation,
    start: Window,
    block: Array,
    effort: float,
    rival: Predictions | None = None,
) -> ValidatedWindow:
    """Improve on `start`. The coordinates of one `block` share their scale and their ridge."""
    held_out, size, window = validation.held_out, len(validation.held_out), start
    window = replace(window, usual_radius=0.0, flat_top=0.0)
    plenty = float(np.interp(size, [BATCH, 8 * BATCH], [0.0, 1.0]))
    n_steps = round(effort * (_FEW_ROWS_STEPS + plenty * (_STEPS - _FEW_ROWS_STEPS)))
    # A slope of the log error, times this, is one of the log likelihood of all judged rows.
    count = held_out.weight.sum() ** 2 / (held_out.weight @ held_out.weight) / 2
    turn_step = _TURN_STEP * plenty * min(2 * size / (_ROWS_PER_TURN * len(block) ** 2), 1.0)
    steps, turns, ridge_block = _Adam(count), _Adam(count), np.append(0, block + 1)
    sizes = np.repeat([_SCALE_STEP, _RIDGE_STEP], [block[-1] + 1, block[-1] + 2])
    # Each row's first fit, by a window that has not learned from it, and its last.
    moved, (first, last) = np.zeros(len(sizes) + 3), np.zeros((2, 3, min(size, n_steps * BATCH)))
    for step in range(n_steps):
        if step % _SHARED_SEARCH == 0:
            search = validation.search(window)
        batch = (step * BATCH + np.arange(min(BATCH, size))) % size
        found, slopes = loss_gradient(validation.leave_out(window, batch, search), held_out[batch])
        last[:, batch] = found.columns
        unseen = slice(step * BATCH, (step + 1) * BATCH)
        first[:, unseen] = last[:, unseen]
        if (
            step + 1 == _PATIENCE
            and plenty > _PLENTY_TO_GIVE_UP
            and _is_hopeless(held_out, Predictions(*first), rival)
        ):
            return ValidatedWindow(replace(start, shrinkage=0.0), Predictions(*0 * last))
        on_scales = np.bincount(block, slopes.metric.diagonal())
        slope = np.concatenate([on_scales, np.bincount(ridge_block, slopes.ridge), slopes.shape])
        rate = min(1.0, 2.05 - 2 * step / n_steps)
        change = rate * np.append(sizes, _SHAPE_STEPS) * steps(slope + _PULL / count * moved)
        moved += change
        scales, ridge, shape = np.split(change, [len(on_scales), -3])
        turn = rate * turn_step * turns(slopes.metric + slopes.metric.T)
        np.fill_diagonal(turn, scales[block])
        window = _moved(window, turn, ridge[ridge_block], shape)
    null_level = _CHANCE_SCORE + _CHOSEN_SCORE * (block[-1] + 1) / size
    shrinkage = 1 - float(null_level / max(held_out.score(Predictions(*first)), null_level)) ** 4
    # What was learned from noise is of no use to a window that levels the variance.
    return ValidatedWindow(
        replace(window if shrinkage else start, shrinkage=1.0), Predictions(*last)
    ).shrunk(shrinkage)


def _is_hopeless(held_out: ValidationRows, first: Predictions, rival: Predictions | None) -> bool:
    first = first[: _PATIENCE * BATCH]
    if held_out.score(first) < _LEAST_SCORE:
        return True
    # The first steps had to find their feet.
    late = slice(len(first) * 2 // 3, len(first))
    loss = held_out[late].loss
    return rival is not None and loss(first[late]) > _BEHIND * loss(rival[late])


def _moved(window: Window, turn: Array, ridge: Array, shape: Array) -> Window:
    now = np.array([np.log(window.sharpness), np.log(window.power), window.follows])
    sharpness, power, follows = np.clip(now + shape, *_SHAPE_BOUNDS).tolist()
    return replace(
        window,
        metric=window.metric @ linalg.expm(turn),
        ridge=window.ridge * np.exp(ridge),
        sharpness=float(np.exp(sharpness)),
        power=float(np.exp(power)),
        follows=follows,
    )


class _Adam:
    """Steps of about 1 where the slope keeps its sign (Kingma and Ba, 2015)."""

    def __init__(self, count: float) -> None:
        self._damping, self._n_steps = _DAMPING / count, 0
        self._mean: Array | float = 0.0
        self._square: Array | float = 0.0

    def __call__(self, slope: Array) -> Array:
        self._n_steps += 1
        self._mean = _MOMENTUM * self._mean + (1 - _MOMENTUM) * slope
        self._square = _MEMORY * self._square + (1 - _MEMORY) * slope**2
        size = np.sqrt(self._square / (1 - _MEMORY**self._n_steps)) + self._damping
        return -self._mean / (1 - _MOMENTUM**self._n_steps) / size
