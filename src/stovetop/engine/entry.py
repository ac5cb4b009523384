"""All that the engine knows of one slot, and the steps at its end."""

import asyncio
import logging
import os
from collections.abc import Callable
from dataclasses import dataclass, field

from ..backends import Ending, LiveSlot
from ..core.table import Slot
from ..errors import UnsavedWorkError

log = logging.getLogger("stovetop")


@dataclass(eq=False)
class SlotEntry:
    """A slot that is reset gets a new one, so that its last lease stays ended."""

    slot: Slot
    id: str = field(default_factory=lambda: os.urandom(6).hex())
    live: LiveSlot | None = None
    work: asyncio.Task[None] | None = None  # its build, its check or its reset
    ended: str | None = None  # why it was taken from its holder, or from the pool
    ending: Ending = Ending.IMPOSED
    on_end: Callable[[], None] | None = None  # its holder's, told once `ended` is set
    unsaved: UnsavedWorkError | None = None
    saved: list[str] = field(default_factory=list)
    gone: asyncio.Event = field(default_factory=asyncio.Event)  # as far as its holder goes

    def take(self, live: LiveSlot) -> None:
        self.live = live
        self.id = live.name or self.id

    def end(self, reason: str) -> None:
        self.ended = self.ended or reason
        if on_end := self.on_end:
            self.on_end = None
            on_end()

    async def vacate(self) -> bool:
        """Take the slot from its holder. Return False if it is held for unsaved work."""
        try:
            if self.live and not self.unsaved:
                self.saved += await self.live.vacate(self.ending)
        except UnsavedWorkError as unsaved:
            self.unsaved = unsaved
        except Exception as error:
            log.exception("stovetop: a slot could not be vacated")
            self.unsaved = UnsavedWorkError(f"slot {self.id} is kept, after a fault: {error!r}")
        return not self.unsaved

    async def dispose(self) -> None:
        try:
            if self.work:
                await asyncio.wait([self.work])
            if self.ending is Ending.LEFT:
                assert self.live and self.live.durable
                await self.live.durable.leave()
            elif self.live and await self.vacate():
                await self.live.destroy()
        except Exception:
            log.exception("stovetop: a slot could not be destroyed")
        finally:
            self.gone.set()

    async def try_again(self, ending: Ending) -> None:
        """Try again to dispose of a held slot, whose work may have been saved since."""
        while not self.gone.is_set():
            await self.gone.wait()
        if self.unsaved:
            self.gone.clear()
            self.unsaved, self.ending, self.work = None, ending, None
            await self.dispose()
