"""A pod for each build: one that is there and that this replica has no handle on, or a new one."""

import asyncio
import logging
import os
from collections.abc import Callable

from ...config.pod import Pod
from ...config.settings import PoolSettings
from ...config.units import seconds
from ...errors import BuildError
from .. import Home, Order, TakenError
from . import record, spec
from .api import SECRETS, Api, ApiError
from .handle import PodHandle, Standing
from .ledger import Ledger
from .mirror import Mirror
from .record import Record
from .slot import Owner, PodSlot

log = logging.getLogger("stovetop")

_LONGEST_BUILD = 86400.0  # for one that has no timeout, and whose replica dies
_PROCESS = os.urandom(6).hex()


class Supply(Owner):
    def __init__(
        self, api: Api, namespace: str, template: Pod, settings: PoolSettings, home: Home
    ) -> None:
        self.is_shared, self.replica = home.is_daemon, _PROCESS
        name = home.pool or "pool"
        self.pool = spec.label(name if self.is_shared else f"{name}-{os.urandom(4).hex()}")
        self.template_hash = spec.template_hash(template)
        self.leads = False  # whether its template is in force, and it is elected
        self.on_record: Callable[[Record | None, Record], None] = lambda was, now: None
        self.on_free: Callable[[], None] = lambda: None  # `free` may have changed
        self.unwanted: set[str] = set()
        self.delay: str | None = None
        self.ledger = Ledger(api, namespace, self.pool, self._see)
        self._template, self._slot_spec = template, spec.slot_spec(template, settings)
        self._build_time = min(seconds(settings.build_timeout), _LONGEST_BUILD)
        self._handles: dict[str, dict[PodHandle, Order | None]] = {}
        self._making: set[str] = set()
        self._has_warned = False
        self._secrets = [
            Mirror(api, SECRETS, namespace, self._see_secret, fieldSelector=f"metadata.name={name}")
            for name in spec.secrets(template)
        ]

    async def current(self) -> None:
        for mirror in (self.ledger.mirror, *self._secrets):
            await mirror.current()

    def stock(self) -> list[Record]:
        """Return the pods of this template that any replica may claim, now or once they run."""
        return [
            each
            for each in self.ledger.records.values()
            if each.template == self.template_hash and Standing.of(each).is_anyones
        ]

    def free(self, may_make: bool = False, is_for_claim: bool = False) -> list[Record]:
        """List the pods that a build may take, best first. A follower leaves the rest alone."""
        taken = self._handles.keys() | self._making | self.unwanted
        free = [each for each in self.stock() if not (each.fault or each.name in taken)]
        if is_for_claim:
            free = [each for each in free if each.is_running and not self._is_outdated(each)]
        elif not self.leads:
            idle = (each for each in free if each.status == "idle")
            free = [each for each in idle if may_make or each.is_running]
        return sorted(free, key=lambda each: (not each.is_running, each.status != "idle"))

    async def build(self, order: Order, may_make: bool) -> PodSlot:
        found = next(iter(self.free(may_make, bool(order.assignment))), None)
        if not (found or may_make):
            raise TakenError
        handle = self._handle(found or await self._make(order), order)
        try:
            await self._started(handle)
        except BaseException:
            await asyncio.shield(self.ledger.spawn(self._let_go(handle, self.leads or not found)))
            raise
        if self.leads and self._is_outdated(handle.record):
            order.on_outdated()
        return PodSlot(handle, self, order, was_found=bool(found))

    def visit(self, leased: Record) -> PodSlot:
        """Return a slot for a lease that another replica granted, perhaps of another template."""
        slot_spec = self._slot_spec
        if leased.template != self.template_hash:
            env = {"PATH": path} if (path := record.note(leased.pod, "path")) else {}
            slot_spec = slot_spec._replace(env=env, preload=(), warmup="")
        handle = PodHandle(self.ledger, leased, slot_spec)
        self._handles.setdefault(handle.name, {})[handle] = None
        return PodSlot(handle, self, None, was_found=True)

    def may_reset(self, handle: PodHandle) -> bool:
        assert handle.processes
        why, made = handle.processes.unprovable, handle.record.pod["spec"]
        lasting = (each.get("restartPolicy") for each in made.get("initContainers", ()))
        if len(made["containers"]) > 1 or any(lasting):
            why = "it has other containers"
        if why and self._slot_spec.resets and not self._has_warned:
            self._has_warned = True
            log.warning("stovetop: a pod cannot be proven clean, since %s; none is reused", why)
        return not why

    async def let_go(self, handle: PodHandle, reason: str) -> None:
        """Give up a pod. If only our connection to it failed, leave it for another build."""
        is_cut = handle.is_sound and handle.standing.status == "idle"
        is_cut &= not handle.is_connected
        await self._let_go(handle, self.leads and not is_cut, reason)

    def roll_outdated(self) -> None:
        for handles in list(self._handles.values()) if self.leads else ():
            for handle, order in list(handles.items()):
                if order and self._is_outdated(handle.record):
                    order.on_outdated()

    async def close(self) -> None:
        await asyncio.gather(self.ledger.close(), *(each.close() for each in self._secrets))

    async def _make(self, order: Order) -> Record:
        name = f"{self.pool}-{os.urandom(5).hex()}"
        until = self.ledger.api.now() + self._build_time if order.assignment else None
        standing = Standing("reserved" if until else "idle", "0")
        own = {"pool": self.pool, "template": self.template_hash, **standing._asdict()}
        notes = {"until": record.show_time(until) if until else "", "secrets": self._versions()}
        notes |= spec.path_note(self._template)
        pod = spec.pod(self._template, name, record.marks(**own, **notes))
        volume = spec.volume(self._template, name, record.marks(**own, until=""))
        self._making.add(name)
        making = self.ledger.spawn(self.ledger.create(pod, volume))
        try:
            await asyncio.shield(making)
        except BaseException as error:
            await asyncio.shield(self.ledger.spawn(self._undo(name, standing, making)))
            if isinstance(error, ApiError):  # Each try has another name, and the same cause.
                raise ApiError(str(error).replace(name, f"{self.pool}-…"), error.status) from None
            raise
        self._making.remove(name)
        if name not in self.ledger.records:
            raise BuildError("its pod was deleted as soon as it was made")
        return self.ledger.records[name]

    async def _undo(self, name: str, standing: Standing, making: asyncio.Task[None]) -> None:
        await asyncio.wait([making])
        error = making.exception()
        is_unmade = isinstance(error, ApiError) and not error.is_passing
        if self._template.storage or not is_unmade:
            await self.ledger.run_with_retries(lambda: self.ledger.end(name, standing._asdict()))
        self._making.remove(name)

    async def _started(self, handle: PodHandle) -> None:
        handle.see(handle.record)
        while not handle.gone and not handle.record.is_running:
            self.delay = handle.record.delay
            handle.news.clear()
            await handle.news.wait()
        self.delay = None
        if handle.gone and not isinstance(handle.gone, TakenError) and not handle.record.is_deleted:
            raise BuildError(str(handle.gone))
        handle.check()

    def _handle(self, found: Record, order: Order) -> PodHandle:
        handle = PodHandle(self.ledger, found, self._slot_spec)
        self._handles.setdefault(handle.name, {})[handle] = order
        self.on_free()
        return handle

    async def _let_go(self, handle: PodHandle, deletes_idle: bool, reason: str = "") -> None:
        await handle.let_go(deletes_idle, reason)
        del self._handles[handle.name][handle]
        if not self._handles[handle.name]:
            del self._handles[handle.name]
        self.on_free()

    def _see(self, was: Record | None, now: Record) -> None:
        for handle in list(self._handles.get(now.name, ())):
            handle.see(now)
        self.on_record(was, now)

    def _see_secret(self, *_: object) -> None:
        self.roll_outdated()

    def _versions(self) -> str:
        found = (each["metadata"] for mirror in self._secrets for each in mirror.objects.values())
        return spec.digest([(each["uid"], each["resourceVersion"]) for each in found])

    def _is_outdated(self, pod: Record) -> bool:
        return record.note(pod.pod, "secrets") != self._versions()
