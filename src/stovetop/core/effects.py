"""What the core asks of whoever runs it. All but Grant and Refuse must be answered."""

from typing import Literal, NamedTuple

from .table import Claim, Slot


class Build(NamedTuple):
    """Answer with `built` and then `ready`, or with `failed`."""

    slot: Slot


class Check(NamedTuple):
    """Answer with `ready` or `died`."""

    slot: Slot


class Pause(NamedTuple):
    """Answer with `paused` or `failed`."""

    slot: Slot


class Resume(NamedTuple):
    """Answer with `ready` or `died`."""

    slot: Slot


class Reset(NamedTuple):
    """End the lease on the slot, and clean it. Answer with `ready` or `died`."""

    slot: Slot
    reason: str
    is_sticky: bool = False  # whether it is to keep what its holder left


class Destroy(NamedTuple):
    """Stop any work on the slot and end any lease on it. Answer with `destroyed` or `held`."""

    slot: Slot
    reason: str


class Grant(NamedTuple):
    claim: Claim
    slot: Slot


class Refuse(NamedTuple):
    claim: Claim
    why: Literal["timeout", "closed", "build", "taken"]


Work = Build | Check | Pause | Resume | Reset | Destroy
Effect = Work | Grant | Refuse
