"""What a decision is made from, and what it says. All of it is plain data."""

import math
import posixpath
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from ..store.tasks import Score, Task

_DECAY = 0.5 ** (1 / 5)  # A weight halves every five tasks.
_FORGOTTEN = 0.01
_RECENT = 5


@dataclass(frozen=True, eq=False)
class Context:
    """What a member's session has been about."""

    tasks: int = 0
    profile: Mapping[str, float] = field(default_factory=dict)  # each tag's weights, summed
    tags: Mapping[str, float] = field(default_factory=dict)  # the weight of each one's last task
    files: Mapping[str, float] = field(default_factory=dict)  # likewise, with their folders
    all_tags: Counter[str] = field(default_factory=Counter)
    recent: tuple[list[str], ...] = ()  # the tags of the last tasks

    def after(self, tags: list[str], files: Iterable[str]) -> "Context":
        profile = _faded(self.profile)
        touched = (each for path in files for each in (path, *folders_above(path)))
        return Context(
            self.tasks + 1,
            profile | {tag: profile.get(tag, 0) + 1 for tag in tags},
            _faded(self.tags) | dict.fromkeys(tags, 1.0),
            _faded(self.files) | dict.fromkeys(touched, 1.0),
            self.all_tags + Counter(tags),
            (*self.recent, tags)[-_RECENT:],
        )

    @property
    def drift(self) -> float:
        """1 - cosine(all its tags, those of its last five tasks); 0 if those had none."""
        lately = Counter(tag for tags in self.recent for tag in tags)
        if not lately:
            return 0.0
        shared = sum(count * self.all_tags[tag] for tag, count in lately.items())
        lengths = math.hypot(*lately.values()) * math.hypot(*self.all_tags.values())
        return max(0.0, 1 - shared / lengths)


EMPTY = Context()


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


def folders_above(path: str) -> Iterator[str]:
    while path := posixpath.dirname(path):
        yield path


def _faded(weights: Mapping[str, float]) -> dict[str, float]:
    return {key: _DECAY * weight for key, weight in weights.items() if weight > _FORGOTTEN}
