"""What the rest of the package may ask of a family."""

from dataclasses import dataclass
from typing import Any, ClassVar, Final, NamedTuple, Self

import numpy as np

from ..._utils._arrays import Array
from ..distributions._laws import Law

# Beyond this, the exponential overflows.
LARGEST_LINK: Final = 700.0
# The mean is floored at the rate at which the whole sample would expect this number of events.
LEAST_EVENTS = 0.5


class Labels(NamedTuple):
    """The words for the link, for a fit on its scale, and for a difference there."""

    link: str
    scale: str
    ratio: str


@dataclass(frozen=True)
class Family:
    """A y of exposure w has a variance proportional to (dμ/dη)^`power` / w, for the link η."""

    power: float = 1.0

    name: ClassVar[str]
    labels: ClassVar[Labels]
    # y lies from 0 to this.
    top: ClassVar[float]

    @classmethod
    def of(cls, power: Any) -> Self:
        """Return the family under the estimator's `power`, which most ignore."""
        return cls()

    def allows(self, low: float, high: float) -> tuple[bool, str]:
        """Return whether y may have this range, and the range that it may have in words."""
        raise NotImplementedError

    def link(self, mean: Array) -> Array:
        raise NotImplementedError

    def mean(self, linear: Array) -> Array:
        raise NotImplementedError

    def slope(self, linear: Array) -> Array:
        """Return dμ/dη."""
        raise NotImplementedError

    def deviance(self, y: Array, linear: Array, weight: Array) -> float:
        raise NotImplementedError

    def start(self, y: Array, exposure: Array, trials: Array | float) -> Array:
        """Return y on about the scale of the link, finite also at the ends of its range."""
        raise NotImplementedError

    def limits(self, y: Array, total: Array, whole: float, nominal: float | None) -> Array:
        """Return the range of the link within which the likelihood is expanded."""
        raise NotImplementedError

    def law(self, linear: Array, spread: "Spread", exposure: Array, is_counted: bool) -> Law:
        """Return the distribution of a new y, which `is_counted` if y · exposure is whole."""
        raise NotImplementedError

    @property
    def is_bounded(self) -> bool:
        return self.top < np.inf

    @property
    def counts_events(self) -> bool:
        """Whether whole numbers have a dispersion of 1, unless the data show another."""
        return self.power == 1

    def check_range(self, y: Array) -> None:
        is_inside, allowed = self.allows(low := y.min(), high := y.max())
        if not is_inside:
            raise ValueError(
                f"With family={self.name!r}, y must be {allowed}, but it runs from {low:g} to "
                f"{high:g}."
            )

    def working(self, y: Array, linear: Array) -> tuple[Array, Array]:
        """Return y − μ on the scale of the link, and its precision at a weight of 1."""
        slope = self.slope(linear)
        return (y - self.mean(linear)) / slope, slope ** (2 - self.power)

    def variance(self, linear: Array, spread: "Spread", exposure: Array) -> Array:
        slope = self.slope(linear)
        return spread.factor * slope**self.power / exposure + spread.extra * slope**2


class Spread(NamedTuple):
    """The dispersion of y, and the variance of a random effect on its link."""

    factor: Array | float
    extra: Array | float
    # An amount is 0 with the chance exp(−`event_rate` · w · μ^(2 − power)).
    event_rate: Array | float


def least_mean(y: Array, total: Array, whole: float, nominal: float | None) -> Array:
    """Return the least mean that rows of these `total` exposures, `whole` in all, resolve."""
    if y.min() > 0:
        return np.array(y.min() / 2)
    event = np.min(y * total, where=y > 0, initial=np.inf) if y.any() else 1.0
    event = min(event, nominal or np.inf)
    return np.array(LEAST_EVENTS * event / (whole + 2 * event))
