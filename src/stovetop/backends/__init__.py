"""The protocol between the engine and a backend, and what backends have in common.

A backend is a folder here, named by its template's `backend`, whose `create(template, settings,
home)` returns a Backend. It must pass tests/test_contract.py.
"""

import enum
import importlib
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

from ..config import state
from ..config.settings import PoolSettings, Template
from ..errors import ConfigError, StovetopError
from ..store.holders import Holder, Terms
from .calls import Call, Result, Sink, Source
from .sharing import Sharing


class Home(NamedTuple):
    """Whose a backend is, for one whose slots can outlive this process."""

    state: str  # the folder
    config: str | None = None
    pool: str | None = None
    is_daemon: bool = False  # Only a daemon shares a pool with other replicas.
    rebuilds: bool = False  # whether slots that are there already will not do


@dataclass(eq=False, frozen=True)
class Assignment:
    """What a claim brings to its slot."""

    env: dict[str, str]
    branch: str | None = None
    start: str | None = None
    holder: Callable[[], Holder] | None = None  # once the claim has been granted


class Order(NamedTuple):
    """What comes with a build."""

    on_death: Callable[[str], None]  # told the cause, if the slot is seen to die while it is idle
    on_stale: Callable[[], None]  # asks for a check ahead of its time
    on_outdated: Callable[[], None]  # told if a new build would no longer give the same
    on_refusal: Callable[[Holder | None, str], None]  # told why it was kept from some host
    assignment: Assignment | None  # of the claim that it is for; another may get it in the end
    is_offered: bool = False  # If so, it must find a slot that is there, or raise TakenError.


class Place(NamedTuple):
    """A slot that is a folder on the host, where its holder can work without us."""

    name: str
    path: str
    branch: str | None
    mcp_servers: dict[str, dict[str, Any]]


class Ending(enum.Enum):
    IMPOSED = enum.auto()  # Its holder did not ask for it, and may still be at work.
    RELEASED = enum.auto()
    FORCED = enum.auto()  # Unsaved work is saved somewhere, and then dropped.
    LEFT = enum.auto()  # The lease goes on, without this process.


class Usage(NamedTuple):
    """What a backend's slots take of the machine, with whatever they share."""

    memory: int  # bytes, now
    cpu: float  # seconds so far; it never falls


class SlotLostError(StovetopError):
    """The slot is dead. `used` is false if it is certain that no request ever reached it."""

    def __init__(self, cause: str, used: bool = True) -> None:
        super().__init__(cause)
        self.used = used


class TakenError(SlotLostError):
    """Another replica has the slot. Nothing is at fault, so nothing backs off."""

    def __init__(self, cause: str = "another replica took it") -> None:
        super().__init__(cause, used=False)


class LiveSlot(Protocol):
    """One environment. Once it is dead, whatever uses it raises SlotLostError.

    The defaults suit a slot that ends with this process, and is used once.
    """

    can_pause: bool = False
    can_reset: bool = False
    is_shared: bool = False  # whether every replica serves its lease
    was_found: bool = False  # whether its build only connected to a slot that was there

    @property
    def place(self) -> Place | None:
        return None

    @property
    def name(self) -> str | None:
        """If it has one outside this process."""
        return self.place.name if self.place else None

    def watch(self, on_taken: Callable[[str], None]) -> None:
        """`on_taken` is told why, if another replica takes the slot or ends its lease."""
        return

    async def warm(self) -> None:
        """Do all that would otherwise delay the first request."""
        return

    async def check(self) -> None:
        """Bring the idle slot up to date, or raise if it is not fit to be claimed."""
        return

    async def pause(self) -> None:
        """Keep the idle slot from using the processors."""
        raise SlotLostError("it cannot be paused")

    async def unpause(self) -> None:
        return

    async def freeze(self) -> None:
        """Keep a holder's processes from running, with all that they have, until `thaw`."""
        raise ConfigError("this pool's slots cannot be paused while they are leased")

    async def thaw(self) -> None:
        return

    def assign(self, assignment: Assignment) -> Awaitable[None] | None:
        """Make the slot its holder's. This is on the claim's path, so it must be quick.

        It may be a coroutine, which costs the claim a timer. ConfigError means that the claim is
        at fault, and the slot is as good as before.
        """
        self.resume(assignment)
        return None

    def resume(self, assignment: Assignment) -> None:
        """The part of `assign` that a lease which another process granted still needs."""

    def keep(self, holder: Holder) -> None:
        """Store who has it, for whoever finds it after this process has gone."""
        return

    def watch_terms(self, on_terms: Callable[[Terms], None]) -> None:
        """`on_terms` is told those of its lease whenever another replica may have changed them."""
        return

    def renew(self) -> None:
        """Let the other replicas know that its lease is in use."""
        return

    def time_left(self) -> float:
        """Of its lease, by the renewals that any replica has had."""
        return 0.0

    async def run(self, call: Call) -> Result: ...

    async def prompt(self, call: Call) -> Result:
        raise ConfigError('this lease has no agent to prompt; that needs backend = "agent"')

    async def read_file(self, path: str, sink: Sink) -> None: ...

    async def write_file(self, path: str, data: bytes, more: Source | None) -> None:
        """Write `data`, and only then ask for `more`, so that an unused slot can be replaced."""

    async def vacate(self, ending: Ending) -> list[str]:
        """Take it from its holder, or raise UnsavedWorkError. Returns where any work was saved."""
        return []

    async def clear(self) -> None:
        """The part of a reset that its last holder waits for.

        It comes after `vacate`. A sticky slot gets no `vacate`, and must raise if it needs one.
        """
        return

    async def reset(self) -> "LiveSlot":
        """After `clear`, make it as good as new, or raise.

        What this returns takes its place. No call of the last holder's may be able to reach that.
        """
        raise SlotLostError("it cannot be reset")

    async def destroy(self) -> None:
        """After `vacate`, or a failed `warm`. Return once no process of the slot is left."""

    async def leave(self) -> None:
        """Let go of a leased slot, for another process to take up."""
        await self.destroy()


class Backend(Protocol):
    sharing: Sharing | None = None

    def vet(self, assignment: Assignment) -> Awaitable[None] | None:
        """Raise ConfigError for a claim that no slot could serve, before it waits for one."""
        if assignment.branch is not None or assignment.start is not None:
            raise ConfigError(
                "this pool's slots are not worktrees, and only a worktree has a branch"
            )
        return None

    async def build(self, order: Order) -> LiveSlot:
        """Make a slot, leaving nothing behind if that fails or is cancelled."""

    def held(self) -> int:
        """How many of the pool's slots wait for a person, whichever process left them."""
        return 0

    def activity(self) -> str | None:
        """What builds are waiting for, if that is slow and worth telling."""
        return None

    def limits(self) -> dict[str, str]:
        """For each resource that is limited, what enforces the limit."""

    async def usage(self) -> Usage: ...

    async def close(self) -> None:
        """Called last, once every slot has been destroyed."""


def create(template: Template, settings: PoolSettings, home: Home | None = None) -> Backend:
    module = importlib.import_module(f".{template.backend}", __name__)
    backend: Backend = module.create(template, settings, home or Home(state.state_folder(None)))
    return backend
