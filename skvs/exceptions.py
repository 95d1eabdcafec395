"""The warnings and errors of skvs's own."""

__all__ = ["InfeasibleError", "NoiseWarning"]


class InfeasibleError(ValueError):
    """The weight λ(x) alone cannot make the variance constant on these data."""


class NoiseWarning(UserWarning):
    """The data show correlated noise or gross errors, and the estimator is not set for them.

    The message names the setting that mends it. Where the pattern is part of the curve, silence it
    with ``warnings.simplefilter("ignore", skvs.NoiseWarning)``.
    """
