"""The core against a world that does anything, in any order."""

import math
import random
from collections import Counter

from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, precondition, rule

from stovetop.config.agent import LazySettings
from stovetop.config.settings import PoolSettings
from stovetop.core.builds import MAX_BACKOFF
from stovetop.core.effects import Build, Check, Destroy, Grant, Pause, Refuse, Reset, Resume
from stovetop.core.limits import Capacity
from stovetop.core.pool import PoolCore
from stovetop.core.table import Claim, Slot
from stovetop.core.tiers import RESET_SURPLUS_LIFE

picks = st.integers(0, 7)


def pick(among, index):
    return list(among)[index % len(among)]


class World(RuleBasedStateMachine):
    """Keeps its own account of every slot and claim, from the core's effects alone."""

    settings_for = PoolSettings

    @initialize(
        size=st.integers(0, 4),
        warm_size=st.sampled_from([0, 0, 1, 3]),
        min_size=st.integers(0, 2),
        idle_timeout=st.sampled_from([3, 30, math.inf]),
        max_reuses=st.sampled_from([None, 0, 1]),
        max_leases=st.none() | st.integers(1, 3),
        max_builds=st.integers(1, 3),
        wait=st.sampled_from([0, 0.1, 5]),
        ttl=st.sampled_from([20, 300, math.inf]),
        reuse=st.sampled_from(["never", "reset"]),
        lease_timeout=st.sampled_from([15, math.inf]),
    )
    def start(self, **keys):
        self.settings = self.settings_for(health_interval=10, **keys)
        self.capacity = Capacity()
        self.core = PoolCore(self.settings, random.Random(0), self.capacity)
        self.now = 0.0
        # Dicts, for an order that is the same in every run.
        self.building, self.checking, self.idle, self.destroying = {}, {}, {}, {}
        self.waiting, self.holders, self.resetting = {}, {}, {}
        self.pausing, self.warm, self.resuming = {}, {}, {}
        self.born, self.granted_at, self.reuses = {}, {}, Counter()
        self.dirty, self.dead, self.kept, self.failed_for = set(), set(), set(), set()
        self.step()

    def step(self):
        for effect in self.core.decide(self.now):
            match effect:
                case Build(slot):
                    assert not self.core.closed
                    self.building[slot] = None
                case Check(slot):
                    self.checking[slot] = self.idle.pop(slot)
                case Pause(slot):
                    self.pausing[slot] = self.idle.pop(slot)
                case Resume(slot):
                    self.resuming[slot] = self.warm.pop(slot)
                case Reset(slot):
                    self.reuses[slot] += 1
                    assert self.reuses[slot] <= (self.settings.max_reuses or math.inf)
                    assert self.settings.max_reuses != 0
                    assert self.settings.reuse != "never" and not self.core.closed
                    self.resetting[slot] = None
                case Grant(claim, slot):
                    self.granted(claim, slot)
                case Refuse(claim, why):
                    self.refused(claim, why)
                case Destroy(slot, reason):
                    self.doomed(slot, reason)
        assert self.core.decide(self.now) == [], "a second pass must find nothing to do"
        assert self.core.next_due() > self.now

    def granted(self, claim, slot):
        assert slot in self.idle, "one slot, one holder"
        assert slot not in self.dirty, "nothing of one lease reaches the next"
        assert slot not in self.dead
        assert self.now < self.born[slot] + self.settings.ttl
        if claim.pick:
            assert claim.pick is slot or (claim.pick == "fresh" and not self.reuses[slot])
        elif claim.tier == "hot":
            first = next(each for each in self.waiting if not each.pick)
            assert claim is first, "no claim jumps the queue"
        del self.waiting[claim], self.idle[slot]
        self.holders[slot], self.granted_at[slot] = claim, self.now

    def refused(self, claim, why):
        """A pool only makes things faster: no fault but a claim's own may fail it."""
        assert {
            "closed": self.core.closed,
            "timeout": self.now >= claim.deadline,
            "build": claim in self.failed_for,
            "taken": isinstance(claim.pick, Slot) and claim.pick not in self.idle,
        }[why]
        del self.waiting[claim]

    def doomed(self, slot, reason):
        assert reason
        assert slot not in self.destroying and slot not in self.kept
        if slot in self.holders:
            expired = self.now >= self.granted_at[slot] + self.settings.lease_timeout
            assert expired or self.core.closed, "a slot is never taken from its holder"
        for group in (*self.work(), self.idle, self.warm, self.holders):
            group.pop(slot, None)
        self.destroying[slot] = None

    def work(self):
        return self.building, self.checking, self.resetting, self.pausing, self.resuming

    def at_work(self):
        return [slot for group in self.work() for slot in group]

    def become_ready(self, slot):
        if self.pausing.pop(slot, False) is None:
            self.warm[slot] = self.core.paused(slot, self.now)
            return self.step()
        self.resuming.pop(slot, None)
        if slot in self.building:
            self.born[slot] = self.now
        self.core.built(slot)
        self.core.ready(slot, self.now)
        self.building.pop(slot, None)
        self.checking.pop(slot, None)
        if self.resetting.pop(slot, False) is None:
            self.dirty.discard(slot)
        self.idle[slot] = None
        return self.step()

    @rule(timeout=st.sampled_from([0, 3, 100, math.inf]))
    def claim(self, timeout):
        claim = Claim(self.now, self.now + timeout)
        self.waiting[claim] = None
        self.core.claim(claim)
        self.step()

    @precondition(lambda self: self.waiting)
    @rule(index=picks)
    def cancel_a_waiter(self, index):
        claim = pick(self.waiting, index)
        del self.waiting[claim]
        self.core.cancel(claim, self.now)
        self.step()

    @precondition(lambda self: self.holders)
    @rule(index=picks, what=st.sampled_from(["use", "release", "cancel", "find dead"]))
    def a_holder_acts(self, index, what):
        slot = pick(self.holders, index)
        if what == "use":
            self.dirty.add(slot)
            return
        claim = self.holders.pop(slot)
        if what == "release" or slot in self.dirty:
            self.dirty.add(slot)
            self.core.release(slot, "released", can_reset=index % 2 == 0, warm=index > 4)
            self.core.release(slot, "released twice")
        elif what == "cancel":
            self.idle[slot] = None
            self.core.cancel(claim, self.now)
        else:
            self.dead.add(slot)
            self.waiting = {claim: None, **self.waiting}
            self.core.died(slot, "dead on arrival", self.now)
            self.core.reclaim(claim)
        self.step()

    @precondition(lambda self: self.at_work())
    @rule(index=picks)
    def some_work_succeeds(self, index):
        self.become_ready(pick(self.at_work(), index))

    @precondition(lambda self: self.at_work())
    @rule()
    def all_work_succeeds(self):
        for _ in range(100):
            if not self.at_work():
                return
            self.some_work_succeeds(0)
        raise AssertionError("slots go back and forth for ever")

    @precondition(lambda self: self.pausing)
    @rule(index=picks)
    def a_pause_fails(self, index):
        self.core.failed(pick(self.pausing, index), "no freezer", self.now)
        self.step()

    @precondition(lambda self: self.idle or self.warm or self.holders or self.at_work())
    @rule(index=picks)
    def a_slot_is_outdated(self, index):
        slots = [*self.idle, *self.warm, *self.holders, *self.at_work()]
        self.core.outdated(pick(slots, index), self.now)
        self.step()

    @precondition(lambda self: self.idle or self.holders)
    @rule(index=picks)
    def a_slot_goes_stale(self, index):
        self.core.stale(pick(self.idle | self.holders, index))
        self.step()

    @precondition(lambda self: self.building)
    @rule(index=picks)
    def a_build_fails(self, index):
        slot = pick(self.building, index)
        self.failed_for.add(slot.claim)
        self.core.failed(slot, "no such image", self.now)
        self.step()
        assert self.core.stats({}).last_error == "no such image"

    @precondition(lambda self: self.idle or self.checking or self.resetting or self.warm)
    @rule(index=picks)
    def a_slot_dies(self, index):
        slot = pick(self.idle | self.checking | self.resetting | self.warm | self.resuming, index)
        self.dead.add(slot)
        self.core.died(slot, "killed", self.now)
        self.step()

    @precondition(lambda self: self.destroying)
    @rule(index=picks, unsaved=st.booleans(), late_news=st.booleans())
    def a_destroy_ends(self, index, unsaved, late_news):
        slot = pick(self.destroying, index)
        if late_news:
            self.core.ready(slot, self.now)
            self.core.failed(slot, "too late", self.now)
        del self.destroying[slot]
        if unsaved:
            self.kept.add(slot)
            self.core.held(slot)
        else:
            self.core.destroyed(slot)
        self.step()

    @rule(sizes=st.tuples(*[st.integers(0, 4)] * 4))
    def it_is_resized(self, sizes):
        self.core.tiers.resize(*sizes)
        self.step()

    @rule(span=st.sampled_from([0.005, 0.1, 4, 17, 40]))
    def time_passes(self, span):
        until = self.now + span
        while self.core.next_due() <= until:
            self.now = self.core.next_due()
            self.step()
        self.now = until
        assert self.core.decide(self.now) == [], "next_due must announce everything"

    @precondition(lambda self: self.now > 60)
    @rule()
    def close(self):
        self.core.close()
        self.step()
        assert not (self.waiting or self.holders or self.idle or self.warm or self.at_work())

    @invariant()
    def caps_hold(self):
        assert len(self.holders) <= (self.settings.max_leases or math.inf)
        assert len(self.building) <= self.settings.max_builds

    @invariant()
    def nobody_waits_in_vain(self):
        assert all(self.now < claim.deadline for claim in self.waiting)
        most = self.settings.max_leases
        if admitted := list(self.waiting)[: most and most - len(self.holders)]:
            assert self.at_work() and (not self.idle or all(claim.pick for claim in admitted))

    @invariant()
    def every_slot_is_accounted_for(self):
        stats = self.core.stats({})
        assert stats.hot == len(self.idle) + len(self.checking)
        assert (stats.building, stats.leased) == (len(self.building), len(self.holders))
        assert stats.waiting == len(self.waiting)
        assert stats.warm == len(self.warm)
        others = sum(map(len, (self.destroying, self.resetting, self.pausing, self.resuming)))
        others += stats.warm
        assert len(self.core.table) == stats.hot + stats.building + stats.leased + others
        assert self.capacity.used == len(self.core.table), "a held slot takes no place"

    def teardown(self):
        """Whatever came before, once builds work every claim is served and the pool is full."""
        if not hasattr(self, "core") or self.core.closed:
            return
        self.core.tiers.resize(self.settings.size, self.settings.warm_size)
        self.step()
        for span in [1] * (int(MAX_BACKOFF) + 40) + [RESET_SURPLUS_LIFE] + [1] * 40:
            self.time_passes(span)
            while self.at_work() or self.holders:
                if self.holders:
                    self.a_holder_acts(1, "release")
                else:
                    self.all_work_succeeds()
        assert not self.waiting
        self.is_at_rest(self.settings.size)
        assert not any(slot.outdated for slot in self.idle | self.warm)

    def is_at_rest(self, size):
        if self.settings.idle_timeout == math.inf:
            assert (len(self.idle), len(self.warm)) == (size, self.settings.warm_size)
        else:
            assert min(size, self.settings.min_size) <= len(self.idle) <= size
            assert len(self.warm) >= self.settings.warm_size


