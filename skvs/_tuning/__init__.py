"""Chooses h(x) and λ(x), and estimates the noise and the density. Arrays in, arrays out."""

from ._problem import Problem, Request
from ._risk import pilot_bias
from ._rules import RULES, given
from ._stabilize import solve_at_points, stabilize

__all__ = ["RULES", "Problem", "Request", "given", "pilot_bias", "solve_at_points", "stabilize"]
