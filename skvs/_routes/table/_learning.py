"""Learns a window by gradient steps on held-out rows (Weinberger and Tesauro, 2007)."""

from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np
from scipy import linalg

from ..._utils._arrays import Array, effective_size
from ..._utils._criteria import SURE_SCORE
from ._planes import Window
from ._validation import BATCH, LeftOut, Predictions, ValidatedWindow, Validation, ValidationRows

# All numbers here are tuned on the benchmarks of tables and shapes.
# The first window has this many neighbours. More gain little, and cost time.
_NEIGHBORS = 44
# Its kernel's sharpness, its power (which is its adaptivity too), and its ridge on each
# coefficient.
_SHARPNESS, _POWER, _RIDGE = 3.0, 0.7, 0.25
# A window that is sharper than this gives most of its neighbours next to no weight.
SHARP = 6.0
# A start along a few coordinates gives the others this scale.
_OTHER_SCALE = 0.08
# With fewer rows, the starting windows cannot be compared.
_FEWEST_ROWS = 100
# Patterns are looked for in at most this many sets of coordinates of each size.
_MOST_SETS = 276
# The size of a gradient step in the log of a scale. A ridge takes twice that, and the power half.
_STEP = 0.18
# The size of a step that rotates the metric. It is taken in full with so many rows for each angle.
_TURN_STEP, _ROWS_PER_TURN = 0.02, 25
# The least and the greatest log sharpness, log power and adaptivity.
_SHAPE_BOUNDS = np.array([[-3.0, -1.2, 0.0], [7.0, 0.4, 1.0]])
# In log likelihood: the precision of a prior about the start, and Adam's ε.
_PRIOR_PRECISION, _EPSILON = 0.15, 0.5
# Adam's decay rates for the mean gradient and for the mean squared gradient.
_MOMENTUM, _MEMORY = 0.7, 0.95
# This many steps share one search for neighbours.
_SHARED_SEARCH = 4
# By chance the planes reach the z-score 2 + 7 × features / rows. The second term is there because
# their start was chosen on the same rows.
_CHANCE_SCORE, _CHOSEN_SCORE = 2.0, 7.0
# Learning is given up after `_PATIENCE` steps if the held-out z-score of the planes is not sure,
# or their error is `_BEHIND` times that of the window that they would replace.
_PATIENCE, _BEHIND = 10, 1.02
_MANY_ROWS = 3 * BATCH


def first_window(validation: Validation, importance: Array, searches: bool = True) -> Window:
    """Return the best of a few plain windows. Each coordinate has an `importance` in the trend.

    Gradient steps from a wide window cannot see fine detail in a few features. So a narrow window
    is tried too, along any coordinates in whose cells the residuals agree.
    """
    size, rows = len(importance), validation.held_out

    def window(scales: Array, sharpness: float = _SHARPNESS) -> Window:
        ridge = np.full(size + 1, _RIDGE)
        return Window(np.diag(scales), _NEIGHBORS, sharpness, _POWER, _POWER, 0.0, ridge)

    usual = window((0.05 + 0.95 * importance / (importance.max() + 1e-300)) ** 0.25)
    if len(rows) < _FEWEST_ROWS or not searches:
        return usual
    starts = [usual, window(np.ones(size))]
    for axes, side in find_patterns(rows):
        other, sharpness = _OTHER_SCALE, _SHARPNESS
        if len(axes) == 1:
            # The neighbours then span many cells, and the window narrows to one of them.
            cells = _NEIGHBORS * side / len(rows)
            other, sharpness = min(0.5 / side, other), sharpness * cells ** (2 * _POWER)
        starts.append(window(np.where(np.isin(range(size), axes), 1, other), sharpness))
    scores, rows = [], rows[: 2 * BATCH]
    for start in starts:
        # The starts are not yet shrunk, so each is scored at its least squares multiple.
        found = validation.validate(start, len(rows), skews=False).predictions
        fitted, _, influence = found.columns
        shared = rows.weight @ (fitted * rows.residuals - rows.scatter * influence)
        sizes = (rows.weight @ fitted**2) * (rows.weight @ rows.residuals**2)
        scores.append(shared * np.sqrt(len(rows) / (sizes + 1e-300)))
    # Another start must beat the usual one by a standard error.
    scores[0] += 1
    return starts[int(np.argmax(np.round(scores, 6)))]


