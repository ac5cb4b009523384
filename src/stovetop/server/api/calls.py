"""The routes that use a lease's slot: code, commands and files, streamed in both directions."""

import asyncio
import base64
import contextlib
import functools
import logging
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator
from urllib.parse import parse_qs

from aiohttp import web
from aiohttp.http import HttpProcessingError

from ...client.api import STREAMS
from ...config.units import byte_count
from ...engine import arguments
from ...engine.callbacks import run_with_text
from ...errors import ConfigError, StovetopError
from ...execution.calls import Call, Source
from ...transport.failures import failure, to_fields
from .. import bodies
from ..messages import CodeBody, CommandBody, PromptBody
from ..served_lease import ServedLease
from .handlers import Visit

BYTES, LINES = "application/octet-stream", "application/x-ndjson"
BROKEN_BODY = (web.RequestPayloadError, HttpProcessingError)
_HEARTBEAT = 5.0
log = logging.getLogger(__name__)


async def run_code(visit: Visit) -> web.StreamResponse:
    return await _serve_call(visit, CodeBody)


async def execute(visit: Visit) -> web.StreamResponse:
    return await _serve_call(visit, CommandBody)


async def prompt(visit: Visit) -> web.StreamResponse:
    lease = await visit.lease()
    limit = byte_count(visit.service.config.server.max_body)
    async with lease.transferring():
        text, _ = await bodies.read(visit.request, limit, "max_body")
    body = bodies.parse(text, PromptBody)
    call = arguments.prompt_call(body.prompt, body.timeout)
    with lease.calling(call.timeout):
        return bodies.answer(await lease.live.run(call))


async def read_file(visit: Visit) -> web.StreamResponse:
    return await download(visit.request, await visit.lease(), _path_of(visit.request))


async def write_file(visit: Visit) -> web.StreamResponse:
    request, lease = visit.request, await visit.lease()
    limit = byte_count(visit.service.config.server.max_upload)
    bodies.refuse_larger(request.content_length, limit, "max_upload")
    async with lease.transferring():
        await upload(lease, _path_of(request), request.content.readany, limit)
    return web.Response(status=204)


async def download(request: web.Request, lease: ServedLease, path: str) -> web.StreamResponse:
    # A holder's file must never be taken for a page of ours.
    headers = {"Content-Type": BYTES, "X-Content-Type-Options": "nosniff"}
    response = web.StreamResponse(headers=headers)

    async def send(chunk: bytes) -> None:
        await response.prepare(request)
        await response.write(chunk)
        lease.renew()

    try:
        async with lease.transferring():
            await lease.live.read_file(path, send)
    except StovetopError:
        if not response.prepared:
            raise
        if request.transport:
            request.transport.abort()  # The status has gone out, so only this can say "not whole".
    return response


async def upload(lease: ServedLease, path: str, source: Source, limit: int) -> None:
    """Write the pieces of `source` to a file in the slot, refusing more than `limit` bytes."""
    size = 0

    async def more() -> bytes:
        nonlocal size
        piece = await source()
        bodies.refuse_larger(size := size + len(piece), limit, "max_upload")
        lease.renew()
        return piece

    await lease.live.write_file(path, await more(), more)


def client_error(error: Exception, handler: Callable[..., object]) -> StovetopError:
    """Return what a client is told of an error that a handler raised."""
    if isinstance(error, StovetopError):
        return error
    if isinstance(error, (ConnectionError, *BROKEN_BODY)):
        return ConfigError("the request's body is broken or cut short")
    log.error("%s failed", handler.__name__, exc_info=error)
    return failure("internal", "the daemon has a fault; its log says more")


def _path_of(request: web.Request) -> str:
    query = parse_qs(request.rel_url.raw_query_string, True, errors="surrogateescape")
    if "path" not in query:
        raise ConfigError("name the file in the query, as in files?path=data/in.csv")
    return arguments.path(query["path"][0])


async def _serve_call(visit: Visit, kind: type[CodeBody | CommandBody]) -> web.StreamResponse:
    """Run the call in the request's body. A client that hangs up cancels this, and so the call."""
    request, settings, lease = visit.request, visit.service.config.server, await visit.lease()
    raw_stdin, limit = request.headers.get("Content-Type") == BYTES, byte_count(settings.max_body)
    async with lease.transferring():
        text, rest = await bodies.read(request, limit, "max_body", first_line=raw_stdin)
    fields = bodies.load(text)
    try:
        body = bodies.convert(fields, kind)
        call = _call_from(body)
        if raw_stdin:
            if body.stdin is not None:
                raise ConfigError("give stdin in the JSON or after it, not both")
            call.stdin = rest if request.content.at_eof() else _stdin(rest, request)
            if request.content_length:
                call.stdin_size = request.content_length - len(text) - 1
        with lease.calling(call.timeout):
            if body.stream is False:
                return bodies.answer(await lease.live.run(call))
            lines = _Lines(request, lease)
            last = await _stream(lines, lease, call, body)
    finally:
        if fields.get("release") is True:  # even if the rest of the body was refused
            lease.live.abandon()
    await lines.send(last)
    return lines.response


def _call_from(body: CodeBody | CommandBody) -> Call:
    if isinstance(body, CommandBody):
        return arguments.command_call(body.command, body.stdin, body.env, body.cwd, body.timeout)
    call = arguments.code_call(body.code, body.stdin, body.timeout, body.context, body.rich)
    call.argv = arguments.words(body.argv)
    return call


async def _stdin(first: bytes, request: web.Request) -> AsyncIterator[bytes]:
    yield first
    with contextlib.suppress(ConnectionError, *BROKEN_BODY):
        while piece := await request.content.readany():
            yield piece


class _Lines:
    """A streamed answer. Its status waits for its first line, so that early errors have theirs."""

    def __init__(self, request: web.Request, lease: ServedLease) -> None:
        self.response = web.StreamResponse(headers={"Content-Type": LINES})
        self._request = request
        self._lease = lease

    async def send(self, line: dict[str, object]) -> None:
        await self.response.prepare(self._request)
        await self.response.write(bodies.encode(line) + b"\n")
        if line:
            self._lease.renew()

    async def text(self, stream: str, text: str) -> None:
        await self.send({stream: text})

    async def base64(self, stream: str, data: bytes) -> None:
        await self.send({stream: base64.b64encode(data).decode()})


@contextlib.contextmanager
def heartbeat(send: Callable[[], Awaitable[None]]) -> Iterator[None]:
    """Call `send` every few seconds while the block runs.

    While a client's input is unread, its hanging up is seen only by a write that fails. And some
    clients take a quiet stream for a dead one.
    """

    async def beat() -> None:
        with contextlib.suppress(ConnectionError):
            while True:
                await asyncio.sleep(_HEARTBEAT)
                await send()

    heart = asyncio.create_task(beat())
    try:
        yield
    finally:
        heart.cancel()


async def _stream(
    lines: _Lines, lease: ServedLease, call: Call, body: CodeBody | CommandBody
) -> dict[str, object]:
    """Run the call, stream its output, and return the last line to send."""
    wanted = body.stream if isinstance(body.stream, list) else STREAMS
    send = lines.base64 if body.base64 else lines.text
    out, err = (functools.partial(send, name) if name in wanted else None for name in STREAMS)
    try:
        with heartbeat(lambda: lines.send({})):
            if not body.base64:
                return {"result": await run_with_text(lease.live.run, call, out, err)}
            call.on_stdout, call.on_stderr = out, err
            return {"result": await lease.live.run(call)}
    except StovetopError as error:
        if not lines.response.prepared:
            raise
        return {"error": to_fields(error)}
