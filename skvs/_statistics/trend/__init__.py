"""What is global in a table? A penalized sum of lines, bends, level effects and pairs."""

from ._basis import Basis, make_basis
from ._evidence import (
    FEW_UPDATES,
    GUESSED_NOISE,
    LEAST_FREEDOM,
    UPDATES,
    Spectrum,
    ridge_start,
    trend_under,
    weigh_terms,
)
from ._expansion import LONGEST_STEP, Expansion
from ._monotone import monotone_projection
from ._observations import Observations, Residuals
from ._reach import unseen_range, with_reach
from ._selection import (
    MOST_COLUMNS,
    WAVES,
    additive_basis,
    additive_terms,
    additive_trend,
    fit_trend,
)
from ._smoothing import smoothing_map
from ._stacking import HeldOut, HeldOutRows, WorkingSums, keep_whole, stack, stack_trend
from ._sums import Sums, add_up_sums, response_sums, sandwich_middle, sums_of, sums_of_columns
from ._terms import (
    ADDED_COLUMNS,
    Bend,
    Bumps,
    Codes,
    Inputs,
    Levels,
    Line,
    ManyLevels,
    Pair,
    Season,
    Term,
    products,
)
from ._trend import LevelEffects, Trend
