"""Tasks that were under way when their daemon ended. No agent is ever prompted again from here."""

from collections.abc import Coroutine
from typing import Any

from ..backends import Ending
from ..backends.worktree import leftovers
from ..backends.worktree.kept import KeptWorktree
from ..store.tasks import Task
from ..store.worktrees import SlotFolder
from . import finishing
from .board import Board

_DIED = "the daemon died while its agent was at work, and only a retry runs it again"


def held_worktree(state: str, task: Task) -> str | None:
    """Why the worktree of its last attempt is held, if it is."""
    record = task.attempt and SlotFolder(state, task.attempt.member).read()
    return record.held if record and record.branch == task.branch else None


def resume(board: Board, state: str, task: Task) -> Coroutine[Any, Any, None]:
    """This takes the task's worktree at once, before any sweep can. What it returns must be run."""
    assert task.attempt
    folder = SlotFolder(state, task.attempt.member)
    # Once the task has released it, the member may have gone on to another.
    kept = leftovers.take(folder, lambda record: record.branch == task.branch)
    return (_finish if task.attempt.is_finishing else _fail)(board, task, kept)


async def _finish(board: Board, task: Task, kept: KeptWorktree | None) -> None:
    is_done, lost = False, None
    try:
        is_done = await finishing.deliver(board, task, kept)
    except finishing.LostError as error:
        lost = error
    finally:
        where = await finishing.whereabouts(task, _release(kept))
    if lost:
        board.move(task, "failed", "failed", f"{lost}; {where}")
    elif is_done:
        board.move(task, "done", "done", where)
    await finishing.try_to_save(board)


async def _fail(board: Board, task: Task, kept: KeptWorktree | None) -> None:
    try:
        if kept:
            await finishing.salvage(board, task, kept)
    finally:
        where = await finishing.whereabouts(task, _release(kept))
    board.move(task, "failed", "failed", f"{_DIED}; {where}")
    await finishing.try_to_save(board)


async def _release(kept: KeptWorktree | None) -> None:
    if kept:
        await leftovers.end(kept, Ending.RELEASED)