def find_patterns(rows: ValidationRows) -> list[tuple[tuple[int, ...], int]]:
    """Return the one, the two and the three coordinates in whose cells the residuals agree most.

    Each set comes with its number of cells along one axis, and only if it beats chance.
    """
    residuals, found = rows.weight * rows.residuals, []
    powers = residuals, residuals**2, residuals**4
    rank = np.array([np.searchsorted(np.sort(x), x) for x in rows.points[:, 1:].T]) / len(rows)
    for n_axes in range(1, min(len(rank), 3) + 1):
        # A cell holds a few rows.
        side = max(int((len(rows) / (1.5 + 1.2 * n_axes)) ** (1 / n_axes)), 2)
        place, scores = (rank * side).astype(np.intp), {}
        # The coordinates are in order of importance, so the sets of the first ones are tried.
        sets = sorted(combinations(range(len(rank)), n_axes), key=max)[:_MOST_SETS]
        for axes in sets:
            cell = side ** np.arange(n_axes) @ place[list(axes)]
            total, squares, fourths = (np.bincount(cell, part) for part in powers)
            # This sums the products of all pairs of rows that share a cell.
            null_variance = 2 * np.sum(squares**2 - fourths) + 1e-300
            scores[axes] = np.sum(total**2 - squares) / np.sqrt(null_variance)
        # Two columns that tell the same clusters tie, and rounding must not choose between them.
        best = max(scores, key=lambda axes: round(scores[axes], 6))
        # A pattern along one coordinate has a lower threshold, since no other search would find it.
        if scores[best] > SURE_SCORE / (1 + (n_axes == 1)):
            found.append((tuple(axis + 1 for axis in best), side))
    return found


