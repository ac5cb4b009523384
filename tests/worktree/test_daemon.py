"""Worktrees through a daemon's life: expiry, reloads, stops and crashes."""

import json
import shutil
import signal
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from stovetop import DaemonError, UnsavedWorkError
from support.daemon import LISTEN, until
from support.machine import REPO, python, watching
from support.repos import commit, git, pool_config, worktrees, write


def claim(daemon, token=None, **body):
    lease = daemon.http("GET", route := daemon.claim("app", token, **body), token=token).json
    return route, Path(lease["path"])


def listed(daemon, token=None):
    found = daemon.http("GET", "/api/pools", token=token).json["worktrees"]
    return {Path(each["path"]): each["state"] for each in found}


@pytest.mark.parametrize("ending", ["expiry", "reload", "removal", "down"])
def test_no_ending_drops_work(repo, project, ending):
    daemon = project().start()
    route, leased = claim(daemon, branch="b")
    daemon.wait_for(hot=1)
    (idle,) = set(worktrees(repo)) - {leased}
    for path in (leased, idle):
        write(path, {"src/b.txt": "mine"})
    if ending == "expiry":
        daemon.http("POST", f"{route}/renew", {"expiry": "1ms"})
        until(lambda: listed(daemon)[leased] == "held")
        assert "expired" in daemon.http("GET", route).message
    elif ending == "down":
        assert f"held   {idle}" in daemon.command("down").err
        daemon.process.wait()
        daemon.start()
    else:
        changed = pool_config(repo, "other" if ending == "removal" else "app", setup="true", size=0)
        assert daemon.reload(changed).status == 204
    if ending != "expiry":
        until(lambda: listed(daemon) == {leased: "leased", idle: "held"})
    assert [(path / "src/b.txt").read_text() for path in (leased, idle)] == ["mine", "mine"]
    assert daemon.http("DELETE", route).failure == (409, "held")
    (ref,) = daemon.http("POST", f"{route}/force_release").json["saved"]
    assert git(repo, "show", f"{ref}:src/b.txt") == "mine"
    assert daemon.events(kind="hold") and daemon.events(kind="save", reason=ref)


@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGTERM])
def test_after_a_crash_leases_go_on_and_no_work_is_lost(repo, project, number):
    daemon = project(size=2, max_leases=2).start()
    asked = {"branch": "b", "env": {"SECRET": "s"}, "role": "qa", "idempotency_key": "k"}
    route, clean = claim(daemon, **asked)
    before = daemon.http("GET", route).json
    _, committed = claim(daemon)
    commit(committed)
    started = daemon.http("POST", f"{route}/exec", {"command": "sleep 1000 >&- 2>&- & echo $!"})
    daemon.wait_for(hot=2)
    edited, untouched = set(worktrees(repo)) - {clean, committed}
    write(edited, {"src/b.txt": "mine"})

    with watching([int(started.json["stdout"])]) as running:
        daemon.stop(number)
        daemon.start()
        assert daemon.http("GET", route).json == before and daemon.claim(**asked) == route
        seen = daemon.http("POST", f"{route}/exec", {"command": "echo $SECRET $STOVETOP_ROLE"})
        assert seen.json["stdout"] == "s qa\n" and running() == 1
        until(lambda: listed(daemon) == {clean: "leased", committed: "leased", edited: "held"})
        until(lambda: untouched not in worktrees(repo))
        refused = daemon.http("POST", "/api/pools/app/claims", {"timeout": 0})
        assert "2 leased of max_leases=2" in refused.message
        assert not daemon.events(kind="release") and len(daemon.events(kind="adopt")) == 2
        assert daemon.http("DELETE", route).status == 204 and running() == 0
    assert daemon.command("release", committed).code == 1


def test_leases_pass_between_a_daemon_and_no_daemon(repo, project):
    daemon = project()
    cold = Path(daemon.command("claim", "-e", "A=1").out.strip())
    daemon.start()
    assert daemon.command("exec", cold, "--", "printenv", "A").out == "1\n"
    route, served = claim(daemon)
    assert daemon.command("release", cold).code == 0
    daemon.stop()
    assert worktrees(repo) == [served] and daemon.command("release", served).code == 0
    assert "no daemon was running" in daemon.start().http("GET", route).message


def test_a_leased_or_held_worktree_that_vanishes_is_forgotten(repo, project):
    daemon = project(size=0).start()
    (route, leased), (other, held) = claim(daemon, branch="b"), claim(daemon)
    write(held, {"work": ""})
    daemon.http("DELETE", other)
    git(repo, "worktree", "remove", leased)
    shutil.rmtree(held)
    until(lambda: not listed(daemon) and not worktrees(repo))
    assert "was removed" in daemon.http("GET", route).message
    claim(daemon, branch="b")


