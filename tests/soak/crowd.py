"""The client processes, each with a thread that gives it orders and notes what it says."""

import contextlib
import json
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from .ledger import Claim
from .pools import POOLS

_HOLDER = Path(__file__).with_name("holder.py")


class Crowd:
    def __init__(self, url, size, seed):
        self.claims = []
        self.daemon_is_up = threading.Event()  # Else an outage would use up the claims.
        self._command, self._seed = [sys.executable, "-P", _HOLDER, url], seed
        self._processes = [None] * size
        self._current = [None] * size
        self._killed = set()
        self._threads = ThreadPoolExecutor(size)
        self._progress = threading.Condition()
        self._wanted = []

    @property
    def has_claims(self):
        return bool(self._wanted)

    def start(self, pools):
        """Make a claim of each. Returns a future for each client."""
        self._wanted = list(pools)
        return [self._threads.submit(self._drive, seat) for seat in range(len(self._processes))]

    def wait_for(self, count, or_until=None):
        """Until that many claims have begun, or all have."""
        while len(self.claims) < count and self._wanted and not (or_until and or_until.is_set()):
            with self._progress:
                self._progress.wait(0.1)

    def is_past(self, count):
        """Whether the first `count` claims are all over."""
        return all(not claim or claim.number > count for claim in self._current)

    def kill(self, dice):
        process = dice.choice(self._processes)
        if process:
            self._killed.add(process)
            process.kill()
        return bool(process)

    def stop(self):
        self._wanted = []
        self.daemon_is_up.set()
        for process in filter(None, self._processes):
            self._killed.add(process)
            process.kill()
        self._threads.shutdown()
        for seat in range(len(self._processes)):
            self._dismiss(seat)

    def _drive(self, seat):
        while self.daemon_is_up.wait() and (claim := self._next(seat)):
            process = self._processes[seat] = self._processes[seat] or subprocess.Popen(
                self._command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, start_new_session=True
            )
            order = {
                "number": claim.number,
                "pool": claim.pool,
                "backend": POOLS[claim.pool].backend,
                "seed": f"{self._seed} {claim.number}",
            }
            with contextlib.suppress(BrokenPipeError):
                process.stdin.write(json.dumps(order).encode() + b"\n")
                process.stdin.flush()
            while not claim.is_over and (line := process.stdout.readline()):
                claim.note(**json.loads(line))
            self._current[seat] = None
            if not claim.is_over:
                assert process in self._killed, f"the client of claim {claim.number} crashed"
                self._dismiss(seat)
        self._dismiss(seat)  # Its connection is among the daemon's descriptors.

    def _next(self, seat):
        with self._progress:
            if not self._wanted:
                return None
            claim = Claim(len(self.claims) + 1, self._wanted.pop(), time.monotonic())
            self._current[seat] = claim
            self.claims.append(claim)
            if claim.number % 5 == 0:
                self._progress.notify_all()
            return claim

    def _dismiss(self, seat):
        process, self._processes[seat] = self._processes[seat], None
        if process:
            with contextlib.suppress(BrokenPipeError), process:
                process.kill()
