"""How a feature tells the time: its lattice of steps, and for dates the local calendar."""

from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from typing import Final
from zoneinfo import ZoneInfo

import numpy as np

from .._utils._arrays import Array, evenly_spaced

DAY: Final = 86_400.0
CALENDAR: Final = DAY, 7 * DAY, 365.25 * DAY


@dataclass(frozen=True)
class Clock:
    """Turns a feature into the time that its seasons follow. Both are in standard units."""

    centre: float
    scale: float
    is_date: bool
    # Days follow the local clock of this time zone.
    zone: str | None = None

    def __call__(self, x: Array) -> Array:
        if self.zone is None:
            return x
        # Python's dates end at the years 1 and 9999.
        seconds = (self.centre + self.scale * x).clip(-6e10, 2e11).round()
        days, day = np.unique(seconds // DAY * DAY, return_inverse=True)
        offset, later = self._offsets(days)[day], self._offsets(days + DAY)[day]
        offset[offset != later] = self._offsets(seconds[offset != later])
        return x + offset / self.scale

    def _offsets(self, seconds: Array) -> Array:
        start, zone = datetime(1970, 1, 1, tzinfo=UTC), ZoneInfo(str(self.zone))
        local = ((start + timedelta(seconds=own)).astimezone(zone) for own in seconds.tolist())
        return np.array([(own.utcoffset() or timedelta()).total_seconds() for own in local])


@dataclass(frozen=True)
class Cycles:
    """The seasons of a table's feature: their periods, and each harmonic with about its size."""

    feature: int
    clock: Clock
    periods: Array
    frequency: Array
    amplitude: Array


def lattice_step(x: Array) -> float:
    """Return the step of the lattice that sorted, distinct values fill but for gaps, or else 0.

    The steps may differ by a tenth, as months do.
    """
    if len(x) < 8:
        return 0.0
    at = evenly_spaced(len(x) - 1, 2000)
    gaps = x[at + 1] - x[at]
    multiples = gaps / np.quantile(gaps, 0.3)
    is_one = np.abs(multiples - 1) < 0.12
    is_whole = np.abs(multiples - multiples.round()) < 0.12 * multiples.round()
    if is_one.mean() < 0.45 or is_whole.mean() < 0.95:
        return 0.0
    return float(np.ptp(x[[0, -1]]) / np.rint(np.diff(x) / gaps[is_one].mean()).sum())
