"""One pool's pods as the cluster has them, and every change that is made to one."""

import asyncio
import contextlib
import itertools
import logging
import math
from collections.abc import Callable, Coroutine
from typing import Any, TypeVar

from ...errors import StovetopError
from . import record
from .api import PODS, VOLUMES, Api, ApiError, Object
from .mirror import Mirror
from .record import HOLDER, POOL, Record

T = TypeVar("T")
log = logging.getLogger("stovetop")

_PAUSES = (0.5, 1, 2, 4)  # The last is repeated.


class Ledger:
    def __init__(
        self,
        api: Api,
        namespace: str,
        pool: str,
        on_change: Callable[[Record | None, Record], None],
    ) -> None:
        """Watch the pool's pods. `on_change` is told how a pod was, and how it is."""
        self.api, self.namespace = api, namespace
        self.records: dict[str, Record] = {}
        self._selector, self._on_change = f"{POOL}={pool}", on_change
        self._tasks: set[asyncio.Task[Any]] = set()
        self._closing = asyncio.Event()
        self._relabelling: set[str] = set()
        self.mirror = Mirror(api, PODS, namespace, self._see, labelSelector=self._selector)

    def route(self, name: str) -> str:
        return PODS.route(self.namespace, name)

    async def create(self, pod: Object, volume: Object | None) -> None:
        """Create a pod, after its volume: one that had to wait for that would be scheduled late."""
        if volume:
            await self.api.call("POST", VOLUMES.route(self.namespace), volume)
        route = PODS.route(self.namespace)
        self.mirror.put(await self.api.call("POST", route, pod, fieldValidation="Strict"))

    async def change(self, name: str, provided: dict[str, str], **changes: str) -> bool:
        """Patch a pod's record. Return False if the pod is gone, or not as `provided` says."""
        try:
            pod = await self.api.call("PATCH", self.route(name), record.patch(provided, changes))
        except ApiError as error:
            if error.status not in (404, 409, 422):
                raise
            # A failed test has the same status as a change that is refused.
            if error.status == 422 and self._meets(name, provided):
                await self.refresh(name)
                if self._meets(name, provided):
                    raise
            return False
        self.mirror.put(pod)
        return True

    async def end(self, name: str, provided: dict[str, str], reason: str = "") -> None:
        """Delete a pod and see to its volume, unless it has become another's."""
        known = self.records.get(name)
        if not await self.change(name, provided, status="ended", reason=reason):
            known = await self.refresh(name) or known
            if name in self.records and known and known.status != "ended" and not known.is_deleted:
                return
        await self.api.delete(self.route(name))
        if known:
            self.mirror.drop(known.pod)
        if not known or known.has_volume:
            await dispose_of_volume(self.api, self.namespace, name)

    async def refresh(self, name: str) -> Record | None:
        """Read a pod from the server, without waiting for the watch."""
        if pod := await self.api.find(self.route(name)):
            self.mirror.put(pod)
        elif known := self.records.get(name):
            self.mirror.drop(known.pod)
        return self.records.get(name)

    async def look_for(self, lease: str) -> None:
        selector = f"{self._selector},{HOLDER}={lease}"
        for pod in (await self.api.list(PODS, self.namespace, labelSelector=selector))["items"]:
            self.mirror.put(pod)

    def relabel_volume(self, name: str) -> None:
        """Copy a pod's labels to its volume in the background. They are only for people."""

        async def follow(told: object = None) -> None:
            with contextlib.suppress(StovetopError):
                while (now := self.records.get(name)) and told != (now.status, now.lease):
                    told, changes = (now.status, now.lease), {"status": now.status}
                    steps = record.patch({"until": ""}, changes | {"holder": now.lease})
                    await self.api.call("PATCH", VOLUMES.route(self.namespace, name), steps)
            self._relabelling.remove(name)

        known = self.records.get(name)
        if known and known.has_volume and name not in self._relabelling:
            self._relabelling.add(name)
            self.spawn(follow())

    async def run_with_retries(self, work: Callable[[], Coroutine[Any, Any, object]]) -> None:
        """Try `work` once before returning, and go on trying while the server is down."""
        tried = asyncio.Event()

        async def persist() -> None:
            for pause in itertools.chain(_PAUSES, itertools.repeat(_PAUSES[-1])):
                try:
                    await work()
                    return
                except StovetopError as error:
                    is_passing = isinstance(error, ApiError) and error.is_passing
                    if not is_passing or self._closing.is_set():
                        log.warning("stovetop: a pod is left to be collected: %s", error)
                        return
                finally:
                    tried.set()
                with contextlib.suppress(TimeoutError):
                    async with asyncio.timeout(pause):
                        await self._closing.wait()

        self.spawn(persist())
        await tried.wait()

    def spawn(self, work: Coroutine[Any, Any, Any]) -> asyncio.Task[Any]:
        """Start a task that `close` waits for."""
        self._tasks.add(task := unattended(work))
        task.add_done_callback(self._tasks.discard)
        return task

    async def close(self) -> None:
        self._closing.set()
        while self._tasks:
            await asyncio.wait(self._tasks)
        await self.mirror.close()

    def _meets(self, name: str, provided: dict[str, str]) -> bool:
        known = self.records.get(name)
        return bool(known and all(record.note(known.pod, k) == v for k, v in provided.items()))

    def _see(self, pod: Object, is_gone: bool) -> None:
        now = Record(pod, is_gone)
        was = self.records.pop(now.name, None) if is_gone else self.records.get(now.name)
        if not is_gone:
            self.records[now.name] = now
        self._on_change(was, now)


def unattended(work: Coroutine[Any, Any, T]) -> asyncio.Task[T]:
    """Start a task whose caller may leave. A StovetopError is dropped, and any other logged."""

    def hear(task: asyncio.Task[T]) -> None:
        if not task.cancelled() and not isinstance(task.exception(), StovetopError | None):
            log.error("stovetop: work on a pod has a fault", exc_info=task.exception())

    (task := asyncio.create_task(work)).add_done_callback(hear)
    return task


async def dispose_of_volume(api: Api, namespace: str, name: str) -> None:
    """Delete the volume of a pod that has gone, unless it was to be kept for a time."""
    if not (volume := await api.find(route := VOLUMES.route(namespace, name))):
        return
    if record.note(volume, "status") == "kept":
        if record.seconds_in(volume, "until") <= api.now():
            await api.delete(route)
    elif retain := record.note(volume, "retain") and record.seconds_in(volume, "retain"):
        until = record.show_time(api.now() + retain) if retain < math.inf else "never"
        await api.call("PATCH", route, {"metadata": record.marks(status="kept", until=until)})
    else:
        await api.delete(route)
