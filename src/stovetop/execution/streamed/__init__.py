"""The transport for slots that are reached only through their processes' standard streams.

`guest.streamed` describes those processes.

    processes        looks after them from one lease to the next, and resets the slot
    transport        one lease's requests
    process_stream   one process's output, parted from the records that it writes among that
    control          the shell that signals, sweeps and inspects; `proof` judges its reports
    shells, python   the processes that run commands and code; `scripts` is what they are sent
    files, feeding   file transfers; a stdin that does not fit in a request
"""

from collections.abc import Awaitable, Callable, Mapping, Sequence
from typing import NamedTuple, Protocol

from ...config.environment import expand_path

ROOT = "/stovetop"  # a writable mount
WORKSPACE, HOME = f"{ROOT}/workspace", f"{ROOT}/home"
REPLY_TIMEOUT = 20.0  # for what runs none of the holder's code


class RawStream(Protocol):
    """One process's stdin, stdout and stderr."""

    async def read(self) -> tuple[int, bytes]:
        """Return 0 for stdout or 1 for stderr, with some bytes. At the end there are none."""

    def write(self, data: bytes) -> None: ...

    def close(self) -> None: ...


Start = Callable[[Sequence[str]], Awaitable[RawStream]]  # starts a command in the slot


def extends_path(env: Mapping[str, str]) -> bool:
    """Return whether its PATH refers to the image's, which only a process in the slot can tell."""
    return expand_path(env, "").get("PATH") != env.get("PATH")


def starting_env(env: Mapping[str, str]) -> Mapping[str, str]:
    """Return the part of a template's `env` that the engine can set."""
    return {name: env[name] for name in env if name != "PATH" or not extends_path(env)}


class SlotSpec(NamedTuple):
    scratch: Sequence[str]  # Every writable folder or file. All that is in them is removed.
    env: Mapping[str, str]  # The slot has its `starting_env`, but a shell drops odd names.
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
        """The folders that we make for each holder."""
        return [folder for folder in (self.workspace, HOME) if folder not in self.scratch]
