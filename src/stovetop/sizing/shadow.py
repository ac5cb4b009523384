"""The pool that a policy would have, for one that only observes.

The misses of the fixed size that serves would tell it nothing about its own decisions.
"""

from collections import deque


class Shadow:
    def __init__(self, size: int) -> None:
        self._claims = self._misses = 0
        self._ready = size  # below zero, claims are waiting
        self._builds: deque[tuple[float, int]] = deque()  # when they end, and how many
        self._building = 0

    @property
    def hit_rate(self) -> float | None:
        return 1 - self._misses / self._claims if self._claims else None

    def serve(self, claims: int, now: float) -> int:
        """Returns how many of them would have missed."""
        while self._builds and self._builds[0][0] <= now:
            count = self._builds.popleft()[1]
            self._ready, self._building = self._ready + count, self._building - count
        misses = max(0, claims - max(0, self._ready))
        self._ready -= claims
        self._claims, self._misses = self._claims + claims, self._misses + misses
        return misses

    def restock(self, size: int, most: int, ready_at: float) -> None:
        self._ready = min(self._ready, most)
        if (count := size - self._ready - self._building) > 0:
            self._builds.append((ready_at, count))
            self._building += count
