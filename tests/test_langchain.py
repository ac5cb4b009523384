"""The deepagents backend, under LangChain's own suite and under a real agent."""

import asyncio
import subprocess
import sys

import pytest
from deepagents import create_deep_agent
from langchain_core.language_models.fake_chat_models import GenericFakeChatModel
from langchain_core.messages import AIMessage
from langchain_tests.integration_tests import SandboxIntegrationTests
from langsmith import tracing_context

from stovetop import AsyncPool, ConfigError, LeaseEndedError, Pool, Sandbox, Worktree
from stovetop.langchain import StovetopSandbox
from support import repos


@pytest.fixture(scope="module")
def pool(sandboxes):
    with Pool(Sandbox(memory="256MiB", disk="64MiB"), size=1) as pool:
        yield pool


@pytest.fixture
def lease(pool):
    with pool.claim() as lease:
        yield lease


@pytest.fixture
def backend(lease):
    return StovetopSandbox(lease)


@pytest.fixture
def anyio_backend():
    return "asyncio"


@pytest.mark.anyio
# pytest deprecates the way in which the suite declares a fixture of its own.
@pytest.mark.filterwarnings("ignore:Class-scoped fixture")
class TestLangChainsSuite(SandboxIntegrationTests):
    @pytest.fixture(scope="class")
    @classmethod
    def sandbox(cls, pool):
        with pool.claim() as lease:
            yield StovetopSandbox(lease)


class Scripted(GenericFakeChatModel):
    def bind_tools(self, tools, **options):
        return self


@pytest.mark.parametrize("awaited", [False, True])
def test_a_deep_agent_writes_edits_and_runs_a_program_in_a_daemons_sandbox(start, awaited):
    file = {"file_path": "/workspace/a.py"}
    steps = [
        ("write_file", {**file, "content": "print(6 * 6)\n"}),
        ("edit_file", {**file, "old_string": "* 6", "new_string": "* 7"}),
        ("execute", {"command": "python a.py"}),
    ]
    turns = [AIMessage("", tool_calls=[{"name": n, "args": a, "id": n}]) for n, a in steps]
    model = Scripted(messages=iter([*turns, AIMessage("Done.")]))
    asked = {"messages": [("user", "Multiply.")]}
    with start().connect() as client, tracing_context(enabled=False):
        agent = create_deep_agent(model, backend=StovetopSandbox(lease := client.claim()))
        state = asyncio.run(agent.ainvoke(asked)) if awaited else agent.invoke(asked)
        assert state["messages"][-2].text.startswith("42\n")
        assert lease.read_file("a.py") == b"print(6 * 7)\n"


def test_output_has_both_streams_in_order_and_nothing_else(backend):
    done = backend.execute("echo 1; echo 2 >&2; echo 3; exit 4")
    assert (done.output, done.exit_code, done.truncated) == ("1\n2\n3\n", 4, False)


@pytest.mark.parametrize(
    ("command", "says"),
    [
        ("echo so far; sleep 60", "so far\nTimed out after"),
        ("kill -9 $$", "SIGKILL"),
        ("echo 'open", "nterminated"),
        ("echo \0", "NUL"),
        pytest.param("echo " + "x" * 200_000, "too long", id="long"),
    ],
)
def test_the_model_is_told_why_a_command_failed(backend, command, says):
    done = backend.execute(command, timeout=0.5)
    assert done.exit_code and says in done.output


def test_a_timeout_of_zero_means_none_and_a_cut_is_reported(sandboxes):
    with Pool(Sandbox(), size=0, timeout="1ms", max_output=100) as pool:
        done = StovetopSandbox(pool.claim()).execute("seq 1000000", timeout=0)
    assert (done.exit_code, done.truncated) == (0, True)


def test_one_file_that_fails_does_not_fail_the_others(backend):
    files = {
        "/usr/a": b"",
        "/tmp": b"",
        "/tmp/\0": b"",
        "/tmp/a": b"a",
        "/tmp/big": bytes(65 << 20),
    }
    *errors, full = [response.error for response in backend.upload_files(list(files.items()))]
    assert errors == ["permission_denied", "is_directory", "invalid_path", None]
    assert "`disk` is 64" in full
    below, there = backend.download_files(["/tmp/a/b", "/tmp/a"])
    assert (below.error, there.content) == ("invalid_path", b"a")


def test_a_lease_that_has_ended_stops_the_agent(backend, lease):
    assert backend.id == lease.id
    lease.release()
    with pytest.raises(LeaseEndedError):
        backend.execute("true")
    with pytest.raises(LeaseEndedError):
        backend.download_files(["/tmp/a"])


def test_a_worktree_is_not_taken_for_a_sandbox(has_git, tmp_path):
    template = Worktree(repo=repos.repository(tmp_path / "repo"))
    with Pool(template, size=0) as pool, pytest.raises(ConfigError, match="not a sandbox"):
        StovetopSandbox(pool.claim())


@pytest.mark.anyio
async def test_an_async_lease_is_refused_with_the_remedy(sandboxes):
    async with AsyncPool(Sandbox(), size=0) as pool:
        with pytest.raises(ConfigError, match=r"Pool\.claim.*AsyncLease"):
            StovetopSandbox(await pool.claim())


def test_only_this_module_needs_the_extra_and_it_says_so():
    program = (
        "import sys; sys.modules['deepagents'] = None\n"
        "from stovetop import *; print('fine'); import stovetop.langchain"
    )
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert done.stdout == "fine\n" and "pip install 'stovetop[langchain]'" in done.stderr
