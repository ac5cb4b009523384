"""The container backend, on the Engine API of Docker or Podman.

This folder makes, pauses and removes containers. `execution.streamed` does the work inside them.
"""

import contextlib
import glob
import logging
import os

from ...config import state
from ...config.container import Container
from ...config.settings import PoolSettings
from ...errors import StovetopError
from .. import Backend, Home


def create(template: Container, settings: PoolSettings, home: Home) -> Backend:
    from .backend import ContainerBackend

    return ContainerBackend(template, settings, home)


async def remove_leftovers(folder: str) -> None:
    """Remove the containers of a state folder's dead runs, if it has any and the engine answers."""
    if not glob.glob("*", root_dir=os.path.join(folder, state.CONTAINERS)):
        return
    from .api import Api
    from .ownership import Run

    async with contextlib.aclosing(Api()) as api:
        try:
            await api.connect()
            await Run(api, Home(folder)).remove_dead_runs()
        except StovetopError as error:
            logging.getLogger("stovetop").warning("stovetop: containers may be left: %s", error)
