"""Stops calling a model that keeps failing, and lets one call find out when it is back."""

from enum import IntEnum

from genie_mesh.core.clock import Clock
from genie_mesh.core.llm.settings import BreakerSettings

MAX_OTHER_MODELS = 256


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

    @property
    def has_failures(self) -> bool:
        return self._failures > 0

    def enter(self) -> bool:
        """Begin a call that the breaker admits, and return true if it is the probe."""
        self._probing = self._opened_at is not None
        return self._probing

    def leave(self, probe: bool, healthy: bool | None) -> None:
        """End a call. `healthy` is None if it says nothing about the provider."""
        if probe:
            self._probing = False
        elif self._opened_at is not None:
            # The call began before the breaker opened, so its outcome is out of date.
            return
        if healthy:
            self._failures, self._opened_at = 0, None
        elif healthy is not None:
            self._failures += 1
            if self._failures >= self._settings.failures:
                self._opened_at = self._clock()


class Breakers:
    """One provider's breakers, by model. Callers choose the names, so their number is bounded."""

    def __init__(self, own_model: str, settings: BreakerSettings, clock: Clock) -> None:
        self._own_model = own_model
        self._settings = settings
        self._clock = clock
        self._own = Breaker(settings, clock)
        self._others: dict[str, Breaker] = {}
        """The least recently used comes first."""

    def of(self, model: str | None) -> Breaker:
        if model is None or model == self._own_model:
            return self._own
        breaker = self._others.pop(model, None) or Breaker(self._settings, self._clock)
        if len(self._others) >= MAX_OTHER_MODELS:
            # One with no failures goes first, so that made-up names do not close an open breaker.
            del self._others[min(self._others, key=lambda name: self._others[name].has_failures)]
        self._others[model] = breaker
        return breaker

    @property
    def state(self) -> BreakerState:
        """Another model counts only while it is open: if nobody asks for it again, it stays half-open for good."""
        is_any_open = any(breaker.state is BreakerState.OPEN for breaker in self._others.values())
        return BreakerState.OPEN if is_any_open else self._own.state
