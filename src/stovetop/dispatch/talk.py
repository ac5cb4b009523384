"""A task's side of a turn: the prompt, the transcript, and the questions that block it."""

import asyncio
from collections.abc import Mapping

from ..backends.agent.turn import Answer, Heard, Question
from ..config.units import show_bytes
from ..store.tasks import Task
from .board import Board

NEEDS_PERMISSION = "needs_permission"


def prompt_for(task: Task, everything: Mapping[str, Task]) -> str:
    """It never begins with the author's words, which an agent could take for a command."""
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
    def __init__(self, board: Board, task: Task, cap: int) -> None:
        self.question: Question | None = None
        self._board = board
        self._task = task
        self._cap = self._room = cap
        self._answer: asyncio.Future[Answer] | None = None

    def hear(self, kind: Heard, text: str) -> None:
        if self._room > 0 and text:
            self._board.note(self._task, kind, text[: self._room])
            self._room -= len(text)
            if self._room <= 0:
                cut = f"the transcript is cut at {show_bytes(self._cap)}, the pool's max_output"
                self._board.note(self._task, "note", cut)

    async def ask(self, question: Question) -> Answer:
        self.question, self._answer = question, asyncio.get_running_loop().create_future()
        self._board.move(self._task, "blocked", NEEDS_PERMISSION, question.text)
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
        if self._task.outcome == NEEDS_PERMISSION:
            self._board.move(self._task, "running", "answered", reason)