class LazyWorld(World):
    """A pool of agents, whose claims may pick their slots."""

    def settings_for(self, reuse, warm_size, **keys):
        return LazySettings(reuse="sticky" if reuse == "reset" else reuse, **keys)

    @rule(index=picks)
    def a_claim_picks(self, index):
        wanted = pick(["fresh", *self.idle, *self.checking, *self.resetting], index)
        self.waiting[claim := Claim(self.now, math.inf, pick=wanted)] = None
        self.core.claim(claim)
        self.step()

    @rule(size=st.integers(0, 4), floor=st.integers(0, 2), ahead=st.integers(0, 4))
    def it_is_resized(self, size, floor, ahead):
        self.core.tiers.resize(size, 0, 0, floor, ahead)
        self.step()

    def is_at_rest(self, size):
        least = min(size, self.settings.min_size)
        assert least <= len(self.idle) <= size and not self.warm


class SharedWorld(World):
    """One replica of several, which take slots from it, make others, and lead in its place."""

    @precondition(lambda self: self.idle or self.warm or self.holders or self.at_work())
    @rule(index=picks)
    def another_takes_a_slot(self, index):
        slot = pick([*self.idle, *self.warm, *self.holders, *self.at_work()], index)
        self.holders.pop(slot, None)
        self.dead.add(slot)
        self.core.taken(slot, "taken")
        self.core.serving.count_claim()
        self.step()

    @rule(count=st.integers(0, 3))
    def others_make_slots(self, count):
        self.core.offered = count
        self.step()

    @rule(follows=st.booleans())
    def the_lead_changes(self, follows):
        self.core.tiers.follow(follows)
        before = set(self.building)
        self.step()
        made = self.building.keys() - before
        assert not follows or all(slot.claim or slot.is_offered for slot in made)

    def teardown(self):
        if hasattr(self, "core"):
            self.the_lead_changes(follows=False)
        super().teardown()


TestPromises, TestLazyPromises = World.TestCase, LazyWorld.TestCase
TestPromises.settings = settings(max_examples=200, stateful_step_count=60)
TestLazyPromises.settings = settings(TestPromises.settings, max_examples=100)
TestSharedPromises = SharedWorld.TestCase
TestSharedPromises.settings = TestLazyPromises.settings
