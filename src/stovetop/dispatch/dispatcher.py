"""Makes a decision whenever a task or a member has changed, and carries it out."""

import asyncio
import contextlib
import importlib
import math
import time
from collections import Counter
from collections.abc import Mapping

from ..config.dispatch import DispatchSettings
from ..config.units import unless_never
from ..core.table import Slot
from ..store.tasks import Score, Task
from . import agent_pools, finishing
from .agent_pools import AgentPool, Memory
from .attempt import Attempt
from .board import Board
from .decision import decide
from .facts import AgentPoolState, Decision, Start

_REST = 2  # times as long as the decision took, so that a long queue leaves time for claims
_MIN_WAIT = 0.01
_REMOVED = ""  # Under this name, to which no task is routed, are the agents of removed pools.


class Dispatcher:
    def __init__(self, board: Board, state: str) -> None:
        self.board, self.state = board, state
        self.settings = DispatchSettings()
        self.pools: dict[str, AgentPool] = {}  # by their names and their roles
        self.memory = Memory()
        self.attempts: dict[str, Attempt] = {}
        self.resumed: dict[str, asyncio.Task[None]] = {}  # those that have no member
        self._woken = asyncio.Event()
        self._has_changed = True
        self._loop: asyncio.Task[None] | None = None
        self._is_closed = False
        board.on_change = self._note_change

    def recover(self) -> None:
        """Take up an earlier daemon's tasks. Call this before anything sweeps for worktrees."""
        board = self.board
        for task in list(board.active.values()):
            if not task.attempt:
                board.move(task, "waiting", "requeued", "the daemon ended before it was started")
            elif task.outcome not in finishing.ESCALATIONS:
                self.resume(task)

    def configure(self, settings: DispatchSettings, pools: Mapping[str, AgentPool]) -> None:
        self.settings, self.pools = settings, dict(pools)
        if pools:
            importlib.import_module(".matching", __package__)  # Else the first task would wait.
        for pool in pools.values():
            pool.engine.on_step = self._woken.set
        for attempt in self.attempts.values():
            if not attempt.task.attempt and attempt.pool.name not in pools:
                attempt.stop("waiting", "its pool was removed")
        self._note_change()

    def start(self) -> None:
        """Start deciding, once no earlier daemon's worktree has a task's branch. Idempotent."""
        if not self._loop and not self._is_closed:
            self._loop = asyncio.create_task(self._keep_deciding())

    def resume(self, task: Task) -> None:
        work = finishing.resume(self.board, self.state, task)
        self.resumed[task.id] = asyncio.create_task(work)
        self.resumed[task.id].add_done_callback(lambda _: self.resumed.pop(task.id))

    def pool_of(self, task: Task) -> str | None:
        """Return the pool where a task runs, has run or would run."""
        if attempt := self.attempts.get(task.id):
            return attempt.pool.name
        if task.attempt:
            return task.attempt.pool
        name = task.assigned or self.settings.route(task.pool, task.kind)
        return self.pools[name].name if name in self.pools else name

    def scores(self, task: Task) -> list[Score]:
        """Return a task's scores at dispatch, or while it waits, for idle members and a new one."""
        if task.state != "waiting":
            return task.scores
        if not (name := self.pool_of(task)) or not (pool := self._snapshot().get(name)):
            return []
        from .scoring import Fit, Queue

        queue = Queue([task], time.time())
        scores = [Fit(queue, pool, member).explain(0) for member in (*pool.idle, None)]
        return sorted(scores, key=lambda score: -score.score)

    def agents(self) -> int:
        """Count the agents in all pools, as `max_parallel` does."""
        pools = {pool.name: pool for pool in self._snapshot().values()}.values()
        return sum(pool.automatic + pool.manual + pool.spare + len(pool.idle) for pool in pools)

    def make_room(self) -> None:
        """End an idle member, if one more agent would be beyond `max_parallel`."""
        idle = [member for each in self._snapshot().values() for member in each.idle]
        if idle and self.agents() >= self.settings.most:
            pool, slot = self._idle_members()[min(idle, key=lambda member: member.used_at).name]
            pool.keep_ahead(0)
            pool.engine.evict(slot, "it made room for a claim")
            self._note_change()

    def working(self) -> int:
        """Count the tasks that will end without anyone's help."""
        return sum(task.state == "running" for task in self.board.active.values())

    def stop_starting(self) -> None:
        self._is_closed = True
        if self._loop:
            self._loop.cancel()

    async def close(self) -> None:
        self.stop_starting()
        for attempt in self.attempts.values():
            attempt.stop("failed", "the daemon was stopped")
        await asyncio.sleep(0)  # One that has yet to begin would never give up its worktree.
        for resumed in self.resumed.values():
            resumed.cancel()
        if work := [*(each.over for each in self.attempts.values()), *self.resumed.values()]:
            await asyncio.wait(work)

    def _note_change(self) -> None:
        self._has_changed = True
        self._woken.set()

    async def _keep_deciding(self) -> None:
        loop, seen, due = asyncio.get_running_loop(), None, math.inf
        while True:
            self._woken.clear()
            started, now, found = loop.time(), time.time(), self._snapshot()
            # Most of an engine's steps, such as a health check's, change nothing that counts here.
            if (self._has_changed or found != seen or now >= due) and not self.board.problem:
                self._has_changed, seen = False, found
                due = self._carry_out(self._decide(found, now))
            await asyncio.sleep(_REST * (loop.time() - started))
            retries = (
                self.pools[name].engine.core.retry_at for name in found if found[name].why_no_start
            )
            wake_at = min([loop.time() + max(_MIN_WAIT, due - time.time()), *retries])
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout_at(unless_never(wake_at)):
                    await self._woken.wait()

    def _snapshot(self) -> dict[str, AgentPoolState]:
        taken, by_hand, automatic = set(), Counter[str](), Counter[str]()
        for each in filter(Attempt.has_a_place, self.attempts.values()):
            name = each.pool.name if self.pools.get(each.pool.name) is each.pool else _REMOVED
            (by_hand if each.task.assigned else automatic)[name] += 1
            taken.add(each.member)
        found = {
            name: agent_pools.state_of(pool, self.memory, taken, by_hand[name], automatic[name])
            for name, pool in self.pools.items()
            if name == pool.name
        }
        found = {name: found[pool.name] for name, pool in self.pools.items()}
        if by_hand[_REMOVED] or automatic[_REMOVED]:
            found[_REMOVED] = AgentPoolState(
                _REMOVED, repo="", size=0, automatic=automatic[_REMOVED], manual=by_hand[_REMOVED]
            )
        return found

    def _decide(self, found: dict[str, AgentPoolState], now: float) -> Decision:
        board = self.board
        running = [(self._repo_of(task), task) for task in board.active.values()]
        return decide(board.waiting.values(), board.tasks, running, found, self.settings, now)

    def _repo_of(self, task: Task) -> str:
        if task.attempt:
            return task.attempt.repo
        return agent_pools.repo_of(self.attempts[task.id].pool)

    def _idle_members(self) -> dict[str, tuple[AgentPool, Slot]]:
        pools = self.pools.values()
        return {live.folder.name: (p, slot) for p in pools for slot, live in agent_pools.members(p)}

    def _carry_out(self, decision: Decision) -> float:
        idle = self._idle_members()
        for name in decision.ahead.keys() - {_REMOVED}:
            self.pools[name].keep_ahead(decision.ahead[name])
        for member, reason in decision.ends:
            pool, slot = idle[member]
            pool.engine.evict(slot, reason)
        for start in decision.starts:
            member_name = start.scores[0].member
            self._begin(start, idle[member_name][1] if member_name else None)
        for name, wait in decision.waits.items():
            self.board.explain_wait(self.board.tasks[name], *wait)
        return decision.due

    def _begin(self, start: Start, slot: Slot | None) -> None:
        task, chosen = start.task, start.scores[0]
        reason = f"to {chosen.member or 'a new member'} of pool {start.pool!r}"
        reason += " by hand" if task.assigned else f", with a score of {chosen.score:.2f}"
        outcome = "recycled" if chosen.recycle else "dispatched"
        reason += f"; {chosen.recycle}" if chosen.recycle else ""
        self.board.move(
            task, "running", outcome, reason, scores=start.scores, started_at=time.time()
        )
        attempt = Attempt(self.board, self.memory, task, self.pools[start.pool], slot or "fresh")
        self.attempts[task.id] = attempt
        attempt.over.add_done_callback(lambda _: self._forget(attempt))

    def _forget(self, attempt: Attempt) -> None:
        if self.attempts.get(attempt.task.id) is attempt:
            del self.attempts[attempt.task.id]
        self._woken.set()
