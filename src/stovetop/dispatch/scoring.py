"""How well each task suits a member, and when a member is recycled first. docs/tasks.md has it all.

An array here has an item for each task, so one member is scored against all of them at once.
"""

import bisect
import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from ..store.tasks import Score, Task, Term
from .facts import AgentPoolState, Member, folders_above

Floats = NDArray[np.float64]
Flags = NDArray[np.bool_]

WEIGHTS = {"tags": 0.30, "files": 0.20, "workspace": 0.20, "recency": 0.15, "headroom": 0.15}
NEUTRAL = 0.5
RECYCLE_WAIT = 30.0  # A task waits this long before a member that suits it badly is recycled.
PER_HOUR, MAX_HOURS = 0.05, 6.0
PER_PRIORITY, USUAL_PRIORITY = 0.25, 2
EASY_PRESSURE, MAX_PRESSURE = 0.5, 0.85
MAX_DRIFT, MIN_SHARED = 0.7, 0.3
_ROUNDING = 1e-12


class Index:
    """Which tasks have each tag, or each file."""

    def __init__(self, keys: Sequence[list[str]]) -> None:
        self._tasks: dict[str, list[int]] = defaultdict(list)
        for number, own in enumerate(keys):
            for key in own:
                self._tasks[key].append(number)
        self._arrays: dict[str, NDArray[np.intp]] = {}
        counts = np.fromiter(map(len, keys), float, len(keys))
        self.has_any: Flags = counts > 0
        self.counts: Floats = np.maximum(counts, 1)

    def sum(self, weights: Mapping[str, float]) -> Floats:
        """Return for each task the sum of its keys' weights."""
        return np.bincount(*self._spread(weights), minlength=len(self.counts)).astype(float)

    def raise_to(self, highest: Floats, weights: Mapping[str, float]) -> None:
        np.maximum.at(highest, *self._spread(weights))

    def overlapping(self, path: str) -> Iterator[NDArray[np.intp]]:
        """Yield the tasks that have this path, a folder above it, or anything within it."""
        start, end = (bisect.bisect(self._sorted, path + last) for last in "/0")
        within = [key for key in self._sorted[start:end] if key != f"{path}0"]
        keys = self._sorted if path == "." else (".", *folders_above(path), path, *within)
        return (self._array(key) for key in keys if key in self._tasks)

    @cached_property
    def _sorted(self) -> list[str]:
        return sorted(self._tasks)

    def _array(self, key: str) -> NDArray[np.intp]:
        if key not in self._arrays:
            self._arrays[key] = np.array(self._tasks[key], np.intp)
        return self._arrays[key]

    def _spread(self, weights: Mapping[str, float]) -> tuple[NDArray[np.intp], Floats]:
        keys = [key for key in weights if key in self._tasks]
        arrays = [self._array(key) for key in keys]
        each = np.repeat(np.array([weights[key] for key in keys], float), list(map(len, arrays)))
        return np.concatenate([np.empty(0, np.intp), *arrays]), each


class Queue:
    """What the tasks bring to every score."""

    def __init__(self, tasks: Sequence[Task], now: float) -> None:
        self.tasks = tasks
        self.files = Index([task.files for task in tasks])
        self.since = _floats(task.waiting_since for task in tasks)
        self.hours: Floats = np.maximum(0, now - self.since) / 3600
        self.is_overdue: Flags = now >= self.since + RECYCLE_WAIT
        self.waited: Floats = PER_HOUR * np.minimum(self.hours, MAX_HOURS)
        self.priority = PER_PRIORITY * (USUAL_PRIORITY - _floats(task.priority for task in tasks))
        # Once waiting adds no more, a task goes before all younger ones, so that none starves.
        self.urgency: Floats = self.priority + np.where(self.hours >= MAX_HOURS, self.hours, 0)

    @cached_property
    def tags(self) -> Index:
        return Index([task.tags for task in self.tasks])


