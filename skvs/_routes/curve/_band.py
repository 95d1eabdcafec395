"""A curve's intervals: a multiple of the standard error that grows where the fit may be biased."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from ..._model._fit import STABILIZED_WITHIN, Fit
from ..._model._intervals import solve_multiple
from ..._utils._arrays import Array, mesh_over, ramp
from ...kernels import shape_of
from ...weights._sums import Queries

CovarianceOfFits = Callable[[Queries, Queries], Array]


@dataclass(frozen=True)
class Band:
    """The numbers behind a curve's intervals, tuned on their coverage and their width."""

    # The length in the tube formula is added up in this many steps.
    mesh_size: int = 400
    # One place decides whether a band covers, so the bias is taken at a one-sided 95% bound.
    bias_deviations: float = 1.65
    # On few rows the pilot can miss a whole bend. Bands widen by this much, as the rows fall from
    # the first number to the second.
    few_rows_margin: float = 0.06
    few_rows: tuple[int, int] = 320, 110
    # An interval's squared width goes as the variance, plus this share of the squared bias.
    bias_share: float = 0.5
    # A band fails about as often as so many independent tails.
    tails_in_band: float = 30.0
    # The noise at a lone row is known from its neighbours', which is worth this many degrees of
    # freedom more than its own estimate has.
    prior_freedom: float = 4.0

    def multiples(
        self,
        fit: Fit,
        covariance: CovarianceOfFits,
        X: Array,
        variance: Array,
        confidence: float,
        kind: str,
    ) -> Array:
        """Return the multiple of the promised standard error, at points that have this variance."""
        bias, own = fit.bias, fit.variance(fit.bias.points)
        freedom, period = self.freedom(fit), fit.sample.period[0] or None
        # Where few rows tell the noise, Student's t widens the interval there and not everywhere.
        tail = (1 - confidence) / (2 if kind == "pointwise" else self.tails_in_band)
        student = special.stdtrit(freedom, tail) / special.ndtri(tail)
        # Under a ceiling the intervals are wider than the variance needs, which absorbs some bias.
        slack = fit.promised(own) / own
        size = np.sqrt(bias.mean**2 + bias.variance)
        # A large bias need only be added to the usual multiple, which is over 2.5.
        squares = np.minimum(1 + self.bias_share * size**2, (1 + size / 2.5) ** 2)
        squares *= student**2 / slack
        level = _levelled(fit, own) * (bias.mass + 1e-12)
        usual = max(np.average(squares, weights=level), 1.0) if level.any() else 1.0

        def shape(X: Array, variance: Array) -> Array:
            local = np.interp(X[:, 0], bias.points[:, 0], squares, period=period).clip(1.0)
            return np.sqrt(local + _levelled(fit, variance) * (usual - local))

        widths = shape(bias.points, own) * np.sqrt(slack)
        multiple = bias.pointwise_multiple(freedom, confidence, widths)
        if kind != "pointwise":
            multiple = max(multiple, self.tube_multiple(fit, covariance, widths, confidence))
        return multiple * shape(X, variance)

    def freedom(self, fit: Fit) -> Array:
        """Return the noise's degrees of freedom at the points of the bias."""
        local = fit.noise_freedom(fit.bias.points)
        return local + min(self.prior_freedom, max(fit.usual_freedom / 4 - 1, 0.0))

    def tube_multiple(
        self, fit: Fit, covariance: CovarianceOfFits, widths: Array, confidence: float
    ) -> float:
        """Return the c at which an error passes c `widths` rarely enough (Sun and Loader, 1994)."""
        x, length = _path_length(fit, covariance, self.mesh_size)
        points = fit.bias.points
        bound = np.abs(fit.bias.mean) + self.bias_deviations * np.sqrt(fit.bias.variance)
        bias, freedom, widths = (
            np.interp(x, points[:, 0], part) for part in (bound, self.freedom(fit), widths)
        )

        def crossings(c: float) -> float:
            room = np.array([c * widths - bias, c * widths + bias])
            rate = np.exp(-freedom / 2 * np.log1p(np.maximum(room, 0.0) ** 2 / freedom)).sum(axis=0)
            at_an_end = special.stdtr(freedom[[0, -1]], -room[:, [0, -1]]).sum() / 2
            return float(length @ rate / (2 * np.pi) + at_an_end)

        few = float(ramp(np.log(fit.sample.n_effective), *np.log(self.few_rows)))
        return (1 + self.few_rows_margin * few) * solve_multiple(crossings, 1 - confidence)


def _levelled(fit: Fit, variance: Array) -> Array:
    """Return 1 where the variance is stabilized, and so the band has one width, fading to 0."""
    if fit.target is None:
        return np.zeros(len(variance))
    return ramp(np.abs(fit.promised(variance) / fit.target - 1), 0.3, STABILIZED_WITHIN)


def _path_length(fit: Fit, covariance: CovarianceOfFits, mesh_size: int) -> tuple[Array, Array]:
    """Return the middles of a mesh, and the angle that the weights turn through in each step."""
    rows = fit.sample.X[:, 0]
    edges = mesh_over(rows, mesh_size)
    x, width = (edges[1:] + edges[:-1]) / 2, np.diff(edges)
    n_rows = np.diff(np.interp(edges, rows, np.arange(len(rows))))
    bandwidth = fit.queries(x[:, None]).bandwidth[:, 0] * shape_of(fit.kernel).sd
    step = np.minimum(np.maximum(bandwidth / 8, width / (100 * n_rows + 100)), width)
    before, after = (fit.queries((x + sign * step / 2)[:, None]) for sign in (-1, 1))
    sd_before, sd_after = (np.sqrt(covariance(side, side)) for side in (before, after))
    angle = np.arccos(np.clip(covariance(before, after) / sd_before / sd_after, -1.0, 1.0))
    return x, np.minimum(angle * width / np.maximum(step, 1e-300), np.pi / 2 * (n_rows + 1))
