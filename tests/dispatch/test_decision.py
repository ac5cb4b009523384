"""The pure part: routing, capacity, scores and recycling."""

import itertools
import math
from collections import Counter

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from stovetop.config.dispatch import DispatchSettings
from stovetop.dispatch.decision import decide
from stovetop.dispatch.facts import EMPTY, AgentPoolState, Member
from stovetop.store.tasks import Task

NOW, HOUR = 1e9, 3600


def task(name="t", waited=0.0, **fields):
    since = NOW - waited
    fields = {"pool": "p", **fields}
    return Task(id=name, title=name, token="", created_at=since, waiting_since=since, **fields)


def member(name="m", *history, pressure=None, used_at=0):
    """Each of `history` is a task's tags and files; a file has a dot or a slash."""
    context = EMPTY
    for words in map(str.split, history):
        files = [word for word in words if {".", "/"} & set(word)]
        context = context.after([word for word in words if word not in files], files)
    return Member(name, context, pressure, used_at)


def crew(*idle, name="p", repo="r", **fields):
    return AgentPoolState(name, repo, **{"size": len(idle) or 1, "idle": idle, **fields})


def decided(tasks, *crews, running=(), now=NOW, **keys):
    known, by_name = {each.id: each for each in tasks}, {each.name: each for each in crews}
    return decide(tasks, known, running, by_name, DispatchSettings(**keys), now)


def pairs(decision):
    return {start.task.id: start.scores[0].member for start in decision.starts}


def outcomes(decision):
    return {name: wait.outcome for name, wait in decision.waits.items()}


def score(one_task, one_member, **fields):
    (start,) = decided([one_task], crew(one_member, **{"floor": 0, **fields})).starts
    return start.scores[0]


@pytest.mark.parametrize(
    ("reserved", "declared", "effective"),
    [(1, 2, 2), (1, 3, 3), (1, 4, 3), (1, 5, 3), (0, 4, 4), (2, 3, 2), (5, 3, 0), (1, 0, 0)],
)
def test_the_effective_size_under_a_max_parallel_of_4(reserved, declared, effective):
    keys = {} if reserved == 1 else {"reserved_for_manual": reserved}
    assert DispatchSettings(max_parallel=4, **keys).effective_size(declared) == effective


def test_routing_has_three_layers():
    tasks = [task("own", kind="bug"), task("kind", kind="bug", pool=None), task("rest", pool=None)]
    crews, routing = [crew(name=name) for name in "pqr"], {"bug": "q"}
    found = decided(tasks, *crews, routing=routing, default_pool="r")
    assert {s.task.id: s.pool for s in found.starts} == {"own": "p", "kind": "q", "rest": "r"}
    assert outcomes(decided(tasks, *crews, routing=routing)) == {"rest": "no_pool"}
    assert set(outcomes(decided(tasks)).values()) == {"no_pool"}


def test_affinity_term_by_term():
    knows = member("m", "db src/a.py", *["css"] * 5, pressure=0.675)
    found = score(task(tags=["db", "api"], files=["src/a.py", "b.py"], waited=2 * HOUR), knows)
    css = sum(0.5 ** (age / 5) for age in range(5))
    cosine = 0.5 / (math.sqrt(2) * math.hypot(0.5, css))
    assert [(term.name, term.weight) for term in found.terms] == [
        *{"tags": 0.3, "files": 0.2, "workspace": 0.2, "recency": 0.15, "headroom": 0.15}.items(),
        ("hours waited", 0.05),
    ]
    values = [cosine, 0.25, 1, 0.5, 0.5, 2]
    assert [term.value for term in found.terms] == pytest.approx(values, abs=1e-4)
    assert found.score == pytest.approx(sum(t.value * t.weight for t in found.terms), abs=1e-4)


@pytest.mark.parametrize(
    ("fields", "history"),
    [
        ({"tags": ["db"]}, []),
        ({}, ["db a.py"]),
        ({"tags": ["db"]}, ["a.py"]),
        ({"priority": 4}, []),
    ],
)
def test_with_nothing_to_compare_the_score_is_neutral_and_passes(fields, history):
    found = score(task(**fields), member("m", *history), floor=0.5)
    assert (found.score, found.recycle) == (0.5, None)


