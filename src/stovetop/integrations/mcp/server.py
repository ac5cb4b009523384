"""Serves the tools over stdio, and holds the lease that they share."""

import asyncio
import base64
import contextlib
import io
from collections.abc import AsyncIterator, Awaitable, Callable
from importlib.metadata import version

import anyio
import msgspec
from mcp import MCPError, types
from mcp.server.lowlevel import Server
from mcp.server.stdio import stdio_server

from ... import (
    AsyncLease,
    ConfigError,
    DaemonError,
    LeaseEndedError,
    PoolClosedError,
    StovetopError,
)
from . import content, tools
from .content import Excerpt, Window, WindowFullError, answer
from .tools import ReadFile, Request, RunCode, RunCommand, StartAfresh, Wording, WriteFile

Claim = Callable[[], Awaitable[AsyncLease]]


class Wire(anyio.AsyncFile[str]):
    """Lines in and bytes out, as the file that the SDK's stdio transport takes.

    The SDK's own reads and writes cannot be cancelled, so SIGTERM would wait for the client.
    """

    def __init__(self, lines: AsyncIterator[str], sink: Callable[[bytes], Awaitable[None]]) -> None:
        super().__init__(io.StringIO())
        self._lines = lines
        self._sink = sink

    async def readline(self) -> str:
        return (await anext(self._lines, "")).encode("utf-8", "replace").decode()

    async def write(self, line: str) -> int:
        await self._sink(line.encode())
        return len(line)

    async def flush(self) -> None:
        pass


async def serve(wire: Wire, claim: Claim, isolates: bool, timeout: float) -> None:
    """Serve until the wire ends or this is cancelled. Either ends the lease."""
    wording = tools.SANDBOX if isolates else tools.WORKTREE
    session = _Session(claim, wording, timeout)

    async def list_tools(*_: object) -> types.ListToolsResult:
        return types.ListToolsResult(tools=tools.listed(wording, timeout))

    server = Server(
        "stovetop",
        version=version("stovetop"),
        instructions=wording.instructions,
        on_list_tools=list_tools,
        on_call_tool=session.call,
    )
    async with contextlib.aclosing(session), stdio_server(wire, wire) as (requests, answers):
        await server.run(requests, answers, server.create_initialization_options())


class _Session:
    """It claims at the first call, so a client that calls no tool holds no slot."""

    def __init__(self, claim: Claim, wording: Wording, timeout: float) -> None:
        self._claim = claim
        self._wording = wording
        self._timeout = timeout
        self._held: AsyncLease | None = None  # even after it has ended, until `start_afresh`
        self._changing = asyncio.Lock()
        self._calls: set[asyncio.Task[types.CallToolResult]] = set()

    async def call(self, _: object, params: types.CallToolRequestParams) -> types.CallToolResult:
        if not (kind := tools.KINDS.get(params.name)):
            known = ", ".join(tools.KINDS)
            raise MCPError(types.INVALID_PARAMS, f"unknown tool {params.name[:100]!r}; use {known}")
        try:
            # Models often put a number in quotes.
            request = msgspec.convert(params.arguments or {}, kind, strict=False)
        except msgspec.ValidationError as error:
            return answer(str(Excerpt(f"Wrong arguments: {error}")), failed=True)
        # The SDK cancels a handler again at each await, which would cut short the stopping of a
        # call. A task of its own is cancelled once.
        self._calls.add(task := asyncio.create_task(self._answer(request)))
        task.add_done_callback(self._calls.discard)
        try:
            return await asyncio.shield(task)
        finally:
            if not isinstance(request, StartAfresh):  # Half done, it would leave neither lease.
                task.cancel()

    async def aclose(self) -> None:
        for task in self._calls:
            if not task.cancelling():
                task.cancel()
        await asyncio.gather(*self._calls, return_exceptions=True)
        if self._held:
            await self._held.__aexit__()

    async def _answer(self, request: Request) -> types.CallToolResult:
        noun, notes = self._wording.noun, []
        async with self._changing:
            if isinstance(request, StartAfresh):
                notes = await self._let_go()
            try:
                held = self._held = self._held or await self._claim()
            except (StovetopError, OSError) as error:
                failure = str(Excerpt(f"No {noun} could be had: {error}"))
                return answer(*notes, failure, failed=True)
        if isinstance(request, StartAfresh):
            where = f", at {held.path}" if hasattr(held, "path") else ""
            return answer(*notes, f"You have a fresh {noun}{where}.")
        try:
            return await self._use(held, request)
        except StovetopError as error:
            return answer(str(Excerpt(self._explained(error, held))), failed=True)

    async def _let_go(self) -> list[str]:
        """Release the lease, and return what the agent must know of its slot."""
        old, self._held = self._held, None
        try:
            if old:
                await old.release()
        except StovetopError as error:
            return [f"The old {self._wording.noun} is kept; tell the user. {error}"]
        return []

    async def _use(
        self, lease: AsyncLease, request: RunCode | RunCommand | ReadFile | WriteFile
    ) -> types.CallToolResult:
        if isinstance(request, ReadFile):
            window = Window(request.offset)
            with contextlib.suppress(WindowFullError):
                await lease.download(request.path, window)
            return content.of_file(window, request.encoding == "base64")
        if isinstance(request, WriteFile):
            await lease.write_file(request.path, data := _content(request))
            return answer(f"Wrote {len(data):,} bytes to {request.path}.")
        # A result has only the start of a long output, so it is streamed.
        out, err, timeout = Excerpt(), Excerpt(), request.timeout or self._timeout
        if isinstance(request, RunCode):
            result = await lease.run_code(
                request.code, rich=True, timeout=timeout, on_stdout=out.add, on_stderr=err.add
            )
        else:
            result = await lease.exec(
                request.command, timeout=timeout, on_stdout=out.add, on_stderr=err.add
            )
        return content.of_result(result, out, err)

    def _explained(self, error: StovetopError, held: AsyncLease) -> str:
        noun = self._wording.noun
        if held is not self._held:
            return f"This call was stopped, because start_afresh replaced the {noun}."
        said = str(error).removesuffix(" Claim a new one.")
        if isinstance(error, LeaseEndedError):
            lost = self._wording.lost
            return f"The {noun} has ended. {lost} Call start_afresh for a new one.\n{said}"
        if isinstance(error, DaemonError | PoolClosedError):
            return f"The {noun} cannot be reached. If that lasts, call start_afresh.\n{said}"
        return said


def _content(request: WriteFile) -> bytes:
    if request.encoding == "text":
        return request.content.encode()
    try:
        return base64.b64decode("".join(request.content.split()), validate=True)
    except ValueError as error:
        raise ConfigError(f"content is not base64: {error}") from None
