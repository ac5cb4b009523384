"""The protocols between the engine and a backend.

A backend is a folder here, named by its template's `backend`, whose `create(template, settings,
home)` returns a `Backend`. That builds `LiveSlot`s, which have a life cycle and lend a transport
to their lease's executor. It must pass tests/test_contract.py.

Three further protocols are optional. A lease that can outlive this process has a `DurableLease`.
Where replicas serve one pool together, the backend has a `Sharing`, and each lease a `SharedLease`.
"""

import enum
import importlib
import math
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol, TypeVar

from ..config import state
from ..config.settings import PoolSettings, Template
from ..errors import ConfigError, SlotLostError
from ..execution.executor import Transport
from ..store.holders import Holder, Terms

T = TypeVar("T")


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
    on_taken: Callable[[str], None]  # told why, if another replica takes it or ends its lease
    on_stale: Callable[[], None]  # asks for a check ahead of its time
    on_rebuild: Callable[[], None]  # told if a check or `bind` has to repeat a part of the build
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
    was_found: bool = False  # whether its build only connected to a slot that was there

    @property
    def name(self) -> str | None:
        """Its name outside this process, if it has one."""
        return None

    @property
    def durable(self) -> "DurableLease | None":
        return None

    @property
    def shared(self) -> "SharedLease | None":
        return None

    async def prepare(self) -> None:
        """Do all that would otherwise delay the first request."""
        return

    async def check(self) -> None:
        """Bring the idle slot up to date, or raise if it is not fit to be claimed."""
        return

    async def pause(self) -> None:
        """Keep the idle slot from using the CPU, until `resume`."""
        raise SlotLostError("it cannot be paused")

    async def resume(self) -> None:
        return

    def bind(self, assignment: Assignment) -> Awaitable[None] | None:
        """Make the slot its holder's. This is on the claim's path, so it must be quick.

        It may be a coroutine, which costs the claim a timer. ConfigError means that the claim is
        at fault, and the slot is as good as before.
        """
        return None

    def use(self, request: Callable[[Transport], Awaitable[T]]) -> Awaitable[T]:
        """Lend the slot's transport for one request of its holder's."""

    async def freeze(self) -> None:
        """Keep a holder's processes from running, with all that they have, until `thaw`."""
        raise ConfigError("this pool's slots cannot be paused while they are leased")

    async def thaw(self) -> None:
        return

    async def vacate(self, ending: Ending) -> list[str]:
        """Take it from its holder, or raise UnsavedWorkError. Return where any work was saved."""
        return []

    async def clear(self) -> None:
        """Do the part of a reset that the last holder waits for.

        It comes after `vacate`. A sticky slot gets no `vacate`, and must raise if it needs one.
        """
        return

    async def reset(self) -> "LiveSlot":
        """After `clear`, make the slot as good as new, or raise.

        What this returns takes its place. No call of the last holder's may be able to reach that.
        """
        raise SlotLostError("it cannot be reset")

    async def destroy(self) -> None:
        """End the slot, after `vacate` or a failed `prepare`. Return once no process is left."""


class DurableLease(Protocol):
    """A lease that outlives this process. It never moves to another slot."""

    def store(self, holder: Holder) -> None:
        """Record the holder, for whoever finds the slot after this process has gone."""

    def take_over(self, env: dict[str, str], on_taken: Callable[[str], None]) -> None:
        """Serve a lease that another process granted, in place of `bind`.

        `env` is the claim's. A slot that keeps secret values itself fills them in before a request.
        """
        return

    def place(self) -> Place | None:
        """Say where the holder can work without us, if anywhere."""
        return None

    async def leave(self) -> None:
        """Let go of the slot, for another process to take over."""


class SharedLease(Protocol):
    """A durable lease that every replica serves, so that it expires only when none renews it."""

    on_terms: Callable[[Terms], None]  # told them whenever another replica may have changed them

    def renew(self) -> None:
        """Let the other replicas know that the lease is in use."""

    def time_left(self) -> float:
        """Return the seconds until it expires, by the renewals that any replica has had."""


class Replica(Protocol):
    """The engine of a shared pool, as its backend sees it."""

    def follow(self, follows: bool) -> None:
        """Take up slots, but neither refill nor drop any, while another replica leads."""

    def offer(self, count: int) -> None:
        """Note that `count` ready slots are there for a build to find."""

    def count_claim(self, holder: Holder) -> None:
        """Count a lease that another replica has granted as demand for this one too."""

    def adopt(self, holder: Holder, slot: Callable[[], LiveSlot]) -> None:
        """Serve a lease that another replica granted, unless it is being served."""

    def hear_expected(self, count: int, within: float) -> None:
        """Expect claims that were announced to another replica."""


class Sharing(Protocol):
    """The backend of a shared pool, as its engine sees it."""

    def attach(self, replica: Replica) -> None:
        """Join the other replicas, now that the backend's template is in force."""

    def retire(self) -> None:
        """Leave the idle slots, which are about to be let go, to any replica that wants them."""

    def tell_expected(self, count: int, within: float) -> None: ...

    async def look_for(self, lease: str) -> None:
        """Have the lease adopted if it exists, without waiting for news of it to arrive."""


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

    def allowance(self) -> float:
        """Say how many claims may be served now, without their calls starving for a CPU."""
        return math.inf

    def held(self) -> int:
        """Count the pool's slots that wait for a person, whichever process left them."""
        return 0

    def activity(self) -> str | None:
        """Say what builds are waiting for, if that is slow and worth telling."""
        return None

    def limits(self) -> dict[str, str]:
        """Say what enforces the limit, for each resource that has one."""

    async def usage(self) -> Usage: ...

    async def close(self) -> None:
        """Free what the slots shared. This comes last, once every slot has been destroyed."""


def create(template: Template, settings: PoolSettings, home: Home | None = None) -> Backend:
    module = importlib.import_module(f".{template.backend}", __name__)
    backend: Backend = module.create(template, settings, home or Home(state.state_folder(None)))
    return backend
