"""Plots of fitted estimators. They need matplotlib, which the `plot` extra installs."""

from ._curve import CurveDisplay
from ._feasibility import FeasibilityDisplay
from ._variance import VarianceDisplay

__all__ = ["CurveDisplay", "FeasibilityDisplay", "VarianceDisplay"]
