"""`stovetop mcp`, with the official client, and on bare pipes for the ways in which it ends."""

import asyncio
import base64
import contextlib
import json
import os
import re
import signal
import subprocess
import sys
from pathlib import Path

import pytest
from mcp import Client, MCPError, StdioServerParameters, stdio_client

from support import repos
from support.daemon import COMMAND, Daemon, until
from support.machine import descendants, pids_in, watching

pytestmark = [pytest.mark.anyio, pytest.mark.usefixtures("sandboxes")]

PNG = "import PIL.Image; PIL.Image.new('RGB', (2, 2)).save('picture', 'PNG')"
STARTED = "until [ -s pid ]; do sleep 0.01; done"


class Agent:
    def __init__(self, client):
        self.client = client

    async def call(self, tool, fails=False, **arguments):
        result = await self.client.call_tool(tool, arguments)
        assert result.is_error == fails, result.content
        return result.content

    async def ask(self, tool, **arguments):
        return "\n".join(part.text for part in await self.call(tool, **arguments))

    async def python(self, code, **arguments):
        return await self.ask("run_code", code=code, **arguments)

    async def shell(self, command, **arguments):
        return await self.ask("run_command", command=command, **arguments)


@contextlib.asynccontextmanager
async def connected(project, *args, mode="auto"):
    command, *rest = [*COMMAND, "mcp", *args]
    server = StdioServerParameters(command=command, args=rest, env=project.env, cwd=project.folder)
    with (log := project.folder / "mcp.log").open("w") as errors:
        async with Client(stdio_client(server, errors), mode=mode) as client:
            yield Agent(client)
    assert "Traceback" not in log.read_text()


@contextlib.contextmanager
def piped(project, *args):
    """Yields the server's process, and a function that sends it a call."""

    def send(**message):
        server.stdin.write(json.dumps({"jsonrpc": "2.0", **message}).encode() + b"\n")

    def shell(command, wait=True):
        call = {"name": "run_command", "arguments": {"command": command}}
        send(id=os.urandom(4).hex(), method="tools/call", params=call)
        return wait and json.loads(server.stdout.readline())["result"]["content"][0]["text"]

    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    command = [*COMMAND, "mcp", *args]
    with subprocess.Popen(
        command, cwd=project.folder, env=project.env, bufsize=0, **pipes
    ) as server:
        try:
            hello = {"protocolVersion": "2025-06-18", "capabilities": {}}
            send(
                id=0,
                method="initialize",
                params=hello | {"clientInfo": {"name": "", "version": ""}},
            )
            assert (
                json.loads(server.stdout.readline())["result"]["serverInfo"]["name"] == "stovetop"
            )
            send(method="notifications/initialized")
            yield server, shell
        finally:
            server.kill()


@pytest.fixture(scope="module")
def anyio_backend():
    return "asyncio"


@pytest.fixture(scope="module", params=["own pool", "daemon"])
async def connection(request, sandboxes, tmp_path_factory):
    with Daemon(tmp_path_factory.mktemp("mcp"), "[pools.a]\nsize = 1\nmax_leases = 1") as project:
        if request.param == "daemon":
            project.start()
        async with connected(project, mode="legacy" if project.process else "auto") as agent:
            yield agent


@pytest.fixture
async def agent(connection):
    await connection.ask("start_afresh")
    return connection


@pytest.fixture
def repo(has_git, tmp_path):
    return repos.repository(tmp_path / "repo")


async def test_the_tools_say_what_they_do_and_only_reading_claims_to_be_harmless(agent):
    tools = {tool.name: tool for tool in (await agent.client.list_tools()).tools}
    assert list(tools) == ["run_code", "run_command", "read_file", "write_file", "start_afresh"]
    assert all("sandbox" in tool.description for tool in tools.values())
    assert [name for name in tools if tools[name].annotations.read_only_hint] == ["read_file"]
    assert tools["write_file"].input_schema["required"] == ["path", "content"]


