"""One lease's calls and files. Once it has ended, nothing of it can reach the slot."""

import asyncio
import contextlib
import dataclasses
import errno
import functools
import os
import signal
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator
from typing import TypeVar

from ...errors import BuildError, ConfigError
from .. import SlotLostError, outcome
from ..calls import Call, Result, Sink, Source
from ..channel import GRACE
from ..outcome import Outcome
from ..turns import Turns
from . import PATIENCE, Plan, Start, feeding, files, scripts, shells
from .keeper import Keeper
from .lane import Lane, Request
from .python import Python
from .stopping import attend

T = TypeVar("T")
_TRIES = 6  # A holder can kill every idle shell at once.


class Tenancy:
    def __init__(
        self, keeper: Keeper, start: Start, plan: Plan, idle: list[Lane], python: Python | None
    ) -> None:
        self.env: dict[str, str] = {}  # the claim's
        self._keeper = keeper
        self._start = start
        self._plan = plan
        self._shells = shells.Shells(idle, self._start_shell, self._ask)
        self._python = python
        self._has_state = False  # whether the interpreter has run any code
        self._in_code = False
        self._code = Turns(1)
        self._commands = Turns(max(2, plan.processes // 16))
        self._files = asyncio.Lock()
        self._first: list[Request] = []
        self._unstarted = 0  # processes that were asked for, and have not said hello
        self._notes = ""  # what the next result must tell the holder
        self._ended: str | None = None

    @property
    def used(self) -> bool:
        """Without a network, a request that was never answered has done nothing that lasts."""
        return any(request.heard or self._plan.has_network for request in self._first)

    async def run(self, call: Call) -> Result:
        with self._guarded():
            if call.code is None:
                result = await self._commands.run(call, self._execute)
            else:
                result = await self._code.run(call, self._interpret)
        if notes := self._notes:
            self._notes = ""
            result = dataclasses.replace(result, stderr=notes + result.stderr)
            if call.on_stderr:
                await call.on_stderr(notes.encode())
        return result

    async def read_file(self, path: str, sink: Sink) -> None:
        call = Call(on_stdout=files.bounded(sink, path, self._plan.disk))
        with self._guarded():
            async with self._files:
                request, _ = await self._in_shell(files.reading(path), call, 4096)
        files.check(request, path, self._plan.disk, errno.EIO)

    async def write_file(self, path: str, data: bytes, more: Source | None) -> None:
        is_first, call = True, Call(timeout=PATIENCE)
        async with self._files:
            while True:
                for start in range(0, len(data) or 1, scripts.INLINE):
                    job = files.writing(path, data[start : start + scripts.INLINE], is_first)
                    with self._guarded():
                        request, _ = await self._in_shell(job, call, 4096)
                    files.check(request, path, self._plan.disk, errno.ENOSPC)
                    is_first = False
                if not more or not (data := await more()):
                    return

    def end(self, cause: str) -> list[Lane]:
        """Close every lane that cannot serve another holder. Returns the shells that can."""
        self._ended = self._ended or cause
        if (python := self._python) and (self._in_code or not python.lane.sealed):
            python.lane.close()
        self._python = None
        return self._shells.end(cause)

    async def settled(self) -> None:
        """After `end`. A process is started in the engine's own time, even after a sweep."""
        await self._shells.settled()
        if self._unstarted:
            raise SlotLostError("a process may yet start in it")

    async def _execute(self, call: Call) -> Result:
        started = time.perf_counter()
        job, fed = scripts.command(call, {**self.env, **call.env}), b""
        async with self._stdin(call) as pipe:
            if pipe:
                job = b"exec <%s; %s" % (scripts.quote(pipe), job)
            elif isinstance(call.stdin, bytes):
                fed = scripts.printing(call.stdin)
            request, timed_out = await self._in_shell(job, call, self._plan.max_output, fed)
        return await self._result(call, request, _of_command(call, request), timed_out, started)

    async def _in_shell(
        self, job: bytes, call: Call, cap: int, fed: bytes = b""
    ) -> tuple[Request, bool]:
        for _ in range(_TRIES):
            async with self._shells.borrowed() as lane:
                request = shells.send(lane, job, cap, (call.on_stdout, call.on_stderr), fed)
                self._note(request)
                # The first may come before the command has begun.
                stop = functools.partial(self._ask, "stop", lane.pid)
                steps = [(stop, patience) for patience in (0.01, 0.05, GRACE, GRACE)]
                timed_out = await attend(lane, request, call.timeout, steps)
            await self._confirm(request)
            if request.status == b"unborn":
                self._notes += f"[stovetop] {await self._keeper.cull(self._plan)}"
            elif request.heard or timed_out:
                return request, timed_out
        raise SlotLostError("its processes keep being killed")

    async def _interpret(self, call: Call) -> Result:
        started = time.perf_counter()
        self._in_code = True
        try:
            async with self._stdin(call) as pipe:
                for _ in range(_TRIES):
                    python = await self._interpreter()
                    request = python.send(call, {} if self._has_state else self.env, pipe)
                    self._note(request)
                    tell = functools.partial(self._signal, python.pid)
                    steps = [(tell("INT"), GRACE), (tell("KILL"), 4 * GRACE)]
                    timed_out = await attend(python.lane, request, call.timeout, steps)
                    await self._confirm(request)
                    if timed_out or [b"began"] in request.records:
                        break
                else:
                    raise SlotLostError("its processes keep being killed")
        finally:
            self._in_code = False
        self._has_state = request.end is not None  # If not, the result says so.
        return await self._result(call, request, python.told(call, request), timed_out, started)

    async def _interpreter(self) -> Python:
        self._check()
        if (python := self._python) and python.is_ready:
            return python
        if python and self._has_state:
            self._notes += outcome.lost_variables(python.how_it_ended())
        self._has_state = False
        if not (python and await python.fork()):
            if not (program := self._keeper.python):
                raise ConfigError(
                    "this pool's image has no Python, so it cannot run code; use exec"
                )
            python = await self._started(
                lambda: Python.start(self._start, program, self._plan, False)
            )
            if self._ended:
                python.lane.close()
            self._python = python
            if not await python.fork():
                raise SlotLostError("no interpreter can be started in it")
        self._check()
        return python

    async def _result(
        self, call: Call, request: Request, told: Outcome, timed_out: bool, started: float
    ) -> Result:
        duration = time.perf_counter() - started
        if timed_out:
            told = outcome.of_timeout(call, told)
        if told.exit_code:  # The limits are looked at only then, since that would slow every call.
            self._check()
            hit = await self._keeper.limits_hit(self._plan, self._check)
            told = told._replace(error=f"{told.error.rstrip()}\n{hit}")
        output = [capture.text() for capture in request.captures]
        answered = request.end is not None
        return outcome.as_result(
            told, output, answered=answered, timed_out=timed_out, duration=duration
        )

    @contextlib.asynccontextmanager
    async def _stdin(self, call: Call) -> AsyncIterator[str | None]:
        """The path of a pipe, for a stdin that does not go with its request."""
        source = call.stdin
        if source is None or (isinstance(source, bytes) and len(source) <= scripts.INLINE):
            yield None
        else:
            async with feeding.piped(self._shells, source) as path:
                yield path

    async def _start_shell(self) -> Lane:
        return await self._started(lambda: shells.start_shell(self._start, sealed=False))

    async def _started(self, start: Callable[[], Awaitable[T]]) -> T:
        """A start that is refused gets a second try, if the slot was full of processes."""
        for is_last in (False, True):
            self._check()
            self._unstarted += 1
            try:
                process = await start()
            except (SlotLostError, BuildError):
                self._check()
                if is_last or not (hit := await self._keeper.limits_hit(self._plan, self._check)):
                    raise
                self._notes += f"[stovetop] {hit}"
            else:
                self._unstarted -= 1
                break
        return process

    def _signal(self, pid: int, name: str) -> Callable[[], Awaitable[None]]:
        return functools.partial(self._ask, "signal", name, pid)

    async def _ask(self, verb: str, *words: object) -> None:
        self._check()
        await self._keeper.ask(verb, *words)

    async def _confirm(self, request: Request) -> None:
        """A process that has gone may have gone with the whole slot."""
        if request.end is None:
            await self._ask("ping")
        self._check()

    def _note(self, request: Request) -> None:
        if not self.used:
            self._first.append(request)

    def _check(self) -> None:
        if self._ended:
            raise SlotLostError(self._ended)

    @contextlib.contextmanager
    def _guarded(self) -> Iterator[None]:
        try:
            yield
        except SlotLostError as lost:
            raise SlotLostError(self._keeper.lost or str(lost), self.used) from None


def _of_command(call: Call, request: Request) -> Outcome:
    if not request.status.isdigit():
        return outcome.of_death(call, "was killed", signal.SIGKILL)
    if refused := files.refusal(request):
        code, about = refused
        name = call.cwd if about == b"folder" else call.argv[0]
        is_unknown = about == b"program" and code == errno.ENOENT and "/" not in name
        why = "command not found" if is_unknown else os.strerror(code)
        return Outcome(127 if code == errno.ENOENT else 126, f"{name or 'the workspace'}: {why}")
    code = int(request.status)
    return Outcome(code, f"The command {outcome.describe_exit(code)}." if code else "")
