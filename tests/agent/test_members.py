"""When members start and end, what they keep, and which task goes to which."""

from concurrent.futures import ThreadPoolExecutor

import pytest

from support import repos
from support.agents import agent_pool, said
from support.daemon import until
from support.machine import watching


def test_a_member_starts_for_its_first_task_and_keeps_its_context(crew, repo):
    daemon = crew(size=3)
    assert daemon.members() == [] == repos.worktrees(repo)
    first = daemon.done("sh('echo 1 > one.txt'); say('I wrote'); say(' it.')")
    newer = repos.commit(repo, {"c.txt": "c\n"})
    second = daemon.done("sh('test ! -e one.txt && echo 2 > two.txt')")

    one, two = daemon.prompted(first["id"]), daemon.prompted(second["id"])
    assert (one["pid"], one["sessionId"]) == (two["pid"], two["sessionId"])
    assert said(first) == ["I wrote it."]
    assert repos.git(repo, "show", f"{first['branch']}:one.txt") == "1"
    assert repos.head(repo, f"{second['branch']}^") == newer
    assert repos.git(repo, "diff", "--name-only", "main", second["branch"]) == "two.txt"
    assert [(m["name"], m["tasks"]) for m in daemon.members()] == [(first["member"], 2)]
    repos.git(repo, "switch", second["branch"])  # It is free as soon as the task is done.


def test_min_size_starts_members_ahead_and_idle_timeout_reaps_the_rest(crew, repo):
    daemon = crew(size=2, min_size=1, idle_timeout="300ms")
    daemon.wait_for(hot=1)
    tasks = [daemon.add("wait('gate')") for _ in range(3)]
    pids = [daemon.prompted(task)["pid"] for task in tasks[:2]]
    assert "its size is 2" in daemon.reaches(tasks[2], "no_capacity")["reason"]
    with watching(pids) as running:
        daemon.open("gate")
        assert [daemon.settled(task)["state"] for task in tasks] == ["done"] * 3
        until(lambda: running() == 1 == len(repos.worktrees(repo)))
    assert len(daemon.requests("initialize")) == 2
    assert [event["reason"] for event in daemon.events(kind="destroy")] == ["it was idle"]


def test_with_size_0_only_a_task_given_by_hand_runs_and_its_agent_is_fresh(crew):
    daemon = crew(size=0)
    tasks = [daemon.add() for _ in range(2)]
    for task in tasks:
        daemon.reaches(task, "manual_only")
    assert not daemon.requests("initialize")
    for task in tasks:
        assert daemon.command("task", "assign", task).code == 0
        assert daemon.settled(task)["state"] == "done"
        assert daemon.members() == []
    assert len({daemon.prompted(task)["pid"] for task in tasks}) == 2


@pytest.mark.parametrize("reuse", ["never", "reset"])
def test_a_pool_that_is_not_sticky_passes_nothing_on(crew, reuse):
    daemon = crew(reuse=reuse)
    first = daemon.done("sh('mkdir deps; touch deps/left')")
    second = daemon.done("sh('test ! -e deps/left')")
    assert daemon.prompted(first["id"])["pid"] != daemon.prompted(second["id"])["pid"]
    assert (first["member"] == second["member"]) == (reuse == "reset")


def test_a_task_goes_to_the_member_that_knows_its_files(crew):
    daemon = crew(size=2)
    tasks = [daemon.add(f"wait('gate'); sh('echo x > {path}')") for path in ("a.txt", "src/b.txt")]
    [daemon.prompted(task) for task in tasks]
    daemon.open("gate")
    of_a, of_b = (daemon.settled(task)["member"] for task in tasks)
    daemon.wait_for(hot=2)
    for path, member in (("a.txt", of_a), ("./src/", of_b), ("a.txt", of_a)):
        task = daemon.done(files=[path])
        assert task["member"] == task["scores"][0]["member"] == member
    shown = daemon.command("task", "show", task["id"]).out
    assert f"{of_a}: 0.700 passes the floor" in shown and f"{of_b}: 0.350 is under" in shown
    assert "files        1.000 x 0.20 = 0.200" in shown


