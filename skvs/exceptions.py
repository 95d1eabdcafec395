"""The warnings and errors of skvs's own."""

__all__ = ["InfeasibleError", "NoiseWarning"]


class InfeasibleError(ValueError):
    """The weight λ(x) alone cannot make the variance constant on these data."""


class NoiseWarning(UserWarning):
    """Some rows were set aside as gross errors.

    The message says how many and where. ``robust=False`` keeps them.
    """
