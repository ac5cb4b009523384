"""`/api/events`: the audit log as server-sent events."""

import asyncio
import contextlib
from collections.abc import Callable

from aiohttp import web

from ...errors import ConfigError, StovetopError
from ...store.journal import Event
from .. import bodies
from ..access import Caller
from ..audit import Audit

CONTENT_TYPE = "text/event-stream"
_REPLAYED = 100
_HEARTBEAT = 15.0


async def stream(
    request: web.Request, audit: Audit, identify: Callable[[], Caller]
) -> web.StreamResponse:
    """`identify` is asked for every batch, since a reload may have taken the token away."""
    after = request.headers.get("Last-Event-ID") or request.query.get("after")
    if after is not None and not bodies.is_number(after):
        raise ConfigError("after: give an event's id, or 0 for the whole log")
    if (follow := request.query.get("follow", "true")) not in ("true", "false"):
        raise ConfigError("follow: write true or false")
    last = await audit.id_before_last(_REPLAYED) if after is None else int(after)
    response = web.StreamResponse(headers={"Content-Type": CONTENT_TYPE})
    response.headers["Cache-Control"] = "no-store"
    await response.prepare(request)
    with contextlib.suppress(StovetopError):
        while True:
            next_batch, was_closed = audit.next_batch(), audit.closed
            events, caller = await audit.after(last), identify()
            if events:
                last = events[-1].id
                await response.write(b"".join(_frame(e) for e in events if _is_for(caller, e)))
            elif follow == "false" or was_closed:
                break
            else:
                try:
                    async with asyncio.timeout(_HEARTBEAT):
                        await next_batch.wait()
                except TimeoutError:
                    await response.write(b":\n\n")
    return response


def _is_for(caller: Caller, event: Event) -> bool:
    if event.token is not None:
        return caller.sees(event.token)
    return caller.is_owner if event.pool is None else caller.may_use(event.pool)


def _frame(event: Event) -> bytes:
    return b"id: %d\ndata: %b\n\n" % (event.id, bodies.encode(event))
