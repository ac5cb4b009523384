"""E2B's routes in one table, with the check on each caller and the form of each error."""

import asyncio
import base64
import functools
import hmac
from collections.abc import Awaitable, Callable
from typing import TypeVar

from aiohttp import web

from ...errors import LeaseEndedError
from ...transport.failures import failure
from .. import bodies
from ..access import Gate, refuse_foreign_page
from ..api import calls
from ..api.handlers import Visit
from ..service import Service
from . import connect, control, filesystem, interpreter, processes, transfers
from .connect import Send
from .failures import AbsentError, Failure, NotFoundError, UnsupportedError, explain
from .sandbox import Inside, check_user

H = TypeVar("H")
Answer = Awaitable[web.StreamResponse]

_KEY, _ID = "X-API-Key", "E2b-Sandbox-Id"
_PORTS = ("49983", "49999")  # those of E2B's own two servers in a sandbox
_ONE = "/sandboxes/{id}"
_PROCESS, _FILES = "POST /process.Process", "POST /filesystem.Filesystem"


async def _health(inside: Inside) -> web.StreamResponse:
    return web.Response(status=204)


_CONTROL: dict[str, Callable[[Visit], Answer]] = {
    "POST /sandboxes": control.create,
    "POST /v2/sandboxes": control.create,
    "GET /v2/sandboxes": control.list_sandboxes,
    f"GET {_ONE}": control.describe,
    f"DELETE {_ONE}": control.kill,
    f"POST {_ONE}/connect": control.resume,
    f"POST /v2{_ONE}/connect": control.resume,
    f"POST {_ONE}/resume": control.resume,
    f"POST {_ONE}/timeout": control.set_timeout,
    f"POST {_ONE}/pause": control.pause,
    f"PUT {_ONE}/paused-retention": control.set_retention,
}
_PLAIN: dict[str, Callable[[Inside], Answer]] = {
    "GET /health": _health,
    "GET /files": transfers.download,
    "POST /files": transfers.upload,
    "POST /execute": interpreter.execute,
    "GET /contexts": interpreter.list_contexts,
    "POST /contexts": interpreter.create_context,
    "POST /contexts/{id}/restart": interpreter.restart_context,
    "DELETE /contexts/{id}": interpreter.remove_context,
}
_UNARY: dict[str, Callable[[Inside], Awaitable[object]]] = {
    f"{_PROCESS}/List": processes.list_commands,
    f"{_PROCESS}/Update": processes.update,
    f"{_PROCESS}/SendInput": processes.send_input,
    f"{_PROCESS}/SendSignal": processes.send_signal,
    f"{_PROCESS}/CloseStdin": processes.close_stdin,
    f"{_FILES}/Stat": filesystem.describe,
    f"{_FILES}/ListDir": filesystem.list_folder,
    f"{_FILES}/MakeDir": filesystem.make_folder,
    f"{_FILES}/Move": filesystem.move,
    f"{_FILES}/Remove": filesystem.remove,
    f"{_FILES}/CreateWatcher": filesystem.create_watcher,
    f"{_FILES}/GetWatcherEvents": filesystem.watcher_events,
    f"{_FILES}/RemoveWatcher": filesystem.remove_watcher,
}
_STREAMED: dict[str, Callable[[Inside, Send], Awaitable[None]]] = {
    f"{_PROCESS}/Start": processes.start,
    f"{_PROCESS}/Connect": processes.reconnect,
    f"{_PROCESS}/StreamInput": processes.stream_input,
    f"{_FILES}/WatchDir": filesystem.watch,
}


