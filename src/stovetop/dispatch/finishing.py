"""The end of a task, whether its member is alive or an earlier daemon left its worktree.

No agent is ever prompted again from here.
"""

import asyncio
import contextlib
from collections.abc import Awaitable, Coroutine
from typing import Any

from ..backends import Ending
from ..backends.agent import finish
from ..backends.agent.finish import UnfinishedError
from ..backends.worktree import leftovers
from ..backends.worktree.git import Git, environment
from ..backends.worktree.history import SAVED
from ..backends.worktree.kept import KeptWorktree
from ..config.units import show_seconds
from ..errors import DaemonError, StovetopError
from ..store.tasks import Attempt, Task
from ..store.worktrees import SlotFolder
from .board import Board

ESCALATIONS = DIRTY, UNPUSHED = "dirty_worktree", "push_failed"
_SALVAGE_TIMEOUT = 30.0
_DIED = "the daemon died while its agent was at work, and only a retry runs it again"


class LostError(StovetopError):
    """The worktree went before its work was committed."""


async def deliver(board: Board, task: Task, kept: KeptWorktree | None) -> bool:
    """Commit and push what the agent did. If that fails, block the task and return False.

    Raises LostError if there is nothing left to mend.
    """
    attempt, outcome = task.attempt, DIRTY
    assert attempt
    try:
        async with asyncio.timeout(attempt.timeout):
            git = Git(attempt.repo, environment())
            if kept and kept.is_there():
                git = kept.git_for_hooks()
                await _commit(board, task, kept, "auto-commit before task-done")
            elif not attempt.is_committed:
                await _refuse_lost(git, attempt, was_deleted=bool(kept))
            attempt.is_committed, outcome = True, UNPUSHED
            if attempt.push:
                await finish.push(git, attempt.repo, attempt.push, task.branch)
                board.note(task, "git", f"pushed {task.branch} to {attempt.push}")
        return True
    except UnfinishedError as error:
        why = str(error).rstrip(".")
    except TimeoutError:
        why = f"git took longer than the pool's timeout of {show_seconds(attempt.timeout or 0)}"
    board.move(task, "blocked", outcome, f"{why}. Mend that, then `stovetop task retry {task.id}`")
    await try_to_save(board)
    return False


async def salvage(board: Board, task: Task, kept: KeptWorktree) -> None:
    """Put the work of a task that was cut short on its branch. What cannot be will be held."""
    await kept.end_processes()
    finish.remove_locks(kept, task.branch)
    try:
        async with asyncio.timeout(_SALVAGE_TIMEOUT):
            await _commit(board, task, kept, "auto-commit of unfinished work")
    except (UnfinishedError, TimeoutError) as error:
        board.note(task, "git", str(error) or "the commit took too long")


async def whereabouts(task: Task, release: Awaitable[object]) -> str:
    """Give up its worktree, and say where its work is."""
    try:
        await release
    except (StovetopError, OSError) as held:
        return str(held)
    if attempt := task.attempt:
        git = Git(attempt.repo, environment())
        if await git.maybe("rev-parse", f"refs/heads/{task.branch}") == attempt.start:
            return f"it added no commits to {task.branch}"
    return f"its work is on {task.branch}"


def held_worktree(state: str, task: Task) -> str | None:
    """Say why the worktree of a task's last attempt is held, if it is."""
    record = task.attempt and SlotFolder(state, task.attempt.member).read()
    return record.held if record and record.branch == task.branch else None


def resume(board: Board, state: str, task: Task) -> Coroutine[Any, Any, None]:
    """Take an earlier daemon's worktree before any sweep can. Return work that must be run."""
    assert task.attempt
    folder = SlotFolder(state, task.attempt.member)
    # Once the task has released it, the member may have gone on to another.
    kept = leftovers.take(folder, lambda record: record.branch == task.branch)
    return (_finish_recovered if task.attempt.is_finishing else _fail_recovered)(board, task, kept)


async def try_to_save(board: Board) -> None:
    """Save the board, ignoring a failure: the board reports that, and goes on trying."""
    with contextlib.suppress(DaemonError):
        await board.save()


async def _refuse_lost(git: Git, attempt: Attempt, was_deleted: bool) -> None:
    """Raise LostError, unless the worktree was released because a person had made it clean."""
    pattern = f"{SAVED}/{attempt.member}-*"
    if saved := (await git.maybe("for-each-ref", "--format=%(refname)", pattern)).split():
        raise LostError(f"what it had not committed was saved to {', '.join(saved)}, by force")
    if was_deleted:
        raise LostError(f"{attempt.path} was deleted, with all that it had not committed")


async def _commit(board: Board, task: Task, kept: KeptWorktree, subject: str) -> None:
    message = f"chore({task.id}): {subject}"
    if await finish.commit_leftovers(kept, task.branch, message):
        board.note(task, "git", f"committed what was left: {message}")


async def _finish_recovered(board: Board, task: Task, kept: KeptWorktree | None) -> None:
    is_done, lost = False, None
    try:
        is_done = await deliver(board, task, kept)
    except LostError as error:
        lost = error
    finally:
        where = await whereabouts(task, _release(kept))
    if lost:
        board.move(task, "failed", "failed", f"{lost}; {where}")
    elif is_done:
        board.move(task, "done", "done", where)
    await try_to_save(board)


async def _fail_recovered(board: Board, task: Task, kept: KeptWorktree | None) -> None:
    try:
        if kept:
            await salvage(board, task, kept)
    finally:
        where = await whereabouts(task, _release(kept))
    board.move(task, "failed", "failed", f"{_DIED}; {where}")
    await try_to_save(board)


async def _release(kept: KeptWorktree | None) -> None:
    if kept:
        await leftovers.end(kept, Ending.RELEASED)
