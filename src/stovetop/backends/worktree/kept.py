"""A worktree as its record describes it: all that any process can do with one, pool or no pool.

Only `destroy` deletes anything, and only once the record says that the worktree is disposable.
"""

import asyncio
import contextlib
import errno
import os
import shlex
import shutil
from collections.abc import Awaitable, Callable, Iterator
from typing import TypeVar

import msgspec

from ...errors import BuildError, SlotLostError, StovetopError, UnsavedWorkError
from ...execution.executor import SlotLimits, Transport
from ...execution.forked.transport import ForkedTransport
from ...guest.local.record import search_path
from ...store import disk
from ...store.holders import Holder
from ...store.worktrees import Record, SlotFolder
from .. import DurableLease, Ending, LiveSlot, Place, processes
from . import orphans, own_settings, repository, saving, trash, unsaved
from .git import Git, GitError, environment
from .inherited import Inherited
from .process_host import ProcessHost, relay_command
from .stand_in import StandIn
from .threads import in_thread

T = TypeVar("T")

VANISHED = "its folder is gone, and git has "
_COMMANDS_AT_ONCE = 32
_LOCK_TIMEOUT = 30.0


class KeptWorktree(LiveSlot, DurableLease):
    """Make it with the folder's lock in hand."""

    def __init__(self, folder: SlotFolder, record: Record) -> None:
        self.folder = folder
        self.record = record
        self.admin = repository.admin_folder(record.repo, folder.name)
        self.git = Git(folder.tree, environment(record.env), self.admin)
        self.process_host: ProcessHost | None = None
        self.is_vacated = False
        self.changing = asyncio.Lock()
        self._transport: ForkedTransport | None = None
        self._is_setting_up = False

    @property
    def name(self) -> str:
        return self.folder.name

    @property
    def durable(self) -> DurableLease:
        return self

    def place(self) -> Place:
        folder, holder = self.folder, self.record.holder
        servers = {}
        for name in self.record.servers if holder else ():
            command, *args = relay_command(folder, holder.id if holder else "", name)
            servers[name] = {"command": command, "args": args}
        return Place(folder.name, folder.tree, self.record.branch, servers)

    def is_there(self) -> bool:
        is_known = repository.registered_at(self.admin) == self.folder.tree
        return is_known and os.path.isfile(os.path.join(self.folder.tree, ".git"))

    def inherited(self) -> Inherited:
        others = repository.checkouts(self.record.repo)
        checkouts = [self.record.env["STOVETOP_REPO"], self.folder.tree, *others]
        return Inherited(environment(), self.folder, checkouts)

    def git_for_hooks(self) -> Git:
        """Return git with the variables of `setup`, so that a hook checks the slot's own code."""
        return self.git._replace(env=self.inherited().variables(self.record.env, for_setup=True))

    def store(self, holder: Holder) -> None:
        assert not self.record.disposable
        self.record.holder = holder
        with self.naming_a_full_disk("the lease could not be stored"):
            self.folder.write(self.record)

    async def use(self, request: Callable[[Transport], Awaitable[T]]) -> T:
        if not os.path.isdir(self.folder.tree):
            raise SlotLostError("its worktree was removed")
        transport = self.transport()
        try:
            return await request(transport)
        except SlotLostError as lost:
            if self.is_vacated:
                raise SlotLostError(str(lost)) from None
            # The holder may be working in the folder, so the lease must not end or move.
            cause = disk.FULL if disk.is_full(self.folder.state) else lost
            raise StovetopError(f"the call was cut short: {cause}. The lease goes on.") from None

    async def vacate(self, ending: Ending) -> list[str]:
        self.is_vacated = True
        await self.end_processes()  # This also cuts short a `setup` that a claim is waiting for.
        async with self.changing:
            if not await self._take_back():
                return []
            await self.end_processes()
            await in_thread(orphans.end, self.folder)
            saved = [] if self.record.disposable else await self._settle_work(ending)
            self.record.disposable, self.record.holder, self.record.held = True, None, None
            with contextlib.suppress(OSError):  # A full disk must not stop us from freeing it.
                self.folder.write(self.record)
            return saved

    async def destroy(self) -> None:
        folder = self.folder
        try:
            await self.end_processes()
            if not os.path.isdir(folder.path):
                return
            assert self.record.disposable
            if not self.is_vacated:
                await in_thread(orphans.end, folder)
            if (stand_in := StandIn(folder, self.record.repo)).is_entered():  # `setup` was cut off.
                with contextlib.suppress(OSError, GitError):
                    await own_settings.share_promisors(self.git, self.record.repo, stand_in.common)
            with contextlib.suppress(FileNotFoundError):
                os.rename(folder.tree, folder.file("tree"))
            admins = list(repository.worktrees_in(self.record.repo, folder.tree).values())
            # If the user has moved it with git, it is theirs now.
            admins += [self.admin] * (os.path.isdir(self.admin) and not self._has_moved())
            for admin in admins:
                await self._unregister(admin)
            if not os.path.isdir(self.admin):
                await own_settings.forget(self.git, self.record.repo, folder.name)
            trash.throw_away(folder.state, folder.path)
        finally:
            folder.unlock()

    async def leave(self) -> None:
        self.is_vacated = True
        self._close_transport()
        if self.process_host:
            self.process_host.hang_up()
        self.folder.unlock()

    def transport(self) -> ForkedTransport:
        """Return the transport to the process host, which is found or started if need be."""
        if self.is_vacated:
            raise SlotLostError("its lease has ended")
        if not (self._transport and self.process_host and not self.process_host.lost):
            self._close_transport()
            folder, most = self.folder, self.record.max_output
            with self.naming_a_full_disk("no process can be started in it"):
                self.process_host = ProcessHost.find(folder, most) or self._start_process_host()
            self._transport = self._new_transport(self.process_host)
        return self._transport

    async def end_processes(self) -> None:
        self._close_transport()
        process_host = self.process_host or ProcessHost.find(self.folder, self.record.max_output)
        if process_host:
            await process_host.end()
        self.process_host = None

    async def find_work(self, thorough: bool) -> list[unsaved.Work]:
        if repository.registered_at(self.admin) == self.folder.tree:
            return await unsaved.Search(self.folder, self.record, self.git).run(thorough)
        if os.path.isdir(self.folder.tree) and os.listdir(self.folder.tree):
            raise GitError(f"the repository {self.record.repo} no longer knows it")
        return []

    @contextlib.contextmanager
    def naming_a_full_disk(
        self, failure: str, kind: type[StovetopError] = StovetopError
    ) -> Iterator[None]:
        """Blame a failure in the block on the disk, if that is full."""
        # What git or `setup` says of one, if anything, names neither the disk nor the fix.
        was_full = disk.is_full(state := self.folder.state)
        try:
            yield
        except (OSError, BuildError, SlotLostError) as error:
            has_no_room = getattr(error, "errno", None) == errno.ENOSPC
            if not (has_no_room or was_full or disk.is_full(state)):
                raise
            raise kind(f"{failure}: in {state}, {disk.FULL}. ({error})") from None

    async def _unregister(self, admin: str) -> None:
        """Make git forget one worktree, as `git worktree prune` would."""
        async with repository.locked(self.record.repo):
            try:
                os.rename(admin, self.folder.file(f"git-{os.path.basename(admin)}"))
            except OSError:  # It is on another disk.
                await in_thread(shutil.rmtree, admin)

    def _start_process_host(self) -> ProcessHost:
        inherited = self.inherited()
        env = inherited.variables(self.record.env, self._is_setting_up)
        return ProcessHost.start(self.folder, env, inherited.sources(), self.record.max_output)

    def _new_transport(self, host: ProcessHost) -> ForkedTransport:
        limits = SlotLimits(self.record.max_output, _COMMANDS_AT_ONCE)
        transport = ForkedTransport(host, self.folder.tree, limits)
        transport.search_path = search_path(self.folder.path) or self.git.env.get("PATH", "")
        return transport

    def _close_transport(self) -> None:
        if self._transport:
            self._transport.close()
            self._transport = None

    def _has_moved(self) -> bool:
        return repository.registered_at(self.admin) not in (None, self.folder.tree)

    async def _take_back(self) -> bool:
        """Lock the slot again if it is held. Return False if another process has removed it."""
        if not self.record.held:
            return os.path.isdir(self.folder.path)
        return await take_lock(self.folder, lambda: True)

    async def _settle_work(self, ending: Ending) -> list[str]:
        """Return if nothing would be lost with the worktree; else hold it."""
        tree = self.folder.tree
        lead = "" if os.path.lexists(tree) else VANISHED
        try:
            found = await self.find_work(thorough=True)
        except (GitError, OSError) as error:
            fix = "Take what you need from it, delete the folder, and release it again."
            raise self._hold(f"{lead}what git cannot read ({error})", fix) from None
        what = lead + unsaved.describe(found)
        if found and ending is Ending.FORCED:
            try:
                top = self.git._replace(folder=self.admin)
                return await saving.save(found, top, self.record.repo, self.folder.name)
            except (GitError, OSError) as error:
                raise self._hold(what, f"That could not be saved to a ref: {error}") from None
        if found:
            force = f"`stovetop release --force {shlex.quote(tree)}`"
            advice = f"Release it again once that is safe; {force} saves it to a ref."
            raise self._hold(what, advice)
        if ending is Ending.IMPOSED and not lead:
            if self.record.holder and (pid := processes.working_in(tree)):
                raise self._hold(f"process {pid} was working in it", "Release it when that ends.")
            if os.path.exists(os.path.join(self.admin, "locked")):
                raise self._hold("it was locked with `git worktree lock`", "Release it to drop it.")
        return []

    def _hold(self, what: str, advice: str) -> UnsavedWorkError:
        record = self.record
        record.held = what
        if record.holder:  # Its variables may be secrets.
            record.holder = msgspec.structs.replace(record.holder, request={})
        with contextlib.suppress(OSError):  # The next to find it will see the work for itself.
            self.folder.write(record)
        self.folder.unlock()
        return UnsavedWorkError(f"{self.folder.tree} is held: {what}. {advice}")


async def take_lock(folder: SlotFolder, is_wanted: Callable[[], bool]) -> bool:
    """Wait for whoever is releasing it. False if it is gone, or no longer wanted."""
    try:
        async with asyncio.timeout(_LOCK_TIMEOUT):
            while not folder.lock():
                if not is_wanted():
                    return False
                await asyncio.sleep(0.01)
    except FileNotFoundError:
        return False
    except TimeoutError:
        raise UnsavedWorkError(f"another stovetop is busy with {folder.tree}; try again") from None
    return True