def test_a_second_release_does_not_wait_for_a_slot_that_has_gone_back_to_the_pool(project):
    daemon = project(reuse="reset").start()
    route, _ = claim(daemon)
    with ThreadPoolExecutor() as threads:
        answers = threads.map(lambda _: daemon.http("DELETE", route).status, range(4))
    assert list(answers) == [204] * 4 and until(lambda: daemon.events(kind="reset"))


def test_a_held_slot_takes_no_place_under_max_slots(project):
    daemon = project("[limits]\nmax_slots = 1").start()
    for _ in range(2):
        route, path = claim(daemon)
        write(path, {"work": ""})
        assert daemon.http("DELETE", route).status == 409
    daemon.wait_for(hot=1, held=2)
    assert daemon.metrics()["stovetop_slots", "app", "held"] == 2


def test_a_reload_runs_setup_again_only_if_the_template_changed(repo, project, setups):
    daemon = project(setup=setups).start()
    daemon.wait_for(hot=1)
    assert daemon.reload(pool_config(repo, size=1, setup=setups, timeout="1m")).status == 204
    assert setups.runs() == 1
    assert daemon.reload(pool_config(repo, size=1, setup=f"{setups}; touch new")).status == 204
    assert setups.runs() == 2 and (claim(daemon)[1] / "new").exists()


def test_status_shows_a_failed_setup_with_its_log(project):
    daemon = project(setup="echo no such package; exit 1").start()
    until(lambda: daemon.pool()["last_error"])
    assert "no such package" in daemon.command("status").out


def test_a_token_must_name_a_worktree_pool_and_sees_only_its_own(project):
    tokens = '[tokens.any]\n[tokens.a]\npools = ["app"]\n[tokens.b]\npools = ["app"]\n'
    daemon = project(LISTEN + tokens, size=0).start()
    any_pool, a, b = map(daemon.token, ("any", "a", "b"))
    assert daemon.http("POST", "/api/pools/app/claims", {}, any_pool).failure == (403, "refused")
    route, path = claim(daemon, a)
    write(path, {"work": ""})
    for _ in ("leased", "held"):
        assert list(listed(daemon, a)) == [path] and not listed(daemon, b)
        for target in (route, f"/api/leases/{path.name}"):
            assert daemon.http("POST", f"{target}/force_release", token=b).status == 404
        assert daemon.http("DELETE", route, token=a).status == 409


def test_a_client_has_the_same_lease(repo, project):
    daemon = project().start()
    with daemon.connect() as client:
        lease = client.claim("app", branch="b")
        assert (lease.branch, lease.mcp_servers) == ("b", {}) and lease.path in worktrees(repo)
        lease.write_file("work", "w")
        with pytest.raises(UnsavedWorkError, match="work"):
            lease.release()
        assert git(repo, "show", f"{lease.release(force=True)[0]}:work") == "w"
        lease = client.claim()
        daemon.stop()
        with pytest.raises(DaemonError):
            lease.release()
        with pytest.raises(KeyError), lease:
            raise KeyError
        daemon.start()
        assert lease.exec("true").ok
    assert not lease.path.exists()


def test_a_program_that_just_ends_leaves_its_worktree_leased(project):
    daemon = project().start()
    program = "import stovetop; client = stovetop.connect(); print(client.claim().path)"
    with python(program, env=daemon.env) as host:
        path = Path(host.stdout.read().strip())
    assert listed(daemon) == {path: "leased"}


def test_a_record_of_each_released_format_is_taken_up(repo, project, state):
    daemon = project(size=0)
    path = Path(daemon.command("claim", "-b", "b").out.strip())
    record = state / "slots" / path.name / "record.json"
    now = json.loads(record.read_text())
    for sample in sorted(REPO.glob("tests/store/released/worktree-*.json")):
        stored = json.loads(sample.read_text()) | {key: now[key] for key in ("repo", "commits")}
        record.write_text(json.dumps(stored))
        route = f"/api/leases/{stored['holder']['id']}"
        seen = daemon.start().http("POST", f"{route}/exec", {"command": "echo $A $B"})
        assert seen.json["stdout"] == "1 2\n"
        assert "git" in daemon.http("GET", route).json["mcpServers"]
        daemon.stop()
    assert stored["format"] == now["format"] and stored.keys() == now.keys()

    record.write_text(json.dumps(now | {"format": now["format"] + 1, "holder": None}))
    daemon.command("release", daemon.command("claim").out.strip())
    assert worktrees(repo) == [path], "one of a later format is left be"
