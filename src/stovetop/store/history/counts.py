"""What each kind of store does. Its methods block, and raise DaemonError."""

from collections.abc import Mapping, MutableMapping
from typing import Protocol

KEPT = 15 * 86400

Batch = MutableMapping[tuple[str, int], int]  # claims, by pool and Unix second
Counts = list[tuple[int, float]]  # one pool's, in order


class Store(Protocol):
    def add(self, batch: Batch, build_times: Mapping[str, float], now: float) -> None:
        """Store the counts. If that fails part of the way, `batch` is left with the rest."""
        ...

    def build_time(self, pool: str) -> float | None:
        """Return the last stored build time, which a policy needs to make sense of the counts."""
        ...

    def read(self, pool: str, now: float, in_all: bool) -> Counts:
        """Return a pool's counts: of all replicas together, or else one's share."""
        ...

    def close(self) -> None: ...
