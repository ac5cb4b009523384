"""The host's handle on a slot's warm parent, and on the interpreter that it has forked."""

import asyncio
import base64
import math
import os
from typing import Self

from ...errors import BuildError
from ...guest import frames
from .. import outcome
from ..active_call import ActiveCall
from ..calls import CodeCall
from ..outcome import Outcome
from . import REPLY_TIMEOUT, SlotSpec, Start, scripts
from .process_stream import ProcessStream, StreamRequest, captures, greet


class Python:
    def __init__(self, process: ProcessStream, spec: SlotSpec) -> None:
        self.process = process
        self.pid = 0  # of the interpreter, while there is one that takes requests
        self.status: int | None = None  # the last one's wait status
        self._spec = spec
        self._max_text = min(spec.max_output, outcome.MAX_TEXT)
        self._fork: tuple[bytes, int] | None = None  # the token and pid of one that waits for us
        self._meeting: StreamRequest | None = None
        self.began = asyncio.Event()  # on the last request
        process.on_record = self._on_record

    @classmethod
    async def start(
        cls, start: Start, program: str, spec: SlotSpec, sealed: bool, context: str = ""
    ) -> Self:
        process = ProcessStream(await start(scripts.python_argv(program)), sealed, spec.max_output)
        # Only a build has a time-out of its own.
        timeout = math.inf if sealed and (spec.preload or spec.warmup) else 15 * REPLY_TIMEOUT
        if printed := await greet(process, scripts.python(process.marker, spec, context), timeout):
            raise BuildError(f"{program} did not start in the container: {printed}")
        return cls(process, spec)

    @property
    def memory(self) -> int:
        """The bytes that the parent has loaded."""
        return int(self.process.hello[1]) << 10

    @property
    def is_ready(self) -> bool:
        return bool(self.pid) and not self.process.closed

    async def fork(self) -> bool:
        """Get a new interpreter, once the last has gone. All output until now is dropped."""
        self.pid = 0
        request = self._meeting = self.process.begin(captures(0))
        try:
            self.process.write(b"\0")
            self._answer_fork()
            await request.wait(REPLY_TIMEOUT)
        finally:
            self._meeting = None
            if request.end is None or request.open_sides or not self._fork:
                self.process.close()
        if self._fork and not self.process.closed:
            self.pid, self.status, self._fork = self._fork[1], None, None
        return self.is_ready

    def send(self, call: CodeCall, active: ActiveCall, pipe: str | None) -> StreamRequest:
        request = self.process.begin(active.start_capture())
        self.began.clear()
        stdin = (b"bytes", call.stdin) if isinstance(call.stdin, bytes) else (b"", b"")
        fields = call.frame_fields(active.claim_env, self._max_text)
        fields += [b"path", pipe.encode()] if pipe else stdin
        self.process.write(frames.pack(frames.CODE, *fields, request.nonce))
        return request

    def runner(self, request: StreamRequest) -> int:
        """Return the pid of the interpreter that has begun on the request, or 0."""
        said = (b"".join(words) for kind, *words in request.records if kind == b"began")
        return next((int(pid) for pid in said if pid.isdigit() and len(pid) < 9), 0)

    def outcome_of(self, call: CodeCall, request: StreamRequest) -> Outcome:
        if request.end is None:
            return outcome.of_death(call, outcome.describe_status(self.status), self.status)
        try:
            pieces = (b"".join(words) for kind, *words in request.records if kind == b"reply")
            frame = b"".join(map(base64.b64decode, pieces))
            fields = frames.split(frame[frames.HEADER.size :])
        except ValueError:
            return Outcome("crash", 1, "The interpreter sent a malformed reply.")
        return outcome.of_reply(call, frames.DONE, fields, self._max_text)

    def _answer_fork(self) -> None:
        if self._meeting and self._fork:
            self.process.write(self._meeting.nonce + self._fork[0])

    def _on_record(self, side: int, words: list[bytes]) -> None:
        """Follow the interpreter. Its code can forge any record, but the real ones come last."""
        match words:
            case [b"began", _]:
                self.began.set()
            case [b"forked", token, pid] if side == 0 and pid.isdigit() and len(pid) < 9:
                self._fork = token, int(pid)
                self._answer_fork()
            case [b"gone", status] if status.isdigit() and len(status) < 6:
                if side == 0:
                    is_real = os.WIFEXITED(int(status)) or os.WIFSIGNALED(int(status))
                    self.status, self._fork = int(status) if is_real else None, None
                if self._meeting and not self._meeting.is_over:
                    return
                self.pid = 0
                self.process.end_side(side)
