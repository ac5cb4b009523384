"""A worktree in a pool: built ahead, kept at the tip of its base, and put on a claim's branch."""

import asyncio
import contextlib
import os
import signal
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from typing import NamedTuple, Self

import msgspec

from ...config.environment import expand_path
from ...config.worktree import McpServer, Worktree
from ...errors import BuildError, ConfigError, SlotLostError
from ...execution.calls import CommandCall
from ...execution.executor import Executor
from ...store.worktrees import Record, SlotFolder
from .. import Assignment, Ending, Order, processes
from . import (
    branches,
    checkout,
    git_crypt,
    history,
    logs,
    own_settings,
    programs,
    repository,
    reset,
    unsaved,
)
from .branches import BranchPlan
from .copies import Copies
from .git import GitError
from .kept import KeptWorktree
from .made import Made
from .repository import Repository
from .stand_in import ADVICE, StandIn
from .threads import in_thread

_BOOT_TIMEOUT = 120.0  # `npx` and `uvx` may have to download an MCP server.
_PING_TIMEOUT = 10.0
_SETUP_LOG = "setup.log"
_KILLED = 128 + signal.SIGKILL
_LOGGED = ("/bin/sh", "-c", 'exec /bin/sh -c -- "$1" >"$2" 2>&1', "sh")


class Recipe(NamedTuple):
    """What the slots of one backend share."""

    template: Worktree
    repo: Repository
    plan: Callable[[Assignment], Awaitable[BranchPlan]]
    starts_guest: bool  # ahead of the first call
    installs: asyncio.Semaphore  # of the idle slots whose `setup` runs again


