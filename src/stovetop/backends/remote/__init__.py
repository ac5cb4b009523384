"""Calls, files and resets for a slot that is reached only through its processes' standard streams.

`guest.remote` describes those processes. A `SlotProcesses` looks after them from one lease to the next, and
gives each lease a `Tenancy`.
"""

from collections.abc import Awaitable, Callable, Mapping, Sequence
from typing import NamedTuple, Protocol

ROOT = "/stovetop"  # a writable mount
WORKSPACE, HOME = f"{ROOT}/workspace", f"{ROOT}/home"
REPLY_TIMEOUT = 20.0  # for what runs none of the holder's code


class RawStream(Protocol):
    """One process's stdin, stdout and stderr."""

    async def read(self) -> tuple[int, bytes]:
        """0 for stdout or 1 for stderr, and some bytes. There are none at the end."""

    def write(self, data: bytes) -> None: ...

    def close(self) -> None: ...


Start = Callable[[Sequence[str]], Awaitable[RawStream]]  # starts a command in the slot


class SlotSpec(NamedTuple):
    scratch: Sequence[str]  # Every writable folder or file. All that is in them is removed.
    env: Mapping[str, str]  # The slot has it already, but a shell drops names that are odd.
    preload: Sequence[str]
    warmup: str
    max_output: int
    memory: int
    disk: int
    processes: int
    has_network: bool
    workspace: str = WORKSPACE  # Any other is a mount, and among the scratch folders.
    # Whether others may be connected too. If so, connecting kills nothing and removes nothing.
    is_shared: bool = False
    resets: bool = True

    @property
    def own_folders(self) -> list[str]:
        """Those that we make for each holder."""
        return [folder for folder in (self.workspace, HOME) if folder not in self.scratch]
