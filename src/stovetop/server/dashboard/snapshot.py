"""What the page shows besides `/api/pools`, in one answer whose size has a bound."""

import heapq
import itertools
import time
from collections import Counter
from typing import get_args

import msgspec
from aiohttp import web

from ...config.settings import refuse_unknown
from ...store.tasks import ENDED, State, Task
from .. import bodies
from ..api import Visit
from ..messages import LeaseView
from ..task_messages import TaskView
from .series import POINTS, STEPS, Point

# Claims wait while an answer is made, and a daemon may have any number of tasks.
_MAX_LISTED = 500


class Snapshot(msgspec.Struct):
    time: float
    token: str | None  # the one whose leases and tasks these are; None for those of all
    span: int  # of the window, in seconds
    series: dict[str, list[Point]]
    leases: list[LeaseView]
    lease_count: int
    blocked: list[TaskView]
    tasks: list[TaskView]
    task_counts: dict[State, int]


async def get_snapshot(visit: Visit) -> web.StreamResponse:
    """`window` is the charts', and `state` that of the tasks to list: by default, any unended."""
    service, caller, query = visit.service, visit.caller, visit.request.query
    window, state = query.get("window", "5m"), query.get("state")
    refuse_unknown([window], STEPS, "window")
    refuse_unknown([state] if state else [], get_args(State), "state")
    pools, leases = filter(caller.may_use, service.pools.by_name), service.leases.visible_to(caller)
    tasks = [task for task in service.tasks.board.tasks.values() if caller.sees(task.token)]
    snapshot = Snapshot(
        time=time.time(),
        token=None if caller.on_socket else caller.token,
        span=STEPS[window] * POINTS,
        series={pool: service.metrics.series[pool].points(window) for pool in pools},
        leases=[_brief(lease.view()) for lease in leases[:_MAX_LISTED]],
        lease_count=len(leases),
        blocked=[service.tasks.view(task) for task in _first(tasks, "blocked")],
        tasks=[service.tasks.view(task) for task in _first(tasks, state)],
        task_counts=dict(Counter(task.state for task in tasks)),
    )
    response = bodies.answer(snapshot)
    response.headers["Cache-Control"] = "no-store"
    return response


def _first(tasks: list[Task], state: str | None) -> list[Task]:
    if not state:
        queue = itertools.chain(*(_first(tasks, s) for s in ("blocked", "running", "waiting")))
        return list(itertools.islice(queue, _MAX_LISTED))
    found = [task for task in tasks if task.state == state]
    if state in ENDED:
        return heapq.nlargest(_MAX_LISTED, found, key=lambda task: task.ended_at or 0)
    return heapq.nsmallest(_MAX_LISTED, found, key=lambda task: task.priority)


def _brief(lease: LeaseView) -> LeaseView:
    """The settings of its MCP servers may hold secrets, which a browser has no use for."""
    return msgspec.structs.replace(lease, mcp_servers=msgspec.UNSET)
