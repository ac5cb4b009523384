"""Keeping leases from expiring, for as long as this process holds them."""

import atexit
import contextlib
import math
import os
import threading
import time
import weakref

from ..errors import StovetopError
from ..transport.endpoint import Endpoint, UnreachableError
from ..transport.waits import BLOCKING, finish
from .api import Daemon, route
from .remote_lease import RemoteLease

_LINGER = 5.0  # A thread with no lease left waits this long for another.
_RELEASE_TIMEOUT = 2.0


class _Renewer(threading.Thread):
    """One for each daemon, so that one that hangs costs no lease of another.

    It is a thread even for asynchronous leases, so that a blocked event loop loses none.
    """

    def __init__(self, endpoint: Endpoint) -> None:
        super().__init__(name="stovetop renewal", daemon=True)
        self.to = Daemon(endpoint, BLOCKING)
        # Weakly, so that a lease which the program has dropped, with its client, expires.
        self.due: weakref.WeakKeyDictionary[RemoteLease, float] = weakref.WeakKeyDictionary()
        self.wakes_at = 0.0

    def run(self) -> None:
        while (leases := self._next_due()) is not None:
            for lease in leases:
                with contextlib.suppress(StovetopError):  # Its holder learns at the next call.
                    finish(self.to.ask("POST", route(lease, "/renew")))

    def _next_due(self) -> list[str] | None:
        """Wait for leases that are due. With none left to wait for, resign."""
        with _changed:
            self.wakes_at = min(self.due.values(), default=math.inf)
            _changed.wait(min(_LINGER, self.wakes_at - time.monotonic()))
            self.wakes_at, now = 0.0, time.monotonic()
            for lease in [lease for lease in self.due if lease.ended]:
                del self.due[lease]
            if not self.due:
                del _renewers[self.to.endpoint.url, self.to.endpoint.headers]
                return None
            due = [lease for lease, when in self.due.items() if when <= now]
            for lease in due:
                self.due[lease] = _renew_at(lease)
            return [lease.id for lease in due]


_renewers: dict[tuple[str, str], _Renewer] = {}
_changed = threading.Condition()


def keep_alive(lease: RemoteLease) -> None:
    for daemon in lease.daemons:
        _renew_through(daemon.endpoint, lease)


def _renew_through(endpoint: Endpoint, lease: RemoteLease) -> None:
    with _changed:
        if not (renewer := _renewers.get(key := (endpoint.url, endpoint.headers))):
            renewer = _Renewer(endpoint)
            renewer.start()
            _renewers[key] = renewer
        renewer.due[lease] = when = _renew_at(lease)
        if when < min(renewer.wakes_at, time.monotonic() + _LINGER):
            _changed.notify_all()


def _renew_at(lease: RemoteLease) -> float:
    return time.monotonic() + (lease.expiry or math.inf) / 3  # Two renewals in a row may be lost.


@atexit.register
def _release_all() -> None:
    with _changed:
        # An agent that this program started may go on working in a worktree.
        held = [
            (r.to, [x.id for x in r.due if not (x.ended or x.place)]) for r in _renewers.values()
        ]
    for daemon, leases in held:
        for lease in leases:
            try:
                finish(daemon.ask("DELETE", route(lease), None, _RELEASE_TIMEOUT))
            except UnreachableError:
                break
            except StovetopError:
                pass


def _forget_all() -> None:
    """Forget the leases in a fork, since they are the parent's to renew and release."""
    global _changed
    _changed = threading.Condition()
    _renewers.clear()


os.register_at_fork(after_in_child=_forget_all)