async def test_code_commands_and_files_share_a_sandbox_until_it_starts_afresh(agent):
    await agent.ask("write_file", path="in/n.txt", content="6")
    assert await agent.python("n = int(open('in/n.txt').read())") == "[no output]"
    assert await agent.python("print('é'); n * 7") == "é\n[value]\n42"
    assert await agent.shell("cat in/n.txt | tee out; echo x >&2") == "6\n[stderr]\nx"
    assert await agent.ask("read_file", path="/workspace/out") == "6"
    await agent.ask("start_afresh")
    assert "NameError" in await agent.python("n", fails=True)
    assert "No such file" in await agent.ask("read_file", path="out", fails=True)


async def test_a_failure_is_a_tool_error_that_says_why_and_the_sandbox_goes_on(agent):
    said = await agent.python("n = 1; print('so far'); 1 / 0", fails=True)
    assert re.fullmatch(r"(?s)so far\n\[error]\nTraceback.*ZeroDivisionError.*", said)
    assert "exited with code 3" in await agent.shell("exit 3", fails=True)
    assert "Timed out" in await agent.python("while True: pass", timeout="0.1", fails=True)
    assert "Timed out" in await agent.shell("yes", timeout=0.1, fails=True)
    assert await agent.python("n") == "[value]\n1"
    assert "variables are lost" in await agent.python("import os; os.abort()", fails=True)
    assert await agent.shell("cat") == "[no output]", "it cannot read the protocol's stream"


async def test_wrong_arguments_are_explained(agent):
    for tool, arguments, says in [
        ("run_code", {}, "`code`"),
        ("run_code", {"code": "1", "language": "js"}, "`language`"),
        ("run_command", {"command": "true", "timeout": 0}, "timeout"),
        ("run_command", {"command": "\0"}, "NUL"),
        ("read_file", {"path": "/tmp"}, "Is a directory"),
        ("write_file", {"path": "/usr/a", "content": ""}, "Read-only"),
        ("write_file", {"path": "a", "content": "é", "encoding": "base64"}, "not base64"),
    ]:
        assert says in await agent.ask(tool, fails=True, **arguments)
    with pytest.raises(MCPError, match="use run_code"):
        await agent.ask("run")


async def test_long_output_keeps_its_start_and_its_end_and_says_how_much_is_cut(agent):
    whole = "".join(f"{n}\n" for n in range(1, 400_001))  # more than `max_output`
    start, cut, end = re.split(
        r"\n\[([\d,]+) characters are cut.*\n", await agent.shell("seq 400000")
    )
    assert whole.startswith(start) and whole.endswith(end + "\n") and len(start + end) < 20_000
    assert len(start + end) + 1 + int(cut.replace(",", "")) == len(whole)
    for code, fails in [("'x' * 10**6", False), ("raise ValueError('x' * 10**6)", True)]:
        assert len(await agent.python(code, fails=fails)) < 20_000


@pytest.mark.parametrize(
    ("content", "encoding"),
    [
        pytest.param("a line\n" * 10_000, "text", id="lines"),
        pytest.param("€" * 30_000, "text", id="one line"),
        pytest.param(base64.b64encode(bytes(range(256)) * 300).decode(), "base64", id="binary"),
    ],
)
async def test_the_pages_of_a_long_file_add_up_to_it(agent, content, encoding):
    await agent.ask("write_file", path="a", content=content, encoding=encoding)
    pages, offset = [], 0
    while offset is not None:
        page, *cut = await agent.call("read_file", path="a", offset=offset, encoding=encoding)
        pages.append(page.text)
        offset = int(re.search(r"offset (\d+)", cut[0].text)[1]) if cut else None
    assert len(pages) > 1 and "".join(pages) == content


async def test_an_image_comes_as_one_and_other_binary_files_are_only_described(agent):
    await agent.call("run_code", code=PNG)
    (image,) = await agent.call("read_file", path="picture")
    assert image.mime_type == "image/png"
    assert image.data == await agent.ask("read_file", path="picture", encoding="base64")
    await agent.shell(r"truncate -s 400M picture zeros; printf 'caf\351' > old; touch empty")
    assert "Scale it down" in await agent.ask("read_file", path="picture", fails=True)
    assert "binary file of more than" in await agent.ask("read_file", path="zeros", fails=True)
    assert "caf\ufffd\n[Bytes that are not" in await agent.ask("read_file", path="old")
    assert "has 0 bytes" in await agent.ask("read_file", path="empty")


