"""The service `process.Process`: commands and terminals."""

import asyncio
import contextlib
import signal
from collections.abc import AsyncIterator
from typing import Annotated, Literal

import msgspec
from msgspec import Meta

from ...engine import arguments
from ...errors import ConfigError
from ...execution.outcome import describe_exit
from ...execution.supervisor import Output
from ..api import calls
from . import connect
from .command import Command, Config
from .connect import Send
from .failures import NotFoundError
from .sandbox import Inside, Sandbox

_KILL_TIMEOUT = 1.0  # how long a kill waits for the exit


class _Size(msgspec.Struct):
    rows: Annotated[int, Meta(ge=0, le=0xFFFF)] = 0
    cols: Annotated[int, Meta(ge=0, le=0xFFFF)] = 0


class _Terminal(msgspec.Struct):
    size: _Size = msgspec.field(default_factory=_Size)

    def pair(self) -> tuple[int, int]:
        return self.size.rows, self.size.cols


class _Start(msgspec.Struct):
    process: Config
    pty: _Terminal | None = None
    tag: str | None = None
    stdin: bool = True


class _Selector(msgspec.Struct):
    pid: int | None = None
    tag: str | None = None


class _Input(msgspec.Struct):
    stdin: bytes = b""
    pty: bytes = b""


class _About(msgspec.Struct):
    process: _Selector


class _Update(_About):
    pty: _Terminal | None = None


class _SendInput(_About):
    input: _Input


class _SendSignal(_About):
    signal: Literal["SIGNAL_SIGTERM", "SIGNAL_SIGKILL", 15, 9]


class _Data(msgspec.Struct):
    input: _Input


class _StreamInput(msgspec.Struct):
    start: _About | None = None
    data: _Data | None = None


async def start(inside: Inside, send: Send) -> None:
    """Start a command. As with E2B, it has the request's timeout even once its client has gone."""
    sandbox, asked = inside.sandbox, await inside.body(_Start)
    config, timeout = asked.process, connect.timeout(inside.request)
    argv, cwd = [config.cmd, *config.args], sandbox.locate(config.cwd or "")
    call = arguments.command_call(argv, b"" if asked.stdin else None, config.envs, cwd, timeout)
    command = Command(sandbox.supervisor, config, asked.tag)
    size = asked.pty.pair() if asked.pty else None
    with command.following() as outputs:
        sandbox.spawn(command.run(call, size, sandbox.commands, sandbox.run_for))
        await _follow(command, outputs, send)


async def reconnect(inside: Inside, send: Send) -> None:
    command = _find(inside.sandbox, await inside.body(_About))
    with command.following() as outputs:
        await _follow(command, outputs, send)


async def list_commands(inside: Inside) -> object:
    commands = inside.sandbox.commands.values()
    return {"processes": [{"pid": c.pid, "config": c.config, "tag": c.tag} for c in commands]}


async def update(inside: Inside) -> object:
    command = _find(inside.sandbox, asked := await inside.body(_Update))
    if asked.pty:
        await command.supervisor.resize(command.pid, asked.pty.pair())
    return {}


async def send_input(inside: Inside) -> object:
    command = _find(inside.sandbox, asked := await inside.body(_SendInput))
    await command.supervisor.write(command.pid, asked.input.stdin or asked.input.pty)
    return {}


async def stream_input(inside: Inside, send: Send) -> None:
    command = None
    async for event in inside.messages(_StreamInput):
        if event.start:
            command = _find(inside.sandbox, event.start)
        elif event.data:
            if not command:
                raise ConfigError("a stream of input must first name its process")
            given = event.data.input
            await command.supervisor.write(command.pid, given.stdin or given.pty)
    await send({})


async def close_stdin(inside: Inside) -> object:
    command = _find(inside.sandbox, await inside.body(_About))
    await command.supervisor.close_input(command.pid)
    return {}


async def send_signal(inside: Inside) -> object:
    command = _find(inside.sandbox, asked := await inside.body(_SendSignal))
    is_kill = asked.signal in ("SIGNAL_SIGKILL", 9)
    await command.supervisor.signal(command.pid, signal.SIGKILL if is_kill else signal.SIGTERM)
    if is_kill:
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(_KILL_TIMEOUT):
                await command.ended.wait()
        inside.sandbox.commands.pop(command.pid, None)  # Its last output may wait for a reader.
    return {}


def _find(sandbox: Sandbox, about: _About) -> Command:
    pid, tag = about.process.pid, about.process.tag
    tagged = (each for each in sandbox.commands.values() if tag is not None and each.tag == tag)
    if command := next(tagged, None) if pid is None else sandbox.commands.get(pid):
        return command
    raise NotFoundError(f"no command is running with {'that tag' if pid is None else f'pid {pid}'}")


async def _follow(command: Command, outputs: AsyncIterator[Output | None], send: Send) -> None:
    with calls.heartbeat(lambda: send({"event": {"keepalive": {}}})):
        async for output in outputs:
            if not output:
                await send({"event": {"start": {"pid": command.pid}}})
                continue
            for name, data in output.pieces.items():
                await send({"event": {"data": {"pty" if name == "terminal" else name: data}}})
            if output.exit_code is not None:
                await send({"event": {"end": _end(output.exit_code)}})


def _end(code: int) -> dict[str, object]:
    """Describe a command's exit. E2B has -1 for every signal."""
    status = f"exit status {code}" if code >= 0 else f"it {describe_exit(code)}"
    end = {"exitCode": max(-1, min(code, 255)), "exited": code >= 0, "status": status}
    return {**end, "error": status} if code else end
