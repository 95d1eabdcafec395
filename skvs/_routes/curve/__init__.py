"""The route for one feature. A pilot estimates the bias and the noise, which give h(x)."""

from ._band import Band
from ._condensed import condensed_sample, middle_sample
from ._coordinate import choose_warp, values_scatter
from ._fit import CurveFit
from ._kinks import KinkPrior
from ._monotone import MonotoneCurveFit
from ._pilot import Pilot
from ._problem import CurveProblem
from ._risk import CurveTuning, RiskAveraging, pilot_bias
