"""One engine's part in a pool that several replicas serve."""

from collections.abc import Callable
from typing import TYPE_CHECKING

from ..backends import LiveSlot
from ..store.holders import Holder

if TYPE_CHECKING:
    from .engine import Engine


class EngineReplica:
    """It passes on what the backend hears of the others. `backends.sharing` has the meanings."""

    def __init__(self, engine: "Engine") -> None:
        self.on_lease: Callable[[Holder, Callable[[], LiveSlot]], None] | None = None
        self._engine = engine

    def follow(self, follows: bool) -> None:
        self._engine.core.tiers.follow(follows)
        self._engine.step()

    def offer(self, count: int) -> None:
        if count != self._engine.core.offered:
            self._engine.core.offered = count
            self._engine.step()

    def count_claim(self, holder: Holder) -> None:
        self._engine.core.serving.count_claim(is_miss=holder.tier in ("building", "cold"))
        self._engine.step()

    def adopt(self, holder: Holder, slot: Callable[[], LiveSlot]) -> None:
        if self.on_lease:
            self.on_lease(holder, slot)

    def hear_expected(self, count: int, within: float) -> None:
        if self._engine.steering:
            self._engine.steering.expect(count, within)
