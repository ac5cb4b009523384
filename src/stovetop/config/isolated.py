"""The settings that sandboxes, containers and pods have in common."""

from collections.abc import Mapping, Sequence
from typing import Annotated

from msgspec import Meta

from ..errors import ConfigError
from .settings import Size, Template, check_env, within
from .units import byte_count, show_bytes

_MIN_MEMORY = 16 * 2**20
# These libraries start threads when they are imported, and a fork has none of its parent's.
NO_THREADS = {
    "OPENBLAS_NUM_THREADS": "1",
    "OMP_NUM_THREADS": "1",
    "MKL_NUM_THREADS": "1",
    "JE_ARROW_MALLOC_CONF": "background_thread:false",
}


class Limited(Template, frozen=True, kw_only=True):
    preload: Sequence[str] = ()
    warmup: str = ""
    env: Mapping[str, str] = {}
    memory: Size = "1GiB"
    cpus: Annotated[float, Meta(ge=0.01, le=100_000)] = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        check_env(self.env)
        for module in self.preload:
            if not all(part.isidentifier() for part in module.split(".")):
                raise ConfigError(f"preload: {module!r} is not a module's name; list one per item")
        memory = byte_count(self.memory)
        if memory < _MIN_MEMORY:
            raise ConfigError(f'memory: {show_bytes(memory)} cannot run Python; try "512MiB"')


class Isolated(Limited, frozen=True, kw_only=True):
    """One whose files are in memory."""

    disk: int | str | None = None
    processes: Annotated[int, Meta(ge=1, le=4_000_000)] = 256

    def __post_init__(self) -> None:
        super().__post_init__()
        memory = byte_count(self.memory)
        with within("disk", ValueError):
            disk = self.disk_bytes()
        if not 4096 <= disk < memory:
            raise ConfigError(
                f"disk: must be at least 4KiB, and less than `memory` ({show_bytes(memory)}), "
                f"because a {self.backend} keeps its files in memory"
            )

    def disk_bytes(self) -> int:
        return byte_count(self.memory) // 2 if self.disk is None else byte_count(self.disk)
