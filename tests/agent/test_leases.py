"""A pool of agents with no dispatcher: its members are claimed like any slot."""

import json
import re
import signal

import pytest

from stovetop import Agent, ConfigError, LeaseEndedError, Pool, UnsavedWorkError, Worktree
from stovetop.config import file
from support import repos
from support.agents import SCRIPTED, agent_pool
from support.machine import watching

WHO = "<<say(f'{os.getpid()} {session} {os.getcwd()}')>>"


def test_a_sticky_pool_hands_the_same_context_to_the_next_lease(repo):
    with Pool(Agent(repo=repo, command=SCRIPTED), size=2, min_size=1) as pool:
        pool.wait_ready()
        with pool.claim(branch="one", env={"SECRET": "s"}) as first:
            who = first.prompt(WHO)
            assert first.tier == "hot" and who.ok and who.stdout.endswith(str(first.path))
            first.run_code("x = 1")
        with pytest.raises(LeaseEndedError):
            first.prompt(WHO)
        with pool.claim(branch="two") as second:
            assert second.prompt(WHO).stdout == who.stdout
            assert second.exec("git branch --show-current; echo $SECRET").stdout == "two\n\n"
            assert not second.run_code("x").ok
        assert repos.worktrees(repo) == [first.path]
    assert not repos.worktrees(repo)


def test_claims_beyond_the_size_are_served_and_their_members_are_not_kept(repo):
    with Pool(Agent(repo=repo, command=SCRIPTED), size=1) as pool:
        for lease in [pool.claim() for _ in range(3)]:
            lease.release()
        assert len(repos.worktrees(repo)) == 1


def test_unsaved_work_is_held_and_its_member_is_ended(repo):
    with Pool(Agent(repo=repo, command=SCRIPTED)) as pool:
        lease = pool.claim(branch="one")
        pid = int(lease.prompt(f"<<sh('touch work')>>\n{WHO}").stdout.split()[0])
        with watching([pid]) as running, pytest.raises(UnsavedWorkError, match="work"):
            try:
                lease.release()
            finally:
                assert not running()
        assert pool.stats().held == 1
        (ref,) = lease.release(force=True)
        assert repos.git(repo, "ls-tree", "--name-only", ref, "work") == "work"


def test_a_prompt_that_fails_is_a_result_and_the_lease_goes_on(repo):
    with Pool(Agent(repo=repo, command=SCRIPTED)) as pool, pool.claim() as lease:
        who = lease.prompt(WHO).stdout
        late = lease.prompt("<<say('so far'); wait('never')>>", timeout=0.5)
        assert (late.timed_out, late.ok, late.stdout) == (True, False, "so far")
        assert lease.prompt(WHO).stdout == who
        asked = lease.prompt("<<say(ask('May I?'))>>")
        assert asked.stdout == "reject_once" and asked.stderr.startswith("deny: May I?")
        assert "exited with code 3" in lease.prompt("<<os._exit(3)>>").error
        assert lease.prompt(WHO).stdout not in ("", who)


def test_the_agent_is_told_of_the_mcp_servers(repo, tmp_path):
    servers = {"git": {"command": "mcp-server-git", "args": ["-v"], "env": {"A": "1"}}}
    with Pool(Agent(repo=repo, command=SCRIPTED, mcp_servers=servers)) as pool, pool.claim():
        session = json.loads((tmp_path / "agents.jsonl").read_text().splitlines()[1])
    env = [{"name": "A", "value": "1"}]
    assert session["mcpServers"] == [{**servers["git"], "name": "git", "env": env}]


def test_only_an_agents_lease_can_be_prompted(repo):
    refused = pytest.raises(ConfigError, match='backend = "agent"')
    with Pool(Worktree(repo=repo), size=0) as pool, pool.claim() as lease, refused:
        lease.prompt("hello")


def test_a_daemons_lease_outlasts_it_but_the_agent_does_not(crew):
    daemon = crew()
    path = daemon.command("claim", "coder", "--branch", "mine").out.strip()
    route = f"/api/leases/{path.rpartition('/')[2]}"
    pid = int(daemon.http("POST", f"{route}/prompt", {"prompt": WHO}).json["stdout"].split()[0])
    daemon.done()  # A lease does not take a task's place.
    with daemon.connect() as client, client.claim("coder") as lease:
        assert lease.prompt("<<say('hello')>>").stdout == "hello"
    with watching([pid]) as running:
        daemon.stop(signal.SIGKILL)
        assert not running(10)
    assert daemon.start().command("exec", path, "--", "git", "branch", "--show").out == "mine\n"
    assert "no agent" in daemon.http("POST", f"{route}/prompt", {"prompt": WHO}).message
    daemon.done()


@pytest.mark.parametrize(
    ("more", "says"),
    [
        ("command = []", "command: give one that speaks the Agent Client Protocol"),
        ('permissions = "yes"', 'write "ask", "allow" or "deny"'),
        ("floor = 2", "floor: Expected `float` <= 1"),
        ('push = "--force"', "names no remote"),
        ('size = "auto"', "write the most that there may be"),
        ("warm_size = 1", "cannot be paused"),
        ("max_size = 5", "`size` is the most members"),
        ('[pools.b]\nreuse = "sticky"', 'only agents can be "sticky"'),
        ("[pools.b]\nfloor = 0.5", 'it needs backend = "agent"'),
        ('[dispatch]\ndefault_pool = "b"', "[dispatch]: default_pool: unknown pool 'b'"),
        ('[pools.b]\n[dispatch.routing]\nbug = "b"', "[dispatch]: bug: pool 'b' has backend"),
        ("[dispatch]\nmax_paralel = 2", "did you mean 'max_parallel'"),
    ],
)
def test_a_bad_setting_names_the_key_and_the_fix(tmp_path, more, says):
    command = "" if more.startswith("command") else 'command = "agent"'
    (path := tmp_path / "stovetop.toml").write_text(
        f'[pools.a]\nbackend = "agent"\n{command}\n{more}'
    )
    with pytest.raises(ConfigError, match=re.escape(says)):
        file.read(path)


def test_defaults_reach_a_pool_of_agents_where_they_apply_and_0_stays_0(tmp_path):
    defaults = '[defaults]\nsize = "auto"\nwarm_size = 2\nfloor = 0\nmin_size = 9\n'
    pool = agent_pool(".", command=["bin/agent", "a/b"])
    (path := tmp_path / "stovetop.toml").write_text(defaults + pool)
    agent, settings, _ = file.read(path).pools["coder"]
    assert (agent.floor, agent.command) == (0, [f"{tmp_path}/bin/agent", "a/b"])
    assert (settings.size, settings.min_size, settings.warm_size) == (3, 3, 0)
    assert (settings.reuse, settings.idle_timeout) == ("sticky", "30m")
