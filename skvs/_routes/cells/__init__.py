"""The route for very many rows with one bandwidth a feature: planes on sums in a lattice."""

from ._fit import CellFit, CellSlope
from ._grid import GridSmoother
from ._lattice import Cells, Lattice, Resolution, Summary
from ._problem import CellProblem
from ._variance import CellVariance
