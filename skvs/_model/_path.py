"""The one-parameter family of bandwidths and shares along which the variance is levelled."""

from dataclasses import dataclass

import numpy as np

from .._arrays import Array
from .._theory._skewing import VarianceFactor
from ..weights import FLAT


@dataclass(frozen=True)
class Path:
    """Pairs of bandwidth and share, in order of falling variance: at position u it is about e⁻ᵘ.

    With a fixed `share`, only the bandwidth moves. With `share=None` the bandwidth holds still
    from −span to 0, while the share falls from its limit to where V is `corner` times its minimum.
    Outside that stretch the bandwidth moves, if the path `widens`.
    """

    bandwidth: Array
    share: float | None
    corner: float = 1.0
    widens: bool = True
    # Under a ceiling it does not: no position lies below zero.
    narrows: bool = True
    # Past the corner, the share sinks to V's minimum over this much of the position.
    settling: float = 0.1

    @property
    def n_bending(self) -> int:
        """The number of features with a finite bandwidth, and at least 1."""
        return max(int((self.bandwidth < FLAT).sum()), 1)

    def span(self, factor: VarianceFactor) -> float:
        return (
            0.0 if self.share is not None else max(float(np.log(factor.ratio / self.corner)), 0.0)
        )

    def at(self, position: Array, factor: VarianceFactor) -> tuple[Array, Array]:
        """Return the bandwidths, of shape (n, n_features), and the shares."""
        if self.share is None:
            share = factor.invert(self.corner * np.exp(-np.clip(position, -10.0, 0.0)))
            share += (factor.share_min - share) * np.clip(position / self.settling, 0.0, 1.0)
            position = position - np.clip(position, -self.span(factor), 0.0)
        else:
            share = np.full(len(position), self.share)
        widening = np.exp(position * (self.widens / self.n_bending))[:, None]
        return np.where(self.bandwidth < FLAT, self.bandwidth * widening, self.bandwidth), share
