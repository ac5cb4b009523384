"""The sandbox template."""

import os
from collections.abc import Sequence
from typing import Any, ClassVar, Literal, NamedTuple

import msgspec

from ..errors import ConfigError
from .isolated import Isolated
from .settings import PathText, absolute


class Mount(NamedTuple):
    source: str
    target: str
    writable: bool


class Sandbox(Isolated, frozen=True, kw_only=True):
    """A Linux sandbox, forked from a warm Python. docs/configuration.md explains each setting."""

    backend: ClassVar[str] = "sandbox"

    python: PathText | None = None
    workspace: PathText | None = None
    mounts: Sequence[PathText] = ()
    network: Literal["none", "host"] | Sequence[str] = "none"

    def __post_init__(self) -> None:
        if not isinstance(self.network, list | tuple) and self.network not in ("none", "host"):
            raise ConfigError(
                'network: write "none" or "host", or a list of hosts such as ["example.org"], '
                f"not {self.network!r}"
            )
        super().__post_init__()
        if not isinstance(self.network, str):
            from .network import read_entries

            read_entries(self.network)
        # The program may change folder before the pool starts.
        paths = {name: getattr(self, name) for name in ("python", "workspace", "mounts")}
        for name, value in self.locate(paths, os.curdir).items():
            msgspec.structs.force_setattr(self, name, value)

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
