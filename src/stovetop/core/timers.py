"""At most one pending time for each of many things."""

import heapq
import itertools
import math
from typing import Generic, TypeVar

T = TypeVar("T")


class Timers(Generic[T]):
    def __init__(self) -> None:
        self._heap: list[tuple[float, int, T]] = []
        self._live: dict[T, tuple[float, int, T]] = {}
        self._order = itertools.count()

    def set(self, thing: T, due: float) -> None:
        """Replace the time for `thing`. Infinity clears it."""
        if due == math.inf:
            self._live.pop(thing, None)
            return
        self._live[thing] = entry = (due, next(self._order), thing)
        heapq.heappush(self._heap, entry)
        if len(self._heap) > 2 * len(self._live) + 64:  # Replaced entries are dropped in bulk.
            self._heap = list(self._live.values())
            heapq.heapify(self._heap)

    def clear(self, thing: T) -> None:
        self._live.pop(thing, None)

    def next_due(self) -> float:
        while self._heap and self._live.get(self._heap[0][2]) is not self._heap[0]:
            heapq.heappop(self._heap)
        return self._heap[0][0] if self._heap else math.inf

    def pop_due(self, now: float) -> T | None:
        if not self._heap or self.next_due() > now:
            return None
        thing = heapq.heappop(self._heap)[2]
        del self._live[thing]
        return thing
