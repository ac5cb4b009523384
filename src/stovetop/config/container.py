"""The container template."""

import os
import re
from collections.abc import Mapping
from typing import Any, ClassVar

import msgspec

from ..errors import ConfigError
from .isolated import Isolated
from .settings import PathText, Size, locate_paths, within
from .units import byte_count, show_bytes

_NAME = r"[A-Za-z0-9][A-Za-z0-9_.-]*"
_IMAGE = rf"{_NAME}(:\d+)?(/{_NAME})*(:\w[\w.-]*)?(@[a-z0-9]+:[0-9a-f]+)?"
_USUAL_IDLE_MEMORY, _MIN_IDLE_MEMORY = 512 * 2**20, 8 * 2**20
_MIN_DISK = 8 * 2**20
_MIN_PROCESSES = 16


class Container(Isolated, frozen=True, kw_only=True):
    """A container of Docker's or Podman's. docs/containers.md explains each setting."""

    backend: ClassVar[str] = "container"
    # The first build may have to pull an image, or make one.
    pool_defaults: ClassVar[Mapping[str, Any]] = {"build_timeout": "30m", "claim_timeout": "30m"}

    image: str | None = None
    dockerfile: PathText | None = None
    runtime: str | None = None
    network: str = "none"
    memory: Size = "2GiB"
    idle_memory: int | str | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if (self.image is None) == (self.dockerfile is None):
            raise ConfigError(
                'give either `image`, such as "python:3.13-slim", or `dockerfile`, and not both'
            )
        if self.image is not None:
            check_image(self.image)
        for key, example in (("network", '"none", "bridge" or "host"'), ("runtime", '"runsc"')):
            if (name := getattr(self, key)) is not None and not re.fullmatch(_NAME, name):
                raise ConfigError(f"{key}: write a name such as {example}, not {name[:200]!r}")
        if self.processes < _MIN_PROCESSES:
            raise ConfigError(f"processes: a container needs at least {_MIN_PROCESSES}")
        if self.disk_bytes() < _MIN_DISK:
            raise ConfigError(f"disk: a container needs at least {show_bytes(_MIN_DISK)}")
        with within("idle_memory", ValueError):
            idle = self.idle_bytes()
        if not _MIN_IDLE_MEMORY <= idle <= byte_count(self.memory):
            raise ConfigError(
                f"idle_memory: must be at least {show_bytes(_MIN_IDLE_MEMORY)}, and at most "
                f"`memory` ({show_bytes(byte_count(self.memory))})"
            )
        # The program may change folder before the pool starts.
        located = self.locate({"dockerfile": self.dockerfile}, os.curdir)
        msgspec.structs.force_setattr(self, "dockerfile", located["dockerfile"])

    def idle_bytes(self) -> int:
        if self.idle_memory is None:
            return min(_USUAL_IDLE_MEMORY, byte_count(self.memory) // 2)
        return byte_count(self.idle_memory)

    @classmethod
    def locate(cls, keys: dict[str, Any], folder: str) -> dict[str, Any]:
        return locate_paths(keys, folder, "dockerfile")


def check_image(image: str) -> None:
    if not re.fullmatch(_IMAGE, image, re.ASCII):
        raise ConfigError(
            f'image: {image[:200]!r} is no image\'s name; write "NAME", "NAME:TAG" or '
            '"NAME@sha256:DIGEST"'
        )
