"""What an estimator asks of a rule, and what the rule answers."""

from dataclasses import dataclass

from .._arrays import Array
from .._theory._skewing import VarianceFactor
from ._plans import Plan


@dataclass(frozen=True)
class Request:
    """What an estimator asks of a rule. `domain` has the rows low and high, in standard units."""

    # None lets the weight level the variance.
    share: float | None
    # Whether a rule that knows the bias may pick the share, or ζ, for the least error.
    least_error: bool = False
    # None, "exact", "ceiling" or "asymptotic".
    stabilization: str | None = None
    domain: Array | None = None
    widens: bool = True

    def typical_share(self, factor: VarianceFactor) -> float:
        return factor.share_mise if self.share is None else self.share


@dataclass(frozen=True)
class Choice:
    """A plan, and what else the rule learned. Before stabilization, `target` is a proposal."""

    plan: Plan
    target: float | None = None
    zeta: float | None = None
    amise: float | None = None
    # False for the caller's own bandwidth, as it is.
    is_tuned: bool = True
