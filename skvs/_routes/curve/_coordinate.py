"""Chooses the coordinate of a curve by its marginal likelihood under a Gaussian process.

Doses that double and incomes crowd at one place, and their curve bends fastest there. One window
cannot suit both that place and the gaps far from it, but in a logarithm it can.
"""

import numpy as np

from ..._data._bins import make_bins
from ..._data._repeats import LEAST_TIES
from ..._data._sample import Sample
from ..._data._warp import Warp
from ..._statistics.fields._bayes import PriorFamily
from ..._statistics.fields._field import Field
from ..._utils._arrays import Array
from ..._utils._criteria import PARAMETER_COST
from ._differences import rough_noise
from ._pilot import profile_smoother

# The evidence is that of so many bins, under processes of these correlation lengths.
_BINS, _LENGTHS = 40, (0.12, 0.25, 0.6)
# A warp is tried if it brings the rows this much nearer to a uniform law, in Kolmogorov's distance.
_EVENER = 0.08
# The values of x may have effects of their own, with one of these multiples of a mean's variance.
_SCATTERS = 2.0, 8.0, 32.0


def choose_warp(sample: Sample, known: Field | None) -> Warp | None:
    """Return the best warp among those that spread the rows more evenly, if it beats x itself."""
    if not (warps := _evener_warps(sample)):
        return None
    best = _log_evidence(sample, known, warps, [0.0]).argmax()
    return warps[best - 1] if best else None


def values_scatter(sample: Sample) -> bool:
    """Whether the means at a few uneven, tied values of x scatter about any smooth curve.

    Each value then has an effect of its own, as a batch has, which a curve must not chase.
    """
    is_tied = len(sample.y) <= _BINS and np.median(sample.count) >= LEAST_TIES
    if not (is_tied and (warps := _evener_warps(sample))):
        return False
    smooth, *scattered = _log_evidence(sample, None, warps[::2], [0.0, *_SCATTERS]).max(axis=0)
    return bool(max(scattered) > smooth + 2 * PARAMETER_COST)


def _log_evidence(
    sample: Sample, known: Field | None, warps: list[Warp], scatters: list[float]
) -> Array:
    """Return a row for x itself and for each warp, with a column for each scatter."""
    bins = make_bins(sample, _BINS)
    total, freedom, zeros = rough_noise(sample, bins)
    noise = known or profile_smoother(sample, bins).fit(total, freedom, 0.5, floor=zeros / 2)
    own, certainty = noise(bins.x[:, None]) / bins.precision, 2 + freedom.sum() / 2

    def evidence(u: Array, variance: Array) -> float:
        line, squares = np.outer(u, u), (u[:, None] - u) ** 2
        waves = (np.exp(-squares / (2 * length**2)) + line for length in _LENGTHS)
        family = PriorFamily(1 / variance, np.ones((len(u), 1)), np.array([line, *waves]))
        scale = np.log(variance).sum() + np.log(np.sum(1 / variance))
        return round(family.fit(bins.y, certainty).log_evidence - scale / 2, 6)

    coordinates = bins.x, *(warp(bins.x) for warp in warps)
    variances = [own + scatter * np.median(own) for scatter in scatters]
    return np.array([[evidence(u, variance) for variance in variances] for u in coordinates])


def _evener_warps(sample: Sample) -> list[Warp]:
    """Return warps about the place where the distinct x crowd: an end, or their median."""
    rank = np.linspace(0, 1, min(len(sample.y), 201))
    x = sample.X[(rank * (len(sample.y) - 1)).round().astype(np.intp), 0]

    def distance(u: Array) -> float:
        return round(float(np.abs(u - x[0] - rank).max()), 9)

    def about(centre: float, outward: int) -> list[Warp]:
        # At an end the centre lies outside, which makes the warp a shifted logarithm.
        first = Warp(*map(float, (centre + outward, 1 - 0.9 * abs(outward), x[0], x[-1])))
        return [first.widened(3.0**-power) for power in range(1, 13)]

    # A few rows crowd somewhere by chance, and the warp would turn their noise into a steep slope.
    if sample.period[0] or len(x) < 5 or distance(x) < sample.n_effective**-0.5:
        return []
    families = map(about, x[[0, -1, len(x) // 2]], (-1, 1, 0))
    warps = min(families, key=lambda own: min(distance(warp(x)) for warp in own))
    distances = np.array([distance(warp(x)) for warp in warps])
    # Past the most even one, a warp only opens a gap at the centre.
    return warps[: distances.argmin() + 2] if distances.min() < distance(x) - _EVENER else []
