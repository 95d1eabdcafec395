"""The route for several features with one bandwidth each: least squares planes on all rows."""

from ._fit import PointSolver, ProductFit
from ._levels import LevelFit, LevelProblem, TwoStageSmoother
from ._problem import ProductProblem
