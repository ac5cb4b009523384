"""Rounds of claims and faults. After each, the daemon is brought to rest and looked over."""

import contextlib
import functools
import os
import random
import time
from collections import Counter, defaultdict
from concurrent.futures import ThreadPoolExecutor

from . import census, faults, ledger, pools
from .crowd import Crowd

_CLIENTS = 6
_PATIENCE = 40.0  # for what should come about by itself, such as an expiry
_TIDY_EVERY = 250  # claims


class Campaign:
    def __init__(self, site, seed, boost, decks):
        self.found = defaultdict(list)  # what must stay empty, by the report's row
        self.crowd = Crowd(site.daemon.socket_url, _CLIENTS, seed)
        self.faults = faults.Faults(site, self.crowd)
        self._site, self._daemon = site, site.daemon
        self._dice, self._boost, self._decks = random.Random(seed), boost, decks

    def run(self, claims, round_size, on_round):
        before = self._site.things()
        self._daemon.start()
        self.crowd.daemon_is_up.set()
        with ThreadPoolExecutor(sum(faults.DECK.values()) * self._decks + 1) as threads:
            try:
                self._rest()
                at_rest = _least(self._site.things_of_the_daemon)
                for done in range(0, claims, round_size):
                    self._round(min(round_size, claims - done), threads)
                    self._rest()
                    self._expect_no_more(self._site.things_of_the_daemon, at_rest)
                    on_round(len(self.crowd.claims))
            finally:
                self.crowd.stop()
        self._daemon.stop()
        self._expect_no_more(self._site.things, before)
        self.found["given twice"] = ledger.given_twice(self.crowd.claims)
        self.found["state seen"] = ledger.state_seen(self.crowd.claims)
        self.found["work lost"] = ledger.work_lost(self.crowd.claims, self._site.repo)
        self.found["tracebacks"] = census.complaints(self._daemon.log)

    def _round(self, claims, threads):
        self._reload(self._site.config())
        self._dice.shuffle(names := pools.mix(claims, self._boost))
        self.faults.full_for = claims / self._decks / 20
        start = len(self.crowd.claims)
        running = [*self.crowd.start(names), threads.submit(self._keep_tidy)]
        for after, name in faults.schedule(self._dice, claims, self._decks):
            self.crowd.wait_for(start + after)
            dice = random.Random(self._dice.random())
            running.append(threads.submit(self.faults.strike, name, dice))
            _raise_any_error(running)
        for each in running:
            each.result()

    def _keep_tidy(self):
        """As a person would, release the worktrees whose holders have gone."""
        while self.crowd.has_claims:
            listed = []
            with contextlib.suppress(*faults.GONE):
                listed = self._daemon.overview()["worktrees"]
            self.crowd.wait_for((begun := len(self.crowd.claims)) + _TIDY_EVERY)
            if self.crowd.is_past(begun):
                with contextlib.suppress(*faults.GONE):
                    self._release(listed)

    def _release(self, worktrees):
        """Those in a pool with an expiry are left to it."""
        for each in worktrees:
            if not each["lease"]:
                self.found["stuck"].append(f"held, and never had a holder: {each}")
            if each["state"] == "held" or each["pool"] == "worktree":
                name = each["lease"] or os.path.basename(each["path"])
                self._daemon.http("POST", f"/api/leases/{name}/force_release")

    def _rest(self):
        """Every pool must serve again, every lease end, and every slot go."""
        with self._daemon.connect() as client:
            for name in pools.POOLS:
                with client.claim(name) as lease:
                    assert lease.run_code("6 * 7").value == "42"
        self._reload(self._site.config(at_rest=True))
        self._expect_none("stuck", self._slots)
        self._expect_none("containers", lambda: census.containers(self._site.engine))

    def _slots(self):
        overview = self._daemon.overview()
        self._release(overview["worktrees"])
        for pool in overview["pools"]:
            if pool["hot"] or pool["warm"]:  # It would keep one that came late for half a minute.
                self._daemon.http("DELETE", self._daemon.claim(pool["name"]))
        leases = self._daemon.http("GET", "/api/leases").json["leases"]
        states = ("hot", "warm", "building", "leased", "held")
        counts = {f"{pool['name']}: {x}": pool[x] for pool in overview["pools"] for x in states}
        return (
            Counter(counts) + Counter(map(str, overview["worktrees"] + leases)) + self._site.files()
        )

    def _reload(self, config):
        answer = self._daemon.reload(config)
        assert answer.status == 204, answer.message

    def _expect_no_more(self, look, baseline):
        def more(row):
            return look()[row] - baseline[row]

        for row in baseline:
            self._expect_none(row, functools.partial(more, row))

    def _expect_none(self, row, count):
        deadline = time.monotonic() + _PATIENCE
        while (left := count()) and time.monotonic() < deadline:
            time.sleep(0.1)
        self.found[row] += left.elements()


def _least(look):
    """Some things are there only for a moment."""
    least = look()
    for _ in range(10):
        time.sleep(0.05)
        least = {row: least[row] & now for row, now in look().items()}
    return least


def _raise_any_error(futures):
    for each in futures:
        if each.done():
            each.result()
