"""The JSON of `/api/tasks`. docs/tasks.md explains it."""

from typing import Annotated

import msgspec
from msgspec import Meta

from ..backends.agent.turn import Answer
from ..store.tasks import Entry, Score, Spec, State
from .messages import Name


class TaskBody(Spec, kw_only=True, forbid_unknown_fields=True):
    """Only `title` is needed."""

    # `intake` checks it, in its own words.
    priority: Annotated[int, Meta(extra_json_schema={"minimum": 0, "maximum": 4})] = 2


class AssignBody(msgspec.Struct, forbid_unknown_fields=True):
    pool: Name | None = None


class AnswerBody(msgspec.Struct, forbid_unknown_fields=True):
    answer: Answer
    question: str | None = None  # the task's `reason`, as whoever answers has read it


class TaskView(msgspec.Struct, kw_only=True):
    id: str
    title: str
    state: State
    outcome: str
    reason: str | None
    answers: list[Answer]
    kind: str
    priority: int
    tags: list[str]
    files: list[str]
    dependencies: list[str]
    manual: bool
    pool: str | None
    member: str | None
    path: str | None
    branch: str | None
    attempts: int
    token: str
    created_at: float
    started_at: float | None
    ended_at: float | None


class TaskDetail(TaskView, kw_only=True):
    description: str
    scores: list[Score]
    transcript: list[Entry]


class TaskList(msgspec.Struct):
    tasks: list[TaskView]
