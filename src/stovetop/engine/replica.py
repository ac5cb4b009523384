"""One engine's part in a pool that several replicas serve."""

from collections.abc import Callable

from ..backends import LiveSlot
from ..core.pool import PoolCore
from ..store.holders import Holder


class EngineReplica:
    """Passes on what the backend hears of the others. `backends.Replica` has the meanings."""

    def __init__(
        self, core: PoolCore, step: Callable[[], None], expect: Callable[[int, float], object]
    ) -> None:
        self.on_lease: Callable[[Holder, Callable[[], LiveSlot]], None] | None = None
        self._core, self._step, self._expect = core, step, expect

    def follow(self, follows: bool) -> None:
        self._core.tiers.follow(follows)
        self._step()

    def offer(self, count: int) -> None:
        if count != self._core.offered:
            self._core.offered = count
            self._step()

    def count_claim(self, holder: Holder) -> None:
        self._core.serving.count_claim(is_miss=holder.tier in ("building", "cold"))
        self._step()

    def adopt(self, holder: Holder, slot: Callable[[], LiveSlot]) -> None:
        if self.on_lease:
            self.on_lease(holder, slot)

    def hear_expected(self, count: int, within: float) -> None:
        self._expect(count, within)
