"""Builds a repository's worktrees, and watches for its base to move."""

import asyncio
import contextlib
import logging
import os
import re
import shutil
import time
import weakref

import msgspec

from ...config import state
from ...config.settings import PoolSettings
from ...config.units import byte_count
from ...config.worktree import Worktree
from ...errors import BuildError, StovetopError
from ...guest.jail.spec import is_within
from ...store.worktrees import Record, SlotFolder, scan
from .. import Assignment, Backend, Home, Order, Usage, processes
from . import branches, leftovers, trash
from .branches import BranchPlan
from .git import environment
from .repository import Repository
from .slot import Recipe, WorktreeSlot
from .threads import in_thread

log = logging.getLogger("stovetop")

_WATCH_EVERY = 1.0
_PLAN_LIFE = 0.05  # A claim that has waited longer than this looks at the branches again.
_PLANS_AT_ONCE = 8
_REFILL_DELAY = 0.04  # A checkout would take the CPU from the claim that caused it.
_MAX_HELD_UNUSED = 10


class WorktreeBackend(Backend):
    def __init__(self, template: Worktree, settings: PoolSettings, home: Home) -> None:
        self._repo = Repository(os.fspath(template.repo), template.base, environment(template.env))
        env = {"STOVETOP_REPO": self._repo.git.folder}
        env |= {} if template.lfs else {"GIT_LFS_SKIP_SMUDGE": "1"}
        self._record = Record(
            pool=home.pool,
            repo=self._repo.common,
            env=env | dict(template.env),
            max_output=byte_count(settings.max_output),
            servers=msgspec.to_builtins(template.servers()),
        )
        installs = asyncio.Semaphore(settings.max_builds)
        self._recipe = Recipe(template, self._repo, self._plan, bool(settings.size), installs)
        self._home = home
        self._slots: weakref.WeakSet[WorktreeSlot] = weakref.WeakSet()
        self._plans: weakref.WeakKeyDictionary[Assignment, BranchPlan] = weakref.WeakKeyDictionary()
        self._planning = asyncio.Semaphore(_PLANS_AT_ONCE)
        self._sweep: asyncio.Task[None] | None = None
        self._watch: asyncio.Task[None] | None = None
        self._cpu = 0.0

    async def vet(self, assignment: Assignment) -> None:
        try:
            self._plans[assignment] = await self._plan(assignment)
        except branches.VanishedError:
            await self._clear_up()
            await self._plan(assignment)

    async def build(self, order: Order) -> WorktreeSlot:
        if not self._watch:
            self._sweep = asyncio.create_task(self._clear_up())
            self._watch = asyncio.create_task(self._keep_watch())
        if not order.assignment:
            await asyncio.sleep(_REFILL_DELAY)
            if (unused := sum(not record.holder for record in self._held())) >= _MAX_HELD_UNUSED:
                raise BuildError(
                    f"{unused} worktrees were changed while idle and are held, so no more are "
                    "built ahead. Have git ignore what changes, and release them; "
                    "`stovetop status` has them"
                )
        state.prepare(self._home.state)
        folder = SlotFolder(self._home.state, f"{self._label()}-{os.urandom(4).hex()}")
        record = msgspec.structs.replace(self._record)
        try:
            folder.create(record, self._home.config)
            trash.prepare(folder.state)
            self._hide_from_repository(folder)
        except OSError as error:
            folder.unlock()
            shutil.rmtree(folder.path, ignore_errors=True)
            raise BuildError(
                f"a worktree cannot be made in {folder.state}: {error.strerror}; make room there, "
                "or set STOVETOP_STATE_DIR to another folder"
            ) from None
        self._slots.add(slot := self._slot(folder, record, order))
        return slot

    def held(self) -> int:
        return len(self._held())

    def limits(self) -> dict[str, str]:
        return {}

    async def usage(self) -> Usage:
        def measure() -> Usage:
            pids = [pid for root in roots for pid in (root, *processes.descendants(root))]
            self._cpu = max(self._cpu, sum(map(processes.cpu, pids)))
            return Usage(sum(map(processes.memory, pids)), self._cpu)

        hosts = (slot.process_host for slot in self._slots)
        roots = [host.pid for host in hosts if host and host.pid]
        return await in_thread(measure)

    async def close(self) -> None:
        if self._watch and self._sweep:
            self._watch.cancel()
            await asyncio.wait([self._watch, self._sweep])
        await trash.settle()

    def _slot(self, folder: SlotFolder, record: Record, order: Order) -> WorktreeSlot:
        return WorktreeSlot(folder, record, self._recipe, order)

    async def _plan(self, assignment: Assignment) -> BranchPlan:
        vetted = self._plans.pop(assignment, None)
        if vetted and time.monotonic() < vetted.made_at + _PLAN_LIFE:
            return vetted
        async with self._planning:
            return await branches.plan(self._repo, assignment.branch, assignment.start)

    def _held(self) -> list[Record]:
        ours = (self._home.pool, self._repo.common)
        records = (record for _, record in scan(self._home.state, but_ours=True))
        return [each for each in records if each.held and (each.pool, each.repo) == ours]

    def _label(self) -> str:
        """Return the repository's name in plain characters, or git would rename the folder."""
        name = os.path.basename(self._repo.git.folder).removesuffix(".git")
        return re.sub(r"[^A-Za-z0-9_]+", "-", name).strip("-")[:32] or "repo"

    def _hide_from_repository(self, folder: SlotFolder) -> None:
        if is_within(folder.state, self._repo.git.folder):
            for path in (folder.tree, folder.path):
                with open(os.path.join(os.path.dirname(path), ".gitignore"), "w") as file:
                    file.write("*\n")

    async def _clear_up(self) -> None:
        folder = self._home.state
        trash.empty(folder)
        await leftovers.sweep(folder, lambda _, __, held: log.warning("stovetop: %s", held))

    async def _keep_watch(self) -> None:
        while True:
            await asyncio.sleep(_WATCH_EVERY)
            if any(slot.is_idle for slot in self._slots):
                with contextlib.suppress(StovetopError):  # A claim or a health check will say why.
                    tip = await self._repo.tip()
                    for slot in [slot for slot in self._slots if slot.is_idle]:
                        if slot.commit != tip or not slot.seems_untouched():
                            slot.order.on_stale()
