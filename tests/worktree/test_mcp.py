"""MCP servers, with the real mcp-server-git and the official client."""

import asyncio
import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest
from mcp import Client, StdioServerParameters

from stovetop import BuildError
from support.daemon import until
from support.machine import watching

GIT = {"command": sys.executable, "args": ["-m", "mcp_server_git", "--repository", "."]}
# It answers anything with its pid, and starts far sooner than a real one.
ECHO = """\
import json, os, sys
print("a line that is no message", flush=True)
for line in sys.stdin:
    print(json.dumps({"id": json.loads(line)["id"], "result": os.getpid()}), flush=True)
"""
QUICK = {"echo": {"command": sys.executable, "args": ["-Sc", ECHO]}}


def servers_in(state, word):
    found = {}
    for process in Path("/proc").glob("[0-9]*"):
        try:
            folder, command = (process / "cwd").readlink(), (process / "cmdline").read_bytes()
        except OSError:
            continue
        if folder.parent == state / "worktrees" and word.encode() in command:
            found[folder] = int(process.name)
    return found


def ask(entry):
    """The pid of the server that an entry leads to, or the relay's complaint."""
    command = [entry["command"], *entry["args"]]
    done = subprocess.run(command, input='{"id": 1}\n', capture_output=True, text=True, env={})
    return done.stderr or json.loads(done.stdout.splitlines()[-1])["result"]


@pytest.mark.parametrize("mode", ["auto", "legacy"])
def test_an_agent_reaches_the_server_that_was_started_ahead(pool_of, state, mode):
    async def agent(entry):
        async with Client(StdioServerParameters(**entry), mode=mode) as client:
            assert "git_status" in [tool.name for tool in (await client.list_tools()).tools]
            assert servers_in(state, "mcp_server_git") == ahead
            status = await client.call_tool("git_status", {"repo_path": str(lease.path)})
            assert "On branch fix" in status.content[0].text
            with watching(ahead.values()) as running:
                lease.release()
                assert running() == 0

    lease = pool_of(mcp_servers={"git": GIT}).claim(branch="fix")
    ahead = servers_in(state, "mcp_server_git")
    assert list(ahead) == [lease.path]
    asyncio.run(agent(lease.mcp_servers["git"]))


def test_each_connection_and_each_holder_gets_a_server_of_its_own(pool_of, state):
    pool = pool_of(size=1, mcp_servers=QUICK, reuse="reset")
    (ahead,) = servers_in(state, "no message").values()
    entry = (first := pool.claim()).mcp_servers["echo"]
    taken, again = ask(entry), ask(entry)
    assert taken == ahead != again
    pool.wait_ready()
    first.release()
    until(lambda: pool.stats().hot == 2)
    second = pool.claim()
    assert second.path == first.path
    assert "has ended" in ask(entry) and ask(second.mcp_servers["echo"]) not in (ahead, again)


@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGSTOP])
def test_a_server_that_dies_or_hangs_is_restarted_in_the_same_slot(
    pool_of, state, monkeypatch, number
):
    monkeypatch.setattr("stovetop.backends.worktree.slot._PING_TIMEOUT", 0.3)
    pool_of(size=1, mcp_servers=QUICK, health_interval="50ms")
    ((slot, pid),) = until(lambda: servers_in(state, "no message")).items()
    with watching([pid]) as running:
        os.kill(pid, number)
        assert running(patience=30) == 0
    until(lambda: slot in servers_in(state, "no message"))


@pytest.mark.parametrize(
    ("server", "says"),
    [
        ({"command": "no-such-server"}, "'bad' could not be started: command not found"),
        (
            {"command": "sh", "args": ["-c", "echo $K >&2"], "env": {"K": "no key"}},
            "(?s)ended.*no key",
        ),
    ],
)
def test_a_server_that_does_not_start_fails_the_build_and_says_why(pool_of, server, says):
    with pytest.raises(BuildError, match=says):
        pool_of(mcp_servers={"bad": server}).claim()


def test_servers_outlive_the_command_that_claimed_and_end_with_the_release(project, state):
    servers = f"[pools.app.mcp_servers.echo]\ncommand = {json.dumps(sys.executable)}\n"
    cold = project(f"{servers}args = {json.dumps(QUICK['echo']['args'])}")
    first, second = (json.loads(cold.command("claim", "--json").out) for _ in range(2))
    ahead = servers_in(state, "no message")
    with watching([ahead[Path(first["path"])]]) as running:
        assert cold.command("release", first["path"]).code == 0 and running() == 0
    entry = second["mcpServers"]["echo"]
    assert ask(entry) == ahead[Path(second["path"])]
    assert isinstance(ask(entry), int), "with nothing left running, the relay starts one itself"
    assert cold.command("release", second["path"]).code == 0
