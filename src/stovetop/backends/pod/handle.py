"""One replica's handle on one pod: the state that it expects, its changes, and its connection."""

import asyncio
import contextlib
from collections.abc import Callable, Sequence
from typing import NamedTuple

from ...config.pod import MAIN
from ...errors import SlotLostError, StovetopError
from ...execution.streamed import RawStream, SlotSpec, scripts
from ...execution.streamed.control import ControlShell
from ...execution.streamed.processes import SlotProcesses
from ...execution.streamed.transport import StreamedTransport
from .. import TakenError
from .api import ApiError
from .ledger import Ledger
from .record import Record, note

RELEASED = "it was released"
_KILL_TIMEOUT = 1.0


class Standing(NamedTuple):
    """The part of a pod's record that says whose it is. Every change is conditional on it."""

    status: str
    epoch: str
    holder: str = ""

    @classmethod
    def of(cls, record: Record) -> "Standing":
        return cls(record.status, record.epoch, record.lease)

    @property
    def is_anyones(self) -> bool:
        return self.status in ("idle", "warm")


class PodHandle:
    def __init__(self, ledger: Ledger, record: Record, slot_spec: SlotSpec) -> None:
        self.ledger, self.record, self.slot_spec = ledger, record, slot_spec
        self.name = record.name
        self.standing = Standing.of(record)
        self.processes: SlotProcesses | None = None
        self.gone: SlotLostError | None = None  # why the pod is no longer ours to use
        self.is_sound = False  # whether we have only lost the connection to it
        self.on_gone: Callable[[SlotLostError], None] = lambda why: None
        self.on_cut: Callable[[str], None] = lambda cause: None
        self.on_news: Callable[[], None] = lambda: None
        self.news = asyncio.Event()
        self._pending: Standing | None = None  # where a move leads whose answer has not come
        self._moving = asyncio.Lock()

    @property
    def control(self) -> ControlShell | None:
        """The control shell of the present connection, if there is one."""
        return self.processes.control if self.processes else None

    @property
    def is_connected(self) -> bool:
        return bool(self.processes and not self.processes.control.lost)

    def see(self, record: Record) -> None:
        self.record = record
        self.news.set()
        if self.gone:
            return
        if Standing.of(record) not in (self.standing, self._pending):
            was_released = record.status != "ended" or not note(record.pod, "reason")
            self._lose(TakenError(RELEASED if was_released else note(record.pod, "reason")))
        elif record.fault:
            self._lose(SlotLostError(f"its pod {record.fault}", used=False))
        else:
            self.on_news()

    def check(self) -> None:
        if self.gone:
            raise self.gone.with_traceback(None)

    async def move(self, to: Standing, provided: dict[str, str], **notes: str) -> None:
        """Change the pod's standing, if it is still as we know it and `provided` holds."""
        # The change goes on if its caller leaves.
        await asyncio.shield(self.ledger.spawn(self._move(to, provided, notes)))
        self.check()

    async def annotate(self, provided: dict[str, str], **notes: str) -> bool:
        """Set annotations on the pod. Return False if it is no longer as we knew it."""
        return await self.ledger.change(self.name, provided | self.standing._asdict(), **notes)

    async def connect(self, slot_spec: SlotSpec) -> StreamedTransport:
        """Start a control shell in the pod, in place of any earlier connection."""
        self.disconnect()
        self.is_sound = False
        stream = await self._exec(scripts.control_argv())
        processes = self.processes = SlotProcesses(
            stream, self._start, slot_spec, lambda _: self._cut(processes)
        )
        if self.gone:
            self.disconnect()
        transport = await processes.open(shell_count=1)
        self.is_sound = True
        return transport

    def disconnect(self, cause: str = "the connection to its pod was closed") -> None:
        processes, self.processes = self.processes, None
        if processes:
            processes.control.lose(cause)

    async def let_go(self, deletes_idle: bool, reason: str) -> None:
        """Delete the pod if it is ours alone, or of no use to anyone."""
        async with self._moving:
            own = [each for each in (self._pending, self.standing) if each and not each.is_anyones]
            if not own and (deletes_idle or self.gone):
                own = [self.standing]
            if isinstance(self.gone, TakenError):
                own = []
            if self.processes and self.standing.holder and own:
                await self._kill_all(self.processes)
            self.gone = self.gone or SlotLostError("it was destroyed")
            self.disconnect()

        async def end() -> None:
            for standing in own:
                await self.ledger.end(self.name, standing._asdict(), reason)

        if own:
            await self.ledger.run_with_retries(end)

    def leave(self) -> None:
        self.gone = SlotLostError("this process has let go of it")
        self.disconnect()

    async def _move(self, to: Standing, provided: dict[str, str], notes: dict[str, str]) -> None:
        async with self._moving:
            self.check()
            self._pending, provided = to, provided | self.standing._asdict()
            try:
                moved = await self.ledger.change(self.name, provided, **to._asdict(), **notes)
            except StovetopError as error:
                if isinstance(error, ApiError) and not error.is_passing:
                    raise
                raise SlotLostError(str(error), used=False) from None
            self.standing, self._pending = to if moved else self.standing, None
            if not moved:
                raise TakenError("another replica has used it")
        self.ledger.relabel_volume(self.name)

    async def _kill_all(self, processes: SlotProcesses) -> None:
        """Kill the holder's processes, for which a kubelet would take a second or two."""
        with contextlib.suppress(SlotLostError, TimeoutError):
            async with asyncio.timeout(_KILL_TIMEOUT):
                await processes.control.ask("signal", "KILL", -1)

    async def _exec(self, argv: Sequence[str]) -> RawStream:
        try:
            return await self.ledger.api.exec(self.ledger.route(self.name), MAIN, argv)
        except ApiError as error:
            self.is_sound |= error.status in (0, 429)
            if error.status in (400, 404, 500):
                raise SlotLostError(str(error), used=False) from None
            raise

    async def _start(self, argv: Sequence[str]) -> RawStream:
        try:
            return await self._exec(argv)
        except StovetopError as error:
            raise SlotLostError(str(error)) from None

    def _cut(self, processes: SlotProcesses) -> None:
        if processes is self.processes:
            self.on_cut("the connection to its pod was lost")

    def _lose(self, why: SlotLostError) -> None:
        self.gone = why
        self.disconnect(str(why))
        self.on_gone(why)
