"""The faults. Each returns whether it found something to strike."""

import contextlib
import http.client
import signal
import threading
import time
from collections import Counter

import docker

from stovetop.backends.processes import children, descendants
from support import repos

from . import census, disk
from .ledger import Span
from .pools import POOLS

# How often each comes in one deck.
DECK = {
    "kill_sandbox": 20,
    "kill_warm_parent": 4,
    "kill_sandbox_watchdog": 1,
    "kill_container": 4,
    "kill_worktree_process": 6,
    "kill_client": 10,
    "kill_daemon": 2,
    "reload": 3,
    "move_base": 2,
    "fill_disk": 2,
}
GONE = (OSError, http.client.HTTPException)  # what a request raises if the daemon is killed


def schedule(dice, claims, decks):
    """Each fault, after how many of a round's claims.

    The daemon is killed early, since that frees whatever it has leaked.
    """
    return sorted(
        (int(dice.uniform(0.02, 0.4 if name == "kill_daemon" else 0.9) * claims), name)
        for name, count in DECK.items()
        for _ in range(count * decks)
    )


class Faults:
    def __init__(self, site, crowd):
        self.full_for = 0  # how many claims the disk stays full for
        self.struck = Counter()
        self.outages, self.full_disks = [], []
        self.failed_reloads = []
        self._site, self._crowd = site, crowd
        self._restarting, self._filling, self._editing = (threading.Lock() for _ in range(3))
        self._needs_room = threading.Event()

    def strike(self, name, dice):
        """If there is nothing to strike, as after a restart, it is tried again."""
        for _ in range(100):
            if getattr(self, name)(dice):
                self.struck[name] += 1
                return
            self._crowd.wait_for(len(self._crowd.claims) + 5)

    def kill_sandbox(self, dice):
        """A guest, a holder's process, an init or the anchor."""
        return self._kill(dice, [pid for each in self._warm_parents() for pid in descendants(each)])

    def kill_warm_parent(self, dice):
        return self._kill(dice, self._warm_parents())

    def kill_sandbox_watchdog(self, dice):
        return self._kill(dice, self._children_named("jail"))

    def kill_worktree_process(self, dice):
        hosts = self._children_named("local/__main__.py")
        return self._kill(dice, [pid for each in hosts for pid in (each, *descendants(each))])

    def kill_container(self, dice):
        engine = self._site.engine
        alive = [each for each in engine.containers() if each["State"] in ("running", "paused")]
        with contextlib.suppress(docker.errors.APIError, IndexError):
            engine.api.kill(dice.choice(alive)["Id"])
            return True
        return False

    def kill_client(self, dice):
        return self._crowd.kill(dice)

    def kill_daemon(self, dice):
        daemon = self._site.daemon
        with self._restarting:
            self.outages.append(outage := Span(time.monotonic()))
            daemon.process.send_signal(signal.SIGKILL)
            self._crowd.daemon_is_up.clear()
            daemon.process.wait()
            try:
                self._start_again(outage)
            finally:
                outage.end = time.monotonic()
                self._crowd.daemon_is_up.set()
        return True

    def reload(self, dice):
        site = self._site
        with self._editing:
            site.versions.update(name for name in POOLS if dice.random() < 0.4)
            (new := site.daemon.path.with_suffix(".new")).write_text(
                site.config(growth=dice.choice([-1, 0, 1]))
            )
            new.rename(site.daemon.path)
        with contextlib.suppress(*GONE):
            if (answer := site.daemon.http("POST", "/api/reload")).status != 204:
                self.failed_reloads.append(answer.message)
            return True
        return False

    def move_base(self, dice):
        with self._editing:
            repos.commit(self._site.repo, {"src/0.txt": str(dice.random())})
        return True

    def fill_disk(self, dice):
        """It is topped up, since worktrees that are released make room."""
        crowd, with_inodes = self._crowd, self.struck["fill_disk"] % 2
        with self._filling:
            self.full_disks.append(span := Span(time.monotonic()))
            try:
                for _ in range(10):
                    disk.fill(self._site.disk, with_inodes)
                    crowd.wait_for(len(crowd.claims) + self.full_for / 10, self._needs_room)
            finally:
                disk.free(self._site.disk)
                span.end = time.monotonic()
        return True

    def _start_again(self, outage):
        """A daemon does not start on a full disk."""
        daemon = self._site.daemon
        try:
            daemon.start()
        except AssertionError:
            if not any(span.end > outage.start for span in self.full_disks):
                raise
            self._needs_room.set()
            with self._filling:
                self._needs_room.clear()
                daemon.start()

    def _kill(self, dice, pids):
        return bool(pids) and census.kill(dice.choice(pids), self._site.groups)

    def _children_named(self, word):
        pids = children(self._site.daemon.process.pid)
        return [pid for pid in pids if word in census.command_of(pid)]

    def _warm_parents(self):
        return [pid for top in self._children_named("jail") for pid in children(top)]
