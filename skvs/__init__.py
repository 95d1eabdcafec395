"""Kernel regression with low bias, constant variance and honest confidence bands."""

from . import datasets, kernels
from .design import Design
from .feasibility import FeasibilityChecker, InfeasibleError
from .regressors import ConvexCombination, LocalLinear, VSBandwidthCC, VSWeightingCC

__version__ = "0.1.0"

__all__ = [
    "ConvexCombination",
    "Design",
    "FeasibilityChecker",
    "InfeasibleError",
    "LocalLinear",
    "VSBandwidthCC",
    "VSWeightingCC",
    "datasets",
    "kernels",
]
