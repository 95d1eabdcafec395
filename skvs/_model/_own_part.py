"""What a known cluster adds to the smooth part: a level, slopes and a curve of its own.

Each cluster's residuals are an independent draw of one Gaussian process, whose covariance is chosen
by the marginal likelihood. The own part is its posterior mean, and so is linear in y.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import optimize, sparse

from .._statistics.noise._covariance import LEAST_NOISE
from .._utils._arrays import DENSE_BLOCK, NEGLIGIBLE, Array, Columnar, blocks, evenly_spaced
from .._utils._lazy import lazy

# A cluster's own part rests on at most so many rows. More would lower the squared error of a new y
# by under a percent for each degree of freedom, at a cost that grows as their cube.
MOST_MEMBERS = 256
# The covariance is chosen on so many rows, in blocks of up to so many of one cluster.
_TUNED_ROWS, TUNED_BLOCK = 1500, 32
_MOST_STEPS = 25
# Each logarithm has a normal prior of this standard deviation about its start.
_PRIOR_DEVIATION = 3.0
# The curve's correlation length is at least this many standard deviations of a coordinate.
_SHORTEST = 0.3


@dataclass(frozen=True)
class Places(Columnar):
    """Points as a cluster's own part sees them."""

    # The own part has a slope along each of the `lines`, and bends along the `coordinates`.
    lines: Array
    coordinates: Array
    # This is the logarithm of the smooth part's noise variance, less its mean.
    log_noise: Array


@dataclass(frozen=True)
class Process:
    """The covariance Σⱼ slopesⱼ uⱼ uⱼ′ + curve · a a′ · M(‖z − z′‖), and the variance of the noise.

    M is Matérn's function of order 3/2, and each z² is multiplied by its `precision`. The noise and
    a² follow that of the smooth part, to the `powers`.
    """

    slopes: Array
    precision: Array
    curve: float
    noise: float
    powers: Array

    def __call__(self, first: Places, second: Places) -> Array:
        """Return the covariances, for each leading index, of shape (…, first's, second's)."""
        return self._parts(first, second)[0]

    def variance(self, at: Places) -> Array:
        return at.lines**2 @ self.slopes + self.curve * np.exp(self.powers[0] * at.log_noise)

    def noise_at(self, at: Places) -> Array:
        return self.noise * np.exp(self.powers[1] * at.log_noise)

    def _parts(self, first: Places, second: Places) -> tuple[Array, Array, Array]:
        """Return the covariances, the curve's part, and that part's derivative in −r²."""
        z, other = (np.sqrt(self.precision) * at.coordinates for at in (first, second))
        squares = np.sum(z * z, -1)[..., None] + np.sum(other * other, -1)[..., None, :]
        distance = np.sqrt(3 * (squares - 2 * z @ other.swapaxes(-1, -2)).clip(0.0))
        sizes = first.log_noise[..., None] + second.log_noise[..., None, :]
        decay = self.curve * np.exp(self.powers[0] / 2 * sizes - distance)
        curve = decay * (1 + distance)
        return self.slopes * first.lines @ second.lines.swapaxes(-1, -2) + curve, curve, 1.5 * decay


class ClusterRows(NamedTuple):
    """The distinct rows, with their residuals from the smooth part."""

    places: Places
    cluster: Array
    residuals: Array
    precision: Array

    def system(self, process: Process, members: Array) -> tuple[Array, Array, Array]:
        """Return `Process._parts` among some members, with their noise on the diagonal."""
        at, is_row = self.places[members], members >= 0
        parts = [part * (is_row[:, None] & is_row[..., None]) for part in process._parts(at, at)]
        noise = np.where(is_row, process.noise_at(at) / self.precision[members], 1.0)
        diagonal = np.einsum("bii->bi", parts[0])
        diagonal += noise + NEGLIGIBLE * diagonal
        return parts[0], parts[1], parts[2]

    def whitening(self, process: Process, members: Array) -> Array:
        """Return L⁻¹ for the covariance L Lᵀ. With little noise, K⁻¹ would lose all its digits."""
        return np.linalg.inv(np.linalg.cholesky(self.system(process, members)[0]))


