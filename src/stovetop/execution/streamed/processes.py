"""Our processes in one slot, from its build through each reset."""

import asyncio
import logging
import weakref
from collections.abc import Callable, Sequence

from ...errors import BuildError, ConfigError, SlotLostError
from . import RawStream, SlotSpec, Start, extends_path, proof, shells
from .control import ControlShell
from .process_stream import FREE, ProcessStream
from .python import Python
from .transport import StreamedTransport

log = logging.getLogger("stovetop")

_PAUSES = (0, 0, 0.01, 0.05, 0.25)  # before each try. The kernel frees some sockets late.


class SlotProcesses:
    def __init__(
        self, stream: RawStream, start: Start, spec: SlotSpec, on_loss: Callable[[str], None]
    ) -> None:
        """`stream` is that of a process that runs `scripts.control_argv`."""
        self.control = ControlShell(stream, spec, self._lose)
        self.unprovable: str | None = None  # why no reset of it could be trusted
        self._start_in_slot = start
        self._spec = spec
        self._on_loss = on_loss
        self._streams: weakref.WeakSet[RawStream] = weakref.WeakSet()
        self._shells: list[ProcessStream] = []
        self._python: Python | None = None
        self._wants_python = True
        self._transport: StreamedTransport | None = None
        self._things: list[str] = []
        self._attributes: dict[object, list[str]] = {}

    @property
    def preloaded(self) -> int:
        """The bytes of memory that `preload` and `warmup` take."""
        return self._python.memory if self._python else 0

    async def open(self, shell_count: int) -> StreamedTransport:
        await self.control.start()
        if not self.control.python and (self._spec.preload or self._spec.warmup):
            raise ConfigError(
                "`preload` and `warmup` need Python, and the image has none on its PATH"
            )
        await self._make_folders()
        return await self.renew(shell_count)

    async def clear(self) -> None:
        """Remove all that the last holder left, and prove it, or raise."""
        assert self._transport and not self.unprovable
        self._shells = self._transport.end("its lease has ended")
        await self._transport.settled()
        found = None
        for pause in _PAUSES:
            await asyncio.sleep(pause)
            spared = await self._sweep()
            ask = self.control.ask
            wiped = await (ask("scrub", *proof.ipc_arguments(found)) if found else ask("wipe"))
            found = await self._evidence(spared)
            attributes = [self._attributes[each] for each in ("control", "init", *spared)]
            doubt = proof.doubt(found, proof.Evidence(self._things, attributes))
            if wiped.ok and not doubt:
                return
        raise SlotLostError(doubt or "its workspace could not be removed")

    async def renew(self, shell_count: int) -> StreamedTransport:
        """Make a clean slot ready for a holder."""
        await asyncio.gather(*map(_close_unless_free, self._shells), self.control.read_counters())
        self._shells = [process for process in self._shells if not process.closed]
        starts = [self._start_shell() for _ in range(shell_count - len(self._shells))]
        has_python = self._python and not self._python.process.closed
        if self.control.python and self._wants_python and not has_python:
            starts.append(self._start_python(self.control.python))
        if starts:
            for error in await asyncio.gather(*starts, return_exceptions=True):
                if error:
                    raise error
            await self._record_clean_state()
        if self._python and not await self._python.fork():
            raise SlotLostError(self.control.lost or "no interpreter can be started in it")
        self.control.check()
        self._transport = StreamedTransport(self.control, self._start, self._shells, self._python)
        return self._transport

    async def _record_clean_state(self) -> None:
        """Record the clean slot, less whatever the start of its processes left."""
        if not self._spec.resets:
            self.unprovable = "it is used once"
            return
        if self._spec.is_shared:
            spared = self._own_processes()
        else:
            spared = await self._sweep()
            await self._make_folders()
        survey = await self.control.ask("survey", *(process.pid for process in spared))
        self.unprovable = proof.why_unprovable(survey, self._spec)
        if self.unprovable:
            return
        things, attributes = await self._evidence(spared)
        self._things = proof.once_wiped(things, self._spec) if self._spec.is_shared else things
        if len(attributes) == len(spared) + 2:
            self._attributes = dict(zip(("control", "init", *spared), attributes, strict=True))
        else:
            self.unprovable = "its runtime does not list IPC objects, sockets and limits"

    def _own_processes(self) -> list[ProcessStream]:
        own = [*self._shells, *([self._python.process] if self._python else [])]
        return [process for process in own if not process.closed]

    async def _sweep(self) -> list[ProcessStream]:
        """Kill every process but our own, and return those."""
        spared = self._own_processes()
        if await self.control.sweep([process.pid for process in spared]):
            return spared
        for process in spared:
            process.close()
        return []

    async def _make_folders(self) -> None:
        answer = await self.control.ask("furnish" if self._spec.is_shared else "wipe")
        if self._spec.is_shared and (closed := ", ".join(answer.text.split())):
            raise BuildError(
                f"its user cannot write to {closed}; give it volumes that honour `fsGroup`"
            )
        if not answer.ok:
            raise BuildError("the workspace could not be made in the container")

    async def _evidence(self, spared: list[ProcessStream]) -> proof.Evidence:
        return proof.read(await self.control.ask("evidence", *(process.pid for process in spared)))

    async def _start_shell(self) -> None:
        self._shells.append(await shells.start_shell(self._start, self._spec, sealed=True))

    async def _start_python(self, program: str) -> None:
        self._python = None
        try:
            self._python = await Python.start(self._start, program, self._spec, sealed=True)
        except BuildError as error:
            if self._spec.preload or self._spec.warmup:
                raise
            self._wants_python = False  # Commands need none, and `run_code` will tell why.
            log.info("%s", error)

    async def _start(self, argv: Sequence[str]) -> RawStream:
        if extends_path(self._spec.env):
            argv = ["env", f"PATH={self.control.search_path}", *argv]
        self._streams.add(stream := await self._start_in_slot(argv))
        if self.control.lost:
            stream.close()
        return stream

    def _lose(self, cause: str) -> None:
        if self._transport:
            self._transport.end(cause)
        for stream in list(self._streams):
            stream.close()
        self._on_loss(cause)


async def _close_unless_free(process: ProcessStream) -> None:
    if await shells.probe(process) != FREE:
        process.close()
