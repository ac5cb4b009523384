"""Timeouts that do not count the time in which this process could not run.

A host that is stopped, suspended or starved reads no answer and drains no pipe. When it runs
again, a plain timer would fire first, and blame the slot for the delay.
"""

import asyncio
import contextlib
import math
from collections.abc import AsyncIterator, Callable

_STEPS = 4  # of a timeout of a second or more. A stall costs it one step at most.
_LATE = 0.02  # A timer that fires later than this was held up.
_MAX_EXTENSIONS, _LONGEST_EXTENSION = 3, 1.0


class Countdown:
    """Calls `on_end` after `seconds`, unless it is cancelled. It never ends after infinity."""

    def __init__(self, seconds: float, on_end: Callable[[], object]) -> None:
        self._on_end = on_end
        self._loop = asyncio.get_running_loop()
        self._steps_left = _STEPS if seconds >= 1 else 1  # with the one that is running
        self._step = seconds / self._steps_left
        self._extensions = 0
        self._timer = self._loop.call_later(self._step, self._tick) if seconds < math.inf else None

    @property
    def seconds_left(self) -> float:
        if not self._timer:
            return math.inf
        of_this_step = max(0, self._timer.when() - self._loop.time())
        return of_this_step + (self._steps_left - 1) * self._step

    def cancel(self) -> None:
        if self._timer:
            self._timer.cancel()

    def _tick(self) -> None:
        assert self._timer
        late = self._loop.time() - self._timer.when()
        if self._steps_left > 1:
            self._steps_left -= 1
            self._timer = self._loop.call_later(self._step, self._tick)
        elif late > _LATE and self._extensions < _MAX_EXTENSIONS:
            self._extensions += 1  # The answer may be waiting to be read.
            self._timer = self._loop.call_later(min(late, _LONGEST_EXTENSION), self._tick)
        else:
            self._on_end()


@contextlib.asynccontextmanager
async def timeout(seconds: float) -> AsyncIterator[Countdown]:
    """Raise TimeoutError as `asyncio.timeout` does, at the end of a countdown."""
    async with asyncio.timeout(None) as limit:
        countdown = Countdown(seconds, lambda: limit.reschedule(0))
        try:
            yield countdown
        finally:
            countdown.cancel()
