"""Stops calling a provider that keeps failing, and lets one call find out when it is back."""

from enum import IntEnum

from genie_mesh.core.clock import Clock
from genie_mesh.core.llm.settings import BreakerSettings


class BreakerState(IntEnum):
    CLOSED = 0
    OPEN = 1
    HALF_OPEN = 2


class Breaker:
    def __init__(self, settings: BreakerSettings, clock: Clock) -> None:
        self._settings = settings
        self._clock = clock
        self._failures = 0
        self._opened_at: float | None = None
        self._probing = False

    @property
    def state(self) -> BreakerState:
        if self._opened_at is None:
            return BreakerState.CLOSED
        resting = 0 <= self._clock() - self._opened_at < self._settings.probe_after_s
        return BreakerState.OPEN if resting else BreakerState.HALF_OPEN

    @property
    def admits(self) -> bool:
        return self.state is not BreakerState.OPEN and not self._probing

    def enter(self) -> bool:
        """Begin a call that the breaker admits. True if it is the probe."""
        self._probing = self._opened_at is not None
        return self._probing

    def leave(self, probe: bool, healthy: bool | None) -> None:
        """End a call. `healthy` is None if it says nothing about the provider."""
        if probe:
            self._probing = False
        elif self._opened_at is not None:
            return  # begun before the breaker opened: old news
        if healthy:
            self._failures, self._opened_at = 0, None
        elif healthy is not None:
            self._failures += 1
            if self._failures >= self._settings.failures:
                self._opened_at = self._clock()