class WorktreeSlot(KeptWorktree):
    can_reset = True
    trusts_a_glance = True

    def __init__(self, folder: SlotFolder, record: Record, recipe: Recipe, order: Order) -> None:
        super().__init__(folder, record)
        self.order = order
        self.is_idle = False
        self._recipe = recipe
        self._template, self._repo = recipe.template, recipe.repo
        self._copies = Copies(self._repo, self._template.patterns(), folder)
        self._git_settings: dict[str, bytes] = {}
        self._keys: dict[str, bytes] = {}
        self._stamped: list[str] = []  # folders
        self._stamp: object = None
        self._was_forced = False

    @property
    def commit(self) -> str:
        return self.record.commits[0]

    def seems_untouched(self) -> bool:
        """Check quickly, for a claim, that git was not used and no top-level file came or went."""
        return self._stamp == self._new_stamp()

    async def prepare(self) -> None:
        commit = await self._wanted_commit()
        self._keys = git_crypt.users_keys(self._repo)
        with self.naming_a_full_disk("a worktree cannot be made", BuildError):
            async with self._rebuilding():
                await checkout.add(self._repo, self.git, commit, self._keys)
                await self._record_checkout(commit)
                await self._copies.bring()
                await self._install()
        self._mark_idle()

    async def check(self) -> None:
        async with self.changing:
            if self.is_there() and (keys := git_crypt.users_keys(self._repo)) != self._keys:
                git_crypt.give(self.admin, keys)  # Git needs them to look for work in it.
                raise SlotLostError("git-crypt was locked or unlocked after its checkout")
            await self._prove_untouched()
            await self._catch_up(await self._repo.tip())
            try:
                await self._start_processes(_PING_TIMEOUT)
            except (BuildError, SlotLostError):
                await self.end_processes()
                await self._start_processes(_BOOT_TIMEOUT)
            self._mark_idle()

    async def bind(self, assignment: Assignment) -> None:
        async with self.changing:
            self.is_idle = False
            try:
                with self.naming_a_full_disk("a worktree cannot be handed over", BuildError):
                    await self._hand_over(assignment)
            except ConfigError as error:
                if self.record.disposable:  # It is half changed, and must not go back to the pool.
                    raise BuildError(str(error)) from None
                self._mark_idle()
                raise

    async def vacate(self, ending: Ending) -> list[str]:
        self.is_idle = False
        saved = await super().vacate(ending)
        if ending is not Ending.IMPOSED and self.is_there():
            # The branch must be free when the release returns, and a reset comes after that.
            await checkout.ours(self.git).maybe("update-ref", "--no-deref", "HEAD", "HEAD")
        self._was_forced = bool(saved)
        return saved

    async def reset(self) -> Self:
        if self._was_forced or not self.is_there():
            raise SlotLostError("it was not clean")
        if pid := processes.working_in(self.folder.tree):
            raise SlotLostError(f"process {pid} is still working in it")
        if repository.worktrees_in(self.record.repo, self.folder.tree):
            raise SlotLostError("it has another worktree inside it")
        await reset.refuse_changed(self.git, self.admin, self._git_settings)
        self.is_vacated, self.record.branch = False, None
        async with self._rebuilding():
            await checkout.detach_at(self.git, self.commit)
            await self._record_checkout(self.commit)
            await reset.clear(self.git, self.admin)
            made = await Made.load(self.folder)
            for path in await made.remove_the_rest(self.git):
                if not self._copies.forget_if(path, made.untracked.get(path)):
                    raise SlotLostError(f"its holder changed {path}, which `setup` made")
        await self._catch_up(await self._repo.tip())
        await self._start_processes(_BOOT_TIMEOUT)
        await self._prove_untouched()
        self._mark_idle()
        return self

    async def _wanted_commit(self) -> str:
        if self.order.assignment:
            with contextlib.suppress(ConfigError):  # That is for the claim to hear, not the pool.
                return (await self._recipe.plan(self.order.assignment)).commit
        return await self._repo.tip()

    async def _hand_over(self, assignment: Assignment) -> None:
        while True:
            plan = await self._recipe.plan(assignment)
            is_current = plan.commit == self.commit and self._copies.are_current()
            if not (is_current and self.trusts_a_glance and self.seems_untouched()):
                await self._prove_untouched()
                await self._catch_up(plan.commit)
                await self._start_processes(_BOOT_TIMEOUT)
            if await branches.take(self.git, self._repo.common, plan):
                break
        self.record.branch = plan.branch

    async def _prove_untouched(self) -> None:
        if not self.is_there():
            raise SlotLostError("its worktree was removed")
        try:
            found = await self.find_work(thorough=False)
            head = await self.git("rev-parse", "HEAD", "--symbolic-full-name", "HEAD")
        except (GitError, OSError) as error:
            raise SlotLostError(str(error)) from None
        if found or head != f"{self.commit}\nHEAD":
            what = unsaved.describe(found) or "HEAD moved"
            raise SlotLostError(f"someone has worked in it: {what}")

    async def _catch_up(self, commit: str) -> None:
        """Move to `commit` and update the copies, straight after a check has found no work."""
        if commit == self.commit:
            copied = await self._copies.bring()
            if self._template.needs_setup(copied):
                async with self._rebuilding():
                    await self._install_again()
            elif copied:
                made = await Made.load(self.folder)
                made.note(copied)
                await made.store()
            return
        async with self._rebuilding():
            move = await checkout.move(self.git, self.commit, commit)
            await self._record_checkout(commit)
            copied = await self._copies.bring(was_tracked=move.paths)
            changed = [*move.paths, *copied]
            if self._template.setup:
                changed += await checkout.changed_in_submodules(self.git, move)
            if move.was_forced or self._template.needs_setup(changed):
                await self._install_again()
            else:
                made = await Made.load(self.folder)
                made.note(copied)
                await made.note_changes(self.git, set(move.paths))
                await made.store()

    async def _install_again(self) -> None:
        self.order.on_rebuild()
        # A new lock file reaches all idle slots at once.
        async with self._recipe.installs if self.is_idle else contextlib.nullcontext():
            try:
                await self._install()
            except BuildError:
                if not self._template.setup or StandIn(self.folder, self._repo.common).is_entered():
                    raise
                # A `setup` with `mkdir` or `ln -s` in it works only in a fresh checkout.
                await checkout.ours(self.git)("reset", "--hard", "--quiet")
                await self.git.maybe("clean", "-ffdxq")
                self._copies = Copies(self._repo, self._template.patterns(), self.folder)
                await self._copies.bring()
                await self._install()

    async def _record_checkout(self, commit: str) -> None:
        # Earlier ones stay, since a submodule that has been removed is still at its old commit.
        inner = self.record.commits[1:]
        if self._template.submodules:
            inner += await checkout.update_submodules(checkout.ours(self.git), self._repo.copies)
        self.record.commits = [commit, *dict.fromkeys(inner)]

    async def _install(self) -> None:
        """Run `setup`, and note all that the pool has made."""
        await in_thread(lambda: programs.write(self.folder, self.inherited(), self._commands()))
        if setup := self._template.setup:
            await self._run_setup(setup)
        if self.record.servers:
            self.record.servers = msgspec.to_builtins(self._servers())
            self.folder.write(self.record)
        await self._start_processes(_BOOT_TIMEOUT)
        made = Made(self.folder)
        if self._may_make_files():
            await made.note_untracked(self.git)
        await made.note_changes(self.git, among=None)
        await made.store()
        for work in await self.find_work(thorough=True) if setup else ():
            self.record.commits += work.tips()  # of repositories that `setup` fetched or made

    async def _run_setup(self, setup: str) -> None:
        await self.end_processes()
        users, common = self._repo.git, self._repo.common
        stand_in = StandIn(self.folder, common)
        await in_thread(stand_in.enter, hooks := await own_settings.users_hooks(users, common))
        changes = own_settings.Changes(users, common, self.name, stand_in.common, hooks)
        await changes.begin(self.git)
        self._is_setting_up = True
        try:
            argv = [*_LOGGED, setup, self.folder.file(_SETUP_LOG)]
            result = await Executor.over(self.transport()).run(CommandCall(argv))
        finally:
            self._is_setting_up = False
        await self.end_processes()  # What it left running would go on changing files.
        failure = None
        if not result.ok:
            printed = logs.quote(self.folder, _SETUP_LOG)
            advice = f"\n{ADVICE}" * await in_thread(stand_in.may_explain, printed)
            failure = f"`setup` exited with code {result.exit_code}. {printed}{advice}"
            if result.exit_code == _KILLED:
                raise SlotLostError(failure)
        try:
            await changes.keep()
            await in_thread(stand_in.leave)
        finally:
            if failure:
                raise BuildError(failure)

    def _commands(self) -> list[Sequence[str]]:
        """Return the configured commands, other than `setup`."""
        return [[server.command, *server.args] for server in self._server_settings().values()]

    def _server_settings(self) -> dict[str, McpServer]:
        return self._template.servers()

    def _servers(self) -> dict[str, McpServer]:
        """Return the MCP servers as they are to be started in this slot."""
        inherited, servers = self.inherited(), {}
        path = inherited.variables(self.record.env)["PATH"]
        for name, server in self._server_settings().items():
            command, *args = programs.located([server.command, *server.args], inherited)
            servers[name] = McpServer(command=command, args=args, env=expand_path(server.env, path))
        return servers

    def _may_make_files(self) -> bool:
        return bool(self._template.setup or self.record.servers or self._copies.any)

    async def _start_processes(self, timeout: float) -> None:
        if self._recipe.starts_guest and not (self.process_host and not self.process_host.lost):
            await self.transport().start()
        if self.record.servers:
            self.transport()
            assert self.process_host
            await self.process_host.ping_servers(self.folder, list(self.record.servers), timeout)

    @contextlib.asynccontextmanager
    async def _rebuilding(self) -> AsyncIterator[None]:
        """Mark the worktree as disposable during the block."""
        # If this fails or is cut short, the half-changed files must not be taken for work.
        self.record.disposable = True
        self.folder.write(self.record)
        yield
        self._git_settings = await reset.settings(self.git, self.admin)
        self.record.disposable = False
        self.folder.write(self.record)
        await in_thread(self.folder.sync)

    def _mark_idle(self) -> None:
        tables = [f"{self.admin}/reftable"] * history.has_reftable(self.admin)
        self._stamped = [self.folder.tree, self.admin, *tables]
        self.is_idle, self._stamp = True, self._new_stamp()

    def _new_stamp(self) -> object:
        with contextlib.suppress(OSError):
            return [os.stat(folder).st_mtime_ns for folder in self._stamped]
        return None
