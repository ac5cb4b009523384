"""`/execute` and `/contexts`: `run_code`, with its output and displays as lines of JSON."""

import asyncio
import contextlib
import functools
import json
import math
import time
from collections.abc import Iterator

import msgspec
from aiohttp import web

from ...engine import arguments
from ...engine.callbacks import run_with_text
from ...errors import ConfigError, StovetopError
from ...execution.calls import MAX_CONTEXTS, CodeCall, Result
from ...guest.notebook import displays
from .. import bodies
from ..api import calls
from .failures import NotFoundError, UnsupportedError
from .sandbox import Context, Inside, Sandbox

_LANGUAGE = "python"
_FORMATS = {
    displays.TEXT: "text",
    "text/html": "html",
    "text/markdown": "markdown",
    "text/latex": "latex",
    "image/svg+xml": "svg",
    "image/png": "png",
    "image/jpeg": "jpeg",
    "application/pdf": "pdf",
    "application/json": "json",
    "application/javascript": "javascript",
    displays.TABLE: "data",
    displays.CHART: "chart",
}
_RESTARTING = "ContextRestarting"  # E2B's name for the loss of an interpreter


class _Execute(msgspec.Struct):
    code: str
    context_id: str | None = None
    language: str | None = None
    env_vars: dict[str, str] | None = None


class _NewContext(msgspec.Struct):
    language: str | None = None
    cwd: str | None = None


async def execute(inside: Inside) -> web.StreamResponse:
    """Run code. The only timeout is the client's: when it hangs up, the code is interrupted."""
    sandbox, request, asked = inside.sandbox, inside.request, await inside.body(_Execute)
    _check_language(asked.language)
    context = _find(sandbox, asked.context_id) if asked.context_id else sandbox.default_context
    env = arguments.variables(asked.env_vars)
    call = CodeCall(
        asked.code, env=env, cwd=context.cwd, timeout=math.inf, context=context.name, rich=True
    )
    response = web.StreamResponse(headers={"Content-Type": calls.LINES})

    async def printed(stream: str, text: str) -> None:
        await response.write(_line(type=stream, text=text, timestamp=time.time_ns()))

    # Node's fetch gives up on a quiet body, while for Python's SDK that is the time-out itself.
    heart: contextlib.AbstractContextManager[None] = contextlib.nullcontext()
    if "Sec-Fetch-Mode" in request.headers:
        heart = calls.heartbeat(lambda: response.write(_line(type="keepalive")))
    with sandbox.lease.calling(call.timeout):
        await response.prepare(request)
        context.count += 1
        last = _line(type="number_of_executions", execution_count=context.count)
        sinks = (functools.partial(printed, stream) for stream in ("stdout", "stderr"))
        work = sandbox.spawn(run_with_text(sandbox.lease.live.run, call, *sinks))
        context.calls.add(work)
        work.add_done_callback(context.calls.discard)
        try:
            with heart:
                await asyncio.wait([work])
        except asyncio.CancelledError:
            sandbox.spawn(sandbox.interrupt(work))
            raise
    with contextlib.suppress(ConnectionError):
        if sandbox.lease.live.ended and request.transport:
            request.transport.abort()  # The SDKs then ask whether the sandbox is there.
        else:
            await response.write_eof(last + b"".join(_outcome(work)))
    return response


async def create_context(inside: Inside) -> web.StreamResponse:
    """Create a context. Its interpreter is started by its first code."""
    sandbox, asked = inside.sandbox, await inside.body(_NewContext)
    _check_language(asked.language)
    cwd = sandbox.locate(asked.cwd or "")
    names = (name for name in map(str, range(MAX_CONTEXTS)) if name not in sandbox.names_in_use)
    if not (name := next(names, "")):
        raise ConfigError(f"this sandbox has {MAX_CONTEXTS} further contexts already; remove one")
    context = Context(name, cwd)
    sandbox.names_in_use.add(name)
    sandbox.contexts[context.id] = context
    return bodies.answer(_view(context))


