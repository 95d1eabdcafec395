"""The automatic rule on tables: a trend, and local planes on the nearest neighbours."""

from ._derivative import NeighborSlope
from ._embedding import Block, Embedding
from ._fence import Fence
from ._fit import NeighborFit
from ._levelling import BlendedPlan
from ._neighbors import Neighbors
from ._planes import Window
from ._problem import NeighborProblem
from ._rule import choose_plan
from ._stages import Stages
from ._tuning import local_pattern

__all__ = [
    "BlendedPlan",
    "Block",
    "Embedding",
    "Fence",
    "NeighborFit",
    "NeighborProblem",
    "NeighborSlope",
    "Neighbors",
    "Stages",
    "Window",
    "choose_plan",
    "local_pattern",
]
