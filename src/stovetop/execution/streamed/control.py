"""The host's handle on a slot's control shell. The slot lives for as long as that answers."""

import asyncio
import contextlib
import re
from collections.abc import Callable
from typing import NamedTuple

from ...config.units import show_seconds
from ...errors import BuildError, SlotLostError
from ...guest import process_limit
from .. import outcome
from . import REPLY_TIMEOUT, RawStream, SlotSpec, scripts
from .process_stream import ProcessStream, captures, greet

_MAX_ANSWER = 256 << 10
_GENTLE_ROUNDS = 3
_HEARTBEAT_INTERVAL = 10.0
_ENDED = "its container has stopped or run out of memory, or the connection to its engine was lost"


class Answer(NamedTuple):
    ok: bool
    text: str


class ControlShell:
    def __init__(self, stream: RawStream, spec: SlotSpec, on_loss: Callable[[str], None]) -> None:
        self.spec = spec
        self.lost: str | None = None
        self.python = ""  # its path, if the image has one
        self.search_path = ""  # the PATH of holders
        self.on_kill_all: Callable[[], None] = lambda: None
        self._on_loss = on_loss
        self._counters: dict[str, int] = {}
        self._process = ProcessStream(stream, sealed=True, cap=0)
        self._process.on_close = lambda: self.lose(_ENDED)
        self._process.on_record = self._on_record
        self._turn = asyncio.Lock()
        self._asking: set[asyncio.Task[Answer]] = set()
        self._line = b""

    async def start(self) -> None:
        process, spec = self._process, self.spec
        if printed := await greet(process, scripts.control(process.marker, spec), REPLY_TIMEOUT):
            raise SlotLostError(f"its /bin/sh did not start: {printed}", used=False)
        if missing := b", ".join(process.hello[1:]).decode():
            raise BuildError(f"the image lacks {missing} on its PATH; add coreutils or BusyBox")
        if (await self.ask("user")).text == "0\n":
            raise BuildError("the image's USER is root by another name; give it any other")
        self.python = (await self.ask("python")).text
        self.search_path = (await self.ask("path")).text

    async def ask(self, verb: str, *words: object) -> Answer:
        """Make a request. Requests are carried out in order, even if their callers leave."""
        self.check()
        task = asyncio.create_task(self._ask(" ".join(map(str, (verb, *words))).encode()))
        self._asking.add(task)
        task.add_done_callback(self._asking.discard)
        answer = await asyncio.shield(task)
        self.check()
        return answer

    async def sweep(self, spared: list[int]) -> bool:
        """Kill every process but the `spared`. Return False if those had to go as well."""
        seen: set[str] = set()
        rounds, pause = 0, 0.0
        while left := (await self.ask("sweep", *spared)).text.split():
            rounds += not seen.issuperset(left) or "new" in left
            seen.update(left)
            if rounds > _GENTLE_ROUNDS:  # They fork faster than they can be listed.
                await self.ask("signal", "KILL", -1)  # The kernel lets no fork race past this.
                spared = []
            await asyncio.sleep(pause)
            pause = min(0.05, 2 * pause + 0.0005)
        return rounds <= _GENTLE_ROUNDS

    async def read_counters(self) -> dict[str, int]:
        """Read the slot's number of `processes`, and any counters that its cgroup has."""
        pairs = re.findall(r"(?m)^(\w+) (\d+)$", (await self.ask("strain")).text)
        self._counters = {name: int(value) for name, value in pairs}
        return self._counters

    async def limits_hit(self, check: Callable[[], None], is_stuck: bool = False) -> str:
        """Name those hit since the last look. Empty a slot that is full, unless `check` raises."""
        earlier, now = self._counters, await self.read_counters()
        check()
        was_refused = (
            is_stuck or "pids_max" not in now or now["pids_max"] != earlier.get("pids_max")
        )
        # The processes of a fork bomb come and go, so their number hovers just under the limit.
        is_full = was_refused and now.get("processes", 0) >= self.spec.processes * 0.9
        said = await self.kill_all() if is_full else ""
        if now.get("memory_oom_kill", 0) > earlier.get("memory_oom_kill", 0):
            said += outcome.out_of_memory(self.spec.memory) + "\n"
        return said

    async def kill_all(self) -> str:
        await self.ask("signal", "KILL", -1)
        self.on_kill_all()
        return process_limit.culled(self.spec.processes)

    async def ping(self) -> None:
        """Find out whether the slot is still there. `lose` tells whoever must know."""
        with contextlib.suppress(SlotLostError):
            await self.ask("ping")

    def check(self) -> None:
        if self.lost:
            raise SlotLostError(self.lost)

    def lose(self, cause: str) -> None:
        if not self.lost:
            self.lost = cause
            self._process.close()
            self._on_loss(cause)

    async def _ask(self, words: bytes) -> Answer:
        async with self._turn:
            request = self._process.begin(captures(_MAX_ANSWER))
            self._line = b"%s %s\n" % (request.nonce, words)
            self._process.write(self._line)
            if not await request.wait(REPLY_TIMEOUT):
                self.lose(
                    f"its container, or the engine, gave no answer in {show_seconds(REPLY_TIMEOUT)}"
                )
        return Answer(request.end == [b"0"], request.output[0].text())

    def _on_record(self, side: int, words: list[bytes]) -> None:
        """Repeat the request after a `hello`: a holder has killed the shell that was to read it."""
        if words[0] == b"hello" and self._process.request:
            self._process.write(b"\n" + self._line)


async def heartbeat(control: Callable[[], ControlShell | None]) -> None:
    """Ping the slot, so that a call with no timeout does not wait for ever on a dead connection.

    `control` returns None while no answer can be expected.
    """
    while True:
        await asyncio.sleep(_HEARTBEAT_INTERVAL)
        if current := control():
            await current.ping()
