"""What is global in a table? A penalized sum of lines, bends, level effects and pairs."""

from ._basis import Basis, make_basis
from ._choice import additive_terms, fit_trend
from ._evidence import GUESSED_NOISE, LEAST_FREEDOM, HeldOut, weigh_terms
from ._reach import unseen_range, with_reach
from ._spectrum import Spectrum
from ._sums import Sums, add_up_sums, response_sums, sandwich_middle
from ._terms import Bend, Bumps, Levels, Line, ManyLevels, Pair, Term
from ._trend import LevelEffects, Trend

__all__ = [
    "GUESSED_NOISE",
    "LEAST_FREEDOM",
    "Basis",
    "Bend",
    "Bumps",
    "HeldOut",
    "LevelEffects",
    "Levels",
    "Line",
    "ManyLevels",
    "Pair",
    "Spectrum",
    "Sums",
    "Term",
    "Trend",
    "add_up_sums",
    "additive_terms",
    "fit_trend",
    "make_basis",
    "response_sums",
    "sandwich_middle",
    "unseen_range",
    "weigh_terms",
    "with_reach",
]