class Fit:
    """Of every task for one member. With no member, for a new one."""

    def __init__(self, queue: Queue, pool: AgentPoolState, member: Member | None) -> None:
        self.pool, self.member = pool, member
        self._queue = queue
        self._terms: dict[str, Floats | float] = {}
        self._spent = member and _why_spent(member, pool)
        self._has_drifted = self._is_too_low = self._counts = np.zeros(len(queue.tasks), bool)
        self.affinity: Floats = np.full(len(queue.tasks), NEUTRAL)
        if member and member.context.tasks and not self._spent:
            self._compare(member)
        self.score: Floats = self.affinity + queue.waited
        self.passes: Flags = self.score >= pool.floor - _ROUNDING
        self.is_recycled: Flags = self._has_drifted | self._is_too_low | bool(self._spent)

    def explain(self, task: int) -> Score:
        queue, terms = self._queue, [Term("neutral", NEUTRAL, 1.0)]
        if self._counts[task]:
            values = (v if isinstance(v, float) else v[task] for v in self._terms.values())
            terms = list(map(Term, self._terms, map(_rounded, values), WEIGHTS.values()))
        terms.append(Term("hours waited", _rounded(min(queue.hours[task], MAX_HOURS)), PER_HOUR))
        score, recycle = self.score[task], self._spent or None
        if self.member and self._has_drifted[task]:
            recycle = f"its concept drift is {self.member.context.drift:.2f}"
        elif self._is_too_low[task]:
            recycle = f"its context does not suit the task, which has waited {RECYCLE_WAIT:g} s"
        name, rank = self.member.name if self.member else None, score + queue.urgency[task]
        return Score(name, terms, _rounded(score), self.pool.floor, _rounded(rank), recycle)

    def _compare(self, member: Member) -> None:
        queue, context = self._queue, member.context
        tags, files = queue.tags, queue.files
        recency = np.zeros(len(queue.tasks))
        tags.raise_to(recency, context.tags)
        files.raise_to(recency, context.files)
        headroom = (MAX_PRESSURE - (member.pressure or 0)) / (MAX_PRESSURE - EASY_PRESSURE)
        length = math.hypot(*context.profile.values()) or 1
        self._terms = {
            "tags": tags.sum(context.profile) / (np.sqrt(tags.counts) * length),
            "files": files.sum(context.files) / files.counts,
            "workspace": 1.0,  # A task is scored only in its own pool, which has one repository.
            "recency": recency,
            "headroom": min(1.0, max(0.0, headroom)),
        }
        affinity = sum(WEIGHTS[name] * term for name, term in self._terms.items())
        compares = (tags.has_any & bool(context.profile)) | (files.has_any & bool(context.files))
        if context.drift > MAX_DRIFT:
            shared = tags.sum(dict.fromkeys(context.all_tags, 1.0)) / tags.counts
            self._has_drifted = tags.has_any & (shared < MIN_SHARED)
        is_low = (affinity + queue.waited < self.pool.floor - _ROUNDING) & (affinity < NEUTRAL)
        self._is_too_low = compares & is_low & queue.is_overdue
        self._counts = compares & ~self._has_drifted & ~self._is_too_low
        self.affinity = np.where(self._counts, affinity, NEUTRAL)


def next_change(queue: Queue, best: Floats, floors: Floats, among: Flags) -> float:
    """Return when waiting first lifts one of `among` over its floor. `best` is their affinity."""
    hours = (floors - best) / PER_HOUR
    lifted = np.where(hours <= MAX_HOURS + _ROUNDING, queue.since + 3600 * hours, math.inf)
    overdue_at = np.where(queue.is_overdue, math.inf, queue.since + RECYCLE_WAIT)
    return float(np.minimum(lifted, overdue_at).min(where=among, initial=math.inf))


def _why_spent(member: Member, pool: AgentPoolState) -> str | None:
    if (member.pressure or 0) > MAX_PRESSURE:
        return f"its context pressure is {member.pressure:.2f}"
    if 0 < pool.recycle_after <= member.context.tasks:
        return f"it has reached recycle_after = {pool.recycle_after}"
    return None


def _floats(values: Iterable[float]) -> Floats:
    return np.fromiter(values, float)


def _rounded(value: float) -> float:
    return round(float(value), 4)
