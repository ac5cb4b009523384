"""What people ask of tasks: to add, import, assign, answer, cancel or retry them."""

import asyncio
import os
import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import msgspec

from ..backends.agent.turn import Answer
from ..config.units import unless_never
from ..errors import ConfigError, WrongStateError
from ..store.tasks import ENDED, Spec, Task
from . import finishing, intake
from .agent_pools import agent_of
from .beads import Export
from .dispatcher import Dispatcher

_REOPENED = "it was reopened in beads"


class Author(NamedTuple):
    token: str
    sees: Callable[[Task], bool]


class Imported(msgspec.Struct):
    added: int = 0
    updated: int = 0
    unchanged: int = 0
    skipped: int = 0
    warnings: list[str] = []


class Requests:
    """The changes that people ask for. Each method returns once its change is on the disk."""

    def __init__(self, dispatcher: Dispatcher) -> None:
        self._dispatcher = dispatcher
        self._board = dispatcher.board
        self._adding = asyncio.Lock()

    async def add(self, spec: Spec, author: Author) -> Task:
        """Add a task whose `spec` has been through `intake.checked`. Do not cancel this."""
        known = self._board.tasks
        async with self._adding:
            if spec.id in known:
                raise WrongStateError(f"there is a task {spec.id} already; choose another id")
            while not spec.id or spec.id in known:
                spec.id = f"t-{os.urandom(3).hex()}"
            intake.check_dependencies([spec], known, author.sees)
            await self._add([spec], author)
        return known[spec.id]

    async def take_in(self, export: Export, author: Author) -> Imported:
        """Import all of an export, or none. Started tasks stay as they are. Do not cancel this."""
        board, known = self._board, self._board.tasks
        async with self._adding:
            result = Imported(warnings=self._drop_dead_links(export, author))
            for spec in export.specs:
                if spec.id in known and not author.sees(known[spec.id]):
                    raise WrongStateError(f"the id {spec.id} is taken by another token's task")
            new = [spec for spec in export.specs if spec.id not in known]
            changed = [s for s in export.specs if s.id in known and _differs(known[s.id], s)]
            intake.check_dependencies([*new, *changed], known, author.sees)
            await self._add(new, author)
            changed = [spec for spec in changed if _is_unstarted(known[spec.id])]
            for spec in changed:
                board.update(task := known[spec.id], **msgspec.structs.asdict(spec))
                if task.state == "done":
                    board.move(task, "waiting", "requeued", _REOPENED, waiting_since=time.time())
            closed = [known[name] for name in sorted(export.closed) if name in known]
            closed = [t for t in closed if t.state == "waiting" and _is_unstarted(t)]
            closed = [task for task in closed if author.sees(task)]
            for task in closed:
                board.move(task, "done", "done", "it was closed in beads")
            await board.save()
        result.added, result.updated = len(new), len(changed) + len(closed)
        result.unchanged = len(export.specs) - len(new) - len(changed)
        result.skipped = export.skipped + len(export.closed) - len(closed)
        return result

    async def assign(self, task: Task, pool: str) -> None:
        if task.state != "waiting":
            raise _wrong_state(task, "only one that waits can be assigned")
        self._board.move(task, "waiting", "assigned", f"to pool {pool!r}", assigned=pool)
        await self._board.save()

    def answers(self, task: Task) -> list[Answer]:
        """Return the answers that the question of a task's agent can be given."""
        attempt = self._dispatcher.attempts.get(task.id)
        return attempt.talk.question.answers if attempt and attempt.talk.question else []

    def answer(self, task: Task, answer: Answer, question: str | None) -> None:
        if not (answers := self.answers(task)):
            instead = "; retry or cancel it" * (task.outcome in finishing.ESCALATIONS)
            raise _wrong_state(task, f"its agent has asked nothing{instead}")
        if question not in (None, task.reason):
            raise _wrong_state(task, "its agent now asks another question; read that first")
        if answer not in answers:
            raise ConfigError(f"the agent does not offer that; answer {' or '.join(answers)}")
        self._dispatcher.attempts[task.id].talk.answer(answer)

    def call_off(self, task: Task, reason: str) -> asyncio.Task[None] | None:
        """Begin to cancel a task. Return what has to end first, if anything does."""
        if attempt := self._dispatcher.attempts.get(task.id):
            attempt.stop("cancelled", reason)
            return attempt.over
        if resumed := self._dispatcher.resumed.get(task.id):
            return resumed
        self._board.move(task, "cancelled", "cancelled", reason)
        return None

    async def cancel(self, task: Task) -> None:
        """Cancel a task, and wait until it has ended. Twice is harmless."""
        if task.state in ("done", "failed"):
            raise _wrong_state(task, "it has ended already")
        while task.state not in ENDED and (work := self.call_off(task, "it was cancelled")):
            await asyncio.wait([work])
        await self._board.save()

    async def retry(self, task: Task) -> None:
        """Run a task again, or only finish it again if an escalation blocks it."""
        dispatcher, board = self._dispatcher, self._board
        if task.outcome in finishing.ESCALATIONS:
            await self._finish_again(task)
        elif task.state not in ("failed", "cancelled"):
            raise _wrong_state(task, "retry one that has failed, was cancelled or could not finish")
        elif (held := finishing.held_worktree(dispatcher.state, task)) and task.attempt:
            raise WrongStateError(
                f"its branch is in {task.attempt.path}, which is held: {held}. Release that first"
            )
        else:
            fresh = {"attempt": None, "started_at": None, "waiting_since": time.time()}
            board.move(task, "waiting", "retried", None, **fresh)
        await board.save()

    async def _finish_again(self, task: Task) -> None:
        dispatcher = self._dispatcher
        attempt = dispatcher.attempts.get(task.id)
        if ending := attempt.ending() if attempt else dispatcher.resumed.get(task.id):
            await asyncio.wait([ending])
            await self.retry(task)
            return
        if task.attempt and (pool := dispatcher.pools.get(task.attempt.pool)):
            # The mending may have been to change these.
            task.attempt.push = agent_of(pool).push
            task.attempt.timeout = unless_never(pool.engine.call_timeout)
        self._board.move(task, "running", "retried", "its agent's work is being finished again")
        if attempt:
            attempt.finish_again()
        else:
            dispatcher.resume(task)

    async def _add(self, specs: Sequence[Spec], author: Author) -> None:
        now = time.time()
        about: dict[str, Any] = {"token": author.token, "created_at": now, "waiting_since": now}
        await self._board.add([Task(**msgspec.structs.asdict(spec) | about) for spec in specs])

    def _drop_dead_links(self, export: Export, author: Author) -> list[str]:
        """Drop dependencies on closed issues and, as beads does, unknown ones. Return warnings."""
        known, warnings = self._board.tasks, []
        names = {spec.id for spec in export.specs}
        for spec in export.specs:
            links = [name for name in spec.dependencies if name not in export.closed]
            spec.dependencies = [
                name
                for name in links
                if name in names or (name in known and author.sees(known[name]))
            ]
            if unknown := [name[:100] for name in links if name not in spec.dependencies]:
                warnings.append(f"{spec.id} will not wait for {', '.join(unknown)}: no such task")
        return warnings


def _is_unstarted(task: Task) -> bool:
    """Return whether a task has never run. If it is done, its issue was closed."""
    return task.state in ("waiting", "done") and not task.attempts


def _differs(task: Task, spec: Spec) -> bool:
    is_edited = any(getattr(task, key) != getattr(spec, key) for key in Spec.__struct_fields__)
    return _is_unstarted(task) and (is_edited or task.state == "done")


def _wrong_state(task: Task, advice: str) -> WrongStateError:
    return WrongStateError(f"task {task.id} is {task.state}: {advice}")