def test_a_task_below_the_floor_has_a_member_recycled_after_30_s():
    tasks, pool = [task(tags=["css"], waited=10)], crew(member("m", "db"))
    early = decided(tasks, pool)
    assert (outcomes(early), early.due) == ({"t": "below_floor"}, NOW + 20)
    (start,) = decided(tasks, pool, now=early.due).starts
    assert start.scores[0].member == "m" and "waited 30 s" in start.scores[0].recycle
    assert pairs(decided(tasks, pool._replace(size=2))) == {"t": None}  # With room, a new one.


def test_waiting_lifts_a_task_over_the_floor_by_at_most_0_3():
    tasks = [task(waited=HOUR)]
    low = decided(tasks, crew(floor=0.7))
    assert outcomes(low) == {"t": "below_floor"} and low.due == pytest.approx(NOW + 3 * HOUR, abs=1)
    assert pairs(decided(tasks, crew(floor=0.7), now=low.due + 0.01)) == {"t": None}
    never = decided([task(waited=100 * HOUR)], crew(floor=0.81))
    assert (outcomes(never), never.due) == ({"t": "below_floor"}, math.inf)


def test_a_task_that_passes_is_found_behind_any_number_that_do_not():
    tasks = [task(f"t{n}", tags=["css"], priority=0) for n in range(999)] + [task(tags=["db"])]
    assert pairs(decided(tasks, crew(member("m", "db")))) == {"t": "m"}


@pytest.mark.parametrize(
    ("winner", "loser"),
    [
        ({"priority": 1}, {"waited": HOUR}),
        ({"waited": 0.001}, {}),
        ({"tags": ["db"]}, {"waited": HOUR}),
        ({"priority": 0}, {"tags": ["db"]}),
        ({"priority": 4, "waited": 6 * HOUR}, {"priority": 0, "tags": ["db"], "waited": 5 * HOUR}),
    ],
)
def test_priority_affinity_and_waiting_all_count(winner, loser):
    tasks = [task("loser", **loser), task("winner", **winner)]
    found = decided(tasks, crew(member("m", "db")))
    assert (pairs(found), outcomes(found)) == ({"winner": "m"}, {"loser": "no_capacity"})


def test_each_task_gets_the_member_that_suits_it_and_a_tie_the_last_used():
    idle = member("db", "db", used_at=1), member("css", "css", used_at=2), member("new")
    tasks = [task("a", tags=["css"]), task("b", tags=["db"]), task("c", tags=["api"])]
    assert pairs(decided(tasks, crew(*idle, size=9))) == {"a": "css", "b": "db", "c": "new"}
    assert pairs(decided([task()], crew(*idle, size=9))) == {"t": "css"}
    assert pairs(decided(tasks[2:], crew(idle[0], size=9, floor=0.3))) == {"c": "db"}


def test_drift_recycles_only_for_a_task_that_is_new_to_the_member():
    drifted = member("m", *["db"] * 20, *["css"] * 5)
    assert drifted.context.drift == pytest.approx(1 - 5 / math.hypot(20, 5))
    assert "concept drift is 0.76" in score(task(tags=["a", "b", "c", "css"]), drifted).recycle
    assert not score(task(tags=["a", "b", "css"]), drifted).recycle
    assert not score(task(tags=["a"]), member("m", *["db"] * 15, *["css"] * 5)).recycle


@pytest.mark.parametrize(
    ("ours", "theirs", "clash"),
    [
        *[("src", "src/a/b", True), ("src/a/b", "src", True), (".", "a", True), ("a", ".", True)],
        *[("src", "src0", False), ("src", "src.txt", False), ("src/a", "src/b", False)],
    ],
)
def test_no_two_tasks_run_on_the_same_files_of_one_repository(ours, theirs, clash):
    first, second = task("first", files=[ours], priority=0), task(files=[theirs])
    for found in (
        decided([first, second], crew(size=2)),
        decided([second], crew(), running=[("r", first)]),
    ):
        assert outcomes(found) == ({"t": "blocked_by_conflict"} if clash else {})
    assert decided([second], crew(), running=[("another", first)]).starts