def members_by_size(cluster: Array, most: int) -> list[Array]:
    """Return tables with one row a cluster, of up to `most` of its members and then −1.

    Each table is a power of 2 wide, so that clusters of like size are solved together.
    """
    order, sizes = np.argsort(cluster, kind="stable"), np.bincount(cluster)
    starts, kept = np.cumsum(sizes) - sizes, np.minimum(sizes, most)
    widths, tables = 2 ** np.ceil(np.log2(kept.clip(1))).astype(np.intp) * (sizes > 0), []
    for width in np.unique(widths[widths > 0]):
        own, place = np.flatnonzero(widths == width)[:, None], np.arange(width)
        spaced = starts[own] + np.minimum(place, kept[own] - 1) * sizes[own] // kept[own]
        tables.append(np.where(place < kept[own], order[spaced], -1))
    return tables


def fit_process(
    rows: ClusterRows, pure_error: tuple[Array, Array], noise: float | None, start: Process | None
) -> Process:
    """Return the covariance of greatest posterior density. A family may fix the `noise`.

    A cluster with one distinct row informs the noise only through the pure error of its ties.
    """
    sizes, places = np.bincount(rows.cluster), rows.places
    total, freedom = (part * (sizes[rows.cluster] == 1) for part in pure_error)
    # Large clusters are dealt into blocks, each of which spans its cluster.
    n_blocks = -(-sizes // TUNED_BLOCK)
    rank = np.argsort(np.argsort(rows.cluster, kind="stable")) % n_blocks[rows.cluster]
    block = np.unique(rank * len(sizes) + rows.cluster, return_inverse=True)[1]
    some = evenly_spaced(block.max() + 1, max(_TUNED_ROWS * (block.max() + 1) // len(block), 1))
    tables = members_by_size(block, TUNED_BLOCK)
    tables = [own for table in tables if len(own := table[np.isin(block[table[:, 0]], some)])]
    tied = np.flatnonzero(np.isin(block, some) & (freedom > 0))
    n_lines, n_bending = places.lines.shape[1], places.coordinates.shape[1]
    spread = np.average(rows.residuals**2, weights=rows.precision) + 1e-24
    first = [spread / 3] + [spread / 20] * (n_lines - 1) + [0.3 / max(n_bending, 1)] * n_bending
    centre = np.append(np.log([*first, spread / 6, noise or spread / 3]), [1.0, 1.0])
    precision = np.append(np.full(len(centre) - 2, _PRIOR_DEVIATION**-2), [4.0, 4.0])

    def process_at(point: Array) -> Process:
        slopes, bending, (curve, own) = np.split(np.exp(point[:-2]), [n_lines, -2])
        return Process(slopes, bending, float(curve), float(own), point[-2:])

    def loss(point: Array) -> tuple[float, Array]:
        process, gradient = process_at(point), precision * (point - centre)
        value = gradient @ (point - centre)
        ratio = total[tied] / (variance := process.noise_at(places[tied]))
        value += np.sum(ratio + freedom[tied] * np.log(variance))
        gradient[[-3, -1]] += (freedom[tied] - ratio) @ _with_ones(places.log_noise[tied]) / 2
        for members in tables:
            own_value, own_gradient = _deviance(rows, process, members)
            value, gradient = value + own_value, gradient + own_gradient / 2
        return value / 2, gradient

    bounds = np.column_stack([centre - 16, centre + 8])
    bounds[n_lines:-4, 1], bounds[-2:] = -2 * np.log(_SHORTEST), (0.0, 1.5)
    bounds[-3] = np.log([noise, noise] if noise else [LEAST_NOISE * spread, 1e3 * spread])
    point = centre if start is None else _as_point(start).clip(*bounds.T)
    # The loss grows with the rows, so a looser tolerance would take one short step for the end.
    options = {"maxiter": _MOST_STEPS, "maxfun": 2 * _MOST_STEPS, "ftol": 1e-6}
    return process_at(optimize.minimize(loss, point, jac=True, bounds=bounds, options=options).x)


def _as_point(process: Process) -> Array:
    positive = [*process.slopes, *process.precision, process.curve, process.noise]
    return np.append(np.log(positive), process.powers)


def _with_ones(values: Array) -> Array:
    return np.column_stack([np.ones(values.size), values.ravel()])


def _deviance(rows: ClusterRows, process: Process, members: Array) -> tuple[float, Array]:
    """Return −2 log likelihood of some blocks, and its gradient in the order of `_as_point`."""
    (system, curve, decay), at = rows.system(process, members), rows.places[members]
    residuals, inverse = rows.residuals[members] * (members >= 0), np.linalg.inv(system)
    solved = np.einsum("bij,bj->bi", inverse, residuals)
    value = np.sum(solved * residuals) + np.linalg.slogdet(system)[1].sum()
    # The gradient in any parameter is the sum of this times the derivative of the covariances.
    pull = inverse - solved[:, None] * solved[..., None]
    lines, z, bending = at.lines * (members >= 0)[..., None], at.coordinates, pull * decay
    on_slopes = process.slopes * np.sum(lines * (pull @ lines), axis=(0, 1))
    on_bending = np.sum(z * (bending @ z - bending.sum(axis=2)[..., None] * z), axis=(0, 1))
    noise = process.noise_at(at) / rows.precision[members] * (members >= 0)
    by_row = np.array([(pull * curve).sum(axis=2), np.einsum("bii->bi", pull) * noise])
    on_sizes = (by_row.reshape(2, -1) @ _with_ones(at.log_noise)).T.ravel()
    return float(value), np.concatenate([on_slopes, 2 * process.precision * on_bending, on_sizes])


@dataclass(frozen=True)
class Posterior:
    """The own parts of all clusters, given their rows."""

    rows: ClusterRows
    process: Process
    tables: list[Array]

    @lazy
    def solved(self) -> Array:
        """K⁻¹ r at each member, and 0 at other rows."""
        rows, solved = self.rows, np.zeros(len(self.rows.cluster) + 1)
        for members in self._members():
            right = (rows.residuals[members] * (members >= 0))[..., None]
            solved[members] = np.linalg.solve(rows.system(self.process, members)[0], right)[..., 0]
        return solved[:-1]

    @lazy
    def diagonal(self) -> Array:
        """The diagonal of K⁻¹ at each member, and 0 at other rows."""
        diagonal = np.zeros(len(self.rows.cluster) + 1)
        for members in self._members():
            diagonal[members] = np.square(self.rows.whitening(self.process, members)).sum(axis=1)
        return diagonal[:-1]

    def _members(self) -> list[Array]:
        return [own[part] for own in self.tables for part in _chunks(len(own), own.shape[1] ** 2)]

    def mean(self, at: Places, cluster: Array) -> Array:
        """Return the own part at some points. The cluster −1 is a new one, and has none."""
        mean = np.zeros(len(cluster))
        for points, members in self._meetings(cluster, 1):
            mean[points] = np.sum(self._covariance(at[points], members) * self.solved[members], 1)
        return mean

    def weights(self, at: Places, cluster: Array) -> tuple[sparse.csr_array, Array]:
        """Return the weights of the rows' residuals in the own part, and its variance."""
        variance, shape = self.process.variance(at), (len(cluster), len(self.rows.cluster))
        entries = [(np.empty(0), np.empty(0, dtype=np.intp), np.empty(0, dtype=np.intp))]
        for points, members in self._meetings(cluster, 2):
            _, first, own = np.unique(members[:, 0], return_index=True, return_inverse=True)
            whitening = self.rows.whitening(self.process, members[first])[own]
            white = np.einsum("qij,qj->qi", whitening, self._covariance(at[points], members))
            weights = np.einsum("qij,qi->qj", whitening, white)
            variance[points] -= np.sum(white**2, axis=1)
            entries.append((weights.ravel(), points.repeat(members.shape[1]), members.ravel()))
        values, points, members = map(np.concatenate, zip(*entries, strict=True))
        return sparse.csr_array((values, (points, members.clip(0))), shape), variance.clip(0.0)

    def left_out(self, members: Array) -> tuple[Array, Array]:
        """Return the own part at some members, each from the others alone, and its variance."""
        rows, total = self.rows, 1 / self.diagonal[members]
        noise = self.process.noise_at(rows.places[members]) / rows.precision[members]
        return rows.residuals[members] - total * self.solved[members], (total - noise).clip(0.0)

    def _covariance(self, at: Places, members: Array) -> Array:
        each = replace(at, **{name: part[:, None] for name, part in vars(at).items()})
        return self.process(each, self.rows.places[members])[:, 0] * (members >= 0)

    def _meetings(self, cluster: Array, power: int) -> Iterator[tuple[Array, Array]]:
        """Yield some points and their clusters' members. Each takes members^`power` of memory."""
        order = np.argsort(cluster, kind="stable")
        for table in self.tables:
            listed = self.rows.cluster[table[:, 0]]
            points = order[np.isin(cluster[order], listed)]
            for part in _chunks(len(points), 8 * table.shape[1] ** power):
                yield points[part], table[np.searchsorted(listed, cluster[points[part]])]


def _chunks(size: int, entries: int) -> list[slice]:
    return blocks(size, max(DENSE_BLOCK // entries, 16))
