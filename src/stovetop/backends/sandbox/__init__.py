"""The sandbox backend: the host's side. The other side is `guest.jail`."""

import sys

from ...config.sandbox import Sandbox
from ...config.settings import PoolSettings
from ...errors import IsolationError
from .. import Backend, Home


def create(template: Sandbox, settings: PoolSettings, home: Home) -> Backend:
    if sys.platform != "linux":
        raise IsolationError(
            f"a sandbox needs Linux's namespaces, and this is {sys.platform}. "
            "Run stovetop in a Linux virtual machine, such as Lima's or WSL 2."
        )
    from .backend import SandboxBackend

    return SandboxBackend(template, settings)
