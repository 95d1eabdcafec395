"""The method of the paper, in its own symbols. Arrays go in, and arrays come out.

K. Nishida, "Skewing Methods for Variance-Stabilizing Local Linear Regression Estimation". Numbers
in brackets are its equations. Read the modules in this order:

_combination    Choi and Hall's estimator: the blend (2), l(λ) (3), B(x) (5) and V(λ) (7)
_amise          its asymptotic error, and the bandwidths that minimize that (8) to (11)
_stabilization  h(x) ∝ γ(x); λ(x) from γ V = ζ; feasibility (12); the range of ζ (13), (14)
_shares         λ as the rest of the library carries it, and a table of V

The paper has one feature. With d features, each gets its own pair of skewed lines.
"""

from ._amise import Asymptotics, best_bandwidth
from ._combination import bias_factor, blend, offset, variance_factor
from ._stabilization import is_feasible, stabilizing_bandwidth, stabilizing_weight, zeta_range
