"""Lets the parts that count and record subscribe to an event without the source knowing them."""

from collections.abc import Callable
from typing import Generic, TypeVar

T = TypeVar("T")
U = TypeVar("U")


class Signal(Generic[T]):
    """Calls its listeners in the order they connected. A listener must not block."""

    def __init__(self) -> None:
        self._listeners: list[Callable[[T], object]] = []

    def connect(self, listener: Callable[[T], object]) -> None:
        self._listeners.append(listener)

    def feed(self, other: "Signal[U]", translate: Callable[[T], U | None]) -> None:
        """Pass on to `other` whatever `translate` makes of an event."""

        def pass_on(event: T) -> None:
            if (made := translate(event)) is not None:
                other.emit(made)

        self.connect(pass_on)

    def emit(self, event: T) -> None:
        for listener in self._listeners:
            listener(event)
