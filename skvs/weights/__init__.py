"""The kernel weights on which the estimators stand, by their definition.

The regressors reach the same numbers by fast sums, in time that is linear in rows plus points.
"""

from ._definition import convex_combination_weights, local_linear_weights

__all__ = ["convex_combination_weights", "local_linear_weights"]
