"""The namespaces that an operator serves, the resources that it sees, and writing their status."""

import asyncio
import logging
from collections.abc import Callable, Coroutine, Sequence
from typing import Any

from ..backends.pod.api import Api, ApiError, Kind, Object
from ..backends.pod.mirror import Mirror
from ..errors import DaemonError, StovetopError
from .resources import AGENT_TASKS, WARM_POOLS

log = logging.getLogger("stovetop.server.operator")

ENABLED = "stovetop.dev/enabled"
_NAMESPACES = Kind("namespaces")
_RETRY = 1.0


class Scope:
    def __init__(self, api: Api, namespaces: Sequence[str]) -> None:
        """Watch `namespaces`. With none, watch all, and serve those that are labelled."""
        self.api = api
        self.news = asyncio.Event()
        self.on_task: Callable[[Object, bool], None] = lambda task, is_gone: None
        watched: list[str | None] = [*namespaces] or [None]
        self._mirrors = {
            (kind, namespace): Mirror(api, kind, namespace, see)
            for kind, see in ((WARM_POOLS, self._see), (AGENT_TASKS, self._see_task))
            for namespace in dict.fromkeys(watched)
        }
        if not namespaces:
            enabled = Mirror(api, _NAMESPACES, None, self._see, labelSelector=f"{ENABLED}=true")
            self._mirrors[_NAMESPACES, None] = enabled
        self._given = list(namespaces)
        self._work: set[asyncio.Task[None]] = set()

    @property
    def is_current(self) -> bool:
        return not any(mirror.problem for mirror in self._mirrors.values())

    async def current(self) -> None:
        try:
            for mirror in self._mirrors.values():
                await mirror.current()
        except ApiError as error:
            missing = "the cluster has no WarmPool or no AgentTask; run `kubectl apply -k deploy`"
            raise DaemonError(missing if error.status == 404 else str(error)) from None

    def all(self, kind: Kind) -> list[Object]:
        mirrors = (mirror for (of, _), mirror in self._mirrors.items() if of is kind)
        return [each for mirror in mirrors for each in mirror.objects.values()]

    def get(self, kind: Kind, namespace: str, name: str) -> Object | None:
        return self._mirror(kind, namespace).objects.get(f"{namespace}/{name}")

    async def fetch(self, kind: Kind, namespace: str, name: str) -> Object | None:
        """Read a resource from the server, without waiting for the watch."""
        if found := await self.api.find(kind.route(namespace, name)):
            self._mirror(kind, namespace).put(found)
        return found

    def namespaces(self) -> set[str]:
        return {*self._given, *(each["metadata"]["name"] for each in self.all(_NAMESPACES))}

    def recovered_at(self) -> float:
        return max(mirror.sound_since for mirror in self._mirrors.values())

    def why_closed(self, namespace: str) -> str | None:
        enabled = self._mirrors.get((_NAMESPACES, None))
        if not enabled or f"/{namespace}" in enabled.objects:
            return None
        return f"its namespace is not served; run `kubectl label ns {namespace} {ENABLED}=true`"

    async def is_surely_closed(self, namespace: str) -> bool:
        found = await self.api.find(_NAMESPACES.route(None, namespace))
        return not found or (found["metadata"].get("labels") or {}).get(ENABLED) != "true"

    async def update(
        self, kind: Kind, resource: Object, change: Callable[[Object], Object | None]
    ) -> bool:
        """Merge into its status what `change` makes of it as it is. False if that was None."""
        uid, namespace, name = (resource["metadata"][key] for key in ("uid", "namespace", "name"))
        while (now := self.get(kind, namespace, name)) and now["metadata"]["uid"] == uid:
            if (status := change(now)) is None:
                break
            known = {"resourceVersion": now["metadata"]["resourceVersion"]}
            try:
                route, body = f"{kind.route(namespace, name)}/status", {"metadata": known}
                written = await self.api.call("PATCH", route, body | {"status": status})
            except ApiError as error:
                if error.status == 404:
                    break
                if not error.is_passing and error.status != 409:
                    raise
                # If we knew of a later version by now, it would be no conflict to try again.
                is_behind = error.status == 409 and now is self.get(kind, namespace, name)
                if is_behind:
                    await self.fetch(kind, namespace, name)
                await asyncio.sleep(_RETRY * error.is_passing)
            else:
                self._mirror(kind, namespace).put(written)
                return True
        return False

    def spawn(self, work: Coroutine[Any, Any, None]) -> asyncio.Task[None]:
        self._work.add(task := asyncio.create_task(work))
        task.add_done_callback(self._finished)
        return task

    async def stop_work(self) -> None:
        for task in self._work:
            task.cancel()
        await asyncio.gather(*self._work, return_exceptions=True)

    async def aclose(self) -> None:
        await asyncio.gather(*(mirror.close() for mirror in self._mirrors.values()))

    def _mirror(self, kind: Kind, namespace: str) -> Mirror:
        return self._mirrors.get((kind, namespace)) or self._mirrors[kind, None]

    def _see(self, resource: Object, is_gone: bool) -> None:
        self.news.set()

    def _see_task(self, task: Object, is_gone: bool) -> None:
        self.on_task(task, is_gone)
        self.news.set()

    def _finished(self, task: asyncio.Task[None]) -> None:
        self._work.discard(task)
        if isinstance(error := not task.cancelled() and task.exception(), StovetopError):
            log.warning("%s", error)
        elif error:
            log.error("the operator has a fault", exc_info=error)
