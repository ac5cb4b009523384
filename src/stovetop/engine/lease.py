"""One holder's handle on a slot, from claim to release."""

import asyncio
import contextlib
import functools
import inspect
import logging
import threading
from collections.abc import Awaitable, Callable, Coroutine, Generator, Mapping
from pathlib import Path
from typing import Any, BinaryIO, Protocol, Self, TypeVar

from ..backends import Place
from ..core.table import Tier
from ..errors import ConfigError, DaemonError, PoolClosedError, UnsavedWorkError
from ..execution.calls import Call, Result, Sink, Source
from ..store import occupants
from . import arguments
from .arguments import Command, Data, Duration, PathText
from .bridge import OnCaller
from .callbacks import OWN_CONTEXT, OnText, run_guarded, run_with_text

T = TypeVar("T")

_CHUNK = 1 << 20
log = logging.getLogger("stovetop")


class Backing(Protocol):
    """What stands behind a lease: a slot of this process's pool, or one of a daemon's."""

    id: str
    tier: Tier
    role: str | None
    place: Place | None

    async def run(self, call: Call) -> Result: ...

    async def read_file(self, path: str, sink: Sink) -> None: ...

    async def write_file(self, path: str, data: bytes, more: Source | None = None) -> None: ...

    async def release(self, force: bool = False, warm: bool = False) -> list[str]: ...

    def check(self) -> None:
        """Raise LeaseEndedError if it is known to have ended."""


class Runner(Protocol):
    """Runs a coroutine to its end, for a caller that has no event loop."""

    def attend(self, work: Callable[[OnCaller], Awaitable[T]]) -> T: ...


class _Handle:
    def __init__(self, live: Backing) -> None:
        self._live = live

    @property
    def id(self) -> str:
        return self._live.id

    @property
    def tier(self) -> Tier:
        """Where the claim was served from."""
        return self._live.tier

    @property
    def role(self) -> str | None:
        return self._live.role

    @property
    def path(self) -> Path:
        """A worktree's folder."""
        return Path(self._place().path)

    @property
    def branch(self) -> str | None:
        """The branch that a worktree was on when it was claimed."""
        return self._place().branch

    @property
    def mcp_servers(self) -> dict[str, dict[str, Any]]:
        """What an agent's settings need under `mcpServers`, to reach a worktree's servers."""
        return self._place().mcp_servers

    def _place(self) -> Place:
        if not self._live.place:
            raise AttributeError("only a worktree's lease has a path, a branch or mcp_servers")
        return self._live.place

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {self.id} tier={self.tier}>"


class AsyncLease(_Handle):
    """`Lease`, awaited. Get one from `claim`. Its callbacks may be coroutines."""

    async def run_code(
        self,
        code: str,
        *,
        stdin: Data | None = None,
        timeout: Duration = None,
        on_stdout: OnText = None,
        on_stderr: OnText = None,
        context: str | None = None,
        rich: bool = False,
    ) -> Result:
        call = arguments.code_call(code, stdin, timeout, context, rich)
        return await run_guarded(self.id, self._live.run, call, on_stdout, on_stderr)

    async def exec(
        self,
        command: Command,
        *,
        stdin: Data | None = None,
        env: Mapping[str, str] | None = None,
        cwd: PathText | None = None,
        timeout: Duration = None,
        on_stdout: OnText = None,
        on_stderr: OnText = None,
    ) -> Result:
        call = arguments.command_call(command, stdin, env, cwd, timeout)
        return await run_guarded(self.id, self._live.run, call, on_stdout, on_stderr)

    async def prompt(self, text: str, *, timeout: Duration = None) -> Result:
        return await self._live.run(arguments.prompt_call(text, timeout))

    async def read_file(self, path: PathText) -> bytes:
        return await _read(self._live, arguments.path(path))

    async def write_file(self, path: PathText, data: Data) -> None:
        await self._live.write_file(arguments.path(path), arguments.data(data))

    async def upload(self, file: BinaryIO, path: PathText) -> None:
        await _upload(self._live, file, path, asyncio.to_thread)

    async def download(self, path: PathText, file: BinaryIO) -> None:
        await _download(self._live, path, file, asyncio.to_thread)

    async def release(self, *, force: bool = False, warm: bool = False) -> list[str]:
        return await _release(self._live, force, warm)

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *exc_info: object) -> None:
        await release_or_warn(self._live)


