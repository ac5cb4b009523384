"""`/sandboxes`: their life cycle, for callers with a token of the daemon's."""

import itertools
import math
from collections.abc import Iterator
from datetime import datetime, timedelta
from typing import Any, TypeVar
from urllib.parse import parse_qsl, unquote

import msgspec
from aiohttp import web

from ...config.isolated import Isolated
from ...config.units import byte_count
from ...engine import arguments
from ...errors import ConfigError
from .. import bodies
from ..api import handlers
from ..api.handlers import Visit
from . import connect, creation
from .creation import Creation, Seconds
from .failures import NotFoundError, UnsupportedError
from .sandbox import DEFAULT_TIMEOUT, Sandbox

T = TypeVar("T", bound=msgspec.Struct)

_ENVD_VERSION = "0.6.4"  # The SDKs hold back what an earlier one lacks.
# `get_host` puts this after the sandbox's id, which would otherwise be sent to E2B's own domain.
_DOMAIN = "ports-are-not-forwarded.invalid"
_PAGE = 100
_numbers = itertools.count(1)


class _Resume(msgspec.Struct):
    timeout: Seconds = DEFAULT_TIMEOUT
    memory: bool = True
    cpu_count: int = msgspec.field(default=0, name="cpuCount")
    memory_mb: int = msgspec.field(default=0, name="memoryMB")


class _Timeout(msgspec.Struct):
    timeout: Seconds


class _Pause(msgspec.Struct, rename="camel"):
    memory: bool = True
    require_healthy_guest: bool = False


class _Retention(msgspec.Struct, rename="camel"):
    paused_retention_seconds: Seconds | None = None


async def create(visit: Visit) -> web.StreamResponse:
    asked, service = await _body(visit, Creation), visit.service
    name, role = creation.pool_for(service.config, visit.caller, asked.template)
    visit.caller.check_pool(name)
    pool = service.pools.by_name[name]
    terms = creation.terms_for(asked, name, pool.config.template)
    request = arguments.request(asked.env_vars, role, None)
    lease, is_new = await handlers.grant(visit, pool, request, math.inf, None)
    earlier = () if is_new else service.sandboxes.values()
    if not (sandbox := next((each for each in earlier if each.lease is lease), None)):
        sandbox = made = Sandbox(lease, terms, next(_numbers))
        service.sandboxes[made.id] = made
        lease.on_end = lambda: service.sandboxes.pop(made.id).ended()
        made.set_timeout(asked.timeout)
        made.set_retention(asked.paused_retention_seconds)
    return bodies.answer(_handle(sandbox), 201)


async def resume(visit: Visit) -> web.StreamResponse:
    asked, sandbox = await _body(visit, _Resume), _find(visit)
    if not asked.memory:
        raise UnsupportedError("a resume that drops the memory")
    creation.refuse_more(sandbox.terms.template, asked.cpu_count, asked.memory_mb)
    was_paused = await sandbox.resume(asked.timeout)
    return bodies.answer(_handle(sandbox), 201 if was_paused else 200)


async def describe(visit: Visit) -> web.StreamResponse:
    sandbox = _find(visit)
    on_timeout = "pause" if sandbox.terms.auto_pause else "kill"
    lifecycle = {"autoResume": sandbox.terms.auto_resume, "onTimeout": on_timeout}
    return bodies.answer({**_view(sandbox), **_handle(sandbox), "lifecycle": lifecycle})


async def list_sandboxes(visit: Visit) -> web.StreamResponse:
    query = visit.request.query
    limit, after = (_number(query.get(name, "0"), name) for name in ("limit", "nextToken"))
    sign = 1 if query.get("order") == "asc" else -1
    found = sorted(_matching(visit), key=lambda each: sign * each.number)
    found = [each for each in found if not after or sign * (each.number - after) > 0]
    page = found[: min(limit or _PAGE, _PAGE)]
    response = bodies.answer([_view(sandbox) for sandbox in page])
    if len(page) < len(found):
        response.headers["X-Next-Token"] = str(page[-1].number)
    return response


async def kill(visit: Visit) -> web.StreamResponse:
    await _find(visit).lease.live.release()
    return web.Response(status=204)


