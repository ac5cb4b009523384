"""The daemon's tasks: who may give them to which pool, and the record of what becomes of them."""

import functools
import logging
from collections import Counter

from ..config import state
from ..config.agent import Agent
from ..config.file import Config
from ..core.states import State
from ..dispatch import agent_pools
from ..dispatch.board import Board
from ..dispatch.dispatcher import Dispatcher
from ..dispatch.requests import Author, Requests
from ..errors import ClaimRefusedError, ConfigError
from ..store.tasks import ENDED, Spec, Task, TaskStore
from ..transport.failures import failure
from .access import Caller, Tokens
from .audit import Audit
from .folder import Folder
from .messages import MemberView, TaskView
from .metrics import Metrics
from .pools import Pools
from .served_pool import ServedPool

log = logging.getLogger(__name__)

_NO_RIGHT = "its token's access was taken away"


class Tasks:
    def __init__(self, folder: Folder, pools: Pools, audit: Audit, metrics: Metrics) -> None:
        self.board = Board(TaskStore(folder.file(state.TASKS)), self._record)
        self.dispatcher = Dispatcher(self.board, folder.path)
        self.requests = Requests(self.dispatcher)
        self._pools, self._audit, self._metrics = pools, audit, metrics
        self.dispatcher.recover()

    def configure(self, config: Config, tokens: Tokens) -> None:
        served = self._pools.by_name
        agents = {name: served[name] for name in served if _is_of_agents(served[name])}
        roles = {role: agents[name] for role, name in config.roles.items() if name in agents}
        self.dispatcher.configure(config.dispatch, agents | roles)
        for each in agents.values():
            each.engine.before_claim = functools.partial(self._check_max_parallel, each)
        for task in [*self.board.waiting.values(), *self.board.active.values()]:
            pool = self.dispatcher.pool_of(task)
            if not tokens.allows(task.token, pool if pool in agents else None):
                self.requests.call_off(task, _NO_RIGHT)

    async def close(self) -> None:
        await self.dispatcher.close()
        await self.board.close()

    def find(self, caller: Caller, name: str) -> Task:
        """Return the caller's task. Another token's gets the same error as an unknown one."""
        if (task := self.board.tasks.get(name)) and caller.sees(task.token):
            return task
        raise failure("unknown_task", f"there is no task {name[:100]!r}; `task list` has them")

    def author(self, caller: Caller) -> Author:
        return Author(caller.token, lambda task: caller.sees(task.token))

    def admit(self, caller: Caller, spec: Spec) -> None:
        """Check a new task's pool. A token's task is tied to it, so no new route can move it."""
        if caller.is_owner:
            spec.pool = spec.pool and self.pool_for(caller, spec.pool)
        elif routed := self._pools.config.dispatch.route(spec.pool, spec.kind):
            spec.pool = self.pool_for(caller, routed)
        else:
            raise ClaimRefusedError(f"a task of token {caller.token!r} must name its pool")

    def pool_for(self, caller: Caller, name: str | None) -> str:
        """Return the pool of agents that `name` stands for, or with no name the only one."""
        config = self._pools.config
        if name not in config.pools and name not in config.roles:
            config = config.only(caller.may_use)
        agents = [each for each in config.pools if each in self.dispatcher.pools]
        if name is None and len(agents) != 1:
            choice = ", ".join(agents) or 'but none has backend = "agent"'
            raise ConfigError(f"no route leads to a pool, so name one: {choice}")
        try:
            pool = config.agent_pool(name or agents[0])
        except ConfigError as error:
            raise failure("unknown_pool", str(error)) from None
        caller.check_pool(pool)
        return pool

    def counts(self, caller: Caller) -> Counter[tuple[str, str]]:
        """Count the caller's tasks that have not ended, by pool and state."""
        tasks = (*self.board.waiting.values(), *self.board.active.values())
        seen = (task for task in tasks if caller.sees(task.token))
        return Counter((self.dispatcher.pool_of(task) or "", task.state) for task in seen)

    def members(self, caller: Caller, pool: ServedPool) -> list[MemberView] | None:
        if not _is_of_agents(pool):
            return None
        tasks = {attempt.member: attempt.task for attempt in self.dispatcher.attempts.values()}
        views = []
        for is_leased in (True, False):
            for slot, live in agent_pools.members(pool, is_leased):
                name, context, pressure, _ = self.dispatcher.memory.member(live)
                task = tasks.get(name)
                drift = round(context.drift, 4)
                view = MemberView(
                    name, live.folder.tree, "idle", None, context.tasks, pressure, drift
                )
                if slot.state is State.RESETTING:
                    view.state = "resetting"
                elif is_leased:
                    view.state = "blocked" if task and task.state == "blocked" else "busy"
                    view.task = task.id if task and caller.sees(task.token) else None
                views.append(view)
        return views

    def view(self, task: Task) -> TaskView:
        attempt = task.attempt
        return TaskView(
            **{name: getattr(task, name) for name in _COPIED},
            answers=self.requests.answers(task),
            pool=self.dispatcher.pool_of(task),
            member=attempt.member if attempt else None,
            path=attempt.path if attempt and task.state not in ENDED else None,
            branch=task.branch if task.attempts else None,
        )

    def _check_max_parallel(self, pool: ServedPool) -> None:
        """Make room for a claim on an agent, or refuse it. It counts as a use by hand."""
        if not _is_of_agents(pool):  # A reload has given it another backend.
            return
        most, core = self.dispatcher.settings.most, pool.engine.core
        if not (core.table.hot or core.serving.spare or core.table.idle > core.waiting):
            self.dispatcher.make_room()
            if self.dispatcher.agents() >= most:
                raise failure("busy", f"all max_parallel = {most} agents are busy; try later")

    def _record(self, task: Task) -> None:
        pool, member = self.dispatcher.pool_of(task), task.attempt.member if task.attempt else None
        about = {"pool": pool, "slot": member, "token": task.token}
        self._audit.record("task", **about, task=task.id, outcome=task.outcome, reason=task.reason)
        self._metrics.outcomes.labels(pool or "", task.outcome).inc()
        if task.outcome != "added":
            level = logging.WARNING if task.state in ("blocked", "failed") else logging.INFO
            # An agent's words must not pass for lines of the log, or steer a terminal.
            reason = f": {repr(task.reason[:1000])[1:-1]}" if task.reason else ""
            log.log(level, "task %s: %s%s", task.id, task.outcome, reason)


_OWN = ("answers", "pool", "member", "path", "branch")
_COPIED = [name for name in TaskView.__struct_fields__ if name not in _OWN]


def _is_of_agents(pool: ServedPool) -> bool:
    return isinstance(pool.config.template, Agent)
