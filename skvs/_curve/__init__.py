"""The route for one feature. A pilot estimates the bias and the noise, which give h(x)."""

from ._condensed import condensed_sample, middle_sample
from ._fit import CurveFit
from ._kinks import KinkPrior
from ._monotone import MonotoneCurveFit
from ._pilot import Pilot
from ._problem import CurveProblem
from ._risk import CurveTuning, RiskAveraging

__all__ = [
    "CurveFit",
    "CurveProblem",
    "CurveTuning",
    "KinkPrior",
    "MonotoneCurveFit",
    "Pilot",
    "RiskAveraging",
    "condensed_sample",
    "middle_sample",
]
