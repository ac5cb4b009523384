"""The pod template."""

import json
import os
import re
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import msgspec

from ..errors import ConfigError
from .container import check_image
from .isolated import Limited
from .settings import PathText, Size, locate_paths, refuse_unknown, within
from .units import byte_count

MAIN = "slot"  # the container that holders work in
_LABEL = r"[a-z0-9]([a-z0-9-]{0,61}[a-z0-9])?"
_SUBDOMAIN = r"[a-z0-9]([a-z0-9.-]{0,251}[a-z0-9])?"
# A holder's processes are ended by killing all that can be seen, and found by an abstract socket.
_SHARING = ("hostPID", "hostIPC", "hostNetwork", "shareProcessNamespace")
_OURS = ("image", "command", "args")
_MIN_DISK = 8 * 2**20


class Pod(Limited, frozen=True, kw_only=True):
    """A pod of a Kubernetes cluster. docs/kubernetes.md explains each setting."""

    backend: ClassVar[str] = "pod"
    is_in_cluster: ClassVar[bool] = True
    pool_defaults: ClassVar[Mapping[str, Any]] = {
        # A build may have to wait for a new node, and then for its image.
        "build_timeout": "10m",
        "claim_timeout": "10m",
        "max_builds": 32,  # The cluster does the work, and a fan-out must not start in waves.
    }

    image: str = ""
    namespace: str | None = None
    kubeconfig: PathText | None = None
    context: str | None = None
    memory: Size = "2GiB"
    disk: Size = "2GiB"
    storage: int | str | None = None
    storage_class: str | None = None
    secrets: Sequence[str] = ()
    pod_template: Mapping[str, Any] = {}

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self.image:
            raise ConfigError('image: a pod needs one, such as "python:3.13-slim"')
        check_image(self.image)
        check_namespace(self.namespace)
        _check_name("storage_class", self.storage_class, _SUBDOMAIN)
        for secret in self.secrets:
            _check_name("secrets", secret, _SUBDOMAIN)
        if self.storage_class and self.storage is None:
            raise ConfigError('storage_class: needs a size beside it, such as storage = "1GiB"')
        for key in ("disk",) if self.storage is None else ("disk", "storage"):
            with within(key, ValueError):
                if byte_count(getattr(self, key)) < _MIN_DISK:
                    raise ValueError('a pod needs at least 8 MiB; try "1GiB"')
        with within("pod_template"):
            msgspec.structs.force_setattr(self, "pod_template", _checked(self.pod_template))
        # The program may change folder before the pool starts.
        located = self.locate({"kubeconfig": self.kubeconfig}, os.curdir)
        msgspec.structs.force_setattr(self, "kubeconfig", located["kubeconfig"])

    @classmethod
    def locate(cls, keys: dict[str, Any], folder: str) -> dict[str, Any]:
        return locate_paths(keys, folder, "kubeconfig")


def check_namespace(name: str | None) -> None:
    _check_name("namespace", name, _LABEL)


def _check_name(key: str, name: str | None, pattern: str) -> None:
    if name is not None and not re.fullmatch(pattern, name):
        raise ConfigError(
            f"{key}: {name[:100]!r} is no name in Kubernetes; use small letters, digits and -"
        )


class _Metadata(msgspec.Struct, forbid_unknown_fields=True):
    labels: dict[str, str] = {}
    annotations: dict[str, str] = {}


class _Named(msgspec.Struct):
    name: str


class _Container(_Named):
    env: list[_Named] = []


class _Spec(msgspec.Struct, rename="camel"):
    containers: list[_Container] = []
    init_containers: list[_Container] = []
    volumes: list[_Named] = []


class _Shape(msgspec.Struct):
    """As much as merging needs. The API server checks the rest."""

    metadata: _Metadata = msgspec.field(default_factory=_Metadata)
    spec: _Spec = msgspec.field(default_factory=_Spec)


def _checked(template: Mapping[str, Any]) -> dict[str, Any]:
    """Check a pod template, and return a copy that the caller cannot change."""
    try:
        copy: dict[str, Any] = json.loads(json.dumps(dict(template), allow_nan=False))
        msgspec.convert(copy, _Shape)
    except (TypeError, ValueError) as error:
        raise ConfigError(str(error)) from None
    refuse_unknown(copy, ("metadata", "spec"))
    spec = copy.get("spec", {})
    for key in filter(spec.get, _SHARING):
        raise ConfigError(f"spec.{key}: a slot needs namespaces of its own; leave this out")
    if spec.get("restartPolicy", "Never") != "Never":
        raise ConfigError("spec.restartPolicy: a pod that stops is replaced; leave this out")
    for container in spec.get("containers", ()):
        if container["name"] == MAIN and (ours := [key for key in _OURS if key in container]):
            raise ConfigError(f"the pool sets `{ours[0]}` of the container {MAIN!r}; leave it out")
        if container["name"] != MAIN and "image" not in container:
            raise ConfigError(
                f"the container {container['name'][:100]!r} has no image; to change the one that "
                f"holders work in, name it {MAIN!r}"
            )
    return copy
