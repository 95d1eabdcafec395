"""What does a fit look like? Plots in the manner of scikit-learn's displays."""

from ._curve import CurveDisplay
from ._effects import EffectsDisplay
from ._feasibility import FeasibilityDisplay
from ._variance import VarianceDisplay

__all__ = ["CurveDisplay", "EffectsDisplay", "FeasibilityDisplay", "VarianceDisplay"]
