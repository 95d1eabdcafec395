"""The automatic route for tables: a trend, and local planes on the nearest neighbours."""

from ._embedding import Block, Embedding
from ._fit import TableFit
from ._neighbors import Neighbors
from ._planes import Planes, Window
from ._problem import TableProblem
from ._slope import TableSlope
from ._stabilization import Blend
from ._stages import Fence, Stages
from ._surface import TableTuning
from ._tuning import local_pattern
from ._variance import Combination, Variance
