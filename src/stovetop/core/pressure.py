"""Giving up idle slots when memory is short, and taking them back when it is not.

What one slot costs is not known, since slots share pages. So this acts in steps, and is told the
outcome of each: `load` is the memory in use, as a share of what may be used.
"""

import math

from .limits import Capacity
from .pool import PoolCore

_EASED = 0.9  # Between this load and 1 nothing changes, so that slots are not built only to go.
_HOLD_OFF = 5.0


class Pressure:
    def __init__(self, capacity: Capacity[PoolCore]) -> None:
        self.ceilings: dict[PoolCore, int] = {}  # on hot and warm slots together, for now
        self._capacity = capacity
        self._calm_at = -math.inf

    def observe(self, load: float, now: float) -> bool:
        """Act on a new measure of `load`, and return whether any slot was evicted."""
        evicted = False
        if load > 1:
            self._calm_at = now + _HOLD_OFF
            for _ in range(max(1, sum(pool.table.ready for pool in self._capacity.pools) // 5)):
                evicted |= bool(self._capacity.evict(now, "it was evicted for lack of memory"))
            self.ceilings = {pool: pool.table.ready for pool in self._capacity.pools}
        elif load < _EASED and now >= self._calm_at:
            growth = min(2, _EASED / max(load, 0.01))
            for pool, ceiling in list(self.ceilings.items()):
                if pool.tiers.size + pool.tiers.warm_size < ceiling or pool.closed:
                    del self.ceilings[pool]
                elif pool.tiers.is_full():
                    self.ceilings[pool] = max(ceiling + 1, int(ceiling * growth))
        return evicted
