"""What each route under `/api/tasks` does. `routes` lists them."""

import asyncio
import contextlib
import time
from collections.abc import Coroutine
from typing import Any, TypeVar, get_args

import msgspec
from aiohttp import web

from ...config.settings import refuse_unknown, within
from ...config.units import unless_never
from ...dispatch import beads, intake
from ...engine import arguments
from ...errors import PoolClosedError
from ...store.tasks import State, Task
from .. import bodies
from ..messages import AnswerBody, AssignBody, TaskBody, TaskDetail, TaskList
from .handlers import Visit

T = TypeVar("T")

_MAX_EXPORT = 128 << 20


async def list_tasks(visit: Visit) -> web.StreamResponse:
    tasks, states = visit.service.tasks, visit.request.query.getall("state", get_args(State))
    refuse_unknown(states, get_args(State), "state")
    found = (task for task in tasks.board.tasks.values() if task.state in states)
    return bodies.answer(TaskList([tasks.view(t) for t in found if visit.caller.sees(t.token)]))


async def add_task(visit: Visit) -> web.StreamResponse:
    tasks, spec = visit.service.tasks, intake.checked(await bodies.small(visit.request, TaskBody))
    tasks.admit(visit.caller, spec)
    task = await _shielded(visit, tasks.requests.add(spec, tasks.author(visit.caller)))
    return bodies.answer(tasks.view(task), 201)


async def import_tasks(visit: Visit) -> web.StreamResponse:
    tasks = visit.service.tasks
    data, _ = await bodies.read(visit.request, _MAX_EXPORT, "the limit for an export")
    export = await asyncio.to_thread(beads.read, data, time.time())
    warnings = []
    for spec in export.specs:
        # A tracker has issues for personas that run elsewhere, or have no pool yet.
        if visit.caller.is_owner and spec.pool and spec.pool not in tasks.dispatcher.pools:
            warnings.append(f"{spec.id} waits, since no pool of agents is named {spec.pool!r}")
            continue
        with within(spec.id):
            tasks.admit(visit.caller, spec)
    result = await _shielded(visit, tasks.requests.take_in(export, tasks.author(visit.caller)))
    result.warnings += warnings
    return bodies.answer(result)


async def get_task(visit: Visit) -> web.StreamResponse:
    tasks, task = visit.service.tasks, _find_task(visit)
    transcript = await tasks.board.transcript(task)
    detail = TaskDetail(
        **msgspec.structs.asdict(tasks.view(task)),
        description=task.description,
        scores=tasks.dispatcher.scores(task),
        transcript=transcript,
    )
    return bodies.answer(detail)


async def wait_for_task(visit: Visit) -> web.StreamResponse:
    task, limit = _find_task(visit), arguments.duration(visit.request.query.get("timeout"))
    with contextlib.suppress(TimeoutError):
        async with asyncio.timeout(unless_never(limit)):
            while task.state in ("waiting", "running"):
                await visit.service.tasks.board.next_move()
    return _answer(visit, task)


async def assign_task(visit: Visit) -> web.StreamResponse:
    body = await bodies.small(visit.request, AssignBody)
    tasks, task = visit.service.tasks, _find_task(visit)
    pool = tasks.pool_for(visit.caller, body.pool or tasks.dispatcher.pool_of(task))
    await _shielded(visit, tasks.requests.assign(task, pool))
    return _answer(visit, task)


async def answer_task(visit: Visit) -> web.StreamResponse:
    body = await bodies.small(visit.request, AnswerBody)
    visit.service.tasks.requests.answer(task := _find_task(visit), body.answer, body.question)
    return _answer(visit, task)


async def cancel_task(visit: Visit) -> web.StreamResponse:
    task = _find_task(visit)
    await _shielded(visit, visit.service.tasks.requests.cancel(task))
    return _answer(visit, task)


async def retry_task(visit: Visit) -> web.StreamResponse:
    tasks, task = visit.service.tasks, _find_task(visit)
    if pool := tasks.dispatcher.pool_of(task):
        visit.caller.check_pool(pool)
    await _shielded(visit, tasks.requests.retry(task))
    return _answer(visit, task)


def _find_task(visit: Visit) -> Task:
    return visit.service.tasks.find(visit.caller, visit.request.match_info["task"])


def _answer(visit: Visit, task: Task) -> web.StreamResponse:
    return bodies.answer(visit.service.tasks.view(task))


async def _shielded(visit: Visit, change: Coroutine[Any, Any, T]) -> T:
    """Make a change to the tasks, and finish it even if the caller hangs up."""
    if visit.service.tasks.board.is_closed:
        change.close()
        raise PoolClosedError("the daemon is stopping")
    making = asyncio.create_task(change)
    making.add_done_callback(lambda made: made.cancelled() or made.exception())
    return await asyncio.shield(making)
