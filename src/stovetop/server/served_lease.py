"""One lease that the daemon has granted, and when it expires."""

import asyncio
import contextlib
import math
from collections.abc import AsyncIterator, Callable, Iterator

import msgspec

from ..config.units import show_seconds, unless_never
from ..engine.live_lease import LiveLease
from ..store.holders import Terms
from ..transport.failures import failure
from .messages import LeaseView, lease_view

MAX_REQUESTS = 1024  # in progress on one lease
_STALL = 1.0


class ServedLease:
    """A lease that expires unless it is renewed or used. A call is use until its timeout."""

    def __init__(self, live: LiveLease, pool: str, terms: Terms) -> None:
        self.live = live
        self.pool = pool
        self.token = terms.token
        self.on_end: Callable[[], None] = lambda: None
        self._terms = terms
        self._loop = asyncio.get_running_loop()
        self._calls: list[float] = []  # their deadlines
        self._transfers: set[asyncio.Timeout] = set()
        self._timer: asyncio.TimerHandle | None = None
        self._start_expiry()
        if live.shared:
            live.shared.on_terms = self._take_terms

    @property
    def is_busy(self) -> bool:
        return bool(self._calls or self._transfers)

    def set_expiry(self, expiry: float) -> None:
        terms = msgspec.structs.replace(self._terms, expiry=unless_never(expiry))
        self.live.store(terms)
        self._terms = terms
        self._start_expiry()

    def _take_terms(self, terms: Terms) -> None:
        if terms != self._terms:
            self._terms = terms
            self._start_expiry()

    @property
    def _expiry(self) -> float:
        return self._terms.expiry or math.inf

    def _start_expiry(self) -> None:
        self.renew()
        self._set_timer(math.inf if self.live.ended else self._expires_at)

    def renew(self) -> None:
        self._expires_at = self._loop.time() + self._expiry
        if self.live.shared:
            self.live.shared.renew()

    def view(self) -> LeaseView:
        view = lease_view(self.live.holder(self._terms), self.pool, self.live.place)
        view.shared = True if self.live.shared else msgspec.UNSET
        return view

    @contextlib.contextmanager
    def calling(self, timeout: float | None) -> Iterator[None]:
        """Count a call as use until its timeout, which it may outlast if its client is slow."""
        self._admit()
        timeout = self.live.call_timeout if timeout is None else timeout
        self._calls.append(deadline := self._loop.time() + timeout + _STALL)
        try:
            yield
        finally:
            self._calls.remove(deadline)
            self.renew()

    @contextlib.asynccontextmanager
    async def transferring(self) -> AsyncIterator[None]:
        """Count a transfer as use. It waits on its client, so the lease's end interrupts it."""
        self._admit()
        try:
            async with asyncio.timeout(None) as interrupt:
                self._transfers.add(interrupt)
                yield
        except TimeoutError:
            self.live.check()
            raise
        finally:
            self._transfers.discard(interrupt)

    def ended(self) -> None:
        self._set_timer(math.inf)
        for interrupt in self._transfers:
            interrupt.reschedule(self._loop.time())
        self.on_end()

    def _admit(self) -> None:
        if len(self._calls) + len(self._transfers) >= MAX_REQUESTS:
            raise failure("busy", f"this lease has {MAX_REQUESTS} requests in progress already")
        self.renew()

    def _set_timer(self, when: float) -> None:
        if self._timer:
            self._timer.cancel()
        if self.live.shared and when < math.inf:  # Other replicas cannot see its calls.
            when = min(when, self._loop.time() + self._expiry / 3)
        self._timer = self._loop.call_at(when, self._check_expiry) if when < math.inf else None

    def _check_expiry(self) -> None:
        assert self._timer
        now = self._loop.time()
        # If the daemon itself was held up, renewals may be waiting for it to read them.
        if now < max(self._calls, default=0) or now > self._timer.when() + _STALL:
            self.renew()
        left = self.live.shared.time_left() if self.live.shared else 0
        if now < (expires_at := max(self._expires_at, now + left)):
            self._set_timer(expires_at)
        else:
            self.live.abandon(f"it expired after {show_seconds(self._expiry)} without renewal")
