"""The places that the daemon's pools keep their traffic history in. Pools may share one."""

import asyncio
import os
from collections.abc import Iterable

from ..config import state
from ..config.settings import PoolSettings
from ..store.history import Archive


class Histories:
    def __init__(self, folder: str) -> None:
        self._default = os.path.join(folder, state.TRAFFIC)
        self._archives: dict[str, Archive] = {}
        self._closing: set[asyncio.Task[None]] = set()

    def archive(self, settings: PoolSettings) -> Archive:
        """It costs nothing until it is used."""
        if (place := os.fspath(settings.history or self._default)) not in self._archives:
            self._archives[place] = Archive(place)
        return self._archives[place]

    def problems(self) -> list[str]:
        return [archive.problem for archive in self._archives.values() if archive.problem]

    def keep_only(self, pools: Iterable[PoolSettings]) -> None:
        wanted = {self.archive(settings) for settings in pools}
        for place, archive in list(self._archives.items()):
            if archive not in wanted:
                self._closing.add(task := asyncio.create_task(self._archives.pop(place).close()))
                task.add_done_callback(self._closing.discard)

    async def close(self) -> None:
        self.keep_only(())
        await asyncio.gather(*self._closing)