def learn_window(
    validation: Validation, start: Window, most_steps: int, rival: Predictions | None = None
) -> ValidatedWindow:
    """Improve on `start` by gradient steps, and shrink the planes.

    The coordinates of one feature share their scale and their ridge.
    """
    rows, block = validation.held_out, validation.embedding.block
    window, size = replace(start, usual_radius=0.0, flat_top=0.0), len(rows)
    # Few rows get half the steps and no rotation, since more would follow their noise.
    plenty = float(np.interp(size, [BATCH, 8 * BATCH], [0.0, 1.0]))
    n_steps = round(most_steps * (1 + plenty) / 2)
    # A gradient of the log error, times this, is one of the log likelihood of all held-out rows.
    count = effective_size(rows.weight) / 2
    turn_step = _TURN_STEP * plenty * min(size / (_ROWS_PER_TURN * len(block) ** 2), 1.0)
    steps, turns, ridge_block = _Adam(count), _Adam(count), np.append(0, block + 1)
    n_scales = block[-1] + 1
    sizes = _STEP * np.repeat([1.0, 2.0, 1.0, 0.5, 0.3], [n_scales, n_scales + 1, 1, 1, 1])
    # Each row keeps two predictions: one from before the window trained on it, and the latest.
    moved, (first, last) = np.zeros(len(sizes)), np.zeros((2, 3, min(size, n_steps * BATCH)))
    by_chance = _CHANCE_SCORE + _CHOSEN_SCORE * n_scales / size
    # Planes that barely passed the early test are shrunk further.
    by_chance = max(by_chance, SURE_SCORE * (size >= _MANY_ROWS))
    # The planes are judged on rows that the window had not seen, so later steps cannot save them.
    judged_at = min(n_steps, _PATIENCE, -(-size // BATCH))
    for step in range(n_steps):
        if step % _SHARED_SEARCH == 0:
            search = validation.search(window)
        batch = (step * BATCH + np.arange(min(BATCH, size))) % size
        found, gradient = loss_gradient(validation.leave_out(window, batch, search), rows[batch])
        last[:, batch] = found.columns
        unseen = slice(step * BATCH, (step + 1) * BATCH)
        first[:, unseen] = last[:, unseen]
        is_judged = step + 1 == judged_at and judged_at * BATCH >= first.shape[1]
        if (is_judged and rows.score(Predictions(*first), validation.noise) <= by_chance) or (
            step + 1 == _PATIENCE and _is_hopeless(validation, Predictions(*first), rival)
        ):
            return ValidatedWindow(replace(start, shrinkage=0.0), Predictions(*0 * last))
        on_scales = np.bincount(block, gradient.metric.diagonal())
        slope = np.hstack([on_scales, np.bincount(ridge_block, gradient.ridge), gradient.shape])
        # The steps shorten over the second half.
        rate = min(1.0, 2.05 - 2 * step / n_steps)
        change = rate * sizes * steps(slope + _PRIOR_PRECISION / count * moved)
        moved += change
        scales, ridge, shape = np.split(change, [n_scales, -3])
        turn = rate * turn_step * turns(gradient.metric + gradient.metric.T)
        np.fill_diagonal(turn, scales[block])
        window = _moved(window, turn, ridge[ridge_block], shape)
    score = rows.score(Predictions(*first), validation.noise)
    shrinkage = 1 - float(by_chance / max(score, by_chance)) ** 4
    # A window that was fitted to noise is discarded, and is not used for stabilizing either.
    window = replace(window if shrinkage else start, shrinkage=1.0)
    return ValidatedWindow(window, Predictions(*last)).shrunk(shrinkage)


def _is_hopeless(validation: Validation, first: Predictions, rival: Predictions | None) -> bool:
    """Whether, on many rows, the first steps show that further ones would waste time."""
    if len(rows := validation.held_out) < _MANY_ROWS:
        return False
    first = first[: _PATIENCE * BATCH]
    if rows.score(first, validation.noise) < SURE_SCORE:
        return True
    # The first steps start from a window that suited other neighbours, so only the last count.
    late = slice(len(first) * 2 // 3, len(first))
    loss = rows[late].loss
    return rival is not None and loss(first[late]) > _BEHIND * loss(rival[late])


def _moved(window: Window, turn: Array, ridge: Array, shape: Array) -> Window:
    now = np.array([np.log(window.sharpness), np.log(window.power), window.adaptivity])
    sharpness, power, adaptivity = np.clip(now + shape, *_SHAPE_BOUNDS).tolist()
    return replace(
        window,
        metric=window.metric @ linalg.expm(turn),
        ridge=window.ridge * np.exp(ridge),
        sharpness=float(np.exp(sharpness)),
        power=float(np.exp(power)),
        adaptivity=adaptivity,
    )


class _Adam:
    """Turns gradients into steps of about 1 where they keep their sign (Kingma and Ba, 2015)."""

    def __init__(self, count: float) -> None:
        self._epsilon, self._n_steps = _EPSILON / count, 0
        self._mean: Array | float = 0.0
        self._square: Array | float = 0.0

    def __call__(self, gradient: Array) -> Array:
        self._n_steps += 1
        self._mean = _MOMENTUM * self._mean + (1 - _MOMENTUM) * gradient
        self._square = _MEMORY * self._square + (1 - _MEMORY) * gradient**2
        size = np.sqrt(self._square / (1 - _MEMORY**self._n_steps)) + self._epsilon
        return -self._mean / (1 - _MOMENTUM**self._n_steps) / size


@dataclass(frozen=True)
class Gradient:
    """The derivatives of the log squared error of held-out rows."""

    # In the matrix E, where the metric is multiplied by 1 + E.
    metric: Array
    # In the logarithm of each ridge.
    ridge: Array
    # In the log sharpness, the log power and the adaptivity.
    shape: Array


def loss_gradient(left_out: LeftOut, rows: ValidationRows) -> tuple[Predictions, Gradient]:
    """Return the planes' predictions and the gradient of their loss. `on_x` is ∂ loss / ∂ x."""
    planes, window = left_out.planes, left_out.planes.window
    solutions = planes.solve(planes.kernel, planes.kernel * left_out.residuals)
    direction, plane = solutions.transpose(2, 0, 1)
    leverage = (planes.columns @ direction[:, :, None])[:, :, 0]
    predictions = left_out.predict(planes.kernel * leverage)
    # The gradient of the loss is that of a fit to these residuals. A row's ties lie at the centre
    # of its window.
    mass = 2 * rows.weight / (abs(rows.loss(predictions)) + 1e-300)
    on_fit = (mass * (predictions.fitted - rows.residuals))[:, None]
    on_ties = (mass * rows.scatter * (1 + predictions.influence))[:, None] * left_out.held_ratio
    residuals = on_fit * left_out.residuals + on_ties
    plane = on_fit * plane + (on_ties * planes.kernel).sum(axis=1, keepdims=True) * direction
    # The derivative of the fit in a row's kernel weight is its leverage times its residual.
    on_kernel = leverage * (residuals - (planes.columns @ plane[:, :, None])[:, :, 0])
    on_exponent = -on_kernel * planes.kernel * planes.exponent
    on_taper = -on_kernel * planes.untapered * planes.squares / planes.radius
    on_ridge = -direction * plane * window.ridge
    # A wider window shortens the regressors, as a larger ridge would.
    on_width = on_ridge[:, 1:].sum(axis=1) - window.power * on_exponent.sum(axis=1)
    on_squares = window.power * on_exponent + on_taper
    on_radius = window.adaptivity * on_width + (1 - window.adaptivity) * on_width.mean()
    rim = np.arange(len(rows)), planes.squares.argmax(axis=1)
    on_squares[rim] += on_radius - on_taper.sum(axis=1)
    offsets = planes.offsets.reshape(-1, planes.offsets.shape[2])
    metric = (offsets.T * (2 * on_squares / planes.squares).ravel()) @ offsets
    mixed = plane[:, 1:].T @ direction[:, 1:]
    metric += window.ridge[1:, None] * (mixed + mixed.T)
    shape = [
        on_exponent.sum(),
        np.sum(on_exponent * np.log(planes.exponent / window.sharpness)),
        on_width @ np.log(planes.radius[:, 0] / planes.usual_radius),
    ]
    return predictions, Gradient(metric, on_ridge.sum(axis=0), np.array(shape))
