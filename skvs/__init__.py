"""Kernel regression with low bias, constant variance and honest confidence bands."""

from . import datasets, kernels, simulation
from ._estimator._contrasts import Derivative, Difference
from .classifier import KernelClassifier
from .design import Design
from .displays import CurveDisplay, FeasibilityDisplay, VarianceDisplay
from .exceptions import NoiseWarning
from .feasibility import FeasibilityChecker, InfeasibleError
from .generalized import GeneralizedRegressor
from .intervals import predict_interval
from .regressors import ConvexCombination, LocalLinear, VSBandwidthCC, VSWeightingCC

__version__ = "0.4.0"

__all__ = [
    "ConvexCombination",
    "CurveDisplay",
    "Derivative",
    "Design",
    "Difference",
    "FeasibilityChecker",
    "FeasibilityDisplay",
    "GeneralizedRegressor",
    "InfeasibleError",
    "KernelClassifier",
    "LocalLinear",
    "NoiseWarning",
    "VSBandwidthCC",
    "VSWeightingCC",
    "VarianceDisplay",
    "datasets",
    "kernels",
    "predict_interval",
    "simulation",
]
