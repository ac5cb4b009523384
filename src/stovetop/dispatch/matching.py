"""Pairing the tasks that are ready with members: the pair with the highest rank, again and again.

`ranks` has a row for each idle member, one for each pool's next new member, and a column for each
task. What cannot be, or can no longer be, is -inf.
"""

import math
from collections import Counter
from collections.abc import Mapping, Sequence

import numpy as np

from ..config.dispatch import DispatchSettings
from ..store.tasks import Task
from .facts import AgentPoolState, Decision, End, Start, Wait
from .scoring import Fit, Queue, next_change

_OUT = -math.inf
_TIE = 1e-10  # Between equals, a context that is kept beats one that is cleared.
_RUNNERS_UP = 4


class Matching:
    def __init__(
        self,
        tasks: Sequence[Task],
        pool_names: Sequence[str],
        pools: Mapping[str, AgentPoolState],
        settings: DispatchSettings,
        now: float,
        decision: Decision,
    ) -> None:
        """Rank every task for every member. `pool_names` has the pool of each task."""
        self._tasks, self._pool_names = tasks, pool_names
        self._pools, self._decision = pools, decision
        self._queue = queue = Queue(tasks, now)
        self._places = Places(pools, settings)
        numbers = {name: number for number, name in enumerate(pools)}
        self._pool_numbers = np.fromiter(map(numbers.__getitem__, pool_names), np.intp, len(tasks))
        self._in_pool = {name: self._pool_numbers == number for name, number in numbers.items()}
        self._is_open = np.ones(len(tasks), bool)

        # The last to have been used comes first, so that the others can be reaped.
        idle = [(state, member) for state in pools.values() for member in state.idle]
        idle.sort(key=lambda pair: -pair[1].used_at)
        self._fits = [Fit(queue, *pair) for pair in idle]
        self._idle = dict.fromkeys(range(len(idle)))  # the rows of those that still are
        self._new = {name: len(idle) + number for name, number in numbers.items()}
        self._fits += [Fit(queue, state, None) for state in pools.values()]
        self._ranks = np.full((len(self._fits), len(tasks)), _OUT)
        for ranks, fit in zip(self._ranks, self._fits, strict=True):
            rank = fit.score + queue.urgency - _TIE * fit.is_recycled
            np.copyto(ranks, rank, where=fit.passes & self._in_pool[fit.pool.name])

    def run(self, running: Sequence[tuple[str, Task]]) -> None:
        for repo, other in running:
            self._lock_files(repo, other)
        by_hand = [number for number, task in enumerate(self._tasks) if task.assigned]
        for task in sorted(by_hand, key=lambda number: self._tasks[number].priority):
            if self._is_open[task]:
                self._give_by_hand(task)
        # Use by hand leaves members beyond the size.
        for pool, state in self._pools.items():
            while self._places.own(pool) > max(state.size, state.least) and self._idle_in(pool):
                self._end(self._idle_in(pool)[-1], "the pool has its size without it")
        while self._places.free() < 0 and self._idle:
            self._end(next(reversed(self._idle)), "its place is reserved for tasks given by hand")
        self._give_the_rest()
        self._explain_the_rest()
        self._decision.ahead = self._places.ahead()

    def _give_by_hand(self, task: int) -> None:
        """Start a task that was assigned by hand. Neither the floor nor the pool's size applies."""
        pool, places = self._pool_names[task], self._places
        if rows := self._idle_in(pool):
            self._start(task, max(rows, key=lambda row: self._fits[row].score[task]))
            return
        if not places.spare[pool]:
            while places.free(by_hand=True) < 1 and self._idle:
                self._end(next(reversed(self._idle)), "it made room for a task given by hand")
        if places.spare[pool] or places.free(by_hand=True) >= 1:
            self._start(task, self._new[pool])
        else:
            self._close([task], Wait("no_capacity", places.why_full(pool, by_hand=True)))

    def _give_the_rest(self) -> None:
        ranks = self._ranks
        while ranks.size:
            row, task = divmod(int(ranks.argmax()), len(self._tasks))
            if ranks[row, task] == _OUT:
                break
            pool = self._pool_names[task]
            # Any member that passes is sooner than a new one.
            best = max(self._idle_in(pool), key=lambda each: ranks[each, task], default=row)
            row = best if ranks[best, task] > _OUT else row
            if self._places.can_work(pool) and (row in self._idle or self._find_place(pool)):
                self._start(task, row)
            else:
                ranks[row] = _OUT

    def _find_place(self, pool: str) -> bool:
        """Find a new member's place. Another pool's idle one gives way if that is fair or free."""
        places = self._places
        if places.spare[pool] or not places.can_grow(pool):
            return bool(places.spare[pool])
        for row in list(reversed(self._idle)) if places.free() < 1 else ():
            other, ours = self._fits[row].pool.name, places.own(pool)
            is_fair = not ours or places.own(other) > ours + 1
            if other != pool and (is_fair or self._ranks[row].max() == _OUT):
                self._end(row, f"it made room for a member of pool {pool!r}")
                break
        return places.free() >= 1

    def _explain_the_rest(self) -> None:
        """Say why the other tasks wait. One that suits no available member is below the floor."""
        queue, places, waits = self._queue, self._places, self._decision.waits
        best, is_low = np.full(len(self._tasks), _OUT), np.zeros(len(self._tasks), bool)
        for pool, state in self._pools.items():
            rows = self._idle_in(pool)
            if places.spare[pool] or (places.can_grow(pool) and places.free() >= 1):
                rows.append(self._new[pool])
            theirs = self._is_open & self._in_pool[pool]
            wait = Wait("no_capacity", places.why_full(pool, by_hand=False))
            if rows and places.can_work(pool):
                is_low |= theirs
                wait = Wait(
                    "below_floor", f"it scores under {state.floor:g} with every free member"
                )
            for row in rows or [self._new[pool]]:
                np.maximum(best, self._fits[row].affinity, out=best, where=theirs)
            if not rows:  # It may yet pass with a new member, for which another pool gives way.
                is_low |= theirs & ~self._fits[self._new[pool]].passes
            for task in np.flatnonzero(theirs).tolist():
                waits[self._tasks[task].id] = wait
        floors = np.array([state.floor for state in self._pools.values()])
        self._decision.due = next_change(queue, best, floors[self._pool_numbers], is_low)

    def _idle_in(self, pool: str) -> list[int]:
        return [row for row in self._idle if self._fits[row].pool.name == pool]

    def _start(self, number: int, row: int) -> None:
        task, pool, places = self._tasks[number], self._pool_names[number], self._places
        others = sorted(self._idle_in(pool), key=lambda each: -self._fits[each].score[number])
        rows = [row, *[each for each in others if each != row][:_RUNNERS_UP]]
        scores = [self._fits[each].explain(number) for each in rows]
        self._decision.starts.append(Start(task, pool, scores))
        if row in self._idle:
            self._take(row)
        elif places.spare[pool]:
            places.spare[pool] -= 1
        (places.manual if task.assigned else places.busy)[pool] += 1
        self._is_open[number], self._ranks[:, number] = False, _OUT
        self._lock_files(self._pools[pool].repo, task)

    def _end(self, row: int, reason: str) -> None:
        member = self._fits[row].member
        assert member
        self._decision.ends.append(End(member.name, reason))
        self._take(row)

    def _take(self, row: int) -> None:
        del self._idle[row]
        self._places.idle[self._fits[row].pool.name] -= 1
        self._ranks[row] = _OUT

    def _lock_files(self, repo: str, task: Task) -> None:
        pools = {name for name, state in self._pools.items() if state.repo == repo}
        names = self._pool_names
        for path in task.files:
            wait = Wait("blocked_by_conflict", f"{task.id} is working on {path}")
            for found in self._queue.files.overlapping(path):
                hit = [n for n in found[self._is_open[found]].tolist() if names[n] in pools]
                self._close(hit, wait)

    def _close(self, tasks: list[int], wait: Wait) -> None:
        self._is_open[tasks], self._ranks[:, tasks] = False, _OUT
        for task in tasks:
            self._decision.waits[self._tasks[task].id] = wait