def test_a_task_that_suits_no_member_waits_and_then_has_one_recycled(crew, monkeypatch, tmp_path):
    (tmp_path / "sitecustomize.py").write_text(
        "import sys\nif 'serve' in sys.orig_argv:\n"
        "    from stovetop.dispatch import scoring\n    scoring.RECYCLE_WAIT = 0.5\n"
    )
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    daemon = crew()
    first, second = daemon.done(tags=["db"]), daemon.done(tags=["css"])
    outcomes = [event["outcome"] for event in daemon.events(task=second["id"])]
    assert outcomes == ["added", "below_floor", "recycled", "done"]
    one, two = daemon.prompted(first["id"]), daemon.prompted(second["id"])
    assert one["pid"] == two["pid"] and one["sessionId"] != two["sessionId"]
    assert f"task {second['id']}: below_floor" in daemon.log.read_text()


def test_a_floor_above_neutral_holds_a_task_until_it_is_assigned_or_the_floor_is_lowered(crew):
    daemon = crew(floor=0.7)
    first, second = daemon.add(), daemon.add()
    assert daemon.reaches(second, "below_floor")["scores"][0]["member"] is None
    daemon.do("assign", first)
    member = daemon.settled(first)["member"]
    assert daemon.task(second)["state"] == "waiting"
    assert daemon.reload(daemon.path.read_text().replace("0.7", "0.5")).status == 204
    assert daemon.settled(second)["member"] == member  # The change did not roll the pool.


def test_a_member_is_recycled_in_place_for_pressure_or_its_count_and_never_within_a_task(crew):
    daemon = crew(recycle_after=3)
    scripts = ["pressure(0.85)", "pressure(0.9); say('still here')", "", "", "", ""]
    tasks = [daemon.done(script) for script in scripts]
    prompts = [daemon.prompted(task["id"]) for task in tasks]
    assert [each["sessionId"][-1] for each in prompts] == list("112223")
    assert len({each["pid"] for each in prompts}) == 1
    assert tasks[2]["scores"][0]["recycle"] == "its context pressure is 0.90"
    assert tasks[5]["scores"][0]["recycle"] == "it has reached recycle_after = 3"
    assert len(daemon.requests("session/close")) == 2


def test_the_reserve_holds_across_pools_and_a_task_given_by_hand_gets_it(crew, repo):
    other = agent_pool(repo, "other", size=5, min_size=5)
    daemon = crew(other, "max_parallel = 3", size=2)
    pool = daemon.wait_for("other", hot=2)
    assert (pool["size_target_declared"], pool["size_target_effective"]) == (5, 2)
    assert "clamped from 5 to 2 by max_parallel = 3" in pool["why_short"]
    assert "declared size 5, cap max_parallel = 3" in daemon.log.read_text()

    tasks = [daemon.add("wait('gate')", pool=name) for name in ("coder", "other") * 2]
    [daemon.prompted(task) for task in tasks[:2]]  # An idle member gave way for the first.
    assert "max_parallel" in daemon.reaches(tasks[3], "no_capacity")["reason"]
    daemon.do("assign", tasks[2])
    daemon.prompted(tasks[2])
    daemon.do("assign", tasks[3])
    assert daemon.reaches(tasks[3], "no_capacity")["reason"].startswith("all max_parallel = 3")
    assert daemon.http("POST", "/api/pools/coder/claims").failure == (429, "busy")
    assert len(daemon.members("coder") + daemon.members("other")) == 3

    daemon.open("gate")
    assert {daemon.settled(task)["state"] for task in tasks} == {"done"}
    until(lambda: daemon.overview()["limits"]["slots"] == 2)


def test_claims_that_come_together_stay_within_max_parallel(crew):
    daemon = crew(dispatch="max_parallel = 2")
    with ThreadPoolExecutor(5) as threads:
        answers = threads.map(lambda _: daemon.http("POST", "/api/pools/coder/claims"), range(5))
    assert sorted(answer.status for answer in answers) == [201, 201, 429, 429, 429]


