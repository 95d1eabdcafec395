"""Values that are computed when first read."""

from collections.abc import Callable
from typing import Any, Generic, Self, TypeVar, overload

Value = TypeVar("Value")


class lazy(Generic[Value]):
    """Like `functools.cached_property`, which before Python 3.12 locks all instances at once.

    Two threads may both compute the value. They get the same one, since all is deterministic.
    """

    def __init__(self, compute: Callable[[Any], Value]) -> None:
        self._compute, self.__doc__ = compute, compute.__doc__

    @overload
    def __get__(self, instance: None, owner: type | None = None) -> Self: ...
    @overload
    def __get__(self, instance: object, owner: type | None = None) -> Value: ...
    def __get__(self, instance: object, owner: type | None = None) -> Self | Value:
        if instance is None:
            return self
        return vars(instance).setdefault(self._compute.__name__, self._compute(instance))


class Deferred(Generic[Value]):
    """A part of a fitted model that costs time, and that the mean does not need.

    Saving fits nothing. So an estimate is saved only if it has been made, and is otherwise made
    from the saved rows when first needed.
    """

    def __init__(self, compute: Callable[[], Value], is_estimate: bool = False) -> None:
        self._compute, self._is_estimate = compute, is_estimate

    @property
    def is_saved(self) -> bool:
        return not self._is_estimate or "value" in vars(self)

    @classmethod
    def known(cls, value: Value) -> "Deferred[Value]":
        return cls(lambda: value)

    @lazy
    def value(self) -> Value:
        value = self._compute()
        # Lets go of what the computation needed.
        self._compute = lambda: value
        return value