class Face:
    """E2B's routes on one listener."""

    def __init__(self, service: Service, gate: Gate) -> None:
        self._service = service
        self._gate = gate

    def add_to(self, router: web.UrlDispatcher) -> None:
        def add(table: dict[str, H], serve: Callable[[H, web.Request], Answer]) -> None:
            for route, handler in table.items():
                method, path = route.split()
                router.add_route(method, path, functools.partial(serve, handler))

        add(_CONTROL, self._control)
        add(_PLAIN, self._plain)
        add(_UNARY, self._unary)
        add(_STREAMED, self._streamed)

    async def _control(
        self, handler: Callable[[Visit], Answer], request: web.Request
    ) -> web.StreamResponse:
        try:
            refuse_foreign_page(request.headers)
            caller = self._gate.identify(request, request.headers.get(_KEY))
            return await handler(Visit(self._service, request, caller, self._gate.identify))
        except LeaseEndedError as error:
            return _failed(explain(NotFoundError(str(error))))
        except Exception as error:
            return _failed(_failure(error, handler))

    async def _plain(
        self, handler: Callable[[Inside], Answer], request: web.Request
    ) -> web.StreamResponse:
        try:
            return await handler(await self._enter(request))
        except Exception as error:
            return _failed(_failure(error, handler))

    async def _unary(
        self, handler: Callable[[Inside], Awaitable[object]], request: web.Request
    ) -> web.StreamResponse:
        try:
            connect.refuse_other_encodings(request)
            inside = await self._enter(request)
            async with inside.sandbox.lease.transferring():
                return bodies.answer(await handler(inside))
        except Exception as error:
            return connect.failed(_failure(error, handler))

    async def _streamed(
        self, handler: Callable[[Inside, Send], Awaitable[None]], request: web.Request
    ) -> web.StreamResponse:
        stream, deadline = connect.Stream(request), asyncio.timeout(None)
        try:
            connect.refuse_other_encodings(request)
            deadline = asyncio.timeout(connect.timeout(request))
            inside = await self._enter(request)
            async with deadline, inside.sandbox.lease.transferring():
                await handler(inside, stream.send)
        except Exception as error:
            late = Failure(504, "the time-out passed") if deadline.expired() else None
            return await stream.end(late or _failure(error, handler))
        return await stream.end()

    async def _enter(self, request: web.Request) -> Inside:
        headers, sandboxes = request.headers, self._service.sandboxes
        refuse_foreign_page(headers)
        if request.path == "/files" and "signature" in request.query:
            sandbox = transfers.signed_by(request, sandboxes.values())
        elif _ID not in headers:
            raise failure("unauthorized", f"the request names no sandbox in {_ID}")
        elif found := sandboxes.get(headers[_ID]):
            sandbox, token = found, headers.get("X-Access-Token", "").encode("utf-8", "replace")
            is_open = request.path.startswith("/contexts")  # Python's SDK sends no token there.
            if not (is_open or hmac.compare_digest(token, sandbox.access_token.encode())):
                raise failure("unauthorized", "X-Access-Token is not this sandbox's")
        else:
            raise AbsentError
        self._gate.trust(request)
        if headers.get("E2b-Sandbox-Port", _PORTS[0]) not in _PORTS:
            raise UnsupportedError("requests to a port that is opened in a sandbox")
        check_user(request.query.get("username") or _user(headers.get("Authorization", "")))
        await sandbox.wake()
        return Inside(sandbox, request, self._service.config.server)


def is_meant(request: web.Request) -> bool:
    return _KEY in request.headers or _ID in request.headers


def refuse(request: web.Request) -> web.StreamResponse:
    """Refuse a route of E2B's that we do not have."""
    if _ID in request.headers:
        what = "this request to a sandbox, nor any to a port that is opened in one"
    else:
        what = (
            "this route of E2B's: it has no template builds, snapshots, forks, volumes, secrets, "
            "metrics or changes of network"
        )
    return _failed(explain(UnsupportedError(what)))


def _user(authorization: str) -> str | None:
    scheme, _, coded = authorization.partition(" ")
    try:
        name = base64.b64decode(coded).partition(b":")[0] if scheme == "Basic" else b""
    except ValueError:
        return "?"
    return name.decode("utf-8", "replace")


def _failure(error: Exception, handler: Callable[..., object]) -> Failure:
    return explain(calls.client_error(error, handler))


def _failed(failure: Failure) -> web.Response:
    return bodies.answer({"code": failure.status, "message": failure.message}, failure.status)