async def test_what_code_displays_comes_back_and_figures_as_images(agent):
    (figure,) = await agent.call("run_code", code="import matplotlib.pyplot as p; p.plot([1]);")
    assert figure.mime_type == "image/png" and base64.b64decode(figure.data)[1:4] == b"PNG"
    assert await agent.python("display(1); 2") == "[displayed]\n1\n[value]\n2"
    many = f"{PNG}\nfor _ in range(20): PIL.Image.open('picture').show()"
    *images, cut = await agent.call("run_code", code=many)
    assert len(images) == 8 and "Only the first 8" in cut.text
    assert "is not shown" in await agent.python("display({'image/png': 'é'}, raw=True)")


async def test_cancelling_a_call_stops_it_and_keeps_the_variables(agent):
    code = "n = 1; print(1, file=open('pid', 'w'), flush=True)\nwhile True: pass"
    for call in (agent.python(code), agent.shell("echo $$ > pid; sleep 100")):
        running = asyncio.create_task(call)
        await agent.shell(f"{STARTED}; mv pid last")
        running.cancel()
        await asyncio.wait([running])
    await agent.shell("while kill -0 $(cat last); do sleep 0.01; done", timeout=30)
    assert await agent.python("n", timeout=30) == "[value]\n1"


async def test_a_call_that_is_running_is_told_of_a_fresh_start(agent):
    running = asyncio.create_task(agent.shell("echo $$ > pid; sleep 100", fails=True))
    await agent.shell(STARTED)
    await agent.ask("start_afresh")
    assert "start_afresh replaced" in await running


async def test_concurrent_calls_share_one_lease_of_the_daemons_which_ends_with_the_client(start):
    daemon = start("[pools.a]\nsize = 1\n[pools.b]\nsize = 1\nroles = ['qa']")
    async with connected(daemon, "-p", "qa") as agent:
        assert daemon.pool("b")["leased"] == 0
        await asyncio.gather(*(agent.shell(f"touch {n}$STOVETOP_ROLE") for n in range(3)))
        assert await agent.shell("ls") == "0qa\n1qa\n2qa"
        assert daemon.pool("b")["leased"] == 1
    assert daemon.pool("b")["leased"] == 0


async def test_a_lease_that_has_ended_is_told_at_each_call_until_the_agent_starts_afresh(start):
    daemon = start()
    async with connected(daemon) as agent:
        await agent.python("n = 1")
        daemon.stop(signal.SIGKILL)
        assert "cannot be reached" in await agent.python("n", fails=True)
        daemon.start()
        for _ in range(2):
            assert re.search("has ended.*start_afresh", await agent.python("1", fails=True))
        await agent.ask("start_afresh")
        assert daemon.pool()["leased"] == 1
        daemon.shut_down()
        await agent.ask("start_afresh")
        assert await agent.python("1") == "[value]\n1", "from a pool of its own"


async def test_a_lease_that_outlives_its_timeout_is_not_replaced_unasked(tmp_path):
    async with connected(Daemon(tmp_path, "[pools.a]\nlease_timeout = '100ms'")) as agent:
        for command in ("sleep 100", "true"):
            assert "lease_timeout" in await agent.shell(command, fails=True)


async def test_a_pool_of_its_own_keeps_one_slot_ready_for_a_fresh_start(repo, tmp_path):
    def slots():
        return set((project.state / "worktrees").glob("*/built"))

    project = Daemon(tmp_path, repos.pool_config(repo, size=5, setup="touch built"))
    async with connected(project, "-p", "app") as agent:
        (first,) = until(slots)
        assert await agent.shell("pwd") == str(first.parent)
        (spare,) = until(lambda: slots() - {first})
        assert str(spare.parent) in await agent.ask("start_afresh")
    assert not slots()


