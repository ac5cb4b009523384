"""The sandbox template."""

import os
from collections.abc import Mapping, Sequence
from typing import Annotated, Any, ClassVar, Literal, NamedTuple

import msgspec
from msgspec import Meta

from ..errors import ConfigError
from .settings import PathText, Size, Template, absolute, check_env
from .units import byte_count, show_bytes

_MIN_MEMORY = 16 * 2**20


class Mount(NamedTuple):
    source: str
    target: str
    writable: bool


class Sandbox(Template, frozen=True, kw_only=True):
    """A Linux sandbox, forked from a warm Python. docs/configuration.md explains each setting."""

    backend: ClassVar[str] = "sandbox"

    python: PathText | None = None
    preload: Sequence[str] = ()
    warmup: str = ""
    env: Mapping[str, str] = {}
    workspace: PathText | None = None
    mounts: Sequence[PathText] = ()
    network: Literal["none", "host"] = "none"
    memory: Size = "1GiB"
    disk: int | str | None = None
    processes: Annotated[int, Meta(ge=1, le=4_000_000)] = 256
    cpus: Annotated[float, Meta(ge=0.01, le=100_000)] = 1.0

    def __post_init__(self) -> None:
        if self.network not in ("none", "host"):
            raise ConfigError(f'network: write "none" or "host", not {self.network!r}')
        super().__post_init__()
        check_env(self.env)
        for module in self.preload:
            if not all(part.isidentifier() for part in module.split(".")):
                raise ConfigError(f"preload: {module!r} is not a module's name; list one per item")
        memory = byte_count(self.memory)
        if memory < _MIN_MEMORY:
            raise ConfigError(f'memory: {show_bytes(memory)} cannot run Python; try "512MiB"')
        try:
            disk = self.disk_bytes()
        except ValueError as error:
            raise ConfigError(f"disk: {error}") from None
        if not 4096 <= disk < memory:
            raise ConfigError(
                f"disk: must be at least 4KiB, and less than `memory` ({show_bytes(memory)}), "
                "because a sandbox keeps its files in memory"
            )
        # The program may change folder before the pool starts.
        paths = {name: getattr(self, name) for name in ("python", "workspace", "mounts")}
        for name, value in self.locate(paths, os.curdir).items():
            msgspec.structs.force_setattr(self, name, value)

    def disk_bytes(self) -> int:
        return byte_count(self.memory) // 2 if self.disk is None else byte_count(self.disk)

    def host_paths(self) -> list[str]:
        mounted = [parse_mount(os.fspath(mount)).source for mount in self.mounts]
        return [os.fspath(self.workspace), *mounted] if self.workspace else mounted

    @classmethod
    def locate(cls, keys: dict[str, Any], folder: str) -> dict[str, Any]:
        keys = dict(keys)
        python, workspace, mounts = keys.get("python"), keys.get("workspace"), keys.get("mounts")
        # A bare name is a command on PATH, unless it is a virtualenv's folder.
        if isinstance(python, str):
            path = absolute(python, folder, "python")
            if os.sep in python or os.path.isdir(path):
                keys["python"] = path
        if isinstance(workspace, str):
            keys["workspace"] = absolute(workspace, folder, "workspace")
        if isinstance(mounts, list | tuple) and all(isinstance(mount, str) for mount in mounts):
            parsed = [parse_mount(mount, folder) for mount in mounts]
            keys["mounts"] = [f"{a}:{b}:{'rw' if writable else 'ro'}" for a, b, writable in parsed]
        return keys


def parse_mount(text: str, folder: str = os.curdir) -> Mount:
    """Read `SOURCE[:TARGET][:ro|:rw]`."""
    parts = text.split(":")
    writable = parts.pop() == "rw" if len(parts) > 1 and parts[-1] in ("ro", "rw") else False
    if len(parts) > 2 or not all(part.startswith("/") for part in parts[1:]):
        raise ConfigError(
            f'mounts: cannot read {text!r}; write "SOURCE", "SOURCE:/TARGET" or '
            '"SOURCE:/TARGET:rw", with no colon inside a path'
        )
    paths = [absolute(part, folder, "mounts") for part in parts]
    return Mount(paths[0], "/" + paths[-1].lstrip("/"), writable)
