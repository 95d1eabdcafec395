"""The route for several features with one bandwidth each: least squares planes on all rows."""

from ._fit import ProductFit
from ._levels import LevelFit, LevelProblem
from ._problem import ProductProblem
from ._solver import PointSolver
from ._two_stage import TwoStageSmoother

__all__ = [
    "LevelFit",
    "LevelProblem",
    "PointSolver",
    "ProductFit",
    "ProductProblem",
    "TwoStageSmoother",
]
