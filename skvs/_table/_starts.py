"""Where the search for a metric starts. Fine detail in a few features is not seen from afar."""

from dataclasses import replace
from itertools import combinations

import numpy as np

from .._arrays import Array
from ._planes import Window
from ._trial import Trial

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


def first_window(trial: Trial, claim: Array) -> Window:
    """Return the best of a few plain windows. `claim` is each coordinate's part in the trend."""
    size, judged = len(claim), trial.judged[:_JUDGED_ROWS]
    ridge = np.repeat(_RIDGE, [1, size])

    def window(scales: Array) -> Window:
        return Window(np.diag(scales), _NEIGHBORS, _SHARPNESS, _POWER, _FOLLOWS, 0.0, ridge)

    starts = [
        window((_LEAST_CLAIM + (1 - _LEAST_CLAIM) * claim / (claim.max() + 1e-300)) ** _CLAIM_POWER)
    ]
    if len(trial.judged) >= _FEWEST_ROWS:
        starts.append(window(np.ones(size)))
        for axes, side in _patterns(trial):
            is_along = np.isin(range(size), axes)
            starts.append(window(np.where(is_along, 1, _ASIDE)))
            # And a window that is no larger than a cell.
            narrow = window(np.where(is_along, 1, min(0.5 / side, _ASIDE)))
            cells = _NEIGHBORS * side ** len(axes) / min(len(trial.judged), _COUNTED_ROWS)
            starts.append(replace(narrow, sharpness=_SHARPNESS * cells ** (2 * _POWER / len(axes))))
    if judged.scatter.any():
        # A row's own ties may tell what no neighbour does.
        starts.append(replace(starts[0], sharpness=_TIES_SHARPNESS, power=_TIES_POWER))
    if len(starts) == 1:
        return starts[0]
    scores = []
    for start in starts:
        guesses = trial.judge(start, len(judged)).guesses
        fitted, mass, residuals = guesses.fitted, judged.weight, judged.residuals
        shared = mass @ (fitted * residuals - judged.scatter * guesses.echo)
        cosine = shared / np.sqrt((mass @ fitted**2) * (mass @ residuals**2) + 1e-300)
        scores.append(cosine * np.sqrt(len(judged)) - _LEAST_GAIN * (start is not starts[0]))
    return starts[int(np.argmax(np.round(scores, 6)))]


def _patterns(trial: Trial) -> list[tuple[tuple[int, ...], int]]:
    """Return the one, the two and the three coordinates in whose cells the residuals agree most.

    Each comes with its cells along one axis.
    """
    judged, found = trial.judged[:_COUNTED_ROWS], []
    pull, points = judged.weight * judged.residuals, judged.points[:, 1:].T
    rank = np.array([np.searchsorted(np.sort(x), x) for x in points]) / len(judged)
    for n_axes, most in _MOST_TRIED.items():
        side = max(int((len(judged) / _ROWS_IN_CELL[n_axes]) ** (1 / n_axes)), 2)
        place, best = (rank[:most] * side).astype(np.intp), _LEAST_PATTERN[n_axes]
        for axes in combinations(range(len(place)), n_axes):
            cell = side ** np.arange(n_axes) @ place[list(axes)]
            total, squares, fourths = (np.bincount(cell, part) for part in (pull, pull**2, pull**4))
            # The sum over pairs of rows in a cell, against its standard deviation by chance.
            agreement = np.sum(total**2 - squares) / np.sqrt(
                2 * np.sum(squares**2 - fourths) + 1e-300
            )
            if agreement > best:
                best, chosen = agreement, tuple(axis + 1 for axis in axes)
        found += [(chosen, side)] if best > _LEAST_PATTERN[n_axes] else []
    return found
