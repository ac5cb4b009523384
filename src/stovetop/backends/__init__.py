"""The protocol between the engine and a backend, and what backends have in common.

A backend is a folder here, named by its template's `backend`, whose `create(template, settings)`
returns a Backend. It must pass tests/test_contract.py.
"""

import importlib
from collections.abc import Callable
from typing import NamedTuple, Protocol

from ..config.settings import PoolSettings, Template
from ..errors import StovetopError
from .calls import Call, Result, Sink, Source


class Assignment(NamedTuple):
    """What a claim brings to its slot."""

    env: dict[str, str]


class Usage(NamedTuple):
    """What a backend's slots take of the machine, with whatever they share."""

    memory: int  # bytes, now
    cpu: float  # seconds so far; it never falls


class SlotLostError(StovetopError):
    """The slot is dead. `used` is false if it is certain that no request ever reached it."""

    def __init__(self, cause: str, used: bool = True) -> None:
        super().__init__(cause)
        self.used = used


class UnsavedWorkError(StovetopError):
    """The slot was not destroyed, because it has work that exists nowhere else."""


class LiveSlot(Protocol):
    """One environment. Once it is dead, every method but `destroy` raises SlotLostError."""

    async def warm(self) -> None:
        """Do all that would otherwise delay the first request."""

    async def check(self) -> None:
        """Raise if the idle slot is not fit to be claimed."""

    async def assign(self, assignment: Assignment) -> None:
        """Make the slot its holder's. This is on the claim's path, so it must be quick."""

    async def run(self, call: Call) -> Result: ...

    async def read_file(self, path: str, sink: Sink) -> None: ...

    async def write_file(self, path: str, data: bytes, more: Source | None) -> None:
        """Write `data`, and only then ask for `more`, so that an unused slot can be replaced."""

    async def destroy(self) -> None:
        """Return once no process of the slot is left. May raise UnsavedWorkError."""


class Backend(Protocol):
    async def build(self, on_death: Callable[[str], None]) -> LiveSlot:
        """Make a slot, leaving nothing behind if that fails or is cancelled.

        `on_death` is told the cause if the slot is seen to die while it is idle.
        """

    def limits(self) -> dict[str, str]:
        """For each resource that is limited, what enforces the limit."""

    async def usage(self) -> Usage: ...

    async def close(self) -> None:
        """Called last, once every slot has been destroyed."""


def create(template: Template, settings: PoolSettings) -> Backend:
    backend: Backend = importlib.import_module(f".{template.backend}", __name__).create(
        template, settings
    )
    return backend