def test_a_busy_pool_gives_way_to_one_that_has_no_member_but_places_do_not_swing():
    tasks = [task("ours"), task("theirs", pool="q", waited=1)]
    has_both = crew(member("m"), automatic=1, size=2), crew(name="q", size=2)
    found = decided(tasks, *has_both, max_parallel=3)
    assert pairs(found) == {"theirs": None} and [end.member for end in found.ends] == ["m"]
    even = crew(member("m"), size=2), crew(name="q", size=2, automatic=1)
    assert pairs(decided(tasks, *even, max_parallel=3)) == {"ours": "m"}


TAGS = st.lists(st.sampled_from(["a", "b", "c"]), unique=True)
FILES = st.lists(st.sampled_from(["x", "x/1", "x/2", "y"]), unique=True, max_size=2)
TASKS = st.fixed_dictionaries(
    {"tags": TAGS, "files": FILES, "priority": st.integers(0, 4), "pool": st.sampled_from("pqr")},
    optional={"assigned": st.sampled_from("pq"), "waited": st.floats(0, 100)},
)


@settings(max_examples=300)
@given(
    st.lists(TASKS, max_size=12),
    st.lists(st.tuples(st.integers(1, 4), st.integers(0, 4)), min_size=3, max_size=3),
    st.integers(1, 4),
    st.integers(0, 2),
    st.randoms(),
)
def test_every_routed_task_runs_in_the_end_within_every_limit(specs, sizes, cap, reserve, random):
    """Decisions are carried out on make-believe pools, whose tasks end in any order."""
    keys = {"max_parallel": cap + reserve, "reserved_for_manual": reserve}
    waiting = [task(f"t{n}", **fields) for n, fields in enumerate(specs)]
    idle, running, now, names = {pool: {} for pool in "pqr"}, [], NOW, map(str, itertools.count())
    for _ in range(100):
        busy = Counter((pool, bool(each.assigned)) for each, pool, _ in running)
        crews = [
            AgentPoolState(pool, "r", min(size, cap), idle=list(idle[pool].values()))._replace(
                automatic=busy[pool, False], manual=busy[pool, True], least=min(least, size, cap)
            )
            for pool, (size, least) in zip("pqr", sizes, strict=True)
        ]
        found = decided(waiting, *crews, running=[("r", r[0]) for r in running], now=now, **keys)
        assert sorted([*pairs(found), *found.waits]) == sorted(each.id for each in waiting)
        for end, members in itertools.product(found.ends, idle.values()):
            members.pop(end.member, None)
        for each, pool, (chosen, *_) in found.starts:
            taken = idle[pool].pop(chosen.member) if chosen.member else member(next(names))
            running.append((each, pool, member(taken.name) if chosen.recycle else taken))
            waiting.remove(each)
            assert each.assigned or chosen.score >= 0.5
        for pool, ahead in found.ahead.items():
            while len(idle[pool]) + sum(pool == each[1] for each in running) < ahead:
                idle[pool][name] = member(name := next(names))

        automatic = Counter(pool for each, pool, _ in running if not each.assigned)
        assert all(automatic[each.name] <= each.size for each in crews)
        assert automatic.total() + sum(map(len, idle.values())) <= cap
        assert len(running) + sum(map(len, idle.values())) <= cap + reserve
        for (one, *_), (other, *_) in itertools.combinations(running, 2):
            assert not any(
                a.startswith(b) or b.startswith(a) for a in one.files for b in other.files
            )
        if running:
            each, pool, taken = running.pop(random.randrange(len(running)))
            idle[pool][taken.name] = taken._replace(
                context=taken.context.after(each.tags, each.files)
            )
        elif waiting:
            assert now < found.due <= NOW + 30
            now = found.due
    assert not waiting
