"""The executor's rules where they need a host that is short of descriptors or of time."""

import asyncio
import errno
import os
import pickle

import pytest

from stovetop import AsyncPool, FileError, Sandbox, StovetopError
from stovetop.execution.forked import pipes
from support import repos
from support.machine import python


@pytest.fixture
def with_lease(sandboxes):
    """Runs a coroutine function on a lease, with the event loop's clock in the test's hands."""

    def run(test, **claim):
        async def main():
            loop, skipped = asyncio.get_running_loop(), []
            clock = loop.time
            loop.time = lambda: clock() + sum(skipped)
            async with AsyncPool(Sandbox(), size=0) as pool, pool.claim(**claim) as lease:
                assert (await lease.exec("mkfifo gate")).ok
                await test(lease, skipped.append)

        asyncio.run(main())

    return run


async def begun(run, what, **options):
    """Start a call, and return its task once it has printed."""
    printed = asyncio.Queue()
    call = asyncio.create_task(run(what, on_stdout=printed.put, **options))
    await printed.get()
    return call


def test_the_claims_env_reaches_code_whose_first_call_could_not_be_sent(with_lease, monkeypatch):
    def no_descriptor():
        raise OSError(errno.EMFILE, os.strerror(errno.EMFILE))

    async def test(lease, stall):
        with monkeypatch.context() as patch:
            patch.setattr(pipes, "pipe", no_descriptor)
            with pytest.raises(StovetopError, match="too many open files"):
                await lease.run_code("input()", stdin="a")
        assert (await lease.run_code("import os; os.environ.pop('TOKEN')")).value == "'t'"
        assert (await lease.run_code("'TOKEN' in os.environ")).value == "False"

    with_lease(test, env={"TOKEN": "t"})


def test_a_call_that_queued_reports_the_timeout_that_it_was_given(with_lease):
    async def test(lease, stall):
        first = await begun(lease.run_code, "print(1); open('gate').read()")
        second = asyncio.create_task(begun(lease.run_code, "print(2)\nwhile 1: pass", timeout=40))
        assert (await lease.exec("true")).ok  # By now the second is waiting for its turn.
        stall(10)
        assert (await lease.exec(": > gate")).ok and (await first).ok
        running = await second
        while not (await asyncio.wait([running], timeout=0.01))[0]:
            stall(10)
        assert running.result().error.startswith("Timed out after 40 s.")

    with_lease(test)


@pytest.mark.parametrize("is_code", [True, False], ids=["code", "command"])
def test_a_stall_of_the_host_is_no_timeout_of_the_call(with_lease, is_code):
    async def test(lease, stall):
        if is_code:
            run, what = lease.run_code, "print(1); open('gate').read(); print('x' * 100_000)"
        else:
            run, what = lease.exec, "echo 1; cat gate; head -c 100001 /dev/zero"
        call = await begun(run, what, timeout=100)
        stall(120)
        assert (await lease.exec(": > gate", timeout=10)).ok
        result = await call
        assert (result.ok, len(result.stdout)) == (True, 100_003)

    with_lease(test)


@pytest.mark.parametrize(
    "code", [errno.ENOENT, errno.EACCES, errno.EPERM, errno.EISDIR, errno.ENOTDIR, errno.EEXIST]
)
def test_a_file_error_has_the_class_of_its_errno_even_in_another_process(code):
    error = pickle.loads(pickle.dumps(FileError(code, "why", "path")))
    assert isinstance(error, FileError) and isinstance(error, type(OSError(code, "")))
    assert (error.errno, error.strerror, error.filename) == (code, "why", "path")


def test_a_file_error_never_passes_for_a_broken_connection():
    assert not isinstance(FileError(errno.EPIPE, "why"), ConnectionError)


def test_a_worktree_works_where_sockets_lack_msg_nosignal(has_git, tmp_path):
    program = """
        import socket, sys
        del socket.MSG_NOSIGNAL
        from stovetop import Pool, Worktree
        with Pool(Worktree(repo=sys.argv[1]), size=0) as pool, pool.claim() as lease:
            print(lease.exec("echo ran").stdout, end="")
    """
    with python(program, repos.repository(tmp_path / "repo")) as host:
        assert host.communicate()[0] == "ran\n"
