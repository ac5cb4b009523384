"""A member: a worktree whose agent is booted with it, and in a sticky pool outlasts its leases."""

import asyncio
import os
from collections.abc import Sequence
from typing import NamedTuple, Self

import msgspec

from ...config.agent import Agent
from ...config.settings import PoolSettings
from ...config.worktree import McpServer
from ...errors import BuildError, SlotLostError, StovetopError
from ...execution.active_call import Capture
from ...execution.forked.transport import ForkedTransport
from ...execution.outcome import Outcome
from ...store.worktrees import Record, SlotFolder
from .. import Home, Order
from ..worktree import checkout, index, logs, programs, reset, unsaved
from ..worktree.backend import WorktreeBackend
from ..worktree.git import GitError
from ..worktree.made import Made
from ..worktree.process_host import ProcessHost
from ..worktree.slot import Recipe, WorktreeSlot
from ..worktree.threads import in_thread
from .connection import Connection
from .stdio import Stdio
from .turn import AgentError, Answer, Heard, Listener, Question, Session

_LOG = "agent.log"


class AgentSlot(WorktreeSlot):
    # A glance misses a file that was edited in place, which the next task would then commit.
    trusts_a_glance = False

    def __init__(
        self, folder: SlotFolder, record: Record, recipe: Recipe, order: Order, template: Agent
    ) -> None:
        super().__init__(folder, record, recipe, order)
        self._agent = template
        self._connection: Connection | None = None
        self._talking = asyncio.Lock()

    @property
    def session(self) -> Session | None:
        """None while it has no agent."""
        connection = self._connection
        return connection.session if connection and not connection.stdio.fault else None

    async def converse(self, text: str, listener: Listener, recycle: bool = False) -> None:
        """Run one turn, in a new session if `recycle`. Raises AgentError unless it ends well."""
        async with self._talking:
            if not self.session:
                await self._boot()
            connection = self._connection
            assert connection
            try:
                if recycle:
                    await connection.new_session()
                await connection.prompt(text, listener)
            except AgentError as error:
                raise self._with_log(error) from None

    async def clear(self) -> None:
        if self.is_vacated:
            return
        self._close_transport()
        is_locked = os.path.exists(os.path.join(self.admin, "index.lock"))
        if self._talking.locked() or is_locked or not self.is_there():
            raise SlotLostError("it was not left idle")
        try:
            if found := await self.find_work(thorough=False):
                raise SlotLostError(unsaved.describe(found))
            head = await self.git("rev-parse", "HEAD")
            await checkout.ours(self.git)("update-ref", "--no-deref", "HEAD", head)
            # Else the commits of a branch that is later squashed or deleted would count as work.
            await reset.empty_reflogs(self.git, "HEAD")
        except GitError as error:
            raise SlotLostError(str(error)) from None
        self.record.commits = [head, *self.record.commits[1:]]
        self.record.holder = self.record.branch = None
        self.folder.write(self.record)

    async def reset(self) -> Self:
        if self.is_vacated:
            return await super().reset()
        async with self.changing:
            await self._catch_up(await self._repo.tip())
            await self._start_processes(0)
            self._mark_idle()
        return self

    async def end_processes(self) -> None:
        await self._hang_up()
        await super().end_processes()

    async def leave(self) -> None:
        await self._hang_up()
        await super().leave()

    async def _catch_up(self, commit: str) -> None:
        """Move to `commit`, and remove the files that are no longer ignored there."""
        # What a task left in a folder that only its own commits ignore would pass for work.
        left: set[str] = set()
        rules = ("diff-tree", "-r", self.commit, commit, "--", ":(glob)**/.gitignore")
        if commit != self.commit and await self.git(*rules):
            ignored = ("ls-files", "--others", "--ignored", "--exclude-standard", "-z")
            made = await Made.load(self.folder)
            left = set(await self.git.paths(*ignored)) - made.untracked.keys()
        await super()._catch_up(commit)
        if left:
            changes = await index.changes(self.git)
            bared = [path for path in left if changes.get(path) == "??" and path[-1] != "/"]
            await in_thread(_remove, self.folder.tree, bared)

    def _new_transport(self, host: ProcessHost) -> ForkedTransport:
        transport = super()._new_transport(host)
        transport.prompt = self._prompt
        return transport

    async def _prompt(self, text: str, output: Sequence[Capture]) -> Outcome:
        try:
            await self.converse(text, _Reply(*output))
        except StovetopError as error:
            if self.is_vacated:
                raise SlotLostError("its lease has ended") from None
            return Outcome("agent", 1, str(error))
        return Outcome()

    def _commands(self) -> list[Sequence[str]]:
        return [self._agent.argv(), *super()._commands()]

    def _server_settings(self) -> dict[str, McpServer]:
        return self._agent.servers()

    def _may_make_files(self) -> bool:
        return True

    async def _start_processes(self, timeout: float) -> None:
        if not self.session:
            await self._boot()

    async def _boot(self) -> None:
        await self._hang_up()
        self.transport()
        assert self.process_host
        argv, servers = programs.located(self._agent.argv(), self.inherited()), self._servers()
        stdio = await Stdio.start(self.process_host, argv, self.folder.file(_LOG))
        self._connection = connection = Connection(stdio, self._agent, self.folder.tree, servers)
        try:
            await connection.begin()
        except BaseException as error:
            stdio.end("did not start")
            if isinstance(error, AgentError):
                raise BuildError(f"`command` did not start: {self._with_log(error)}") from None
            raise

        def on_end() -> None:
            if connection is self._connection and self.process_host:
                self.process_host.kill_agent()
                self.order.on_death(f"its agent {stdio.fault}")

        stdio.on_end = on_end

    async def _hang_up(self) -> None:
        connection, self._connection = self._connection, None
        if connection:
            await connection.close()

    def _with_log(self, error: AgentError) -> AgentError:
        has_died = self._connection and self._connection.stdio.fault
        printed = logs.quote(self.folder, _LOG, or_else="") if has_died else ""
        return AgentError(f"{error}. {printed}") if printed else error


class AgentBackend(WorktreeBackend):
    """Builds a pool's members."""

    def __init__(self, template: Agent, settings: PoolSettings, home: Home) -> None:
        # The agent starts its MCP servers itself, as it boots. Few holders need a guest.
        worktree = msgspec.structs.replace(template, mcp_servers={})
        super().__init__(worktree, msgspec.structs.replace(settings, size=0), home)
        self._agent = template

    def _slot(self, folder: SlotFolder, record: Record, order: Order) -> AgentSlot:
        return AgentSlot(folder, record, self._recipe, order, self._agent)


class _Reply(NamedTuple):
    """Keeps a turn for the result of `prompt`."""

    words: Capture
    tools: Capture

    def hear(self, kind: Heard, text: str) -> None:
        if kind == "agent":
            self.words.add(text.encode("utf-8", "replace"))
        elif kind != "thought":
            self.tools.add(f"{text}\n".encode("utf-8", "replace"))

    async def ask(self, question: Question) -> Answer:
        return "deny"  # A call has nobody to ask.


def _remove(tree: str, files: list[str]) -> None:
    for path in files:
        os.unlink(os.path.join(tree, path))
