"""The route for one feature, linear in rows plus queries."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Final

import numpy as np

from ..._utils._arrays import CHUNK, PROFILED_ROWS, Array, blocks, in_blocks
from ..._utils._kernel_shape import CELL_NODES
from ...kernels import Kernel, shape_of
from ._compression import Source, polynomial_sums
from ._interface import Evaluator, Queries, refuse_excess
from ._windows import Windows, chord_weights, place_windows, solve_lines

# A dense block has this many pairs of a query and a row, so that a few fit the processor's cache.
_BLOCK = 1 << 14
# Windows with fewer rows than this are summed row by row.
_CROWDED = 64
# Under a kernel with kinks, variances of large samples come from cells of 1/128 to 1/256 of
# the window's radius, with three nodes each.
_ROUGH_CELL: Final = 1 / 128
_ROUGH_NODES: Final = 3


class LineSmoother:
    """The smoother on sorted, distinct `x`. Queries may come in any order; sorted is fastest."""

    def __init__(self, x: Array, weight: Array, kernel: Kernel, clip: bool = True) -> None:
        self.x, self.weight, self.clip = x, weight, clip
        self.shape, self._profile = shape_of(kernel), shape_of(kernel).profile
        self._widest_gap = max(
            float(np.diff(x[start : start + CHUNK + 1]).max())
            for start in range(0, len(x) - 1, CHUNK)
        )
        self._one_row = self.shape.peak * float(weight.mean())

    @property
    def has_exact_variance(self) -> bool:
        return bool(self.shape.smooth_width) or len(self.x) <= PROFILED_ROWS

    def mean(self, y: Array) -> Evaluator:
        source = Source(self.x, [self.weight, self.weight * y], CELL_NODES)
        return partial(self._in_chunks, lambda queries: self._mean(source, y, queries))

    def leave_out(self, y: Array) -> Callable[[Array, Queries], Array]:
        source = Source(self.x, [self.weight, self.weight * y], CELL_NODES)
        return lambda rows, queries: self._mean(source, y, queries, rows)

    def variance(self, mass: Array) -> Evaluator:
        covariance = self.covariance(mass)
        return partial(self._in_chunks, lambda queries: covariance(queries, queries))

    def covariance(self, mass: Array) -> Callable[[Queries, Queries], Array]:
        """Return the function that gives the covariance of the fits at pairs of close queries."""
        n_nodes = CELL_NODES if self.shape.smooth_width else _ROUGH_NODES
        return partial(self._covariance, Source(self.x, [self.weight, mass], n_nodes))

    def weights(self, queries: Queries) -> Array:
        windows = self._windows(queries)
        result = np.empty((len(queries), len(self.x)))
        chord = np.empty(len(queries))
        weight = np.ascontiguousarray(self.weight)
        for block in blocks(len(queries), max(1, _BLOCK // len(self.x))):
            result[block], _, _, chord[block] = self._unit_weights(windows[block], self.x, weight)
        result *= weight
        thin = np.flatnonzero(chord)
        rows, parts = chord_weights(self.x, windows[thin])
        result[thin, rows] += chord[thin] * parts
        return result

    def _windows(self, queries: Queries, skip: int = 0) -> Windows:
        return place_windows(self.x, self._widest_gap, self.shape, self.clip, queries, skip)

    def _in_chunks(self, evaluate: Evaluator, queries: Queries) -> Array:
        step = max(CHUNK, len(self.x) // 32)
        return in_blocks(lambda rows: evaluate(queries[rows]), len(queries), step)

    def _mean(
        self, source: Source, y: Array, queries: Queries, left_out: Array | None = None
    ) -> Array:
        windows = self._windows(queries, skip=int(left_out is not None))
        sums = self._sums(source, windows)
        if left_out is not None:
            own = np.column_stack([column[left_out] for column in source.columns])
            sums[0] -= self._profile(-windows.offset)[:, :, None] * own
        intercept, tilt, chord = solve_lines(windows, sums[..., 0], self._one_row)
        result = (intercept * sums[0, ..., 1] + tilt * sums[1, ..., 1]).sum(axis=0)
        if chord.any():
            rows, parts = chord_weights(self.x, windows, left_out)
            result += chord * (parts * y[rows]).sum(axis=0)
        return result

    def _sums(self, source: Source, windows: Windows) -> Array:
        """Return Σ K vᵏ · column, indexed by k, line, query and column."""
        sums = np.empty((3, *windows.offset.shape, 2))
        rest = np.arange(len(windows))
        if self.shape.polynomial is not None:
            rest = self._fill_from_running_sums(sums, source, windows, self.shape.polynomial)
            windows = windows[rest]
        span = windows.span(self.shape.reach)
        for block, x, values in self._blocks(
            source, span, windows.bandwidth, self.shape.smooth_width
        ):
            v, kernel = self._kernel(windows[block], x)
            target = rest[block]
            for power in range(3):
                sums[power][:, target] = kernel @ values
                if power < 2:
                    kernel *= v
        return sums

    def _fill_from_running_sums(
        self, sums: Array, source: Source, windows: Windows, polynomial: Array
    ) -> Array:
        """Fill in the crowded windows, and return the queries that remain."""
        reach = self.shape.reach
        radius = reach * windows.bandwidth
        # Counting in a thinned copy is faster, and near enough.
        marks = np.ascontiguousarray(self.x[::_CROWDED])
        before = np.searchsorted(marks, windows.at - radius)
        counts = np.searchsorted(marks, windows.at + radius) - before
        done = counts > 3
        if counts[done].sum() * _CROWDED < 16 * _BLOCK:
            return np.arange(len(windows))
        chosen = slice(None) if done.all() else np.flatnonzero(done)
        part = windows[chosen]
        centre = part.at + part.bandwidth * part.offset
        u, mass = polynomial_sums(
            self.x,
            source.columns,
            centre.ravel(),
            np.tile(radius[chosen], len(centre)),
            polynomial * reach ** np.arange(len(polynomial)),
        )
        u, offset = u.reshape(3, *centre.shape, 2), part.offset[:, :, None]
        u[1] *= reach
        u[2] *= reach**2
        if len(centre) > 1:
            u[2] += offset * (2 * u[1] + offset * u[0])
            u[1] += offset * u[0]
        sums[:, :, chosen] = u
        # Where rows lie only at a window's rim, their tiny weights drown in rounding.
        floor = 1e-3 * self.shape.peak * mass.reshape(centre.shape)
        done[chosen] = (u[0, ..., 0] >= floor).all(axis=0)
        return np.flatnonzero(~done)

    def _covariance(self, source: Source, first: Queries, second: Queries) -> Array:
        pair = [self._windows(first)] + ([] if second is first else [self._windows(second)])
        spans = np.array([windows.span(self.shape.reach) for windows in pair])
        span = spans[:, 0].min(axis=0), spans[:, 1].max(axis=0)
        bandwidth = np.minimum(pair[0].bandwidth, pair[-1].bandwidth)
        # A product of two kernels is narrower than one.
        cell = 0.8 * self.shape.smooth_width
        if not self.has_exact_variance:
            cell = _ROUGH_CELL * min(self.shape.reach, 3 * self.shape.sd)
        result = np.empty(len(first))
        lines = [(np.empty_like(w.offset), np.empty_like(w.offset), np.empty(len(w))) for w in pair]
        for block, x, values in self._blocks(source, span, bandwidth, cell):
            unit = []
            for windows, (intercept, tilt, chord) in zip(pair, lines, strict=True):
                weights, intercept[:, block], tilt[:, block], chord[block] = self._unit_weights(
                    windows[block], x, values[:, 0]
                )
                unit.append(weights)
            result[block] = (unit[0] * unit[-1]) @ values[:, 1]

        thin = np.flatnonzero(lines[0][2] + lines[-1][2])
        if len(thin):
            sides = [
                (windows[thin], intercept[:, thin], tilt[:, thin], chord[thin])
                for windows, (intercept, tilt, chord) in zip(pair, lines, strict=True)
            ]
            result[thin] += self._chord_covariance(source.columns[1], sides[0], sides[-1])
        return result

    def _chord_covariance(self, mass: Array, *sides: tuple[Windows, Array, Array, Array]) -> Array:
        """Return the terms of a covariance in which a chord takes part."""
        chords = []
        for windows, _, _, share in sides:
            rows, parts = chord_weights(self.x, windows)
            chords.append((rows, share * parts / self.weight[rows]))
        (rows_a, unit_a), (rows_b, unit_b) = chords
        same = rows_a[:, None] == rows_b
        total = (same * (unit_a * mass[rows_a])[:, None] * unit_b).sum(axis=(0, 1))
        for (rows, unit), (windows, intercept, tilt, _) in zip(chords, sides[::-1], strict=True):
            v = ((self.x[rows] - windows.at) / windows.bandwidth)[:, None]
            lines = (self._profile(v - windows.offset) * (intercept + tilt * v)).sum(axis=1)
            total += (unit * lines * mass[rows]).sum(axis=0)
        return total

    def _kernel(self, windows: Windows, x: Array) -> tuple[Array, Array]:
        v = x - windows.at[:, None]
        v *= (1 / windows.bandwidth)[:, None]
        return v, self._profile(v - windows.offset[:, :, None])

    def _unit_weights(
        self, windows: Windows, x: Array, weight: Array
    ) -> tuple[Array, Array, Array, Array]:
        """Return the lines' weight on each point per unit of its own, then `solve_lines`."""
        v, kernel = self._kernel(windows, x)
        powers = np.empty((len(v), 3, len(x)))
        powers[:, 0] = weight
        np.multiply(v, weight, out=powers[:, 1])
        np.multiply(v, powers[:, 1], out=powers[:, 2])
        by_query = kernel.transpose(1, 0, 2)
        sums = (powers @ by_query.transpose(0, 2, 1)).transpose(1, 2, 0)
        intercept, tilt, chord = solve_lines(windows, np.ascontiguousarray(sums), self._one_row)
        parts = np.array([intercept, tilt]).transpose(2, 0, 1).copy() @ by_query
        v *= parts[:, 1]
        v += parts[:, 0]
        return v, intercept, tilt, chord

    def _blocks(
        self, source: Source, span: tuple[Array, Array], bandwidth: Array, cell: float
    ) -> Iterator[tuple[Array, Array, Array]]:
        """Yield groups of queries, each with the points and values that their windows cover.

        Crowded windows use rows compressed into cells at most `cell` bandwidths wide.
        """
        low, high = span
        first, stop = np.searchsorted(self.x, low), np.searchsorted(self.x, high, side="right")
        counts = stop - first
        raw = np.ones(len(low), dtype=bool)
        if cell:
            octaves = np.minimum(np.floor(np.log2(cell * bandwidth)), 1).astype(int)
            crowded = counts > _CROWDED
            for octave in np.unique(octaves[crowded]):
                members = np.flatnonzero(crowded & (octaves == octave))
                # Only an exact compression may be skipped, or results would depend on the batch.
                cheap = counts[members].sum() < len(self.x) / 3 + _BLOCK
                if self.shape.smooth_width and cheap and not source.is_built(octave):
                    continue
                raw[members] = False
                x, values = source.compressed(octave)
                ends = np.searchsorted(x, low[members]), np.searchsorted(x, high[members], "right")
                for block, rows in _group(members, *ends):
                    yield block, x[rows], values[rows]
        members = np.flatnonzero(raw)
        refuse_excess(
            float(counts[members].sum()) * 4,
            "Use a named kernel, which takes linear time, or fewer rows.",
        )
        for block, rows in _group(members, first[members], stop[members]):
            yield block, self.x[rows], np.column_stack([column[rows] for column in source.columns])


def _group(members: Array, first: Array, stop: Array) -> Iterator[tuple[Array, slice]]:
    """Split queries into neighbouring groups whose joint range of points makes a small block."""
    order = np.argsort(first, kind="stable")
    members, first, stop = members[order], first[order], stop[order]
    start = 0
    while start < len(members):
        ahead = slice(start, start + 1 + min(_BLOCK // max(stop[start] - first[start], 1), 512))
        ends = np.maximum.accumulate(stop[ahead])
        sizes = (ends - first[start]) * np.arange(1, len(ends) + 1)
        count = max(1, int(np.searchsorted(sizes, _BLOCK, side="right")))
        yield members[start : start + count], slice(first[start], ends[count - 1])
        start += count
