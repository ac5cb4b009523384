"""Which containers are ours, and removing those that a run which has died left behind.

Each backend is a run, with a random name. That is in its containers' names and labels, and names a
file in the state folder, which it keeps locked. So a file that is not locked stands for containers
that nobody looks after, and no container is touched without such a file.
"""

import asyncio
import contextlib
import fcntl
import hashlib
import itertools
import json
import logging
import os

from ...config import state
from ...errors import BuildError
from ...execution.streamed import REPLY_TIMEOUT
from .. import Home
from .api import Api, ApiError

log = logging.getLogger("stovetop")

_RUN = "stovetop.run"
_RETRY = 2.0
_PAUSES = (0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 1, 2, 0)


class Run:
    def __init__(self, api: Api, home: Home) -> None:
        self._api = api
        self._home = home
        self._folder = os.path.join(home.state, state.CONTAINERS)
        self._name = os.urandom(8).hex()
        self._numbers = itertools.count()
        self._lock: int | None = None
        self._in_use: set[str] = set()
        self._strays = 0  # containers that may be there, and are not in use
        self._may_have_late = False  # An engine that gave no answer may yet make a container.
        self._tidying: asyncio.Task[None] | None = None

    @property
    def labels(self) -> dict[str, str]:
        labels = {_RUN: self._name, "stovetop.pool": self._home.pool or ""}
        return labels | {"stovetop.state": os.fsencode(self._home.state).decode("utf-8", "replace")}

    def new_name(self) -> str:
        """Name a container. It is ours from now until `remove`, whether or not it is ever made."""
        if self._lock is None:
            self._lock = self._register()
            self._tidy_soon()
        self._in_use.add(name := f"stovetop-{self._name}-{next(self._numbers)}")
        return name

    async def remove(self, name: str, may_come_late: bool = False) -> None:
        """Remove a container, trying again until the pool closes if the engine cannot now."""
        self._may_have_late |= may_come_late
        try:
            await self._remove(name)
        except ApiError as error:
            log.info("%s could not be removed yet: %s", name, error)
            may_come_late = True
        finally:
            self._in_use.discard(name)
        if may_come_late:
            self._strays += 1
            self._tidy_soon()

    async def remove_dead_runs(self) -> None:
        prefix = os.path.basename(self._file(""))
        with contextlib.suppress(FileNotFoundError):
            for entry in os.listdir(self._folder):
                if not entry.startswith(prefix):
                    continue
                with contextlib.suppress(OSError), open(f"{self._folder}/{entry}", "r+b") as file:
                    fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
                    await self._remove_all(entry.removeprefix(prefix))
                    os.unlink(file.name)

    async def close(self) -> None:
        if self._lock is None:
            return
        assert self._tidying
        await asyncio.wait([self._tidying], timeout=0 if self._strays else REPLY_TIMEOUT)
        self._tidying.cancel()
        await asyncio.wait([self._tidying])
        try:
            if self._strays or self._may_have_late:
                await self._remove_all(self._name)
            if not self._may_have_late:
                with contextlib.suppress(FileNotFoundError):
                    os.unlink(self._file(self._name))
        except ApiError as error:
            log.warning("stovetop: containers are left for the next start to remove: %s", error)
        finally:
            os.close(self._lock)
            self._lock = None

    def _file(self, run: str) -> str:
        """Return the path of a run's lock file."""
        # Its name tells the engine, since only there can the run's containers be looked for.
        engine = hashlib.sha256(os.fsencode(self._api.name)).hexdigest()[:16]
        return os.path.join(self._folder, f"{engine}-{run}")

    def _register(self) -> int:
        state.prepare(self._home.state)
        try:
            os.makedirs(self._folder, mode=0o700, exist_ok=True)
            # It gets its name once it is locked, so that nobody takes it for a dead run's.
            lock = os.open(new := f"{self._folder}/.{self._name}", os.O_CREAT | os.O_RDWR, 0o600)
            fcntl.flock(lock, fcntl.LOCK_EX)
            os.rename(new, self._file(self._name))
        except OSError as error:
            raise BuildError(
                f"{self._folder} cannot be written: {error.strerror}; make room there, or set "
                "STOVETOP_STATE_DIR to another folder"
            ) from None
        return lock

    def _tidy_soon(self) -> None:
        if not self._tidying or self._tidying.done():
            self._tidying = asyncio.create_task(self._tidy())

    async def _tidy(self) -> None:
        while True:
            try:
                await self.remove_dead_runs()
                while self._strays:
                    await asyncio.sleep(_RETRY)
                    known = self._strays
                    await self._remove_all(self._name)
                    self._strays -= known
                return
            except ApiError:
                await asyncio.sleep(_RETRY)

    async def _remove_all(self, run: str) -> None:
        """Remove a run's containers that are not in use."""
        # They are matched by name too, since an image made from a container inherits its labels.
        filters = json.dumps({"label": [f"{_RUN}={run}"]})
        found = await self._api.call("GET", "/containers/json", all="1", filters=filters)
        names = {name.lstrip("/") for container in found for name in container["Names"]}
        ours = [name for name in names - self._in_use if name.startswith(f"stovetop-{run}-")]
        for error in await asyncio.gather(*map(self._remove, ours), return_exceptions=True):
            if error:
                raise error

    async def _remove(self, name: str) -> None:
        """Delete a container, with retries."""
        # Engines refuse while they are removing it already, and some while it is paused.
        for pause in _PAUSES:
            try:
                await self._api.call("DELETE", f"/containers/{name}", force="1", v="1", t="0")
                return
            except ApiError as error:
                if error.status == 404:
                    return
                if not error.status or pause == _PAUSES[-1]:
                    raise
            with contextlib.suppress(ApiError):
                await self._api.call("POST", f"/containers/{name}/unpause")
            await asyncio.sleep(pause)
