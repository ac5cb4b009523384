"""The slot table: which slots exist, in what state, and in what order they will be claimed."""

from __future__ import annotations

import math
from collections import OrderedDict
from dataclasses import dataclass
from typing import Literal

from .states import State, after

Tier = Literal["hot", "warm", "building", "cold"]
_IDLE = frozenset((State.HOT, State.CHECKING))
_IN_USE = frozenset((State.LEASED, State.RESETTING))
_OUT = frozenset((State.GONE, State.HELD))


@dataclass(eq=False, slots=True)
class Slot:
    started: float
    generation: int  # which of the pool's successive templates it is built from
    state: State = State.BUILDING
    claim: Claim | None = None  # its holder, or the claim that it is being built for
    born: float = math.inf  # when it was first ready
    retire_at: float = math.inf  # from then on, it serves only until its replacement is ready
    expire_at: float = math.inf
    check_at: float = math.inf
    idle_at: float = math.inf  # when it will have been hot for `idle_timeout`
    lease_timeout: float = math.inf
    reuses: int = 0
    was_warm: bool = False  # whether it was last made ready by being resumed
    outdated: bool = False
    is_offered: bool = False  # whether its build is to take up a slot of another replica's

    def unlink(self) -> None:
        if self.claim:
            self.claim.slot = None
            self.claim = None


@dataclass(eq=False, slots=True)
class Claim:
    started: float
    deadline: float
    slot: Slot | None = None  # the slot that it holds, or that is being built for it
    tier: Tier | None = None  # set once it is granted
    pick: Pick = None
    is_counted: bool = False  # as demand, since it had a slot that turned out dead or taken


# The one slot that a claim will take, or "fresh" for any that has had no holder. None is any slot.
Pick = Slot | Literal["fresh"] | None


class Table:
    """It has each state's slots under that state's name, in the order in which they entered it."""

    def __init__(self) -> None:
        # OrderedDict, because a plain dict is slow to find its first key after many removals.
        self._by_state: dict[State, OrderedDict[Slot, None]] = {s: OrderedDict() for s in State}
        self._idle: OrderedDict[Slot, None] = OrderedDict()  # hot or being checked, oldest first
        self.building, self.warming = self[State.BUILDING], self[State.WARMING]
        self.hot, self.checking = self[State.HOT], self[State.CHECKING]
        self.pausing, self.warm = self[State.PAUSING], self[State.WARM]
        self.resuming, self.staged = self[State.RESUMING], self[State.STAGED]
        self.leased, self.resetting = self[State.LEASED], self[State.RESETTING]
        self.destroying = self[State.DESTROYING]
        self.idle = 0  # hot or being checked

    def __len__(self) -> int:
        return sum(map(len, self._by_state.values()))

    def __getitem__(self, state: State) -> OrderedDict[Slot, None]:
        return self._by_state[state]

    @property
    def ready(self) -> int:
        """Those that are hot or warm."""
        return self.idle + len(self.warm)

    def add(self, slot: Slot) -> None:
        self._by_state[slot.state][slot] = None

    def move(self, slot: Slot, event: str) -> None:
        was = slot.state
        state = slot.state = after(was, event)
        del self._by_state[was][slot]
        if state not in _OUT:
            self._by_state[state][slot] = None
        if state in _IDLE:
            self._idle[slot] = None  # A check does not cost a slot its place.
            if was in _IN_USE:
                self.put_first(slot)
        elif was in _IDLE:
            del self._idle[slot]
        self.idle = len(self._idle)

    def put_first(self, slot: Slot) -> None:
        self._idle.move_to_end(slot, last=False)

    def utilization(self) -> float:
        """The share of the ready slots that are leased."""
        leased = len(self.leased)
        return leased and leased / (leased + self.ready)

    def least_needed(self) -> Slot | None:
        return next(iter(self.warm), None) or self.oldest_hot()

    def oldest_hot(self) -> Slot | None:
        """Return the hot slot that is next in line. This is O(1): few are ever being checked."""
        for slot in self._idle:
            if slot in self.hot:
                return slot
        return None
