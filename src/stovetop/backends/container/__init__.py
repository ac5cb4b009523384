"""The container backend, on the Engine API of Docker or Podman.

This folder makes, pauses and removes containers. `backends.remote` does the work inside them.
"""

from ...config.container import Container
from ...config.settings import PoolSettings
from .. import Backend, Home


def create(template: Container, settings: PoolSettings, home: Home) -> Backend:
    from .backend import ContainerBackend

    return ContainerBackend(template, settings, home)
