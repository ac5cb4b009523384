"""One lease's requests. Once the lease has ended, none of them can reach the slot."""

import contextlib
import dataclasses
import errno
import functools
import os
import signal
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator
from typing import TypeVar

from ...errors import BuildError, ConfigError, FileError, SlotLostError
from .. import countdown, outcome
from ..active_call import GRACE, ActiveCall, StopSteps
from ..calls import Call, CodeCall, CommandCall, Sink, Stdin, StreamCall
from ..executor import SlotLimits, Transport
from ..outcome import Outcome
from ..upload import Piece, Upload
from . import REPLY_TIMEOUT, Start, feeding, files, scripts, shells, starting_env
from .control import Answer, ControlShell
from .feeding import Pipe
from .process_stream import ProcessStream, StreamRequest
from .python import Python

T = TypeVar("T")

_SIGNALS = (("INT", GRACE), ("KILL", 4 * GRACE))
_STOP_WAITS = (0.01, 0.05, GRACE, GRACE)  # The first stop may come before the command has begun.


@dataclasses.dataclass
class _Interpreter:
    python: Python | None = None
    has_state: bool = False  # whether it has run any code
    pid: int = 0  # In a shared slot, this may be another host's interpreter.


class StreamedTransport(Transport):
    def __init__(
        self, control: ControlShell, start: Start, idle: list[ProcessStream], python: Python | None
    ) -> None:
        spec = self._spec = control.spec
        self.workspace, self.search_path = spec.workspace, control.search_path
        self._env = starting_env(spec.env)
        commands, stdin = max(2, spec.processes // 16), min(spec.memory // 4, spec.disk // 2)
        self.limits = SlotLimits(spec.max_output, commands, spec.disk, stdin)
        self._control = control
        self._start = start
        self._shells = shells.Shells(idle, self._start_shell, self._ask)
        self._interpreters = {"": _Interpreter(python)}  # by context
        self._first: list[StreamRequest] = []  # those up to the first that may have had an effect
        self._unstarted = 0  # processes that were asked for, and have not said hello
        self._ended: str | None = None
        control.on_kill_all = self._forget_processes

    # For the executor

    async def run(self, active: ActiveCall) -> Outcome:
        with self._explaining_loss():
            if isinstance(call := active.call, CodeCall):
                return await self._run_code(call, active)
            if isinstance(call, StreamCall):
                call = scripts.supervisor(call, self._python_program())
            assert isinstance(call, CommandCall)
            return await self._run_command(call, active)

    async def read(self, path: str, sink: Sink) -> None:
        request = await self._transfer(files.reading(path), Call(on_stdout=sink))
        files.check(request, path, self._spec.disk, errno.EIO)

    async def write(self, path: str, upload: Upload) -> None:
        piece = await upload.piece(0, scripts.INLINE)
        job = files.writing(path, piece) if piece.is_last else files.finding_stage(path)
        request = await self._transfer(job, Call(timeout=REPLY_TIMEOUT))
        files.check(request, path, self._spec.disk, errno.ENOSPC)
        if piece.is_last:
            return
        stage = files.Stage(path, request)
        try:
            with self._explaining_loss():
                await self._write_staged(path, stage, upload, piece)
        except BaseException:
            upload.must_finish = True
            with contextlib.suppress(SlotLostError):
                await self._transfer(stage.removing, Call(timeout=REPLY_TIMEOUT))
            raise

    async def limits_hit(self, error: str) -> str:
        with self._explaining_loss():
            self._check()
            return await self._control.limits_hit(self._check)

    # For `SlotProcesses`

    def end(self, cause: str) -> list[ProcessStream]:
        """Close every process that cannot serve another holder. Return the shells that can."""
        self._ended = self._ended or cause
        for interpreter in self._interpreters.values():
            python, interpreter.python = interpreter.python, None
            if python and (python.process.request or not python.process.sealed):
                python.process.close()
        return self._shells.end(cause)

    async def settled(self) -> None:
        """Raise, after `end`, if the engine may yet start a process that a sweep would miss."""
        await self._shells.settled()
        if self._unstarted:
            raise SlotLostError("a process may yet start in it")

    async def _transfer(self, job: bytes, call: Call) -> StreamRequest:
        with self._explaining_loss():
            request, _ = await self._run_in_shell(job, ActiveCall(call, {}, 4096), None)
            return request

    async def _write_staged(
        self, path: str, stage: files.Stage, upload: Upload, piece: Piece
    ) -> None:
        # A pod's lease can outlive this host, so a shell stands by to remove the stage.
        async with self._shells.borrowed_with_trap(stage.removing) as shell:
            while True:
                active = ActiveCall(Call(timeout=REPLY_TIMEOUT + piece.extra_time), {}, 4096)
                await shells.verdict(shell)
                request = await self._run_job(shell, stage.adding(piece), active)
                if request.status == b"unborn" and not active.timed_out:
                    raise FileError(errno.EAGAIN, "The slot is full of processes", path)
                files.check(request, path, self._spec.disk, errno.ENOSPC, stage.replaces)
                if piece.is_last:
                    return
                piece = await upload.piece(piece.end, scripts.INLINE)

    async def _run_in_shell(
        self, job: bytes, active: ActiveCall, stdin: Stdin
    ) -> tuple[StreamRequest, Pipe | None]:
        """Run the job, and try another shell whenever it is certain that the job did not begin."""
        for _ in range(shells.TRIES):
            piping = self._stdin(stdin, scripts.PIPE_ROOM)
            async with piping as pipe, self._shells.borrowed() as shell:
                if pipe and pipe.feeder.closed:
                    continue
                redirect = b"exec <%s; " % scripts.quote(pipe.path) if pipe else b""
                fed = scripts.printing(stdin) if isinstance(stdin, bytes) and not pipe else b""
                request = await self._run_job(shell, redirect + job, active, fed)
            if is_unborn := request.status == b"unborn":
                self.notes += f"[stovetop] {await self._control.kill_all()}"
            if active.timed_out or (request.heard and not is_unborn):
                return request, pipe
        raise SlotLostError(shells.KEEP_DYING)

    async def _run_job(
        self, shell: ProcessStream, job: bytes, active: ActiveCall, fed: bytes = b""
    ) -> StreamRequest:
        request = shells.send(shell, job, active.start_capture(), fed)
        stop = functools.partial(self._ask, "stop", shell.pid)
        await self._wait(active, shell, request, [(stop, wait) for wait in _STOP_WAITS])
        return request

    async def _run_command(self, call: CommandCall, active: ActiveCall) -> Outcome:
        job = scripts.command(call, {**self._env, **active.claim_env, **call.env})
        storing = (
            b"_st_store_stdin %s; " % scripts.quote(feeding.new_path())
            if active.stores_stdin
            else b""
        )
        request, pipe = await self._run_in_shell(storing + job, active, call.stdin)
        if storing and request.end and [b"stored"] not in request.records and not active.timed_out:
            # The command has not begun. It may be the very one that is to make room.
            if not isinstance(call.stdin, bytes):
                return Outcome(
                    "not_started", 126, "stdin: the slot has no room for it; raise `disk`"
                )
            active.stores_stdin = False
            return await self._run_command(call, active)
        return _unless_cut(_of_command(call, request), pipe)

    async def _run_code(self, call: CodeCall, active: ActiveCall) -> Outcome:
        interpreter = self._interpreters.setdefault(call.context, _Interpreter())
        for _ in range(shells.TRIES):
            python = await self._ready_python(interpreter, call.context)
            async with self._stdin(call.stdin, scripts.INLINE, active.stores_stdin) as pipe:
                self._check()
                if not python.is_ready:
                    continue
                request = python.send(call, active, pipe.path if pipe else None)
                send = functools.partial(self._signal, python, request)
                steps = [(functools.partial(send, name), wait) for name, wait in _SIGNALS]
                try:
                    await self._wait(active, python.process, request, steps)
                finally:
                    if pid := python.runner(request):
                        if interpreter.has_state and pid != interpreter.pid:
                            self.notes += outcome.lost_variables("ended")
                        interpreter.pid = pid
                        interpreter.has_state = request.end is not None  # If not, a result says so.
            if pid or active.timed_out:
                return _unless_cut(python.outcome_of(call, request), pipe)
        raise SlotLostError(shells.KEEP_DYING)

    async def _wait(
        self, active: ActiveCall, process: ProcessStream, request: StreamRequest, steps: StopSteps
    ) -> None:
        if not self._is_used():
            self._first.append(request)
        await active.wait(request, steps, process.close)
        if request.end is None:  # Its process has gone, perhaps with the whole slot.
            await self._ask("ping")
        self._check()

    async def _ready_python(self, interpreter: _Interpreter, context: str) -> Python:
        self._check()
        if (python := interpreter.python) and python.is_ready:
            return python
        # In a shared slot, an interpreter that we have hung up on lives on.
        lives_on = python and self._spec.is_shared and python.status is None
        if python and interpreter.has_state and not lives_on:
            self.notes += outcome.lost_variables(outcome.describe_status(python.status))
            interpreter.has_state = False
        if not (python and await python.fork()):
            program = self._python_program()
            python = await self._start_process(
                lambda: Python.start(self._start, program, self._spec, False, context)
            )
            if self._ended:
                python.process.close()
            interpreter.python = python
            if not await python.fork():
                raise SlotLostError("no interpreter can be started in it")
        self._check()
        return python

    def _python_program(self) -> str:
        if not self._control.python:
            raise ConfigError("this pool's image has no Python, so it cannot run code; use exec")
        return self._control.python

    @contextlib.asynccontextmanager
    async def _stdin(
        self, source: Stdin, most: int, is_stored: bool = False
    ) -> AsyncIterator[Pipe | None]:
        """Feed stdin to a pipe, unless it has up to `most` bytes and so fits inline."""
        if source is None or (isinstance(source, bytes) and len(source) <= most):
            yield None
        else:
            async with feeding.piped(self._shells, source, self._make_room, is_stored) as pipe:
                yield pipe

    async def _make_room(self) -> None:
        self._check()
        if hit := await self._control.limits_hit(self._check, is_stuck=True):
            self.notes += f"[stovetop] {hit}"

    async def _start_shell(self) -> ProcessStream:
        return await self._start_process(
            lambda: shells.start_shell(self._start, self._spec, sealed=False)
        )

    async def _start_process(self, start: Callable[[], Awaitable[T]]) -> T:
        """Try twice, since a start is refused while the slot is full of processes."""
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

    async def _signal(self, python: Python, request: StreamRequest, name: str) -> None:
        if self._spec.is_shared:
            with contextlib.suppress(TimeoutError):
                async with countdown.timeout(GRACE):
                    await python.began.wait()
            if not python.runner(request):  # The interpreter is busy with another host's call.
                python.process.close()
        if not request.is_over and (pid := python.runner(request) or python.pid):
            await self._ask("signal", name, pid)

    async def _ask(self, verb: str, *words: object) -> Answer:
        self._check()
        return await self._control.ask(verb, *words)

    def _forget_processes(self) -> None:
        self._shells.close_all()
        for interpreter in self._interpreters.values():
            if interpreter.python:
                interpreter.python.process.close()

    def _is_used(self) -> bool:
        """Check for any lasting effect. Without a network, an unanswered request has had none."""
        return any(request.heard or self._spec.has_network for request in self._first)

    def _check(self) -> None:
        if self._ended:
            raise SlotLostError(self._ended)

    @contextlib.contextmanager
    def _explaining_loss(self) -> Iterator[None]:
        try:
            yield
        except SlotLostError as lost:
            raise SlotLostError(self._control.lost or str(lost), self._is_used()) from None


def _unless_cut(ended: Outcome, pipe: Pipe | None) -> Outcome:
    if not (pipe and pipe.is_cut):
        return ended
    ended = ended.with_note("Its stdin was cut short: the process that fed it was killed.")
    return ended._replace(cause=ended.cause or "crash", exit_code=ended.exit_code or 1)


def _of_command(call: CommandCall, request: StreamRequest) -> Outcome:
    if not request.status.isdigit() or int(request.status) > 255:
        return outcome.of_death(call, "was killed", signal.SIGKILL)
    if not (refused := files.refusal(request)):
        return outcome.of_exit(int(request.status))
    code, about = refused
    name = call.cwd if about == b"folder" else call.argv[0]
    is_unknown = about == b"program" and code == errno.ENOENT and "/" not in name
    why = "command not found" if is_unknown else os.strerror(code)
    error = f"{name or 'the workspace'}: {why}"
    return Outcome("not_started", 127 if code == errno.ENOENT else 126, error)