async def list_contexts(inside: Inside) -> web.StreamResponse:
    return bodies.answer([_view(context) for context in inside.sandbox.contexts.values()])


async def restart_context(inside: Inside) -> web.StreamResponse:
    sandbox = inside.sandbox
    await sandbox.see_through(_end(sandbox, _find(sandbox, inside.request.match_info["id"])))
    return bodies.answer(None)


async def remove_context(inside: Inside) -> web.StreamResponse:
    """Remove a context. The default one starts afresh instead."""
    sandbox = inside.sandbox
    context = _find(sandbox, inside.request.match_info["id"])
    if context is not sandbox.default_context:
        del sandbox.contexts[context.id]

    async def remove() -> None:
        await _end(sandbox, context)
        sandbox.names_in_use.discard(context.name)

    await sandbox.see_through(remove())
    return bodies.answer(None)


async def _end(sandbox: Sandbox, context: Context) -> None:
    """End its interpreter, if it has one. The lease starts another for the next call."""
    for work in context.calls:
        work.cancel()
    if context.count:
        context.count = 0
        await sandbox.lease.live.run(CodeCall("import posix; posix._exit(0)", context=context.name))


def _find(sandbox: Sandbox, name: str) -> Context:
    if name not in sandbox.contexts:
        raise NotFoundError(f"there is no context {name[:100]!r} in this sandbox")
    return sandbox.contexts[name]


def _check_language(language: str | None) -> None:
    if language and language.strip().lower() != _LANGUAGE:
        raise UnsupportedError(
            f"run_code in {language[:50]!r}", "it runs Python, and commands.run any other program"
        )


def _view(context: Context) -> object:
    return {"id": context.id, "language": _LANGUAGE, "cwd": context.cwd}


def _outcome(work: asyncio.Task[Result]) -> Iterator[bytes]:
    if work.cancelled():
        yield _line(type="error", name=_RESTARTING, value="its context was ended", traceback="")
        return
    try:
        result = work.result()
    except StovetopError as error:
        yield _line(type="error", name=type(error).__name__, value=str(error), traceback="")
        return
    for display in result.displays:
        if is_main := display.pop(displays.VALUE, None) is not None:
            display.setdefault(displays.TEXT, result.value or "")  # Whole, it may have had no room.
        if displays.ERROR not in display:
            yield _line(type="result", is_main_result=is_main, **_formats(display))
    if not result.ok:
        name, value = _exception(result)
        yield _line(type="error", name=name, value=value, traceback=result.error)


def _formats(display: dict[str, str]) -> dict[str, object]:
    known: dict[str, object] = {}
    extra: dict[str, object] = {}
    for kind, text in display.items():
        if kind == displays.TEXT and len(text) > 1 and text[0] == text[-1] in "'\"":
            text = text[1:-1]  # E2B gives a string without its quotes.
        content = _parsed(text) if kind.endswith("json") else text
        (known if kind in _FORMATS else extra)[_FORMATS.get(kind, kind)] = content
    return {**known, "extra": extra}


def _exception(result: Result) -> tuple[object, object]:
    told = [each[displays.ERROR] for each in result.displays if displays.ERROR in each]
    if told and isinstance(raised := _parsed(told[-1]), dict):
        return raised.get("name", ""), raised.get("message", "")
    name, _, value = (result.error or "").partition(": ")
    return (name, value) if name == "SystemExit" else (_RESTARTING, result.error)


def _parsed(text: str) -> object:
    try:
        value = msgspec.json.decode(text)
        json.dumps([[[value]]])  # What can just be read may be too deep to write inside a line.
    except (msgspec.DecodeError, RecursionError):
        return None
    return value


def _line(**fields: object) -> bytes:
    """Encode a line of JSON in ASCII, since Python's SDK also splits at Unicode's separators."""
    return json.dumps(fields).encode() + b"\n"
