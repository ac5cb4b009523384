"""A pod as the engine sees it: from its build, through one lease, to its reset or its end."""

import asyncio
import contextlib
from collections.abc import Awaitable, Callable
from typing import Protocol, TypeVar

from ...errors import SlotLostError, StovetopError
from ...execution.executor import Transport
from ...store.holders import Holder
from .. import Assignment, DurableLease, Ending, LiveSlot, Order, TakenError
from . import expiry, record, spec
from .api import PODS, VOLUMES
from .connection import PodConnection
from .handle import RELEASED, PodHandle, Standing

T = TypeVar("T")

_RESERVED_FOR = 1.0  # once it is ready, since its claimant may have left
_RESET_TIMEOUT = 600.0  # after which one whose reset never ended is an orphan
_IMPOSED = "it expired, or another replica ended it"


class Owner(Protocol):
    replica: str  # this process's name
    is_shared: bool

    def may_reset(self, handle: PodHandle) -> bool: ...

    async def let_go(self, handle: PodHandle, reason: str) -> None: ...


class PodSlot(LiveSlot, DurableLease):
    can_pause = True

    def __init__(
        self, handle: PodHandle, owner: Owner, order: Order | None, was_found: bool
    ) -> None:
        """Wrap a handle. With no `order`, its pod has a lease that another replica granted."""
        self.was_found, self._is_shared = was_found, not order
        self._handle, self._owner, self._order = handle, owner, order
        self._ledger = handle.ledger
        self._connection = PodConnection(handle, is_visit=not order, on_reconnect=self._never_reset)
        self._on_taken: Callable[[str], None] = order.on_taken if order else lambda reason: None
        self._publishing: asyncio.TimerHandle | None = None
        self._expiry = expiry.Expiry(handle)
        self._reason = ""
        handle.on_gone, handle.on_news = self._gone, self._expiry.see
        if order:
            handle.on_cut = order.on_death

    @property
    def name(self) -> str:
        return self._handle.name

    @property
    def volume(self) -> str | None:
        return self.name if self._handle.record.has_volume else None

    @property
    def durable(self) -> DurableLease | None:
        return self if self._is_shared else None

    @property
    def shared(self) -> expiry.Expiry | None:
        return self._expiry if self._is_shared else None

    async def prepare(self) -> None:
        await self.resume()
        if self._handle.standing.status == "reserved":
            self._publishing = asyncio.get_running_loop().call_later(
                _RESERVED_FOR, lambda: self._ledger.spawn(self._publish())
            )

    async def check(self) -> None:
        self._handle.check()
        assert self._handle.processes
        await self._handle.processes.control.ask("ping")

    async def pause(self) -> None:
        """Mark the pod as warm. It goes on running, with nothing in it but its pid 1."""
        self._stop_publishing()
        await self._move("warm")
        self._handle.disconnect()

    async def resume(self) -> None:
        try:
            if self._handle.standing.status == "warm":
                await self._move("idle")
            self._connection.begin(await self._handle.connect(self._handle.slot_spec))
        except SlotLostError:
            self._handle.check()
            raise
        self.can_reset = self._owner.may_reset(self._handle)

    async def bind(self, assignment: Assignment) -> None:
        assert assignment.holder
        self._stop_publishing()
        handle, holder = self._handle, assignment.holder()
        leased = Standing("leased", str(int(handle.standing.epoch) + 1), holder.id)
        notes = expiry.notes(holder, self._ledger.api.now())
        notes |= {"replica": self._owner.replica, "visited": ""}
        claimed, answered = await asyncio.gather(
            handle.move(leased, {}, **notes), self.check(), return_exceptions=True
        )
        if failure := claimed or answered:
            raise failure
        self._connection.bind(assignment.env)
        is_shared = self._owner.is_shared and bool(holder.terms)
        if is_shared and holder.request["env"]:
            await self._connection.store_env()
        handle.check()
        # Other replicas may be using a shared pod, so its lease can never move to another.
        self._is_shared = self._connection.is_used = is_shared

    def take_over(self, env: dict[str, str], on_taken: Callable[[str], None]) -> None:
        self._on_taken = on_taken
        self._connection.bind(env)

    def store(self, holder: Holder) -> None:
        self._expiry.change(holder)

    async def retain_volume(self, seconds: float) -> None:
        """Have the pod's volume outlive it by `seconds`."""
        if self.volume:
            self._never_reset()
            changes = {"metadata": record.marks(retain=str(seconds))}
            route = VOLUMES.route(self._ledger.namespace, self.volume)
            await self._ledger.api.call("PATCH", route, changes)

    async def label_for(self, task: str) -> None:
        """Label the pod and its volume with a task. That is for people, so a failure is ignored."""
        self._never_reset()
        changes = {"metadata": record.marks(task=spec.label(task))}
        kinds = (PODS, VOLUMES) if self.volume else (PODS,)
        routes = [kind.route(self._ledger.namespace, self.name) for kind in kinds]
        with contextlib.suppress(StovetopError):
            await asyncio.gather(*(self._ledger.api.call("PATCH", at, changes) for at in routes))

    def use(self, request: Callable[[Transport], Awaitable[T]]) -> Awaitable[T]:
        return self._connection.use(request)

    async def vacate(self, ending: Ending) -> list[str]:
        self._reason = _IMPOSED if ending is Ending.IMPOSED else RELEASED
        self._connection.end()
        return []

    async def clear(self) -> None:
        """Mark the pod as resetting, and clear it."""
        # This fails if another replica has served the lease, since it may not know of the end.
        handle, until = self._handle, record.show_time(self._ledger.api.now() + _RESET_TIMEOUT)
        resetting = handle.standing._replace(status="resetting")
        await handle.move(resetting, {"visited": ""}, until=until)
        assert handle.processes
        await handle.processes.clear()

    async def reset(self) -> LiveSlot:
        self._handle.check()
        assert self._handle.processes
        another = PodSlot(self._handle, self._owner, self._order, was_found=False)
        another._connection.begin(await self._handle.processes.renew(shell_count=1))
        another.can_reset = self._owner.may_reset(self._handle)
        await self._move("idle")
        return another

    async def destroy(self) -> None:
        self._stop_publishing()
        self._connection.end()
        await self._owner.let_go(self._handle, self._reason)

    async def leave(self) -> None:
        self._connection.end()
        self._handle.leave()

    def _gone(self, why: SlotLostError) -> None:
        if isinstance(why, TakenError) or self._is_shared:
            self._on_taken(str(why) if self._handle.standing.holder else "another replica took it")
        elif self._order:
            self._order.on_death(str(why))

    async def _move(self, status: record.Status) -> None:
        standing = Standing(status, self._handle.standing.epoch)
        await self._handle.move(standing, {}, until="", lease="")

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