class Places:
    """How many members there are and may be, by pool and in all, as one decision goes on."""

    def __init__(self, pools: Mapping[str, AgentPoolState], settings: DispatchSettings) -> None:
        self._pools = pools
        self._settings = settings
        self.spare = Counter({name: state.spare for name, state in pools.items()})
        self.manual = Counter({name: state.manual for name, state in pools.items()})
        self.busy = Counter({name: state.automatic for name, state in pools.items()})
        self.idle = Counter({name: len(state.idle) for name, state in pools.items()})

    def own(self, pool: str) -> int:
        """Count a pool's members, but for those that are in use by hand."""
        return self.busy[pool] + self.idle[pool] + self.spare[pool]

    def free(self, by_hand: bool = False) -> float:
        """Count the free places in all pools. It is negative if there are too many members."""
        automatic = sum(map(self.own, self._pools))
        free = self._settings.most - automatic - self.manual.total()
        return free if by_hand else min(free, self._settings.most_automatic - automatic)

    def can_work(self, pool: str) -> bool:
        """Return whether a member that the pool has may take one more task."""
        is_under_cap = self.busy.total() < self._settings.most_automatic
        return is_under_cap and self.busy[pool] < self._pools[pool].size

    def can_grow(self, pool: str) -> bool:
        """Return whether the pool's own size and backoff allow another member."""
        state = self._pools[pool]
        return not state.why_no_start and self.own(pool) < state.size

    def why_full(self, pool: str, by_hand: bool) -> str:
        state, settings = self._pools[pool], self._settings
        if by_hand:
            return f"all max_parallel = {settings.max_parallel} agents are busy"
        if self.busy[pool] >= state.size:
            return f"every member of pool {pool!r} is busy, and its size is {state.size}"
        return state.why_no_start or f"{settings.describe_cap()} allows no further agent"

    def ahead(self) -> dict[str, int]:
        """Return how many members each pool may keep. Those short of their least take turns."""
        has = {pool: self.own(pool) + self.manual[pool] for pool in self._pools}
        free = self.free()
        while short := [pool for pool, state in self._pools.items() if has[pool] < state.least]:
            if (free := free - 1) < 0:
                break
            has[min(short, key=has.__getitem__)] += 1
        return {pool: min(has[pool], state.least) for pool, state in self._pools.items()}
