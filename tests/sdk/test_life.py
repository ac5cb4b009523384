import asyncio
from datetime import timedelta

import e2b
import pytest
from e2b import (
    AuthenticationException,
    NotFoundException,
    SandboxException,
    SandboxQuery,
    SandboxState,
    TimeoutException,
)
from e2b_code_interpreter import AsyncSandbox, Sandbox

from support import repos
from support.daemon import LISTEN, until
from support.machine import descendants

COUNTER = "while :; do echo $((++n)) >count.new; mv count.new count; done"


def ids(**options):
    pages, found = Sandbox.list(**options), []
    while pages.has_next:
        found += [each.sandbox_id for each in pages.next_items()]
    return found


def states(daemon):
    """Of every process below the daemon, by its command line's last word."""
    found = {}
    for pid in descendants(daemon.process.pid):
        try:
            with open(f"/proc/{pid}/cmdline") as words, open(f"/proc/{pid}/stat") as stat:
                found[words.read()[:-1].rpartition("\0")[2]] = stat.read().rpartition(") ")[2][0]
        except OSError:
            continue
    return found


def test_both_default_templates_work_with_no_pool_configured(start, aim):
    daemon = start(LISTEN)
    aim(daemon.url, daemon.token())
    with e2b.Sandbox.create() as plain, Sandbox.create() as coding:
        assert plain.commands.run("whoami; pwd").stdout == "user\n/home/user\n"
        assert coding.run_code("6 * 7").text == "42"
        assert daemon.pool()["leased"] == 2
    assert daemon.pool()["leased"] == 0 and not plain.is_running()


def test_a_template_is_a_pool_or_a_role(daemon):
    assert Sandbox.create("tester").commands.run("echo $STOVETOP_ROLE").stdout == "tester\n"
    assert Sandbox.create("plots").run_code("import sys; 'pandas' in sys.modules").text == "True"
    with pytest.raises(Exception, match=r"'plot' not found.*default, plots, online, tester"):
        Sandbox.create("plot")


def test_a_worktree_is_never_passed_off_as_a_sandbox(start_daemon, has_git, aim, tmp_path):
    repos.repository(tmp_path / "repo")
    daemon = start_daemon(f'{LISTEN}[pools.default]\nbackend = "worktree"\nrepo = "repo"\nsize = 0')
    aim(daemon.url, daemon.token())
    with pytest.raises(Exception, match="'base' not found"):
        e2b.Sandbox.create()
    with pytest.raises(SandboxException, match="no isolation"):
        Sandbox.create("default")


def test_a_sandbox_can_be_connected_to_until_it_is_killed(sandbox):
    sandbox.run_code("x = 1")
    assert Sandbox.connect(sandbox.sandbox_id).run_code("x").text == "1"
    assert sandbox.kill() and not sandbox.kill() and not sandbox.is_running()
    with pytest.raises(NotFoundException):
        Sandbox.connect(sandbox.sandbox_id)
    with pytest.raises(TimeoutException, match="killed"):
        sandbox.commands.run("true")


def test_the_list_is_filtered_ordered_and_paged(daemon):
    odd = {"a&b=c": "100% é+ ü"}
    first, second, third = Sandbox.create(metadata=odd), Sandbox.create("tester"), Sandbox.create()
    third.pause()
    made = [each.sandbox_id for each in (first, second, third)]
    assert ids(limit=2) == made[::-1] and ids(limit=1, order="asc") == made
    assert ids(query=SandboxQuery(metadata=odd)) == made[:1]
    assert ids(query=SandboxQuery(template="tester")) == made[1:2]
    assert ids(query=SandboxQuery(state=[SandboxState.PAUSED])) == made[2:]
    since = first.get_info().started_at
    assert ids(query=SandboxQuery(started_after=since)) == made[::-1]
    assert not ids(query=SandboxQuery(started_after=since + timedelta(hours=1)))
    assert first.get_info().metadata == odd


def test_a_sandbox_ends_at_its_time_out_which_connecting_only_extends(daemon):
    sandbox = Sandbox.create(timeout=1000)
    deadline = sandbox.get_info().end_at
    assert sandbox.connect(timeout=10).get_info().end_at == deadline
    assert sandbox.connect(timeout=2000).get_info().end_at > deadline
    sandbox.set_timeout(0)
    until(lambda: not sandbox.is_running())
    assert daemon.events(kind="release")[-1]["reason"] == "its time-out passed"


def test_a_pause_stops_every_process_and_loses_nothing(daemon, sandbox):
    sandbox.run_code("x = 42")
    sandbox.commands.run(COUNTER, background=True)
    own = sandbox.commands.run("exec sleep 1001", background=True)
    until(lambda: "1001" in states(daemon))
    sandbox.commands.run(f"kill -STOP {own.pid}")
    assert sandbox.pause() and not sandbox.pause() and not sandbox.is_running()
    until(lambda: states(daemon)[COUNTER] in "TD")  # D: it waits for a child that it is starting
    with pytest.raises(TimeoutException, match="paused"):
        sandbox.run_code("x")
    (lease,) = daemon.http("GET", "/api/leases").json["leases"]
    refused = daemon.http("POST", f"/api/leases/{lease['id']}/exec", {"command": "true"})
    assert refused.failure == (409, "wrong_state")

    assert sandbox.connect().run_code("x").text == "42"
    seen = until(lambda: sandbox.files.exists("count") and sandbox.files.read("count"))
    until(lambda: sandbox.files.read("count") != seen)
    assert states(daemon)["1001"] == "T", "what its holder had stopped was started"


