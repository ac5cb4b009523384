"""A pod as the engine sees it: from its build, through one lease, to its reset or its end."""

import asyncio
import contextlib
from collections.abc import Callable
from typing import Protocol

from ...errors import StovetopError
from ...store.holders import Holder, Terms
from .. import Assignment, Ending, LiveSlot, Order, SlotLostError, TakenError
from ..calls import Call, Result, Sink, Source
from . import expiry, record, spec
from .api import PODS, VOLUMES
from .stay import Stay
from .tie import RELEASED, Standing, Tie

_RESERVED_FOR = 1.0  # once it is ready, since its claimant may have left
_RESET_TIME = 600.0  # after which one whose reset never ended is an orphan
_IMPOSED = "it expired, or another replica ended it"


class Owner(Protocol):
    replica: str  # this process's name
    is_shared: bool

    def may_reset(self, tie: Tie) -> bool: ...

    async def let_go(self, tie: Tie, reason: str) -> None: ...


class PodSlot(LiveSlot):
    can_pause = True

    def __init__(self, tie: Tie, owner: Owner, order: Order | None, was_found: bool) -> None:
        """With no `order`, it has a lease that another replica granted."""
        self.was_found, self.is_shared = was_found, not order
        self._tie, self._owner, self._order = tie, owner, order
        self._ledger = tie.ledger
        self._stay = Stay(tie, is_visit=not order, on_reconnect=self._never_reset)
        self._on_taken: Callable[[str], None] = lambda reason: None
        self._publishing: asyncio.TimerHandle | None = None
        self._expiry = expiry.Expiry(tie)
        self._reason = ""
        tie.on_gone, tie.on_news = self._gone, self._expiry.see
        if order:
            tie.on_cut = order.on_death

    @property
    def name(self) -> str:
        return self._tie.name

    @property
    def volume(self) -> str | None:
        return self.name if self._tie.record.has_volume else None

    def watch(self, on_taken: Callable[[str], None]) -> None:
        self._on_taken = on_taken

    async def warm(self) -> None:
        await self.unpause()
        if self._tie.standing.status == "reserved":
            self._publishing = asyncio.get_running_loop().call_later(
                _RESERVED_FOR, lambda: self._ledger.spawn(self._publish())
            )

    async def check(self) -> None:
        self._tie.check()
        assert self._tie.box
        await self._tie.box.keeper.ask("ping")

    async def pause(self) -> None:
        """It goes on running, with nothing in it but its pid 1."""
        self._stop_publishing()
        await self._move("warm")
        self._tie.disconnect()

    async def unpause(self) -> None:
        try:
            if self._tie.standing.status == "warm":
                await self._move("idle")
            self._stay.begin(await self._tie.connect(self._tie.plan))
        except SlotLostError:
            self._tie.check()
            raise
        self.can_reset = self._owner.may_reset(self._tie)

    async def assign(self, assignment: Assignment) -> None:
        assert assignment.holder
        self._stop_publishing()
        tie, holder = self._tie, assignment.holder()
        leased = Standing("leased", str(int(tie.standing.epoch) + 1), holder.id)
        notes = expiry.notes(holder, self._ledger.api.now())
        notes |= {"replica": self._owner.replica, "visited": ""}
        claimed, answered = await asyncio.gather(
            tie.move(leased, {}, **notes), self.check(), return_exceptions=True
        )
        if failure := claimed or answered:
            raise failure
        self.resume(assignment)
        if self._owner.is_shared and holder.terms and holder.request["env"]:
            await self._stay.store_env()
        tie.check()
        self.is_shared = self._owner.is_shared and bool(holder.terms)

    def resume(self, assignment: Assignment) -> None:
        self._stay.take_env(assignment.env)

    def watch_terms(self, on_terms: Callable[[Terms], None]) -> None:
        self._expiry.on_terms = on_terms

    def keep(self, holder: Holder) -> None:
        self._expiry.change(holder)

    def renew(self) -> None:
        self._expiry.renew()

    def time_left(self) -> float:
        return self._expiry.time_left() if self.is_shared else 0

    async def retain_volume(self, seconds: float) -> None:
        """Have it outlive the pod by that long."""
        if self.volume:
            self._never_reset()
            changes = {"metadata": record.marks(retain=str(seconds))}
            route = VOLUMES.route(self._ledger.namespace, self.volume)
            await self._ledger.api.call("PATCH", route, changes)

    async def label_for(self, task: str) -> None:
        """For people's sake, so a failure is no matter."""
        self._never_reset()
        changes = {"metadata": record.marks(task=spec.label(task))}
        kinds = (PODS, VOLUMES) if self.volume else (PODS,)
        routes = [kind.route(self._ledger.namespace, self.name) for kind in kinds]
        with contextlib.suppress(StovetopError):
            await asyncio.gather(*(self._ledger.api.call("PATCH", at, changes) for at in routes))

    async def run(self, call: Call) -> Result:
        return await self._stay.use(lambda tenancy: tenancy.run(call))

    async def read_file(self, path: str, sink: Sink) -> None:
        await self._stay.use(lambda tenancy: tenancy.read_file(path, sink))

    async def write_file(self, path: str, data: bytes, more: Source | None) -> None:
        await self._stay.use(lambda tenancy: tenancy.write_file(path, data, more))

    async def vacate(self, ending: Ending) -> list[str]:
        self._reason = _IMPOSED if ending is Ending.IMPOSED else RELEASED
        self._stay.end()
        return []

    async def clear(self) -> None:
        """Another replica that has served the lease may not yet know that it has ended."""
        tie, until = self._tie, record.show_time(self._ledger.api.now() + _RESET_TIME)
        await tie.move(tie.standing._replace(status="resetting"), {"visited": ""}, until=until)
        assert tie.box
        await tie.box.clear()

    async def reset(self) -> LiveSlot:
        self._tie.check()
        assert self._tie.box
        another = PodSlot(self._tie, self._owner, self._order, was_found=False)
        another.watch(self._on_taken)
        another._stay.begin(await self._tie.box.renew(shell_count=1))
        another.can_reset = self._owner.may_reset(self._tie)
        await self._move("idle")
        return another

    async def destroy(self) -> None:
        self._stop_publishing()
        self._stay.end()
        await self._owner.let_go(self._tie, self._reason)

    async def leave(self) -> None:
        self._stay.end()
        self._tie.leave()

    def _gone(self, why: SlotLostError) -> None:
        if isinstance(why, TakenError) or self.is_shared:
            self._on_taken(str(why) if self._tie.standing.holder else "another replica took it")
        elif self._order:
            self._order.on_death(str(why))

    async def _move(self, status: record.Status) -> None:
        await self._tie.move(Standing(status, self._tie.standing.epoch), {}, until="", lease="")

    async def _publish(self) -> None:
        with contextlib.suppress(StovetopError):
            if self._publishing:
                await self._move("idle")

    def _stop_publishing(self) -> None:
        if publishing := self._publishing:
            self._publishing = None
            publishing.cancel()

    def _never_reset(self) -> None:
        self.can_reset = False
