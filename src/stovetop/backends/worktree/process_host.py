"""Our handle on a worktree's process host, the parent of its guests, MCP servers and agent."""

import asyncio
import contextlib
import json
import os
import socket
import sys
from collections import deque
from collections.abc import Mapping, Sequence
from typing import Self

from ...config.state import SocketAddress
from ...errors import BuildError, SlotLostError
from ...execution import countdown
from ...execution.forked import descriptors
from ...execution.forked.channel import Channel
from ...execution.forked.forks import Forks
from ...execution.forked.wire import Frame, Wire
from ...guest import frames, local
from ...guest.local.record import SEARCH_PATH, SOCKET
from ...store.worktrees import SlotFolder
from . import logs, orphans
from .trash import detach

_MAIN = f"{local.__path__[0]}/__main__.py"
_DIED = "the process that runs its commands has ended"
_END_TIMEOUT = 10.0
_MAX_LINE = 16 << 20  # from an MCP server


def relay_command(folder: SlotFolder, lease: str, server: str) -> list[str]:
    return [sys.executable, "-I", "-S", _MAIN, "relay", folder.path, folder.tree, lease, server]


class ProcessHost:
    def __init__(self, sock: socket.socket, max_output: int, pid: int | None = None) -> None:
        self.pid = pid  # if this process started it
        self._max_output = max_output
        self._gone = asyncio.Event()
        self._asked: deque[asyncio.Future[Frame]] = deque()
        self._agents: dict[bytes, asyncio.Future[int | None]] = {}
        self._wire = Wire(sock, self._hear, self._hung_up, max_frame=4096, accept_fds=True)
        self._forks = Forks(self._wire.send)
        descriptors.make_room_beyond(sock.fileno())

    @classmethod
    def start(
        cls, folder: SlotFolder, env: Mapping[str, str], sources: Mapping[str, str], max_output: int
    ) -> Self:
        """`sources` has what `run_code` is to import from, in place of each folder."""
        with open(folder.file(SEARCH_PATH), "wb") as note:
            note.write(os.fsencode(env["PATH"]))
        ours, theirs = socket.socketpair()
        with ours, theirs, open(folder.file("keeper.log"), "wb") as log:
            # No bytecode, since `import` in a holder's code would leave untracked files.
            python = [sys.executable, "-P", "-B", "-X", "utf8", _MAIN]
            argv = [*python, "process_host", folder.path, folder.tree, str(theirs.fileno())]
            argv += [folder for pair in sources.items() for folder in pair]
            marked = orphans.marked(env, folder)
            process = detach(argv, env=marked, pass_fds=[theirs.fileno()], stderr=log)
            return cls(ours.dup(), max_output, process.pid)

    @classmethod
    def find(cls, folder: SlotFolder, max_output: int) -> Self | None:
        """Connect to a process host that an earlier stovetop left running, if there is one."""
        with contextlib.suppress(OSError), socket.socket(socket.AF_UNIX) as sock:
            sock.setblocking(False)
            with SocketAddress(folder.file(SOCKET)) as address:
                sock.connect(address)
            return cls(sock.dup(), max_output)
        return None

    @property
    def lost(self) -> str | None:
        return _DIED if self._gone.is_set() else None

    def fork(self, occasion: bytes) -> Channel:
        return self._forks.start(occasion, (), lambda: None, self._max_output)

    def limits_hit(self, error: str) -> str:
        return ""  # A worktree has none.

    def start_agent(self, argv: Sequence[str], fds: Sequence[int]) -> asyncio.Future[int | None]:
        """Replace any agent. Its future gets a wait status, or None if the host ends first."""
        name = b"agent " + os.urandom(4).hex().encode()
        exited = self._agents[name] = asyncio.get_running_loop().create_future()
        self._wire.send(frames.pack(frames.AGENT, name, frames.join_words(argv)), fds)
        if self.lost:
            self._hung_up()
        return exited

    def kill_agent(self) -> None:
        self._wire.send(frames.pack(frames.AGENT, b"", b""))

    async def ping_servers(self, folder: SlotFolder, names: list[str], timeout: float) -> None:
        """Raise BuildError unless each of these MCP servers answers.

        `ping` is the one request that may come before `initialize`. So the agent's own handshake
        is the first that the server sees, and settles the capabilities of both.
        """
        pings = (self._ping(name, timeout) for name in names)
        for name, fault in zip(names, await asyncio.gather(*pings), strict=True):
            if fault:
                printed = logs.quote(folder, f"mcp-{name}.log")
                raise BuildError(f"MCP server {name!r} {fault}. {printed}")

    async def end(self) -> None:
        """Kill every process of the slot, and wait until they are dead."""
        self._wire.send(frames.pack(frames.END))
        try:
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(_END_TIMEOUT):
                    await self._gone.wait()
        finally:
            self.hang_up()

    def hang_up(self) -> None:
        self._wire.close()

    async def _ping(self, name: str, timeout: float) -> str | None:
        """Ping one MCP server, and say what is wrong with it, if anything."""
        try:
            sock = await self._borrow(name)
        except BuildError as error:
            return f"could not be started: {error}"
        ours = f"stovetop-{os.urandom(4).hex()}"
        reader, writer = await asyncio.open_unix_connection(sock=sock, limit=_MAX_LINE)
        try:
            writer.write(
                json.dumps({"jsonrpc": "2.0", "id": ours, "method": "ping"}).encode() + b"\n"
            )
            async with countdown.timeout(timeout):
                async for line in reader:
                    with contextlib.suppress(ValueError, AttributeError):
                        if json.loads(line).get("id") == ours:  # Even an error shows that it is up.
                            return None
        except TimeoutError:
            return f"did not answer a ping within {timeout:g} s"
        except (ConnectionError, ValueError):
            pass
        finally:
            writer.close()
        return "ended before it answered a ping"

    async def _borrow(self, server: str) -> socket.socket:
        """Return the socket of an MCP server that no agent has taken, starting one if need be."""
        if self.lost:
            raise SlotLostError(_DIED)
        self._asked.append(answer := asyncio.get_running_loop().create_future())
        self._wire.send(frames.pack(frames.SERVER, server.encode(), frames.BORROW))
        frame = await answer
        if not frame.fds:
            raise BuildError(b"".join(frame.fields[1:]).decode("utf-8", "replace"))
        return socket.socket(fileno=frame.fds[0])

    def _hear(self, frame: Frame) -> None:
        if frame.kind == frames.EXITED and frame.fields[0] in self._agents:
            self._agents.pop(frame.fields[0]).set_result(int(frame.fields[1]))
            return
        if self._forks.hear(frame):
            return
        if not (answer := self._asked.popleft()).done():
            answer.set_result(frame)
        else:
            for fd in frame.fds:
                os.close(fd)

    def _hung_up(self) -> None:
        self._gone.set()
        self._forks.lose()
        while self._agents:
            self._agents.popitem()[1].set_result(None)
        while self._asked:
            if not (answer := self._asked.pop()).done():
                answer.set_exception(SlotLostError(_DIED))
