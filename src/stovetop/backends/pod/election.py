"""Choosing one replica with a Lease of Kubernetes', which here is called a mandate.

Nothing that must never happen twice rests on it: two leaders for a moment only build too much.
"""

import asyncio
import contextlib
import math
import time
from collections.abc import Callable

from ...errors import StovetopError
from .api import LEASES, Api, ApiError, Object
from .mirror import Mirror
from .times import stamp

TERM = 10  # seconds for which a silent leader is believed
_RENEWAL = 3.0
_HANDOVER = 1.0  # how long a leader that resigns waits for another to take over


class Election:
    def __init__(
        self, api: Api, namespace: str, metadata: Object, us: str, on_change: Callable[[], None]
    ) -> None:
        """Start to campaign. `on_change` is called when `leads` or the mandate may have changed."""
        self.leads = False
        self.problem: StovetopError | None = None
        self.mandate: Object | None = None
        self._api, self._metadata, self._us, self._on_change = api, metadata, us, on_change
        self._namespace, self._route = namespace, LEASES.route(namespace, metadata["name"])
        self._heard_at = -math.inf  # of the last renewal, by our own clock
        self._news, self._tried = asyncio.Event(), asyncio.Event()
        selector = f"metadata.name={metadata['name']}"
        self._mirror = Mirror(api, LEASES, namespace, self._see, fieldSelector=selector)
        self._campaigning = asyncio.create_task(self._campaign())

    @property
    def leader(self) -> str | None:
        return self.mandate["spec"].get("holderIdentity") or None if self.mandate else None

    async def settled(self) -> None:
        """Return after the first round, or raise why nobody is known to lead."""
        await self._tried.wait()
        if self.problem and not self.leader:
            raise self.problem.with_traceback(None)

    async def annotate(self, annotations: dict[str, str]) -> None:
        await self._api.call("PATCH", self._route, {"metadata": {"annotations": annotations}})

    async def resign(self, is_alone: bool) -> bool:
        """Stop campaigning. Return True if we led, and there is nobody to take over."""
        self._campaigning.cancel()
        await asyncio.wait([self._campaigning])
        self.leads = False
        # A write of ours that was under way may land at any time, and make us the leader again.
        while self.mandate and self.leader in (self._us, None):
            if is_alone:
                return True
            if self.leader and not await self._write(None):
                continue
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(_HANDOVER):
                    while not self.leader:
                        self._news.clear()
                        await self._news.wait()
            if self.mandate and not self.leader and await self._write(self._us):
                return True
        return False

    async def abolish(self) -> None:
        await self._api.delete(self._route)

    async def close(self) -> None:
        self._campaigning.cancel()
        await asyncio.wait([self._campaigning])
        await self._mirror.close()

    def _see(self, mandate: Object, is_gone: bool) -> None:
        if not self.mandate or mandate["spec"] != self.mandate["spec"]:
            self._heard_at = time.monotonic()
        self.mandate = None if is_gone else mandate
        self.leads &= self.leader == self._us
        self._news.set()
        self._on_change()

    async def _campaign(self) -> None:
        while True:
            try:
                async with asyncio.timeout(TERM):
                    await self._mirror.current()
                    if time.monotonic() >= self._due():
                        await self._write(self._us)
                self.problem, due = None, self._due()
            except (StovetopError, TimeoutError) as error:
                self.problem = error if isinstance(error, StovetopError) else ApiError("no answer")
                due = time.monotonic() + _RENEWAL / 3
            self.leads = self.leader == self._us and time.monotonic() < self._heard_at + TERM
            self._tried.set()
            self._on_change()
            self._news.clear()
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(max(0.05, due - time.monotonic())):
                    await self._news.wait()

    def _due(self) -> float:
        if self.leader == self._us:
            return self._heard_at + _RENEWAL
        return max(self._heard_at, self._mirror.sound_since) + TERM if self.leader else -math.inf

    async def _write(self, holder: str | None) -> bool:
        """Write `holder` into the mandate. Return False if another replica wrote first."""
        now = stamp(self._api.now())
        spec = {"holderIdentity": holder, "leaseDurationSeconds": TERM, "renewTime": now}
        try:
            if self.mandate:
                known = {"resourceVersion": self.mandate["metadata"]["resourceVersion"]}
                changes = {"metadata": known, "spec": spec}
                self._mirror.put(await self._api.call("PATCH", self._route, changes))
            else:
                body = {"metadata": self._metadata, "spec": spec}
                self._mirror.put(await self._api.call("POST", LEASES.route(self._namespace), body))
        except ApiError as error:
            if error.status != 409:
                raise
            if found := await self._api.find(self._route):
                self._mirror.put(found)
            return False
        return True
