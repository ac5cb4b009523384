"""The end of a task, whether its member is alive or an earlier daemon left its worktree."""

import asyncio
import contextlib
from collections.abc import Awaitable

from ..backends.agent import finish
from ..backends.agent.finish import UnfinishedError
from ..backends.worktree.git import Git, environment
from ..backends.worktree.kept import KeptWorktree
from ..config.units import show_seconds
from ..errors import DaemonError, StovetopError
from ..store.tasks import Task
from .board import Board

ESCALATIONS = DIRTY, UNPUSHED = "dirty_worktree", "push_failed"
_SALVAGE_PATIENCE = 30.0


async def deliver(board: Board, task: Task, kept: KeptWorktree | None) -> bool:
    """Commit and push what the agent did. If that fails, block the task and return False."""
    attempt, outcome = task.attempt, DIRTY
    assert attempt
    try:
        async with asyncio.timeout(attempt.timeout):
            if kept:
                await _commit(board, task, kept, "auto-commit before task-done")
            outcome = UNPUSHED
            if attempt.push:
                git = kept.git if kept else Git(attempt.repo, environment())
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
    try:
        async with asyncio.timeout(_SALVAGE_PATIENCE):
            await _commit(board, task, kept, "auto-commit of unfinished work")
    except (UnfinishedError, TimeoutError) as error:
        board.note(task, "git", str(error) or "the commit took too long")


async def whereabouts(task: Task, release: Awaitable[object]) -> str:
    """Give up its worktree, and say where its work is."""
    try:
        await release
    except (StovetopError, OSError) as held:
        return str(held)
    return f"its work is on {task.branch}"


async def try_to_save(board: Board) -> None:
    """The board reports a failure, and goes on trying."""
    with contextlib.suppress(DaemonError):
        await board.save()


async def _commit(board: Board, task: Task, kept: KeptWorktree, subject: str) -> None:
    message = f"chore({task.id}): {subject}"
    if await finish.commit_leftovers(kept, task.branch, message):
        board.note(task, "git", f"committed what was left: {message}")