class Lease(_Handle):
    """A slot that is yours until you release it. Get one from `claim`. Thread-safe."""

    def __init__(self, live: Backing, runner: Runner) -> None:
        super().__init__(live)
        self._runner = runner
        self._running_code: set[tuple[int, str]] = set()  # each call's thread and context

    def run_code(
        self,
        code: str,
        *,
        stdin: Data | None = None,
        timeout: Duration = None,
        on_stdout: OnText = None,
        on_stderr: OnText = None,
        context: str | None = None,
        rich: bool = False,
    ) -> Result:
        """Run Python source as `__main__`. What it defines is there for the next call.

        Each `context` is an interpreter of its own. With `rich`, the code is a notebook's cell, and
        its figures and tables come back in the result's `displays`.
        """
        call = arguments.code_call(code, stdin, timeout, context, rich)
        # A thread that is inside a call can make another only from one of its callbacks.
        if (running := (threading.get_ident(), call.context)) in self._running_code:
            raise ConfigError(OWN_CONTEXT)
        try:
            self._running_code.add(running)
            return self._run(call, on_stdout, on_stderr)
        finally:
            self._running_code.discard(running)

    def exec(
        self,
        command: Command,
        *,
        stdin: Data | None = None,
        env: Mapping[str, str] | None = None,
        cwd: PathText | None = None,
        timeout: Duration = None,
        on_stdout: OnText = None,
        on_stderr: OnText = None,
    ) -> Result:
        """Run a program with its arguments, or a string through `/bin/sh`."""
        call = arguments.command_call(command, stdin, env, cwd, timeout)
        return self._run(call, on_stdout, on_stderr)

    def prompt(self, text: str, *, timeout: Duration = None) -> Result:
        """Have the lease's agent take a turn. `stdout` has its words, and `stderr` its tools."""
        return self._run(arguments.prompt_call(text, timeout), None, None)

    def read_file(self, path: PathText) -> bytes:
        """Return a file's content. A relative path starts at the workspace."""
        return self._call(lambda _: _read(self._live, arguments.path(path)))

    def write_file(self, path: PathText, data: Data) -> None:
        """Create or replace a file, and any folders above it. A str is written as UTF-8."""
        name, content = arguments.path(path), arguments.data(data)
        self._call(lambda _: self._live.write_file(name, content))

    def upload(self, file: BinaryIO, path: PathText) -> None:
        """Write the rest of an open binary file to `path`, a piece at a time."""
        self._call(functools.partial(_upload, self._live, file, path))

    def download(self, path: PathText, file: BinaryIO) -> None:
        """Read `path` into an open binary file, a piece at a time."""
        self._call(functools.partial(_download, self._live, path, file))

    def release(self, *, force: bool = False, warm: bool = False) -> list[str]:
        """Kill every process in the slot and drop its files. Doing it twice is harmless.

        With `warm`, a slot that its pool reuses goes to the warm tier.

        A worktree with unsaved work is held, and this raises UnsavedWorkError. With `force`, that
        work is saved to the refs that this returns, and then dropped.
        """
        try:
            return self._runner.attend(lambda _: _release(self._live, force, warm))
        except PoolClosedError as closed:
            if self._live.place and self.path.exists():
                raise PoolClosedError(f"{closed}; use `stovetop release {self.path}`") from None
            return []

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exc_info: object) -> None:
        with contextlib.suppress(PoolClosedError):
            self._runner.attend(lambda _: release_or_warn(self._live))

    def _run(self, call: Call, on_stdout: OnText, on_stderr: OnText) -> Result:
        if on_stdout is on_stderr is None:
            return self._call(lambda _: self._live.run(call))
        if any(map(inspect.iscoroutinefunction, (on_stdout, on_stderr))):
            raise ConfigError("a Lease cannot await a callback; use a plain one, or AsyncPool")

        # Callbacks run in the caller's thread, where they can block without stalling the pool.
        def run(on_caller: OnCaller) -> Awaitable[Result]:
            out, err = (on and functools.partial(on_caller, on) for on in (on_stdout, on_stderr))
            return run_with_text(self._live.run, call, out, err)

        return self._call(run)

    def _call(self, work: Callable[[OnCaller], Awaitable[T]]) -> T:
        try:
            return self._runner.attend(work)
        except PoolClosedError:
            self._live.check()
            raise


async def _release(live: Backing, force: bool = False, warm: bool = False) -> list[str]:
    if not live.place:
        return await live.release(force, warm)
    with occupants.reported(live.id, lambda text: log.warning("stovetop: %s", text)):
        return await live.release(force, warm)


async def release_or_warn(live: Backing) -> None:
    """Release at a block's end, where a worktree that stays must not hide the block's error."""
    try:
        await _release(live)
    except UnsavedWorkError as held:
        log.warning("stovetop: %s", held)
    except (DaemonError, PoolClosedError) as error:
        if not live.place:
            raise
        log.warning("stovetop: %s was not released: %s", live.place.path, error)


async def _read(live: Backing, path: str) -> bytes:
    chunks: list[bytes] = []

    async def keep(chunk: bytes) -> None:
        chunks.append(chunk)

    await live.read_file(path, keep)
    return b"".join(chunks)


async def _upload(live: Backing, file: BinaryIO, path: PathText, block: OnCaller) -> None:
    arguments.binary_file(file, "read")

    def read() -> bytes | Exception:
        try:
            return file.read(_CHUNK)
        except Exception as error:
            return error  # Raised here, it would reach the caller before the slot is tidied up.

    async def more() -> bytes:
        if isinstance(piece := await block(read), Exception):
            raise piece
        return arguments.data(piece)

    await live.write_file(arguments.path(path), await more(), more)


async def _download(live: Backing, path: PathText, file: BinaryIO, block: OnCaller) -> None:
    arguments.binary_file(file, "write")

    async def write(chunk: bytes) -> None:
        while chunk:  # An unbuffered file may take only a part.
            written = await block(file.write, chunk)
            chunk = chunk[written:] if isinstance(written, int) else b""

    await live.read_file(arguments.path(path), write)


class Claiming(Coroutine[Any, Any, AsyncLease]):
    """A claim that can be awaited, made into a task, or entered."""

    def __init__(self, start: Callable[[], Awaitable[Backing]]) -> None:
        async def claim() -> AsyncLease:
            return AsyncLease(await start())

        self._claim = claim()

    def __await__(self) -> Generator[Any, None, AsyncLease]:
        return self._claim.__await__()

    def send(self, value: Any) -> Any:
        return self._claim.send(value)

    def throw(self, *exc_info: Any) -> Any:
        return self._claim.throw(*exc_info)

    def close(self) -> None:
        self._claim.close()

    async def __aenter__(self) -> AsyncLease:
        self._lease = await self._claim
        return self._lease

    async def __aexit__(self, *exc_info: object) -> None:
        await self._lease.__aexit__(*exc_info)
