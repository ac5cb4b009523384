"""One task on one member: from the claim, through the agent's turn, to the release."""

import asyncio
import logging
import time
from collections.abc import Mapping
from typing import TYPE_CHECKING, cast

from ..backends.agent import finish
from ..backends.agent.turn import Answer, Heard, Question
from ..config.units import byte_count, show_bytes, unless_never
from ..core.table import Pick
from ..engine.live_lease import LiveLease, Request
from ..errors import DaemonError, PoolClosedError, PoolTimeoutError, SlotLostError, StovetopError
from ..store import tasks
from ..store.tasks import State, Task
from . import finishing
from .agent_pools import AgentPool, Memory, agent_of, repo_of
from .board import Board

if TYPE_CHECKING:  # It needs the protocol's SDK.
    from ..backends.agent.slot import AgentSlot

log = logging.getLogger(__name__)

_NOT_ITS_FAULT = (PoolClosedError, PoolTimeoutError, DaemonError)
_NEEDS_PERMISSION = "needs_permission"


class Attempt:
    """It starts at once, on a task that has just been moved to `running`."""

    def __init__(
        self, board: Board, memory: Memory, task: Task, pool: AgentPool, pick: Pick
    ) -> None:
        self.task, self.pool = task, pool
        self.member = task.scores[0].member
        self.talk = Talk(board, task, byte_count(pool.config.settings.max_output))
        self._board, self._memory = board, memory
        self._lease: LiveLease | None = None
        self._stopped: tuple[State, str] | None = None
        self._mended = asyncio.Event()
        self._work = asyncio.create_task(self._run(pick))
        self.over = asyncio.create_task(self._conclude())

    def stop(self, state: State, reason: str) -> None:
        if not self._stopped and self._work.cancel():
            self._stopped = state, reason

    def ending(self) -> asyncio.Task[None] | None:
        """Return what to wait for, if the attempt is giving up its member."""
        has_lost_it = self._stopped or (self._lease and self._lease.ended)
        return self.over if has_lost_it or self._work.done() else None

    def has_a_place(self) -> bool:
        """Return False once the claim has failed, since its member then counts by itself."""
        return bool(self._lease) or not self._work.done()

    def finish_again(self) -> None:
        self._mended.set()

    async def _run(self, pick: Pick) -> bool:
        """Claim a member and run the task. Return whether it is done; if not, it stays blocked."""
        board, task, started = self._board, self.task, time.perf_counter()
        request = Request({}, branch=task.branch)
        self._lease = lease = await LiveLease.claim(self.pool.engine, request, pick=pick)
        self.pool.claimed(lease.tier, time.perf_counter() - started)
        slot = cast("AgentSlot", lease.live)
        self.member = slot.folder.name
        attempt = await self._store_start(slot)
        board.note(task, "prompt", prompt := _prompt_for(task, board.tasks))
        await slot.converse(prompt, self.talk, recycle=bool(task.scores[0].recycle))
        attempt.is_finishing = True
        board.update(task)
        await finishing.try_to_save(board)
        lease.on_end = lambda _: self._mended.set()
        while not await finishing.deliver(board, task, slot):
            if not lease.ended:
                await self._mended.wait()
            self._mended.clear()
            if lease.ended:
                return False
        if slot.session:
            changed = await finish.changed_since(slot.git, attempt.start)
            self._memory.add(slot.session, task.tags, [*task.files, *changed])
        return True

    async def _store_start(self, slot: "AgentSlot") -> tasks.Attempt:
        """Store the attempt, after which no daemon will start the task again by itself."""
        task, template = self.task, agent_of(self.pool)
        attempt = tasks.Attempt(
            pool=self.pool.name,
            member=slot.folder.name,
            path=slot.folder.tree,
            repo=repo_of(self.pool),
            start=slot.commit,
            push=template.push,
            timeout=unless_never(self.pool.engine.call_timeout),
        )
        self._board.update(task, attempt=attempt, attempts=task.attempts + 1)
        try:
            await self._board.save()
        except DaemonError:
            self._board.update(task, attempt=None, attempts=task.attempts - 1)
            raise
        return attempt

    async def _conclude(self) -> None:
        await asyncio.wait([self._work])
        task, lease = self.task, self._lease
        state, reason = self._verdict()
        if lease:
            if state in ("failed", "cancelled") and task.attempt and not lease.ended:
                await finishing.salvage(self._board, task, cast("AgentSlot", lease.live))
            where = await finishing.whereabouts(task, lease.release())
            if state != "waiting":
                reason = _joined(reason, where)
        if state == "waiting":
            self._board.move(task, state, "requeued", reason, started_at=None)
        elif state:
            self._board.move(task, state, state, reason)
        await finishing.try_to_save(self._board)

    def _verdict(self) -> tuple[State | None, str]:
        """Return the task's next state and why. With None, it is finished without its member."""
        attempt, lease = self.task.attempt, self._lease
        if self._stopped and self._work.cancelled():
            state, reason = self._stopped
            if state == "cancelled":
                return state, reason
            return "waiting" if not attempt else None if attempt.is_finishing else state, reason
        if not (error := self._work.exception()):
            return "done" if self._work.result() else None, ""
        if not isinstance(error, StovetopError | OSError):
            log.error("task %s met a fault", self.task.id, exc_info=error)
            return "failed", "the daemon has a fault; its log says more"
        is_lost = isinstance(error, SlotLostError) and self.member
        if not attempt and (is_lost or isinstance(error, _NOT_ITS_FAULT)):
            return "waiting", f"it was not started: {error}"
        return "failed", f"its lease ended: {lease.ended}" if lease and lease.ended else str(error)


