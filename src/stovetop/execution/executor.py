"""Runs one lease's calls and file transfers, over whichever transport its slot has."""

import asyncio
import contextlib
import errno
import math
import posixpath
import time
import weakref
from collections.abc import AsyncIterator, Awaitable, Callable, Mapping, Sequence
from typing import NamedTuple, Protocol, Self, TypeVar

from ..config.environment import expand_path
from ..config.units import show_bytes
from ..errors import ConfigError, FileError
from . import countdown, outcome
from .active_call import ActiveCall, Capture, ExplainWait
from .calls import MAX_CONTEXTS, Call, CodeCall, CommandCall, PromptCall, Result, Sink, Source
from .outcome import Outcome
from .supervisor import Supervisor
from .upload import Upload

T = TypeVar("T")

TRANSFER_KILLED = "The process that was handling the file was killed"
_MIN_READ_LIMIT = 1 << 30
_MAX_TRANSFERS = 4


class SlotLimits(NamedTuple):
    max_output: int
    max_commands: int  # at once
    disk: int | None = None  # bytes, if the slot's files are limited
    max_stored_stdin: float = math.inf  # bytes; more would take too much of the slot's memory


class Transport(Protocol):
    """Carries requests to a slot's processes. Once the slot is dead, it raises SlotLostError."""

    limits: SlotLimits
    workspace: str  # where relative paths start
    search_path: str = ""  # the slot's PATH, which replaces `$PATH` in a claim's or a call's env
    notes: str = ""  # what the next result must tell the holder, such as a lost interpreter
    hints: Mapping[bytes, str] = {}  # for the error of a failed call, by text in it or the output
    explain_wait: ExplainWait | None = None
    # If the slot has an agent: gives it a prompt, and adds its words and tools to the captures.
    prompt: Callable[[str, Sequence[Capture]], Awaitable[Outcome]] | None = None

    async def run(self, active: ActiveCall) -> Outcome:
        """Run code, a command or a stream, and wait for it through `active`."""

    async def read(self, path: str, sink: Sink) -> None: ...

    async def write(self, path: str, upload: Upload) -> None:
        """Create or replace a file. If that fails or is cancelled, leave what was there."""

    async def limits_hit(self, error: str) -> str:
        """Name the limits that the slot has hit since the last look, unless `error` does."""


class UseTransport(Protocol):
    """Makes a request of a slot's transport. It may repeat one that reached no slot."""

    def __call__(self, request: Callable[[Transport], Awaitable[T]], /) -> Awaitable[T]: ...


