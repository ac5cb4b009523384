"""What a decision is made from, and what it says. All of it is plain data."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from ..store.tasks import Score, Task
from .context import Context


class Member(NamedTuple):
    name: str
    context: Context
    pressure: float | None
    used_at: float  # when its last task ended; only the order counts


class AgentPoolState(NamedTuple):
    """One pool of agents, at one moment."""

    name: str
    repo: str
    size: int  # the effective one
    floor: float = 0.5
    recycle_after: int = 0
    idle: Sequence[Member] = ()
    automatic: int = 0  # members that have a task which the dispatcher chose
    manual: int = 0  # those that have one given by hand, or a lease
    spare: int = 0  # those that are starting, for no task as yet
    least: int = 0  # how many it would keep even with no tasks
    why_no_start: str | None = None


class Start(NamedTuple):
    task: Task
    pool: str
    scores: list[Score]  # The first has the member, and says whether to recycle it.


class Wait(NamedTuple):
    outcome: str
    reason: str


class End(NamedTuple):
    member: str
    reason: str


@dataclass
class Decision:
    starts: list[Start] = field(default_factory=list)
    waits: dict[str, Wait] = field(default_factory=dict)  # by id, for every other task
    ends: list[End] = field(default_factory=list)
    ahead: dict[str, int] = field(default_factory=dict)  # members that each pool may keep unasked
    due: float = math.inf  # when the passing of time alone could change it