def _joined(cause: str, where: str) -> str:
    """Join a cause, which may be empty or end with lines of a log, to where the work is."""
    return ("\n" if "\n" in cause else "; ").join(filter(None, (cause, where)))


def _prompt_for(task: Task, everything: Mapping[str, Task]) -> str:
    """Write a task's prompt. The author's words never come first: they could pass for a command."""
    facts = [
        f"The worktree is on branch {task.branch}, and has no changes from other tasks that are "
        "not merged. Stay on that branch."
    ]
    if task.attempts > 1:
        facts.append("An earlier attempt did not finish. Any work of its is on this branch.")
    if task.files:
        facts.append(f"Files: {', '.join(task.files)}")
    if earlier := [everything[name] for name in task.dependencies if everything[name].attempt]:
        facts.append(f"It follows the work on: {', '.join(each.branch for each in earlier)}")
    parts = (f"Task {task.id}: {task.title}", task.description.strip(), "\n".join(facts))
    return "\n\n".join(filter(None, parts))


class Talk:
    """A task's side of a turn: the transcript, and the questions that block it."""

    def __init__(self, board: Board, task: Task, cap: int) -> None:
        self.question: Question | None = None
        self._board = board
        self._task = task
        self._cap = self._left = cap
        self._answer: asyncio.Future[Answer] | None = None

    def hear(self, kind: Heard, text: str) -> None:
        if self._left > 0 and text:
            self._board.note(self._task, kind, text[: self._left])
            self._left -= len(text)
            if self._left <= 0:
                cut = f"the transcript is cut at {show_bytes(self._cap)}, the pool's max_output"
                self._board.note(self._task, "note", cut)

    async def ask(self, question: Question) -> Answer:
        self.question, self._answer = question, asyncio.get_running_loop().create_future()
        self._board.move(self._task, "blocked", _NEEDS_PERMISSION, question.text)
        try:
            return await self._answer
        finally:
            self._unblock("its agent no longer asks")

    def answer(self, answer: Answer) -> None:
        assert self._answer
        if not self._answer.done():
            self._answer.set_result(answer)
        self._unblock(answer)

    def _unblock(self, reason: str) -> None:
        self.question = None
        if self._task.outcome == _NEEDS_PERMISSION:
            self._board.move(self._task, "running", "answered", reason)
