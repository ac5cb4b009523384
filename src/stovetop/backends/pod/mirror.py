"""A copy of some of the cluster's objects, which one list makes and a watch keeps up to date."""

import asyncio
import contextlib
import logging
import math
import random
import time
from collections.abc import Callable

from ...errors import StovetopError
from .api import Api, ApiError, Kind, Object

log = logging.getLogger("stovetop")

_SHORTEST_PAUSE, _LONGEST_PAUSE = 0.1, 3.0
_GONE_KEPT = 256


def key_of(found: Object) -> str:
    return f"{found['metadata'].get('namespace', '')}/{found['metadata']['name']}"


def version_of(found: Object) -> int:
    return int(found["metadata"]["resourceVersion"])


class Mirror:
    def __init__(
        self,
        api: Api,
        kind: Kind,
        namespace: str | None,
        on_change: Callable[[Object, bool], None],
        **selectors: str,
    ) -> None:
        """Start telling `on_change` each object's latest state, and whether it is gone."""
        self.objects: dict[str, Object] = {}
        self.problem: StovetopError | None = None
        self.sound_since = -math.inf  # when it last recovered from a problem
        self._api, self._kind, self._namespace, self._selectors = api, kind, namespace, selectors
        self._on_change = on_change
        self._gone: dict[str, int] = {}  # versions by uid, lest late news bring one back
        self._tried = asyncio.Event()
        self._following = asyncio.create_task(self._follow())

    async def current(self) -> None:
        """Return once it has been filled, or raise why it is not up to date."""
        await self._tried.wait()
        if self.problem:
            raise self.problem.with_traceback(None)

    def put(self, found: Object) -> None:
        """Store an object from a watch or an answer, unless it is older than what we know."""
        known = self.objects.get(key := key_of(found))
        uid = found["metadata"]["uid"]
        if version_of(found) <= (version_of(known) if known else self._gone.get(uid, 0)):
            return
        if known and known["metadata"]["uid"] != uid:
            self.drop(known)
        self.objects[key] = found
        self._on_change(found, False)

    def drop(self, found: Object) -> None:
        uid = found["metadata"]["uid"]
        self._gone[uid] = max(version_of(found), self._gone.get(uid, 0))
        if len(self._gone) > _GONE_KEPT:
            del self._gone[next(iter(self._gone))]
        if (known := self.objects.get(key := key_of(found))) and known["metadata"]["uid"] == uid:
            del self.objects[key]
            self._on_change(max(known, found, key=version_of), True)

    async def close(self) -> None:
        self._following.cancel()
        await asyncio.wait([self._following])

    async def _follow(self) -> None:
        version, pause = "", _SHORTEST_PAUSE
        while True:
            started = time.monotonic()
            try:
                version = version or await self._list()
                events = self._api.watch(self._kind, self._namespace, version, **self._selectors)
                async with contextlib.aclosing(events):
                    async for event, found in events:
                        version = found["metadata"]["resourceVersion"]
                        if event == "DELETED":
                            self.drop(found)
                        elif event != "BOOKMARK":
                            self.put(found)
            except StovetopError as error:
                version = ""
                if not (isinstance(error, ApiError) and error.status == 410):  # It only expired.
                    self.problem = error
                    self._tried.set()
            except Exception:  # One odd object must not leave us blind to all others.
                log.exception("stovetop: a watch of %s has a fault", self._kind.plural)
                version = ""
            is_quick = time.monotonic() < started + _LONGEST_PAUSE
            pause = min(2 * pause, _LONGEST_PAUSE) if is_quick else _SHORTEST_PAUSE
            await asyncio.sleep(pause * random.uniform(0.5, 1))

    async def _list(self) -> str:
        listed = await self._api.list(self._kind, self._namespace, **self._selectors)
        there = set(map(key_of, listed["items"]))
        if self.problem:
            self.problem, self.sound_since = None, time.monotonic()
        for key, known in list(self.objects.items()):
            if key not in there and version_of(known) <= version_of(listed):
                self.drop(known)
        for found in listed["items"]:
            self.put(found)
        self._tried.set()
        return str(version_of(listed))
