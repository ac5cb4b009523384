"""When a shared lease expires: by the renewals of every replica, as its pod records them."""

import contextlib
import math
import time
from collections.abc import Callable

from ...errors import StovetopError
from ...store.holders import Holder, Terms
from . import record
from .handle import PodHandle

_SLACK = 4 / 3  # A lease is recorded for longer than its expiry, so that few renewals need be.
_WHILE_ASKING = 0.05
_STALL = 2.0  # An answer that takes longer shows that renewals may have been held up too.


def notes(holder: Holder, now: float) -> dict[str, str]:
    until = record.show_time(now + _SLACK * _expiry(holder))
    return {"lease": record.show_holder(holder), "until": until}


class Expiry:
    def __init__(self, handle: PodHandle) -> None:
        self.on_terms: Callable[[Terms], None] = lambda terms: None
        self._handle, self._ledger = handle, handle.ledger
        self._unwritten: Holder | None = None  # with terms that were changed here
        self._is_writing = self._is_asking = False
        self._known_at = -math.inf  # when we last asked, by the server's clock
        self._stalled_at = -math.inf

    def see(self) -> None:
        if not self._unwritten and (holder := self._handle.record.holder) and holder.terms:
            self.on_terms(holder.terms)

    def change(self, holder: Holder) -> None:
        if (was := self._unwritten or self._handle.record.holder) and was.terms != holder.terms:
            self._unwritten = holder
            self.renew()

    def renew(self) -> None:
        known = self._handle.record
        is_due = known.until < self._ledger.api.now() + _expiry(known.holder)
        if (is_due or self._unwritten) and not self._is_writing:
            self._is_writing = True
            self._ledger.spawn(self._write())

    def time_left(self) -> float:
        """Return the seconds until the lease expires.

        It is over only once the server has said so, since our watch may be behind.

        While the server cannot be reached no renewal is recorded, so none is missed either.
        """
        mirror, known, now = self._ledger.mirror, self._handle.record, time.monotonic()
        heard_since = now if mirror.problem else max(mirror.sound_since, self._stalled_at)
        left = max(known.until - self._ledger.api.now(), heard_since + _expiry(known.holder) - now)
        if left > 0 or known.until <= self._known_at:
            return left
        if not self._is_asking:
            self._is_asking = True
            self._ledger.spawn(self._ask())
        return _WHILE_ASKING

    async def _write(self) -> None:
        """Record renewals and changed terms, one at a time."""
        # A renewal holds only for the terms that it was worked out from.
        with contextlib.suppress(StovetopError):
            while holder := (changed := self._unwritten) or self._handle.record.holder:
                written = notes(holder, self._ledger.api.now())
                terms = {} if changed else {"lease": record.note(self._handle.record.pod, "lease")}
                await self._handle.annotate(terms, **written | terms)
                if self._unwritten is changed:
                    self._unwritten = None
                    break
        self._is_writing = False

    async def _ask(self) -> None:
        asked_at, started = self._ledger.api.now(), time.monotonic()
        with contextlib.suppress(StovetopError):
            await self._ledger.refresh(self._handle.name)
            if time.monotonic() < started + _STALL:
                self._known_at = asked_at
        if self._known_at != asked_at:
            self._stalled_at = time.monotonic()
        self._is_asking = False


def _expiry(holder: Holder | None) -> float:
    return (holder and holder.terms and holder.terms.expiry) or math.inf
