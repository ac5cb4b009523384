"""An agent's process, as a stream of JSON-RPC messages.

The SDK's own transport reads lines of any length, and skips those that make no sense. This one ends
the stream at the first of either, and can say why it ended.
"""

import asyncio
import contextlib
import json
import os
from collections.abc import Callable, Sequence
from typing import Any, Self

from ...config.units import show_bytes
from ...execution.outcome import describe_exit
from ..worktree.process_host import ProcessHost

_MAX_LINE = 64 << 20
_MAX_BANNER = 100  # lines that a launcher may print before the agent's first message
_DRAIN_TIMEOUT = 0.2  # to read what it wrote, if a child of its own keeps the pipe open
_EXIT_TIMEOUT = 1.0


class Stdio:
    def __init__(
        self,
        reader: asyncio.StreamReader,
        pipes: tuple[asyncio.ReadTransport, asyncio.WriteTransport],
        exited: asyncio.Future[int | None],
    ) -> None:
        self.on_line: Callable[[], None] = lambda: None
        self.on_end: Callable[[], None] = lambda: None
        self.banner: list[str] = []  # until the first message
        self.fault: str | None = None  # what it did, once its stream has ended
        self._reader = reader
        self._stdout, self._stdin = pipes
        self._exited = exited
        self._has_spoken = False
        self._unanswered: set[int] = set()
        loop = asyncio.get_running_loop()
        exited.add_done_callback(lambda _: loop.call_later(_DRAIN_TIMEOUT, self._stdout.close))

    @classmethod
    async def start(cls, process_host: ProcessHost, argv: Sequence[str], log: str) -> Self:
        # Pipes, because many programs cannot read and write one socket as two streams.
        loop, reader = asyncio.get_running_loop(), asyncio.StreamReader(_MAX_LINE)
        with contextlib.ExitStack() as theirs, contextlib.ExitStack() as undo:
            stderr = theirs.enter_context(open(log, "wb"))
            (stdin, to_agent), (from_agent, stdout) = (
                (open(read, "rb", 0), open(write, "wb", 0))  # noqa: SIM115
                for read, write in (os.pipe(), os.pipe())
            )
            for stack, *files in ((theirs, stdin, stdout), (undo, to_agent, from_agent)):
                for file in files:
                    stack.enter_context(file)
            protocol = asyncio.StreamReaderProtocol(reader)
            reading, _ = await loop.connect_read_pipe(lambda: protocol, from_agent)
            undo.callback(reading.close)
            writing, _ = await loop.connect_write_pipe(asyncio.Protocol, to_agent)
            undo.pop_all()
            fds = [os.dup(file.fileno()) for file in (stdout, stderr, stdin)]
            return cls(reader, (reading, writing), process_host.start_agent(argv, fds))

    async def send(self, message: dict[str, Any]) -> None:
        if "method" in message and "id" in message:
            self._unanswered.add(message["id"])
        if not self._stdin.is_closing():  # If it is, `receive` or the silence will say why.
            self._stdin.write(json.dumps(message).encode() + b"\n")

    async def receive(self) -> dict[str, Any] | None:
        while not self.fault:
            await asyncio.sleep(0)  # One that never stops talking must not hold up the others.
            try:
                line = await self._reader.readline()
            except ValueError:
                self.end(f"sent a line of more than {show_bytes(_MAX_LINE)}")
            else:
                if not line.endswith(b"\n"):
                    self.end(await self._how_it_ended())
                elif line.strip() and (message := self._read(line)):
                    return message
        return None

    def end(self, fault: str) -> None:
        if not self.fault:
            self.fault = fault
            self._stdout.close()
            if not self._stdin.is_closing():
                self._stdin.abort()
            self.on_end()

    async def close(self) -> None:
        self.end("was ended")

    def _read(self, line: bytes) -> dict[str, Any] | None:
        message = None
        with contextlib.suppress(ValueError, RecursionError):
            message = json.loads(line.decode("utf-8", "replace"))
        if isinstance(message, dict) and self._makes_sense(message):
            self._has_spoken, self.banner = True, []
        else:
            message, quoted = None, ascii(line.strip()[:200].decode("utf-8", "replace"))
            if self._has_spoken or len(self.banner) == _MAX_BANNER:
                self.end(f"sent what is no message of the protocol: {quoted}")
            else:
                self.banner.append(quoted)
        self.on_line()
        return message

    def _makes_sense(self, message: dict[str, Any]) -> bool:
        if "method" in message:
            return isinstance(message["method"], str)
        if not isinstance(asked := message.get("id"), int) or asked not in self._unanswered:
            return False
        self._unanswered.remove(asked)
        return "result" in message or isinstance(message.get("error"), dict)

    async def _how_it_ended(self) -> str:
        await asyncio.wait([self._exited], timeout=_EXIT_TIMEOUT)
        if not self._exited.done():
            return "closed its output"
        status = self._exited.result()
        return "was ended" if status is None else describe_exit(os.waitstatus_to_exitcode(status))