async def test_a_slow_build_holds_up_neither_the_greeting_nor_the_end(tmp_path):
    project = Daemon(tmp_path, "[pools.a]\nwarmup = 'import time; time.sleep(1000)'")
    with piped(project) as (server, shell):
        shell("true", wait=False)
        until(lambda: descendants(server.pid))
        server.stdin.close()
        assert server.wait(30) == 0


async def test_a_build_that_fails_is_a_tool_error_with_its_cause(tmp_path):
    async with connected(Daemon(tmp_path, "[pools.a]\npreload = ['no_such_module']")) as agent:
        assert "no_such_module" in await agent.python("1", fails=True)


@pytest.mark.parametrize("has_daemon", [False, True])
@pytest.mark.parametrize("number", [None, signal.SIGTERM, signal.SIGKILL])
def test_the_lease_ends_with_the_server_even_in_mid_call(tmp_path, has_daemon, number):
    expiry = "1s" if number == signal.SIGKILL else "1h"
    with Daemon(tmp_path, f"[pools.a]\nsize = 1\nlease_expiry = '{expiry}'") as project:
        if has_daemon:
            project.start()
        with piped(project) as (server, shell):
            shell("echo $$ > pid; exec sleep 100", wait=False)
            pids = pids_in(shell(f"{STARTED}; readlink /proc/self/ns/pid"))
            with watching(pids) as running:
                server.send_signal(number) if number else server.stdin.close()
                assert server.wait(30) == -(number or 0)
                assert pids and running(patience=30 if number == signal.SIGKILL else 0) == 0
            assert not server.stderr.read()


def test_a_client_that_stops_reading_ends_it_quietly(tmp_path):
    with piped(Daemon(tmp_path)) as (server, shell):
        server.stdout.close()
        shell("true", wait=False)
        assert server.wait(30) == 0 and not server.stderr.read()


@pytest.mark.parametrize("has_daemon", [False, True])
async def test_a_worktree_is_never_called_a_sandbox_and_its_work_is_kept(
    repo, tmp_path, has_daemon
):
    with Daemon(tmp_path, repos.pool_config(repo, size=0)) as project:
        if has_daemon:
            project.start()
        unnamed = project.command("mcp")
        assert (unnamed.code, unnamed.out) == (2, "") and "write -p app" in unnamed.err
        async with connected(project, "-p", "app") as agent:
            tools = (await agent.client.list_tools()).tools
            told = agent.client.instructions + "".join(tool.description for tool in tools)
            assert "sandbox" not in told.lower() and "NO isolation" in told
            first = await agent.shell("echo 1 > work; pwd")
            assert re.search(
                f"(?s)is kept.*{first}.*fresh worktree", await agent.ask("start_afresh")
            )
            second = await agent.shell("echo 2 > work; pwd")
        assert second in (tmp_path / "mcp.log").read_text()
    assert [Path(path, "work").read_text() for path in (first, second)] == ["1\n", "2\n"]


async def test_a_pool_that_loses_its_isolation_is_refused(start, repo):
    daemon = start("[pools.app]\nsize = 0")
    async with connected(daemon, "-p", "app") as agent:
        assert daemon.reload(repos.pool_config(repo, size=0)).status == 204
        assert "not sandboxed" in await agent.shell("true", fails=True)
        assert daemon.pool()["leased"] == 0


@pytest.mark.parametrize(
    ("config", "args", "says"), [("[pools.a]\nsise = 1", [], "'size'"), ("", ["-p", "b"], "'b'")]
)
def test_a_wrong_configuration_is_explained_on_stderr(tmp_path, config, args, says):
    done = Daemon(tmp_path, config).command("mcp", *args)
    assert (done.code, done.out) == (2, "") and says in done.err


def test_it_names_the_extra_that_it_lacks():
    program = "import sys, stovetop.cli as cli; sys.modules['mcp'] = None; exit(cli.main(['mcp']))"
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert done.returncode == 2 and "pip install 'stovetop[mcp]'" in done.stderr