class Executor:
    def __init__(self, use: UseTransport, claim_env: Mapping[str, str]) -> None:
        self._use = use
        self._claim_env = claim_env
        # Most leases make one kind of request, so each of these is made when it is first needed.
        self._contexts: dict[str, asyncio.Semaphore] = {}
        self._commands: asyncio.Semaphore | None = None
        self._files: _FileTurns | None = None
        self._supervisor: Supervisor | None = None
        self._last_call_passed = False

    @classmethod
    def over(cls, transport: Transport) -> Self:
        """Make one for a backend's own work in a slot, apart from any holder's."""
        return cls(lambda request: request(transport), {})

    @property
    def has_supervisor(self) -> bool:
        return bool(self._supervisor)

    def supervisor(self) -> Supervisor:
        """Return the lease's supervisor, starting one if none is running."""
        if not self._supervisor or self._supervisor.lost:
            self._supervisor = Supervisor(self.run)
        return self._supervisor

    def run(self, call: Call) -> Awaitable[Result]:
        return self._use(lambda transport: self._run(transport, call))

    async def read_file(self, path: str, sink: Sink) -> None:
        async def read(transport: Transport) -> None:
            async with self._file_turn(transport, path):
                await transport.read(path, _bounded(sink, path, transport.limits.disk))

        await self._use(read)

    async def write_file(self, path: str, data: bytes, more: Source | None = None) -> None:
        """Write `data`, and then all that `more` gives."""
        upload = Upload(data, more)

        async def write(transport: Transport) -> None:
            async with self._file_turn(transport, path):
                await transport.write(path, upload)

        await upload.run(lambda: self._use(write))

    async def _run(self, transport: Transport, call: Call) -> Result:
        claim_env = expand_path(self._claim_env, transport.search_path)
        if isinstance(call, (CodeCall, CommandCall)) and call.env:
            call.env = expand_path(call.env, claim_env.get("PATH", transport.search_path))
        active = ActiveCall(call, claim_env, transport.limits.max_output, transport.explain_wait)
        if call.stdin is not None:
            active.stores_stdin = call.stdin_is_within(transport.limits.max_stored_stdin)
        turns = self._turns(transport, call)
        if turns and not turns.locked():
            await turns.acquire()
        elif turns and not await _queue_for(turns, active):
            return _result(outcome.of_missed_turn(call), active.start_capture(), call.timeout or 0)
        started = time.perf_counter()
        try:
            if isinstance(call, PromptCall):
                ended = await _prompt(transport, call, active)
            else:
                ended = await transport.run(active)
            duration = time.perf_counter() - started
            if active.timed_out:
                ended = outcome.of_timeout(call, ended, active.why_slow)
            # Looking at the limits would slow every call, so only a failure does.
            was_unseen, self._last_call_passed = self._last_call_passed, not ended.cause
            if ended.cause and (hit := await transport.limits_hit(ended.error)):
                ended = ended.with_note("In this call or an earlier one: " * was_unseen + hit)
            if ended.cause:
                ended = _with_hints(ended, transport, active)
        except BaseException:
            active.mute()
            raise
        finally:
            if turns:
                turns.release()
        notes = ""
        if turns and transport.notes:  # The holder does not see a stream's result.
            notes, transport.notes = transport.notes, ""
            if call.on_stderr:
                await call.on_stderr(notes.encode())
        return _result(ended, active.output, duration, notes)

    def _turns(self, transport: Transport, call: Call) -> asyncio.Semaphore | None:
        if isinstance(call, CodeCall):
            if call.context not in self._contexts:
                if call.context and len(self._contexts.keys() - {""}) >= MAX_CONTEXTS:
                    raise ConfigError(
                        f"a lease has at most {MAX_CONTEXTS} named contexts; use one again"
                    )
                self._contexts[call.context] = asyncio.Semaphore(1)
            return self._contexts[call.context]
        if isinstance(call, CommandCall):
            self._commands = self._commands or asyncio.Semaphore(transport.limits.max_commands)
            return self._commands
        return None

    @contextlib.asynccontextmanager
    async def _file_turn(self, transport: Transport, path: str) -> AsyncIterator[None]:
        """Make transfers of one path take turns, so that a slow reader holds up no other path."""
        if not self._files:
            # Each transfer takes a process, as a command does.
            at_once = max(1, min(_MAX_TRANSFERS, transport.limits.max_commands // 2))
            self._files = _FileTurns(asyncio.Semaphore(at_once), weakref.WeakValueDictionary())
        whole = posixpath.normpath(posixpath.join(transport.workspace, path))
        async with self._files.by_path.setdefault(whole, asyncio.Lock()), self._files.places:
            yield


class _FileTurns(NamedTuple):
    places: asyncio.Semaphore
    by_path: weakref.WeakValueDictionary[str, asyncio.Lock]


def file_error(code: int, text: str, path: str, disk: int | None) -> FileError:
    if code == errno.ENOSPC and disk:
        text += f" (the slot's `disk` is {show_bytes(disk)})"
    return FileError(code, text, path)


async def _queue_for(turns: asyncio.Semaphore, active: ActiveCall) -> bool:
    """Wait for a turn, which counts against the call's timeout. Return False if that runs out."""
    try:
        async with countdown.timeout(active.seconds_left) as waiting:
            await turns.acquire()
    except TimeoutError:
        return False
    active.seconds_left = waiting.seconds_left
    return True


async def _prompt(transport: Transport, call: PromptCall, active: ActiveCall) -> Outcome:
    if not transport.prompt:
        raise ConfigError('this lease has no agent to prompt; that needs backend = "agent"')
    with contextlib.suppress(TimeoutError):
        async with countdown.timeout(active.seconds_left):
            return await transport.prompt(call.text, active.start_capture())
    active.timed_out = True
    return Outcome()


def _with_hints(ended: Outcome, transport: Transport, active: ActiveCall) -> Outcome:
    error = ended.error.encode(errors="replace")
    for text, hint in transport.hints.items():
        if text in error or any(text in capture.kept for capture in active.output):
            ended = ended.with_note(hint)
    if active.call.stdin_is_within(math.inf) and not active.stores_stdin:
        ended = ended.with_note(outcome.STDIN_WAS_PIPED)
    return ended


def _bounded(sink: Sink, path: str, disk: int | None) -> Sink:
    """Limit what is read from a slot with a `disk`, since a sparse file can be of any size."""
    size = 0

    async def take(data: bytes) -> None:
        nonlocal size
        size += len(data)
        if disk and size > (limit := max(_MIN_READ_LIMIT, disk)):
            raise FileError(errno.EFBIG, f"File is larger than {show_bytes(limit)}", path)
        await sink(data)

    return take


def _result(ended: Outcome, output: Sequence[Capture], duration: float, notes: str = "") -> Result:
    stdout, stderr = output
    return Result(
        ok=not ended.cause,
        exit_code=ended.exit_code,
        stdout=stdout.text(),
        stderr=notes + stderr.text(),
        value=ended.value,
        error=ended.error.rstrip("\n") or None,
        cause=ended.cause,
        timed_out=ended.cause == "timeout",
        truncated=stdout.is_cut or stderr.is_cut or ended.is_cut,
        duration=duration,
        displays=ended.displays,
    )
