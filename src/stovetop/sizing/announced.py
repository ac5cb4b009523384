"""Claims that `expect` has announced, and that have yet to come."""

import heapq


class Announced:
    def __init__(self) -> None:
        self.count = 0
        self._batches: list[tuple[float, int]] = []  # a heap: when each lapses, and its size

    def add(self, count: int, until: float) -> None:
        if count:
            heapq.heappush(self._batches, (until, count))
            self.count += count

    def take(self, claims: int, now: float) -> int:
        """Returns how many of `claims` had been announced, and forgets what has lapsed."""
        taken = 0
        while self._batches and (taken < claims or self._batches[0][0] <= now):
            until, count = heapq.heappop(self._batches)
            self.count -= count
            used = min(count, claims - taken)
            taken += used
            if until > now:
                self.add(count - used, until)
        return taken
