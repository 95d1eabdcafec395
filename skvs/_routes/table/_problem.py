"""A table as the bandwidth rules and the feasibility check see it, and its common variance."""

from dataclasses import dataclass, replace

import numpy as np

from ..._data._rows import subsample
from ..._data._sample import Sample
from ..._model._fit import STABILIZED_WITHIN, Fit
from ..._model._plans import Path, Plan
from ..._model._problem import Choice, Problem, Request, RoughFit
from ..._model.rules._stabilization import (
    REACHED_SHARE,
    TARGET_MARGIN,
    TARGET_ROWS,
    UNTOUCHED_SHARE,
    domain_points,
    stabilization_path,
)
from ..._statistics.fields._field import Field
from ..._statistics.fields._profiles import NoiseEstimate, noise_from_squares
from ..._statistics.noise._model import NoiseModel
from ..._statistics.trend import Trend
from ..._utils._arrays import PROFILED_ROWS, SURVEYED_ROWS, Array, evenly_spaced, weighted_quantile
from ..._utils._lazy import lazy
from ...weights._sums import Summand
from ._first_stage import FirstStage
from ._fit import TableFit
from ._noise import measure_noise
from ._planes import MOST_SKEWED
from ._restricting import restrict_table, restrict_trend, smoothed_table
from ._skewing import Skewing, choose_skewing
from ._stabilization import Blend, tried_positions
from ._stages import Stages
from ._tuned import TunedTable
from ._tuning import finish_table, learn_again, learn_table, start_table
from ._variance import Combination

# If too few rows reach any target, those within this much of the best share are candidates.
_NEAR_MOST = 0.02
# The likelihood is expanded about held-out fits, which do not follow a row's own noise. They are
# clipped to this distance from the in-sample fit, or a large count would make the step overshoot.
_OWN_PART = 0.5


@dataclass(frozen=True, kw_only=True)
class _TableChoice(Choice):
    """A choice with its own stages, since the window depends on the skewing."""

    stages: Stages
    # With groups, the rows have lost the offsets that go with these stages.
    kept: Sample


@dataclass(frozen=True, eq=False)
class TableProblem(Problem):
    # This is what was learned from an earlier working response of the same rows.
    previous: TunedTable | None = None

    algorithm = "neighbors"

    @property
    def kept(self) -> Sample:
        return self._tuned.kept

    @property
    def kept_noise_model(self) -> NoiseModel:
        # Dependent rows are all kept, and so is their model.
        return self.noise_model if self.noise_model.dependence else super().kept_noise_model

    @property
    def n_skewed(self) -> int:
        return min(self.sample.n_features, MOST_SKEWED)

    def after(self, previous: Problem) -> Problem:
        assert isinstance(previous, type(self))
        if bool(previous.noise_model.dependence) != bool(self.noise_model.dependence):
            return self
        return replace(self, previous=previous._learned)

    def rough_fit(self) -> RoughFit:
        learned = smoothed_table(self._learned, self.restrictions)
        first, planes = learned.first, learned.planes_at_rows
        trend = first.trend
        if not planes.leverage:
            # The link is expanded about the whole trend. About a much simpler blend, the working
            # response would be too skewed.
            free, smoothing = self._learned.first, self.restrictions.only_smoothing
            trend = restrict_trend(replace(free, trend=free.whole_trend), smoothing).trend
        taken = max(trend.blended_freedom, 1.0) / first.sums.total.count
        own = planes.own - planes.own.clip(-_OWN_PART, _OWN_PART)
        mean = trend.mean(self.sample.X) + planes.fitted
        return RoughFit(mean + own, own, taken + planes.leverage, taken)

    def held_out_error(self) -> float:
        predictions = self._tuned.validated.predictions
        rows = self._tuned.validation.held_out[: len(predictions)]
        return float((rows.loss(predictions) + rows.weight @ rows.scatter) / rows.weight.sum())

    def gamma_within(self, domain: Array) -> Field:
        """Return γ: the noise, times what else makes the variance of the planes uneven.

        A window holds as many neighbours wherever it lies, so the density has no part in γ.
        """
        noise, shrinkage = self.noise_estimate.variance, self._tuned.validated.window.shrinkage
        if not shrinkage:
            return noise
        fit = self.build(self.automatic(Request(0.0)))
        rows = evenly_spaced(len(self.kept.y), SURVEYED_ROWS)
        sample = replace(self.kept, X=np.clip(self.kept.X, *domain))
        variance = fit.mean_and_variance(sample.X[rows], fit.stages.own_neighbor(rows))[1]
        ratio, ones = variance / noise(sample.X[rows]), np.ones(len(rows))
        rest = noise_from_squares(sample, rows, (ratio / np.median(ratio)) ** shrinkage, ones, ones)
        # That factor is computed, and so has no sampling error of its own.
        knots, values = rest.variance.knots, rest.variance.values
        return noise.over(Field(knots, [-part for part in values], [0 * part for part in values]))

    def automatic(self, request: Request) -> Choice:
        share = request.typical_share(self.variance_factor)

        def skew(tuned: TunedTable) -> Skewing:
            validated, fixed = tuned.validated, None if request.least_error else share
            if request.share is None or not validated.window.shrinkage:
                # Each point finds its own share, or there are no planes to skew.
                return Skewing(validated.window, share, validated.predictions)
            return choose_skewing(tuned.validation, validated, fixed)

        return self._choice(*restrict_table(self._tuned, skew), request.widens)

    def free_fit(self, fit: Fit) -> TableFit:
        tuned = self._tuned
        plain = Skewing(tuned.validated.window, 0.0, tuned.validated.predictions)
        stages = tuned.stages(plain, 0.0)
        return self.build(self._choice(stages, tuned.kept, 0.0))

    def _choice(self, stages: Stages, kept: Sample, share: float, widens: bool = True) -> Choice:
        (bandwidth,) = stages.bandwidth(
            self.kernel, np.zeros(1), np.full(1, stages.window.shrinkage)
        )
        return _TableChoice(Plan(Path(bandwidth, share, widens=widens)), stages=stages, kept=kept)

    def smoothed(self, choice: Choice) -> Choice:
        # The trend is smoothed too, so `automatic` has done it all.
        return choice

    @property
    def first_trend(self) -> Trend:
        return self._first.trend

    def residuals(self, X: Array, y: Array) -> Array:
        return y - self.first_trend.mean(X)

    def measure_noise(self) -> NoiseEstimate:
        tuned = self._tuned
        return measure_noise(tuned.first, tuned.validation.held_out, tuned.validated.predictions)

    def build(self, choice: Choice) -> TableFit:
        assert isinstance(choice, _TableChoice)
        fit = TableFit(**self._common_fields(choice), stages=choice.stages)
        return replace(fit, sample=choice.kept)

    def stabilize(self, request: Request, choice: Choice) -> TableFit:
        path = stabilization_path(choice.plan.path, request, self.variance_factor)
        fit = self.build(replace(choice, plan=Plan(path)))
        may_vary = not self.restrictions.is_linear
        return fit.stabilized_by(choose_blend(fit, request.domain, may_vary))

    @lazy
    def _tuned(self) -> TunedTable:
        return finish_table(self._learned)

    @lazy
    def _learned(self) -> TunedTable:
        if self.previous:
            return learn_again(self.previous, self.sample, self.noise_model)
        return learn_table(self._first)

    @lazy
    def _first(self) -> FirstStage:
        return start_table(self.sample, self.noise_model, self.stream, self.restrictions)

    @lazy
    def _surveyed(self) -> Sample:
        return subsample(self.kept, PROFILED_ROWS)


