"""How much more y varies than its family says."""

from dataclasses import dataclass, replace

import numpy as np

from .._utils._arrays import Array, ramp
from .._utils._criteria import SCORING_STEPS

# A departure from the plainer model comes to count over this range of standard errors.
_EVIDENCE = 1.0, 3.0


@dataclass(frozen=True)
class Dispersion:
    """A working response of precision w has the variance `factor` / w + `extra`.

    The extra part is that of a random effect a row, as in the negative binomial.
    """

    factor: float
    extra: float
    # This is Pearson's estimate of one dispersion, and the variance of its logarithm.
    pooled: float
    sampling_variance: float

    def precision(self, weight: Array) -> Array:
        return weight / (self.factor + self.extra * weight)

    def with_factor(self, factor: float) -> "Dispersion":
        """Return about the same pooled dispersion, with more of it in the `factor`."""
        if factor == self.factor:
            return self
        left = (self.pooled - factor) / (self.pooled - self.factor)
        return replace(self, factor=factor, extra=self.extra * left)


def estimate_dispersion(
    squares: Array, weight: Array, share: Array, nominal: float | None, start: Dispersion | None
) -> Dispersion:
    """`squares` are Pearson's. Each row is a `share` of an observation of this working `weight`.

    Counts have a `nominal` dispersion, which stands until the rows speak against it.
    """
    mean = max(float(np.average(squares, weights=share)), 1e-20)
    # The squared residual of a rare event has a variance of about one over its probability, so it
    # gets little weight.
    rarity = (nominal or (start.factor if start else mean)) / weight
    trust = share / (2 + rarity)
    pooled, error = _mean_with_error(squares, trust, share)
    pooled = max(pooled, 1e-20)
    factor, extra = pooled, 0.0
    if np.ptp(weight) > 1e-6 * weight.max():
        factor, extra = _with_extra(squares, weight, trust, share, pooled)
    if nominal is None:
        return Dispersion(factor, extra, pooled, min((error / pooled) ** 2, 1.0))
    # Rare counts cannot be much underdispersed, though overfitting makes them look so.
    error = max(error, nominal / np.sqrt(trust.sum()))
    has_many = ramp(np.array(np.average(1 / (1 + rarity) * (squares > 0), weights=share)), 0.5, 0.8)
    belief = float(ramp(np.array(abs(pooled - nominal) / error), *_EVIDENCE))
    belief *= 1.0 if pooled > nominal else float(has_many)
    factor = nominal + belief * (max(factor, min(pooled, nominal)) - nominal)
    pooled = nominal + belief * (pooled - nominal)
    return Dispersion(factor, belief * extra, pooled, min(belief * (error / pooled) ** 2, 1.0))


def _mean_with_error(values: Array, trust: Array, share: Array) -> tuple[float, float]:
    mean = float(np.average(values, weights=trust))
    return mean, float(np.sqrt(np.sum((trust * (values - mean)) ** 2 / share)) / trust.sum())


def _with_extra(
    squares: Array, weight: Array, trust: Array, share: Array, pooled: float
) -> tuple[float, float]:
    """Regress the squares on the weight, and shrink the slope unless it is significant."""
    factor, extra = pooled, 0.0
    for _ in range(SCORING_STEPS):
        own = trust / (1 + extra / factor * weight) ** 2
        middle, level = np.average([weight, squares], axis=1, weights=own)
        offset = weight - middle
        slope = own @ (offset * squares) / (own @ offset**2)
        left = squares - level - slope * offset
        error = np.sqrt(np.sum((own * offset * left) ** 2 / share)) / (own @ offset**2) + 1e-300
        extra = min(max(slope, 0.0) * float(ramp(slope / error, *_EVIDENCE)), 0.95 * level / middle)
        factor = max(level - extra * middle, 1e-20)
    return float(factor), float(extra)
