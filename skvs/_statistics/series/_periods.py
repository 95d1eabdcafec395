"""Finds the periods of a series. Its periodogram proposes them, and their evidence decides."""

from collections.abc import Iterator

import numpy as np
from scipy import fft, optimize

from ..._data._clock import CALENDAR, Clock, lattice_step
from ..._utils._arrays import Array, evenly_spaced
from ._seasons import SeasonalFit, Seasons, fit_harmonics, no_seasons, refine_shape, with_periods

# These periods, in steps, are tried without a search. So are the calendar's.
_CUSTOMARY = 4, 7, 12, 24
# A period that had to be searched for needs so many cycles, since fewer are just a curve.
_FEWEST_CYCLES = 5
# A season must gain this much log evidence, and the logarithm of the rows more if it was sought.
_COST = 7.0
# Periods are compared with so many harmonics, and fitted with up to so many. Three may be found.
_COMPARED, _MOST_HARMONICS, _MOST_SEASONS = 12, 183, 3
# The harmonics are fitted to at most so many runs of so many rows.
_RUNS, _RUN = 40, 500
# A line of the periodogram is measured against the median of a block of so many.
_BLOCK = 24
# A line that was sought must have this multiple of the largest power beside it.
_SHARPNESS = 14.0


def find_seasons(
    x: Array, y: Array, precision: Array, clock: Clock, given: Array | None, searches: bool
) -> Seasons | None:
    """Return the seasons of y along sorted, distinct x: those of `given` periods, or any found.

    Unless it `searches`, only the customary periods are tried.
    """
    if given is None and len(x) < 4 * min(_CUSTOMARY):
        return None
    rows = np.arange(min(len(x), _RUNS * _RUN))
    rows += rows // _RUN * ((len(x) - len(rows)) // (_RUNS - 1))
    step, root = lattice_step(x), np.sqrt(precision[rows] / precision[rows].mean())
    empty = no_seasons(clock, x, rows, root)
    # Rows on a lattice cannot tell harmonics that are faster than two steps. Others can, barely.
    finest = 2 * (step or np.ptp(x) / len(x))

    def fit(periods: Array, most: int, y: Array) -> tuple[SeasonalFit, Array]:
        most = min(most, max(len(rows) // 5 // len(periods), 1))
        counts = (periods / finest + 0.05).astype(int).clip(1, most)
        model, groups = with_periods(empty, periods, counts)
        return fit_harmonics(model, groups, x[rows], y[rows]), groups

    def finish(periods: Array, y: Array) -> SeasonalFit:
        return refine_shape(*fit(np.sort(periods), _MOST_HARMONICS, y), x[rows], y[rows])

    if given is not None:
        return finish(given, y).seasons
    # One wild row would pass for a season with a spike.
    seen = slice(None) if step else rows
    rest, calm, best = _detrended(empty, x[seen], y[seen]), y.copy(), None
    if (limit := 1.5 * np.quantile(np.abs(rest[rows] if step else rest), 0.95)) > 1e-9:
        calm[seen] += rest.clip(-limit, limit) - rest
    for _ in range(_MOST_SEASONS):
        known = best.seasons if best else empty
        proposed = _proposals(known, x, calm, step, searches)
        tried = [
            (fit(np.append(known.periods, p), _COMPARED, calm)[0], cost) for p, cost in proposed
        ]
        if not tried:
            break
        found, cost = max(tried, key=lambda pair: round(pair[0].log_evidence - pair[1], 6))
        plain = (
            fit(known.periods, _COMPARED, calm)[0]
            if best
            else fit_harmonics(empty, np.empty((0, 2)), x[rows], calm[rows])
        )
        if found.log_evidence - cost < plain.log_evidence + _COST:
            break
        found = finish(found.seasons.periods, calm)
        # A second season must add to the first in its final shape too.
        if best and found.log_evidence - cost < best.log_evidence + _COST:
            break
        if _is_loose(found.seasons, x[rows], calm[rows]):
            break
        best = found
    return finish(best.seasons.periods, y).seasons if best else None


def _proposals(
    known: Seasons, x: Array, y: Array, step: float, searches: bool
) -> Iterator[tuple[float, float]]:
    """Yield periods at which y has some power, each with the cost of having searched for it."""
    clock, span = known.clock, float(np.ptp(known.span))
    some = slice(None) if step else known.rows
    time, rest = clock(x[some]), y[some] - known(x[some]) if len(known.periods) else y[some]
    rest = _detrended(known, x[some], rest)
    if rest.std() < 1e-9:
        return
    frequency, power = _periodogram(time, rest, step or span / len(time) / 2)
    natural = [own / clock.scale for own in CALENDAR if clock.is_date]
    natural = natural or [step * own for own in _CUSTOMARY if 0 < 3 * step * own < span]
    shortest = 1.9 * (step or span / len(x))

    def is_new(period: float) -> bool:
        is_known = np.isclose(known.periods, period).any()
        return shortest < period <= (span + step) / 2 and not is_known

    for period in filter(is_new, natural):
        harmonics = np.arange(1, min(period / shortest, 6)) / period
        # On few rows the harmonics of a season fill the periodogram, and none stands out.
        if len(x) < 8 * _BLOCK or np.interp(harmonics, frequency, power).mean() > 2.5:
            yield period, 0.0
    power[frequency * span < _FEWEST_CYCLES] = 0.0
    if not searches or power.max() < np.log(len(power)) + 3:
        return
    time, rest = (own[known.rows] if step else own for own in (time, rest))
    line, is_sharp = _refined(time, rest, frequency[power.argmax()], span)
    # Power beside a known harmonic is only a change in its size.
    if not is_sharp or np.any(np.abs(known.frequency - line) * span < _FEWEST_CYCLES):
        return
    for order in range(1, 8):
        period, rounded = order / line, [*natural, step * round(order / line / (step or 1.0))]
        # A period is rounded if the line then slips by less than a tenth of a cycle in all.
        near = [own for own in rounded if own and abs(order / own - line) * span < 0.1]
        if is_new(period := [*near, period][0]) and period * _FEWEST_CYCLES <= span + step:
            yield period, 0.0 if period in natural else np.log(len(x) * order)


def _is_loose(model: Seasons, x: Array, y: Array) -> bool:
    """Whether much is left that swings at about the pace of the season, which is then no season."""
    root, season = np.roots(model.filter)[0] + 0j, model(x)
    pace = 2 * np.pi * model.frequency[np.abs(model.coefficients).argmax()] * np.diff(x).mean()
    swings_alike = abs(root) > 0.55 and 0.7 < abs(np.angle(root)) / pace < 1.4
    return bool(swings_alike and season.var() < 3 * _detrended(model, x, y - season).var())


def _detrended(empty: Seasons, x: Array, y: Array) -> Array:
    few, knots = evenly_spaced(len(x), 4000), np.linspace(x[0], x[-1], 200)
    coefficients = np.linalg.lstsq(empty.trend(x[few]), y[few], rcond=1e-9)[0]
    return y - np.interp(x, knots, empty.trend(knots) @ coefficients)


def _periodogram(time: Array, rest: Array, step: float) -> tuple[Array, Array]:
    """Return the power at each frequency over its usual size there, so that red noise is flat."""
    cell = np.rint((time - time.min()) / max(step, np.ptp(time) / len(time) / 20)).astype(np.intp)
    padding = 4 if len(time) < _RUNS * _RUN else 1
    size = fft.next_fast_len(padding * (cell.max() + 1), real=True)
    power = np.abs(fft.rfft(np.bincount(cell, rest).astype(np.float32), size)) ** 2
    count = max(len(power) // (padding * _BLOCK), 1)
    parts = power[: len(power) // count * count].reshape(count, -1)
    usual = np.log(np.partition(parts, parts.shape[1] // 2)[:, parts.shape[1] // 2] + 1e-30)
    usual = np.interp(np.arange(len(power)) / parts.shape[1] - 0.5, np.arange(count), usual)
    frequency = np.arange(len(power)) * cell.max() / np.ptp(time) / size
    return frequency, power * np.log(2) / np.exp(usual)


def _refined(time: Array, rest: Array, frequency: float, span: float) -> tuple[float, bool]:
    """Return the frequency near this one whose sine wave fits best, and whether that is a line.

    A cycle without a fixed period leaves much power at the frequencies beside its own.
    """

    def wave(cycles: float, values: Array) -> Array:
        angle = 2 * np.pi * (frequency + cycles / span) * time
        waves = np.array([np.cos(angle), np.sin(angle)])
        return np.linalg.pinv(waves @ waves.T, 1e-6) @ (waves @ values) @ waves

    found = optimize.minimize_scalar(
        lambda cycles: -rest @ wave(cycles, rest), bounds=(-0.7, 0.7), options={"xatol": 1e-4}
    )
    left, beside = rest - wave(found.x, rest), np.outer([-1, 1], np.arange(1.5, 4.1, 0.5)).ravel()
    largest = max(left @ wave(found.x + cycles, left) for cycles in beside)
    return frequency + round(found.x, 5) / span, -found.fun > _SHARPNESS * largest