async def set_timeout(visit: Visit) -> web.StreamResponse:
    asked, sandbox = await _body(visit, _Timeout), _find(visit)
    if sandbox.is_paused:
        raise NotFoundError("the sandbox is paused; connect to it with a timeout to resume it")
    sandbox.set_timeout(asked.timeout)
    return web.Response(status=204)


async def pause(visit: Visit) -> web.StreamResponse:
    if not (await _body(visit, _Pause)).memory:
        raise UnsupportedError("a pause that drops the memory")
    if await _find(visit).pause():
        return web.Response(status=204)
    return bodies.answer({"code": 409, "message": "the sandbox is paused already"}, 409)


async def set_retention(visit: Visit) -> web.StreamResponse:
    asked = await _body(visit, _Retention)
    _find(visit).set_retention(asked.paused_retention_seconds)
    return web.Response(status=204)


async def _body(visit: Visit, kind: type[T]) -> T:
    text, _ = await bodies.read(visit.request, bodies.MAX_SMALL, "the limit for this route")
    fields = {k: v for k, v in connect.decode(text, dict[str, Any]).items() if v is not None}
    creation.refuse_further(fields, kind.__struct_encode_fields__)
    try:
        return msgspec.convert(fields, kind)
    except msgspec.ValidationError as error:
        raise ConfigError(str(error)[:500]) from None


def _find(visit: Visit) -> Sandbox:
    """Return the caller's sandbox. Another token's gets the same error as an unknown one."""
    sandbox = visit.service.sandboxes.get(visit.request.match_info["id"])
    if not sandbox or not visit.caller.sees(sandbox.lease.token):
        raise NotFoundError("there is no such sandbox; it was killed, or its time-out passed")
    return sandbox


def _matching(visit: Visit) -> Iterator[Sandbox]:
    query = visit.request.query
    states = {state for each in query.getall("state", ()) for state in each.split(",")}
    # The SDKs escape each name and value, and then the pairs.
    metadata = {unquote(k): unquote(v) for k, v in parse_qsl(query.get("metadata", ""), True)}
    since = _time(query["startedAfter"]) if "startedAfter" in query else None
    for sandbox in visit.service.sandboxes.values():
        if (
            visit.caller.sees(sandbox.lease.token)
            and (not states or _state(sandbox) in states)
            and metadata.items() <= sandbox.terms.metadata.items()
            and (not since or sandbox.started_at >= since)
            and query.get("template") in (None, sandbox.terms.name, sandbox.lease.pool)
        ):
            yield sandbox


def _number(text: str, name: str) -> int:
    if not bodies.is_number(text):
        raise ConfigError(f"{name} must be a whole number")
    return int(text)


def _time(text: str) -> datetime:
    try:
        return datetime.fromisoformat(text).astimezone()
    except (ValueError, OverflowError):
        raise ConfigError("startedAfter must be a time, as in 2030-01-31T12:00:00Z") from None


def _state(sandbox: Sandbox) -> str:
    return "paused" if sandbox.is_paused else "running"


def _identity(sandbox: Sandbox) -> dict[str, object]:
    template = sandbox.terms.template
    return {
        "sandboxID": sandbox.id,
        "templateID": sandbox.terms.name,
        "alias": sandbox.lease.pool,
        "clientID": "stovetop",
        "envdVersion": _ENVD_VERSION,
        "cpuCount": math.ceil(template.cpus),
        "memoryMB": byte_count(template.memory) >> 20,
    }


def _handle(sandbox: Sandbox) -> dict[str, object]:
    return {**_identity(sandbox), "envdAccessToken": sandbox.access_token, "domain": _DOMAIN}


def _view(sandbox: Sandbox) -> dict[str, object]:
    template, kept = sandbox.terms.template, sandbox.retention
    expires = sandbox.is_paused and kept is not None
    return {
        **_identity(sandbox),
        "diskSizeMB": template.disk_bytes() >> 20 if isinstance(template, Isolated) else 0,
        "state": _state(sandbox),
        "metadata": sandbox.terms.metadata,
        "startedAt": sandbox.started_at,
        "endAt": sandbox.end_at,
        "pausedRetentionSeconds": kept,
        "expiresAt": sandbox.end_at + timedelta(seconds=kept or 0) if expires else None,
    }
