"""How many members there may be: in each pool, and in all of them together."""

from collections import Counter
from collections.abc import Mapping

from ..config.dispatch import DispatchSettings
from .facts import Crew


class Places:
    """The counts, as they change in the course of one decision."""

    def __init__(self, crews: Mapping[str, Crew], settings: DispatchSettings) -> None:
        self._crews = crews
        self._settings = settings
        self.spare = Counter({name: crew.spare for name, crew in crews.items()})
        self.manual = Counter({name: crew.manual for name, crew in crews.items()})
        self.busy = Counter({name: crew.automatic for name, crew in crews.items()})
        self.idle = Counter({name: len(crew.idle) for name, crew in crews.items()})

    def own(self, pool: str) -> int:
        """Its members, but for those that are in use by hand."""
        return self.busy[pool] + self.idle[pool] + self.spare[pool]

    def free(self, by_hand: bool = False) -> float:
        """In all pools together. Negative if there are too many."""
        automatic = sum(map(self.own, self._crews))
        free = self._settings.most - automatic - self.manual.total()
        return free if by_hand else min(free, self._settings.most_automatic - automatic)

    def can_work(self, pool: str) -> bool:
        """Whether a member that it has may take one more task."""
        is_under_cap = self.busy.total() < self._settings.most_automatic
        return is_under_cap and self.busy[pool] < self._crews[pool].size

    def can_grow(self, pool: str) -> bool:
        """As far as the pool itself goes."""
        crew = self._crews[pool]
        return not crew.why_no_start and self.own(pool) < crew.size

    def why_full(self, pool: str, by_hand: bool) -> str:
        crew, settings = self._crews[pool], self._settings
        if by_hand:
            return f"all max_parallel = {settings.max_parallel} agents are busy"
        if self.busy[pool] >= crew.size:
            return f"every member of pool {pool!r} is busy, and its size is {crew.size}"
        return crew.why_no_start or f"{settings.describe_cap()} allows no further agent"

    def ahead(self) -> dict[str, int]:
        """What each pool has, and for those short of their least, turns at the free places."""
        has = {pool: self.own(pool) + self.manual[pool] for pool in self._crews}
        free = self.free()
        while short := [pool for pool, crew in self._crews.items() if has[pool] < crew.least]:
            if (free := free - 1) < 0:
                break
            has[min(short, key=has.__getitem__)] += 1
        return {pool: min(has[pool], crew.least) for pool, crew in self._crews.items()}