def test_the_agents_of_a_pool_that_was_removed_count_until_they_end(crew):
    daemon = crew(dispatch='default_pool = "coder"\nmax_parallel = 2')
    daemon.prompted(daemon.add("wait('gate')"))
    daemon.reload(daemon.path.read_text().replace("coder", "renamed"))
    assert "max_parallel" in daemon.reaches(later := daemon.add(), "no_capacity")["reason"]
    daemon.open("gate")
    assert daemon.settled(later)["state"] == "done"


def test_use_by_hand_does_not_cost_the_dispatcher_its_member(crew):
    daemon = crew()
    by_hand = daemon.add("wait('gate')", manual=True)
    daemon.do("assign", by_hand)
    daemon.prompted(by_hand)
    member = daemon.done()["member"]
    daemon.prompted(busy := daemon.add("wait('other')"))
    daemon.open("gate")
    until(lambda: [each["name"] for each in daemon.members()] == [member])
    daemon.open("other")
    assert daemon.settled(busy)["member"] == member == daemon.done()["member"]


def test_a_task_that_finds_no_lease_free_is_requeued(crew):
    daemon = crew(max_leases=1, claim_timeout="50ms")
    lease = daemon.http("POST", "/api/pools/coder/claims", {"timeout": 60}).json["id"]
    name = daemon.add()
    until(lambda: daemon.events(task=name, outcome="requeued"))
    daemon.reload(daemon.path.read_text().replace("50ms", "1m"))
    daemon.http("DELETE", f"/api/leases/{lease}")
    assert daemon.settled(name)["state"] == "done"


def test_tasks_on_the_same_files_take_turns_and_a_dependency_comes_first(crew):
    daemon = crew(size=3)
    first = daemon.add("wait('gate')", files=["src"])
    daemon.prompted(first)
    same, later = daemon.add(files=["src/b.txt"]), daemon.add(dependencies=[first])
    daemon.done(files=["src.txt"])
    assert daemon.reaches(same, "blocked_by_conflict")["reason"] == f"{first} is working on src"
    assert first in daemon.reaches(later, "blocked_by_dependency")["reason"]
    daemon.open("gate")
    ended = daemon.settled(first)["ended_at"]
    assert all(daemon.settled(task)["started_at"] >= ended for task in (same, later))
    assert f"stovetop/{first}" in daemon.prompted(later)["prompt"][0]["text"]


def test_routing_goes_by_the_task_then_its_kind_then_the_default(crew, repo):
    pools = agent_pool(repo, "pm", roles=["planner"])
    daemon = crew(pools, '[dispatch.routing]\nepic = "planner"')
    assert daemon.done(kind="epic")["pool"] == "pm"
    assert daemon.done(kind="epic", pool="coder")["pool"] == "coder"
    stray = daemon.add(kind="bug")
    assert daemon.reaches(stray, "no_pool")["state"] == "waiting"
    assert "name one: coder, pm" in daemon.do("assign", stray).message
    daemon.reload(daemon.path.read_text().replace("[dispatch]", '[dispatch]\ndefault_pool = "pm"'))
    assert daemon.settled(stray)["pool"] == "pm"


def test_a_new_command_rolls_the_members_and_lets_a_running_task_end(crew):
    daemon = crew(size=2)
    running = daemon.add("wait('gate')")
    old = daemon.prompted(running)["pid"]
    assert daemon.reload(daemon.path.read_text().replace('.py"]', '.py", "pass"]')).status == 204
    with watching([old]) as alive:
        daemon.open("gate")
        assert daemon.settled(running)["state"] == "done" and not alive(10)
    assert daemon.prompted(daemon.done()["id"])["pid"] != old


def test_dependencies_are_installed_again_after_a_task_has_changed_them(crew):
    daemon = crew(setup="mkdir -p deps; cp deps.lock deps/installed")
    daemon.done("sh('echo 2 | tee deps.lock > deps/installed')")
    daemon.done("sh('grep -qx 1 deps/installed')")
