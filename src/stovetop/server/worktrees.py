"""The daemon's part in worktrees that outlive it: it takes up their leases, and lists them."""

import asyncio
import functools
import os

from ..backends import Home
from ..backends.worktree import leftovers
from ..config.file import OWNER
from ..store.worktrees import Record, SlotFolder, scan
from .access import Caller
from .audit import Audit
from .leases import Leases
from .messages import WorktreeView
from .pools import Pools
from .served_lease import ServedLease


class Worktrees:
    def __init__(self, home: Home, pools: Pools, leases: Leases, audit: Audit) -> None:
        self._home = home
        self._pools = pools
        self._leases = leases
        self._audit = audit
        self._ending = asyncio.Lock()

    def adopt(self) -> list[ServedLease]:
        """Adopt the leases of an earlier daemon, and those claimed while there was none."""
        adopted = []
        for folder, record in leftovers.lasting(self._home):
            pool = self._pools.by_name.get(record.pool or "")
            if not pool or pool.engine.core.closed or pool.config.template.isolates:
                continue
            if kept := leftovers.take(folder, lambda now: now.lasting):
                assert kept.record.holder
                adopted.append(self._leases.adopt(pool, kept, kept.record.holder))
        return adopted

    async def end_vanished(self) -> None:
        """End leases whose worktree is gone. Each still has its branch and its idempotency key."""
        async with self._ending:  # One that another call is ending is no longer listed.
            for lease in self._leases.of_worktrees():
                if lease.live.place and not os.path.lexists(lease.live.place.path):
                    lease.live.abandon("its worktree was removed")
                    await lease.live.settled()

    async def tend(self) -> None:
        await self.end_vanished()
        await leftovers.sweep(self._home.state, self._note_held)

    def visible_to(self, caller: Caller) -> list[WorktreeView]:
        found = (each for each in scan(self._home.state) if caller.sees(_token(each[1])))
        return [WorktreeView(**view) for each in found if (view := leftovers.view(*each))]

    async def release(self, caller: Caller, name: str, force: bool) -> list[str] | None:
        """Release a worktree with no lease here, such as a held one. Return None if unknown."""
        found = leftovers.find(self._home.state, name)
        if not found or not caller.sees(_token(found[1])):
            return None
        # If the caller hangs up, it must still end up either held or removed.
        return await asyncio.shield(self._release(*found, force))

    async def _release(self, folder: SlotFolder, record: Record, force: bool) -> list[str]:
        served = functools.partial(self._leases.in_worktree, folder.name)
        saved = await leftovers.release(folder, record, force, lambda: bool(served()))
        if saved is None:
            return await lease.live.release(force) if (lease := served()) else []
        about = {"pool": record.pool, "slot": folder.name}
        for ref in saved:
            self._audit.record("save", **about, reason=ref)
        if not os.path.exists(folder.path):
            self._audit.record("destroy", **about, reason="it was released")
        return saved

    def _note_held(self, folder: SlotFolder, record: Record, held: str) -> None:
        self._audit.record("hold", pool=record.pool, slot=folder.name, reason=held)


def _token(record: Record) -> str:
    return record.holder.terms.token if record.holder and record.holder.terms else OWNER
