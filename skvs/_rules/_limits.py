"""How far stabilization may move along a path, before it interpolates or oversmooths."""

from dataclasses import dataclass, replace

import numpy as np

from .._arrays import Array, Bounds, ramp
from .._model._path import Path
from .._model._request import Request
from .._theory._skewing import VarianceFactor

# V is flat at its minimum, so there the finite-sample variance can move either way with λ, and
# λ(x) would jump. The bandwidth joins in while V is still this far above it.
_CORNER = 1.03


@dataclass(frozen=True)
class Limits:
    """Those where no pilot tells the bias. Looser ones level more of the fit, at more error."""

    # Where the variance must be constant, whatever the bias.
    domain: Array | None = None
    # Elsewhere: the factors by which a bandwidth may narrow, and widen.
    narrowing: float = 0.4
    widening: float = 1.6
    # In ranges of x and standard deviations of the kernel: about as good as a straight line.
    widest: float = 2.0

    def positions(self, path: Path, factor: VarianceFactor, at: Array) -> Bounds:
        span = path.span(factor)
        if not path.widens:
            return Bounds(np.full(len(at), -span * path.narrows), np.full(len(at), path.settling))
        inside = within(path, self.domain, at)
        widest = max(np.log(4 * self.widest / path.bandwidth.min()), np.log(self.widening))
        # Several features widen together, so each needs less, and their biases add up.
        usual = np.log(self.widening) / min(path.n_bending, 2) ** 0.5
        low, high = np.log(self.narrowing) - inside, usual + inside * (widest - usual)
        return Bounds((path.n_bending * low - span) * path.narrows, path.n_bending * high)


def levelling_path(path: Path, request: Request, factor: VarianceFactor) -> Path:
    """Return the path along which the request lets the variance move."""
    caps = request.stabilization == "ceiling"
    if request.share is None:
        # Under a ceiling, position 0 is the plain convex combination.
        corner = float(factor.at(path.share)) if caps else min(_CORNER, factor.ratio)
        path = replace(path, share=None, corner=corner)
    return replace(path, narrows=not caps)


def within(path: Path, domain: Array | None, at: Array) -> Array:
    """Return 1 inside the domain, fading to 0 outside it so that the limits have no step."""
    if domain is None:
        return np.zeros(len(at))
    distance = np.abs(at - np.clip(at, *domain)) / np.minimum(path.bandwidth, 0.1)
    return ramp(distance.max(axis=1), 2.0, 0.0)
