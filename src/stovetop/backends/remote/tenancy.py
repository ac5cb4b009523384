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
from typing import NamedTuple, TypeVar

from ...errors import BuildError, ConfigError
from .. import SlotLostError, outcome
from ..calls import Call, Result, Sink, Source, refuse_another_context
from ..channel import GRACE
from ..outcome import Outcome
from ..turns import FileTurns, Turns
from . import REPLY_TIMEOUT, SlotSpec, Start, feeding, files, scripts, shells
from .control import Answer, ControlShell
from .feeding import Pipe
from .process_stream import ProcessStream, Request
from .python import Python
from .stopping import Steps, attend

T = TypeVar("T")
_SIGNALS = (("INT", GRACE), ("KILL", 4 * GRACE))
_KEEP_DYING = "its processes keep being killed"


class _Ran(NamedTuple):
    request: Request
    timed_out: bool


@dataclasses.dataclass
class _Context:
    python: Python | None = None
    has_state: bool = False  # whether its interpreter has run any code
    runner: int = 0  # that one's pid. In a shared slot it may be another host's interpreter.
    turns: Turns = dataclasses.field(default_factory=lambda: Turns(1))


class Tenancy:
    def __init__(
        self,
        control: ControlShell,
        start: Start,
        spec: SlotSpec,
        idle: list[ProcessStream],
        python: Python | None,
    ) -> None:
        self.env: dict[str, str] = {}  # the claim's
        self._control = control
        self._start = start
        self._spec = spec
        self._shells = shells.Shells(idle, self._start_shell, self._ask)
        self._contexts = {"": _Context(python)}
        self._commands = Turns(commands := max(2, spec.processes // 16))
        self._files = FileTurns(spec.workspace, commands)
        self._first: list[Request] = []
        self._unstarted = 0  # processes that were asked for, and have not said hello
        self._notes = ""  # what the next result must tell the holder
        self._ended: str | None = None
        control.on_cull = self._forget_processes

    @property
    def used(self) -> bool:
        """Without a network, a request that was never answered has done nothing that lasts."""
        return any(request.heard or self._spec.has_network for request in self._first)

    async def run(self, call: Call) -> Result:
        with self._guarded():
            if call.supervises:
                return await self._execute(scripts.supervisor(call, self._python_program()))
            if call.code is None:
                result = await self._commands.run(call, self._execute)
            else:
                if call.context not in self._contexts:
                    refuse_another_context(len(self._contexts))
                    self._contexts[call.context] = _Context()
                result = await self._contexts[call.context].turns.run(call, self._interpret)
        if notes := self._notes:
            self._notes = ""
            result = dataclasses.replace(result, stderr=notes + result.stderr)
            if call.on_stderr:
                await call.on_stderr(notes.encode())
        return result

    async def read_file(self, path: str, sink: Sink) -> None:
        call = Call(on_stdout=files.bounded(sink, path, self._spec.disk))
        async with self._files.of(path):
            request = await self._transfer(files.reading(path), call)
        files.check(request, path, self._spec.disk, errno.EIO)

    async def write_file(self, path: str, data: bytes, more: Source | None) -> None:
        is_first, call = True, Call(timeout=REPLY_TIMEOUT)
        async with self._files.of(path):
            while True:
                for start in range(0, len(data) or 1, scripts.INLINE):
                    job = files.writing(path, data[start : start + scripts.INLINE], is_first)
                    request = await self._transfer(job, call)
                    files.check(request, path, self._spec.disk, errno.ENOSPC)
                    is_first = False
                if not more or not (data := await more()):
                    return

    def end(self, cause: str) -> list[ProcessStream]:
        """Close every lane that cannot serve another holder. Returns the shells that can."""
        self._ended = self._ended or cause
        for context in self._contexts.values():
            if (python := context.python) and (python.process.request or not python.process.sealed):
                python.process.close()
            context.python = None
        return self._shells.end(cause)

    async def settled(self) -> None:
        """After `end`. A process is started in the engine's own time, even after a sweep."""
        await self._shells.settled()
        if self._unstarted:
            raise SlotLostError("a process may yet start in it")

    async def _execute(self, call: Call) -> Result:
        started = time.perf_counter()
        job = scripts.command(call, {**self._spec.env, **self.env, **call.env})
        for _ in range(shells.TRIES):
            async with self._stdin(call, scripts.PIPE_ROOM) as pipe:
                ran = await self._try_in_shell(job, call, self._spec.max_output, pipe)
            if ran:
                told = _unless_cut(_of_command(call, ran.request), pipe)
                return await self._result(call, ran, told, started)
        raise SlotLostError(_KEEP_DYING)

    async def _transfer(self, job: bytes, call: Call) -> Request:
        with self._guarded():
            for _ in range(shells.TRIES):
                if ran := await self._try_in_shell(job, call, 4096):
                    return ran.request
            raise SlotLostError(_KEEP_DYING)

    async def _try_in_shell(
        self, job: bytes, call: Call, cap: int, pipe: Pipe | None = None
    ) -> _Ran | None:
        """None if it is certain that the job did not begin."""
        fed = b""
        if pipe:
            job = b"exec <%s; %s" % (scripts.quote(pipe.path), job)
        elif isinstance(call.stdin, bytes):
            fed = scripts.printing(call.stdin)
        async with self._shells.borrowed() as process:
            if pipe and pipe.feeder.closed:
                return None
            request = shells.send(process, job, cap, (call.on_stdout, call.on_stderr), fed)
            # The first may come before the command has begun.
            stop = functools.partial(self._ask, "stop", process.pid)
            steps = [(stop, patience) for patience in (0.01, 0.05, GRACE, GRACE)]
            ran = await self._attend(process, request, call, steps)
        if is_unborn := request.status == b"unborn":
            self._notes += f"[stovetop] {await self._control.cull(self._spec)}"
        return ran if ran.timed_out or (request.heard and not is_unborn) else None

    async def _interpret(self, call: Call) -> Result:
        started, context = time.perf_counter(), self._contexts[call.context]
        for _ in range(shells.TRIES):
            python = await self._interpreter(call.context)
            async with self._stdin(call, scripts.INLINE) as pipe:
                self._check()
                if not python.is_ready:
                    continue
                request = python.send(call, self.env, pipe.path if pipe else None)
                tell = functools.partial(self._signal, python, request)
                steps = [(functools.partial(tell, name), wait) for name, wait in _SIGNALS]
                try:
                    ran = await self._attend(python.process, request, call, steps)
                finally:
                    if began := python.runner(request):
                        if context.has_state and began != context.runner:
                            self._notes += outcome.lost_variables("ended")
                        context.runner = began
                        context.has_state = request.end is not None  # If not, a result says so.
            if began or ran.timed_out:
                return await self._result(
                    call, ran, _unless_cut(python.told(call, request), pipe), started
                )
        raise SlotLostError(_KEEP_DYING)

    async def _attend(
        self, process: ProcessStream, request: Request, call: Call, steps: Steps
    ) -> _Ran:
        if not self.used:
            self._first.append(request)
        timed_out = await attend(process, request, call.timeout, steps)
        if request.end is None:  # Its process has gone, perhaps with the whole slot.
            await self._ask("ping")
        self._check()
        return _Ran(request, timed_out)

    async def _interpreter(self, name: str) -> Python:
        self._check()
        context = self._contexts[name]
        if (python := context.python) and python.is_ready:
            return python
        # In a shared slot, an interpreter that we have hung up on lives on.
        if python and context.has_state and not (self._spec.is_shared and python.status is None):
            self._notes += outcome.lost_variables(python.how_it_ended())
            context.has_state = False
        if not (python and await python.fork()):
            program = self._python_program()
            python = await self._started(
                lambda: Python.start(self._start, program, self._spec, False, name)
            )
            if self._ended:
                python.process.close()
            context.python = python
            if not await python.fork():
                raise SlotLostError("no interpreter can be started in it")
        self._check()
        return python

    def _python_program(self) -> str:
        if not self._control.python:
            raise ConfigError("this pool's image has no Python, so it cannot run code; use exec")
        return self._control.python

    async def _result(self, call: Call, ran: _Ran, told: Outcome, started: float) -> Result:
        request, timed_out = ran
        duration = time.perf_counter() - started
        if timed_out:
            told = outcome.of_timeout(call, told)
        if told.exit_code:  # The limits are looked at only then, since that would slow every call.
            self._check()
            hit = await self._control.limits_hit(self._spec, self._check)
            told = told._replace(error=f"{told.error.rstrip()}\n{hit}")
        output = [capture.text() for capture in request.captures]
        answered = request.end is not None
        return outcome.as_result(
            told, output, answered=answered, timed_out=timed_out, duration=duration
        )

    @contextlib.asynccontextmanager
    async def _stdin(self, call: Call, most: int) -> AsyncIterator[Pipe | None]:
        """There is no pipe for one of up to `most` bytes, which goes with its request."""
        source = call.stdin
        if source is None or (isinstance(source, bytes) and len(source) <= most):
            yield None
        else:
            async with feeding.piped(self._shells, source, self._make_room) as pipe:
                yield pipe

    async def _make_room(self) -> None:
        self._check()
        if hit := await self._control.limits_hit(self._spec, self._check, is_stuck=True):
            self._notes += f"[stovetop] {hit}"

    async def _start_shell(self) -> ProcessStream:
        return await self._started(
            lambda: shells.start_shell(self._start, self._spec, sealed=False)
        )

    async def _started(self, start: Callable[[], Awaitable[T]]) -> T:
        """A start that is refused gets a second try, since the slot may be full of processes."""
        for is_last in (False, True):
            self._check()
            self._unstarted += 1
            try:
                process = await start()
            except (SlotLostError, BuildError):
                if is_last:
                    raise
                await self._make_room()
            else:
                self._unstarted -= 1
                break
        return process

    async def _signal(self, python: Python, request: Request, name: str) -> None:
        if self._spec.is_shared:
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(GRACE):
                    await python.began.wait()
            if not python.runner(request):  # The interpreter is busy with another host's call.
                python.process.close()
        if not request.over.is_set() and (pid := python.runner(request) or python.pid):
            await self._ask("signal", name, pid)

    async def _ask(self, verb: str, *words: object) -> Answer:
        self._check()
        return await self._control.ask(verb, *words)

    def _forget_processes(self) -> None:
        self._shells.close_all()
        for context in self._contexts.values():
            if context.python:
                context.python.process.close()

    def _check(self) -> None:
        if self._ended:
            raise SlotLostError(self._ended)

    @contextlib.contextmanager
    def _guarded(self) -> Iterator[None]:
        try:
            yield
        except SlotLostError as lost:
            raise SlotLostError(self._control.lost or str(lost), self.used) from None


def _unless_cut(told: Outcome, pipe: Pipe | None) -> Outcome:
    if not (pipe and pipe.is_cut):
        return told
    error = f"{told.error.rstrip()}\nIts stdin was cut short: the process that fed it was killed."
    return told._replace(exit_code=told.exit_code or 1, error=error.lstrip())


def _of_command(call: Call, request: Request) -> Outcome:
    if not request.status.isdigit() or int(request.status) > 255:
        return outcome.of_death(call, "was killed", signal.SIGKILL)
    if refused := files.refusal(request):
        code, about = refused
        name = call.cwd if about == b"folder" else call.argv[0]
        is_unknown = about == b"program" and code == errno.ENOENT and "/" not in name
        why = "command not found" if is_unknown else os.strerror(code)
        return Outcome(127 if code == errno.ENOENT else 126, f"{name or 'the workspace'}: {why}")
    code = int(request.status)
    return Outcome(code, f"The command {outcome.describe_exit(code)}." if code else "")
