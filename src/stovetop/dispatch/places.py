"""How many members there may be: in each pool, and in all of them together."""

from collections import Counter
from collections.abc import Mapping

from ..config.dispatch import DispatchSettings
from .facts import AgentPoolState


class Places:
    """The counts, as they change in the course of one decision."""

    def __init__(
        self, pool_states: Mapping[str, AgentPoolState], settings: DispatchSettings
    ) -> None:
        self._pool_states = pool_states
        self._settings = settings
        self.spare = Counter({name: pool_state.spare for name, pool_state in pool_states.items()})
        self.manual = Counter({name: pool_state.manual for name, pool_state in pool_states.items()})
        self.busy = Counter(
            {name: pool_state.automatic for name, pool_state in pool_states.items()}
        )
        self.idle = Counter(
            {name: len(pool_state.idle) for name, pool_state in pool_states.items()}
        )

    def own(self, pool: str) -> int:
        """Its members, but for those that are in use by hand."""
        return self.busy[pool] + self.idle[pool] + self.spare[pool]

    def free(self, by_hand: bool = False) -> float:
        """In all pools together. Negative if there are too many."""
        automatic = sum(map(self.own, self._pool_states))
        free = self._settings.most - automatic - self.manual.total()
        return free if by_hand else min(free, self._settings.most_automatic - automatic)

    def can_work(self, pool: str) -> bool:
        """Whether a member that it has may take one more task."""
        is_under_cap = self.busy.total() < self._settings.most_automatic
        return is_under_cap and self.busy[pool] < self._pool_states[pool].size

    def can_grow(self, pool: str) -> bool:
        """As far as the pool itself goes."""
        pool_state = self._pool_states[pool]
        return not pool_state.why_no_start and self.own(pool) < pool_state.size

    def why_full(self, pool: str, by_hand: bool) -> str:
        pool_state, settings = self._pool_states[pool], self._settings
        if by_hand:
            return f"all max_parallel = {settings.max_parallel} agents are busy"
        if self.busy[pool] >= pool_state.size:
            return f"every member of pool {pool!r} is busy, and its size is {pool_state.size}"
        return pool_state.why_no_start or f"{settings.describe_cap()} allows no further agent"

    def ahead(self) -> dict[str, int]:
        """What each pool has, and for those short of their least, turns at the free places."""
        has = {pool: self.own(pool) + self.manual[pool] for pool in self._pool_states}
        free = self.free()
        while short := [
            pool for pool, pool_state in self._pool_states.items() if has[pool] < pool_state.least
        ]:
            if (free := free - 1) < 0:
                break
            has[min(short, key=has.__getitem__)] += 1
        return {
            pool: min(has[pool], pool_state.least) for pool, pool_state in self._pool_states.items()
        }
