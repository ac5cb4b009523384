"""How a pool's builds have been going, and so how soon it may start another."""

import math
import random

MIN_BACKOFF, MAX_BACKOFF = 0.1, 30.0


class Builds:
    def __init__(self, rng: random.Random) -> None:
        self.usual_time: float | None = None
        self.failures = 0
        self.failed_pauses = 0  # in a row
        self.last_error: str | None = None
        self.backoff = 0.0
        self.retry_at = self.retry_pause_at = -math.inf
        self._rng = rng

    def took(self, seconds: float) -> None:
        usual = self.usual_time
        self.usual_time = seconds if usual is None else 0.8 * usual + 0.2 * seconds

    def forgive(self) -> None:
        self.backoff, self.retry_at, self.last_error = 0.0, -math.inf, None

    def back_off(self, error: str, now: float) -> None:
        self.last_error = error
        if now >= self.retry_at:  # Builds that fail together count as one failure.
            self.backoff = min(MAX_BACKOFF, max(MIN_BACKOFF, 2 * self.backoff))
            self.retry_at = now + self.backoff * self._rng.uniform(0.8, 1.0)

    def could_not_pause(self, error: str, now: float) -> None:
        """Back off from pausing alone, since the hot tier can do without pauses."""
        self.last_error = error
        self.retry_pause_at = now + min(MAX_BACKOFF, MIN_BACKOFF * 2 ** min(self.failed_pauses, 20))
        self.failed_pauses += 1

    def slow_down(self, now: float) -> None:
        """Delay the next build, so that slots which die at once are not rebuilt in a tight loop."""
        self.retry_at = max(self.retry_at, now + MIN_BACKOFF)