def test_a_pause_costs_no_command_its_time_and_no_interrupted_code_its_variables(daemon):
    async def main():
        sandbox, begun = await AsyncSandbox.create(), asyncio.Event()
        code = "x = 42; print(flush=True); import time; time.sleep(1000)"
        call = asyncio.create_task(sandbox.run_code(code, on_stdout=lambda _: begun.set()))
        await begun.wait()
        command = await sandbox.commands.run("cat", background=True, stdin=True, timeout=3)
        await command.disconnect()
        await sandbox.pause()
        call.cancel()
        # Another's time-out outlasts the command's, and the grace that interrupted code has.
        other = await AsyncSandbox.create(timeout=3)
        await asyncio.to_thread(until, lambda: other.sandbox_id not in ids())
        await sandbox.connect()
        assert await command.kill()
        return await sandbox.run_code("x")

    assert asyncio.run(main()).text == "42"


def test_a_time_out_can_pause_and_a_request_resume(daemon):
    sandbox = Sandbox.create(lifecycle={"on_timeout": "pause", "auto_resume": True})
    sandbox.run_code("x = 42")
    sandbox.set_timeout(0)
    until(lambda: sandbox.get_info().state == SandboxState.PAUSED)
    assert sandbox.run_code("x").text == "42"
    assert sandbox.get_info().state == SandboxState.RUNNING


def test_a_paused_sandbox_can_be_killed_or_kept_for_a_time(daemon):
    killed, kept = Sandbox.create(), Sandbox.create()
    assert killed.pause() and killed.kill() and kept.pause()
    assert kept.get_info().paused_expires_at is None
    kept.set_paused_retention(3600)
    info = kept.get_info()
    assert info.paused_expires_at == info.end_at + timedelta(hours=1) and ids() == [kept.sandbox_id]


def test_the_same_idempotency_key_gives_the_same_sandbox(daemon):
    first, second = (Sandbox.create(idempotency_key="once") for _ in range(2))
    assert ids() == [first.sandbox_id] == [second.sandbox_id]


def test_a_key_has_only_its_own_pools_and_sandboxes(daemon, sandbox):
    alice = {"api_key": daemon.token("alice")}
    hers = Sandbox.create(**alice)
    assert hers.get_info().name == "plots" and ids(**alice) == [hers.sandbox_id]
    assert not Sandbox.kill(sandbox.sandbox_id, **alice) and sandbox.is_running()
    with pytest.raises(NotFoundException):
        Sandbox.connect(sandbox.sandbox_id, **alice)
    with pytest.raises(SandboxException, match="may not use pool 'default'"):
        Sandbox.create("default", **alice)
    with pytest.raises(AuthenticationException, match="E2B_API_KEY"):
        Sandbox.create(api_key="e2b_00")


def test_a_token_of_the_users_own_works_with_or_without_the_prefix(start, aim):
    daemon = start(LISTEN, STOVETOP_TOKEN="abc123")
    for key in ("abc123", "e2b_abc123"):
        aim(daemon.url, key)
        assert Sandbox.create().kill()


def test_a_sandboxs_id_is_in_no_log_and_no_metric(daemon, sandbox):
    sandbox.run_code("1 / 0")
    sandbox.kill()
    told = (daemon.events(), daemon.metrics(), daemon.log.read_text())
    assert daemon.events(kind="release") and sandbox.sandbox_id not in str(told)


@pytest.mark.parametrize(
    ("ask", "words"),
    [
        (lambda sandbox: sandbox.create_snapshot(), "snapshots"),
        (lambda sandbox: sandbox.fork(), "forks"),
        (lambda sandbox: sandbox.get_metrics(), "metrics"),
        (lambda sandbox: sandbox.pause(mode="filesystem"), "drops the memory"),
        (lambda sandbox: sandbox.commands.run("id", user="root"), "user 'root'"),
        (lambda sandbox: sandbox.files.read("/etc/hosts", user="root"), "user 'root'"),
        (lambda sandbox: sandbox.run_code("1", language="r"), "run_code in 'r'"),
        (lambda sandbox: sandbox.create_code_context(language="js"), "run_code in 'js'"),
        (lambda _: Sandbox.create(network={"deny_out": ["192.0.2.1"]}), "'denyOut'"),
        (lambda _: Sandbox.create("online", allow_internet_access=False), "the network"),
        (lambda _: Sandbox.create(memory_mb=4096), "memory = 1 GiB"),
        (lambda _: Sandbox.create(volume_mounts={"/data": "v"}), "'volumeMounts'"),
    ],
)
def test_what_is_not_supported_says_so(sandbox, ask, words):
    with pytest.raises(SandboxException, match=f"stovetop does not support.*{words}"):
        ask(sandbox)
    assert ids() == [sandbox.sandbox_id] and sandbox.is_running()


def test_a_ports_host_leads_nowhere(sandbox):
    assert sandbox.get_host(8000).endswith(".invalid")
