"""What the page shows besides `/api/pools`, in one answer whose size has a bound."""

import operator
import time
from typing import get_args

import msgspec
from aiohttp import web

from ...config.settings import refuse_unknown
from ...store.tasks import ENDED, State, Task
from .. import bodies
from ..api.handlers import Visit
from ..messages import LeaseView, TaskView
from .series import POINTS, STEPS, Point

# Claims wait while an answer is made, and a daemon may have any number of tasks.
_MAX_LISTED = 500
_QUEUE = ("blocked", "running", "waiting")


class Snapshot(msgspec.Struct):
    time: float
    token: str | None  # the one whose leases and tasks these are; None for those of all
    span: int  # of the window, in seconds
    series: dict[str, list[Point]]
    leases: list[LeaseView]
    lease_count: int
    blocked: list[TaskView]
    tasks: list[TaskView]
    task_counts: dict[str, int]


async def get_snapshot(visit: Visit) -> web.StreamResponse:
    """Return the charts for `window`, and the tasks in `state`: by default, any unended."""
    service, caller, query = visit.service, visit.caller, visit.request.query
    window, state = query.get("window", "5m"), query.get("state")
    refuse_unknown([window], STEPS, "window")
    refuse_unknown([state] if state else [], get_args(State), "state")
    pools, leases = filter(caller.may_use, service.pools.by_name), service.leases.visible_to(caller)
    tasks: dict[str, list[Task]] = {name: [] for name in get_args(State)}
    for task in service.tasks.board.tasks.values():
        if caller.sees(task.token):
            tasks[task.state].append(task)
    listed = [task for name in ([state] if state else _QUEUE) for task in _first(tasks[name])]
    snapshot = Snapshot(
        time=time.time(),
        token=None if caller.on_socket else caller.token,
        span=STEPS[window] * POINTS,
        series={pool: service.metrics.series[pool].points(window) for pool in pools},
        leases=[_brief(lease.view()) for lease in leases[:_MAX_LISTED]],
        lease_count=len(leases),
        blocked=[service.tasks.view(task) for task in _first(tasks["blocked"])],
        tasks=[service.tasks.view(task) for task in listed[:_MAX_LISTED]],
        task_counts={name: len(found) for name, found in tasks.items() if found},
    )
    response = bodies.answer(snapshot)
    response.headers["Cache-Control"] = "no-store"
    return response


def _first(tasks: list[Task]) -> list[Task]:
    """Return the tasks to list, out of some that are in one state."""
    if tasks and tasks[0].state in ENDED:
        return sorted(tasks, key=lambda task: task.ended_at or 0, reverse=True)[:_MAX_LISTED]
    return sorted(tasks, key=operator.attrgetter("priority"))[:_MAX_LISTED]


def _brief(lease: LeaseView) -> LeaseView:
    """Drop the settings of a lease's MCP servers, which may hold secrets."""
    return msgspec.structs.replace(lease, mcp_servers=msgspec.UNSET)
