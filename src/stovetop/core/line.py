"""The claims that wait for a slot. Each is in one of these stages, and may leave from any:

queued     over `max_leases`, or held back while the CPUs are saturated; first in, first out
picking    waiting for the one slot that it asked for to come out of a check or a reset
waking     waiting for a warm slot to be resumed
hoping     waiting up to `wait` for a slot that is already on its way
cold       needs a build of its own, and is first in line for one
building   has that build
"""

from collections import OrderedDict

from .table import Claim
from .timers import Timers

Stage = OrderedDict[Claim, None]


class Line:
    def __init__(self) -> None:
        self.queued: Stage = OrderedDict()
        self.admitted: Stage = OrderedDict()  # all the other stages, oldest first
        self.picking: Stage = OrderedDict()
        self.waking: Stage = OrderedDict()
        self.hoping: Stage = OrderedDict()
        self.cold: Stage = OrderedDict()
        self._stages = self.queued, self.admitted, self.picking, self.waking, self.hoping, self.cold
        self.timers: Timers[Claim] = Timers()

    def __len__(self) -> int:
        return len(self.queued) + len(self.admitted)

    def join(self, claim: Claim) -> None:
        self.queued[claim] = None
        self.timers.set(claim, claim.deadline)

    def put(self, claim: Claim, stage: Stage, until: float | None = None) -> None:
        """Put a claim in `stage`. Its timer is due at its deadline, or sooner at `until`."""
        self.admitted[claim] = None
        for other in (self.waking, self.hoping, self.cold):
            other.pop(claim, None)
        stage[claim] = None
        self.timers.set(claim, claim.deadline if until is None else min(claim.deadline, until))

    def leave(self, claim: Claim) -> None:
        for stage in self._stages:
            if claim in stage:
                del stage[claim]
        self.timers.clear(claim)
