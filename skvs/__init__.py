"""Kernel regression with low bias, constant variance and honest confidence bands."""

from . import datasets, kernels, simulation, weights
from ._estimator._contrasts import Derivative, Difference
from ._estimator._summary import Summary
from .calibrated import CalibratedRegressorCV
from .classifier import KernelClassifier
from .design import Design
from .displays import CurveDisplay, EffectsDisplay, FeasibilityDisplay, VarianceDisplay
from .effects import average, partial_effect
from .exceptions import NoiseWarning
from .feasibility import FeasibilityChecker, InfeasibleError
from .generalized import GeneralizedRegressor
from .intervals import predict_cdf, predict_interval, predict_quantiles
from .regressors import ConvexCombination, LocalLinear, VSBandwidthCC, VSWeightingCC

__version__ = "0.7.0"

__all__ = [
    "CalibratedRegressorCV",
    "ConvexCombination",
    "CurveDisplay",
    "Derivative",
    "Design",
    "Difference",
    "EffectsDisplay",
    "FeasibilityChecker",
    "FeasibilityDisplay",
    "GeneralizedRegressor",
    "InfeasibleError",
    "KernelClassifier",
    "LocalLinear",
    "NoiseWarning",
    "Summary",
    "VSBandwidthCC",
    "VSWeightingCC",
    "VarianceDisplay",
    "average",
    "datasets",
    "kernels",
    "partial_effect",
    "predict_cdf",
    "predict_interval",
    "predict_quantiles",
    "simulation",
    "weights",
]