def choose_blend(fit: TableFit, domain: Array | None, may_vary: bool) -> Blend:
    """Return the common variance, and the windows among which each point finds it."""
    path = fit.plan.path
    narrower, wider = tried_positions(path, fit.variance_factor) if may_vary else np.empty((2, 0))

    def variance(points: Array, positions: Array, left_out: Array | int = -1) -> Array:
        trend, columns = fit.stages.trend.mean(points), fit.stages.trend.columns(points)
        planes = (fit.planes(points, trend, at, left_out)[0] for at in positions)
        terms = Summand.whole(points)
        return np.array([fit.variance_of(Combination(terms, own, columns)) for own in planes])

    rows = evenly_spaced(len(fit.sample.y), TARGET_ROWS)
    at, mass = fit.sample.X[rows], fit.sample.weight[rows]
    # A training row is its own nearest neighbour, unlike a new row. So every second row stands in
    # for new ones.
    left_out = np.where(np.arange(len(rows)) % 2 == 1, fit.stages.own_neighbor(rows), -1)
    found = variance(at, np.concatenate([[0.0], wider[-1:], narrower[-1:]]), left_out)
    if path.narrows:
        target = _reachable_target(found[0], found.min(axis=0), found.max(axis=0), mass)
    else:
        untouched = weighted_quantile(found[0], mass, UNTOUCHED_SHARE)
        target = max(untouched, weighted_quantile(found.min(axis=0), mass, REACHED_SHARE))
    if domain is not None and path.widens:
        edges = variance(domain_points(fit.sample, at, domain), np.append(0.0, wider[-1:]))
        target = max(target, TARGET_MARGIN * edges.min(axis=0).max())
    slack = 1 + STABILIZED_WITHIN
    can_rise = (target <= slack * found.max(axis=0)) | (not path.narrows)
    reached = (found.min(axis=0) <= slack * target) & can_rise
    return Blend(float(target), narrower, wider, reached=float(reached @ mass / mass.sum()))


def _reachable_target(usual: Array, lowest: Array, highest: Array, mass: Array) -> float:
    """Return the variance nearest to the usual one that most rows, or the most possible, reach."""
    targets = weighted_quantile(lowest, mass, np.linspace(0.3, 0.97, 68))
    targets = np.append(targets, median := weighted_quantile(usual, mass, 0.5))[:, None]
    is_reached = (lowest < targets * (1 + 1e-9)) & (targets < highest * (1 + 1e-9))
    reached = is_reached @ mass / mass.sum()
    enough = targets[reached > min(REACHED_SHARE, reached.max() - _NEAR_MOST) + 1e-9, 0]
    return float(enough[np.abs(np.log(enough / median)).argmin()])
