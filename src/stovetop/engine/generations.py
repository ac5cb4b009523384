"""A pool's backends: one for each template that is in force, staged, or still has a slot."""

import asyncio
from collections import Counter
from collections.abc import Collection

from ..backends import Backend, Usage


class Generations:
    def __init__(self, first: Backend) -> None:
        self.backends = {0: first}
        self.slots: Counter[int] = Counter()
        self._cpu: dict[int, float] = {}  # as last measured, of spent ones too

    def take_spent(self, wanted: Collection[int | None]) -> list[Backend]:
        """Those that are neither wanted nor in use. The caller closes them."""
        spent = [key for key in self.backends if key not in wanted and not self.slots[key]]
        return [self.backends.pop(key) for key in spent]

    async def usage(self) -> Usage:
        backends = dict(self.backends)
        parts = await asyncio.gather(*(backend.usage() for backend in backends.values()))
        for key, part in zip(backends, parts, strict=True):
            self._cpu[key] = part.cpu
        return Usage(sum(part.memory for part in parts), sum(self._cpu.values()))
