"""Code that misbehaves gives a result that says so, and spoils neither its lease nor another."""

import asyncio
import errno
import os
import resource
import struct

import pytest

from stovetop import AsyncPool, FileError, Pool, Sandbox
from stovetop.guest import frames
from support.machine import cgroups_of

FORK_100 = """
import os, signal
for count in range(100):
    try:
        if os.fork() == 0: signal.pause()
    except BlockingIOError: break
count"""


@pytest.fixture(scope="module")
def pool(sandboxes):
    """No test lets anything run away before it has seen a bounded try stopped by the limits."""
    with Pool(Sandbox(memory="128MiB", disk="8MiB", processes=24), size=2) as pool:
        with pool.claim() as lease:
            assert 20 <= int(lease.run_code(FORK_100).value) <= 25
        with pool.claim() as lease:
            assert not lease.run_code("len(b'x' * 300_000_000)").ok
            assert not lease.exec("head -c 20000000 /dev/zero > big").ok
        yield pool


@pytest.fixture
def lease(pool):
    with pool.claim() as lease, pool.claim() as neighbour:
        lease.write_file("kept", "kept")
        neighbour.run_code("x = 1")
        yield lease
        assert lease.run_code("1 + 1").value == "2"
        assert lease.exec("cat kept | cat").stdout == "kept"
        assert neighbour.run_code("x").value == "1"


# Holds the pipe `gate` open for as long as it, or a child of it, lives.
HOLD_GATE = "mkfifo gate; exec 3<> gate; echo up; sleep 1000 | sleep 1000"


def gate_is_let_go(lease):
    return lease.exec("cat 3<>gate 4<gate 3>&- <&4", timeout=30).ok


def timed_out(run, what):
    """Time out once it is `up`, however slow the machine is."""
    for timeout in (0.2, 2, 20):
        if (result := run(what, timeout=timeout)).stdout == "up\n":
            break
    assert result.timed_out and result.stdout == "up\n"
    return result


def test_a_loop_is_interrupted_where_it_is_and_keeps_its_variables(lease):
    assert "while True" in timed_out(lease.run_code, "x = 1; print('up')\nwhile True: pass").error
    assert lease.run_code("x").value == "1"


def test_a_loop_that_cannot_be_interrupted_is_killed_with_its_children(lease):
    result = timed_out(lease.run_code, f"import os; os.system({HOLD_GATE!r})")
    assert "variables are lost" in result.error and gate_is_let_go(lease)


def test_a_command_that_times_out_is_killed_with_its_children(lease):
    timed_out(lease.exec, HOLD_GATE)
    assert gate_is_let_go(lease)


def test_an_interpreter_killed_for_a_cancelled_call_is_reported_and_its_output_dropped():
    async def main():
        async with AsyncPool(Sandbox(), size=0) as pool, pool.claim() as lease:
            started = asyncio.Queue()
            code = f"import os; os.system({HOLD_GATE!r})"
            call = asyncio.create_task(lease.run_code(code, on_stdout=started.put))
            await started.get()
            call.cancel()
            await asyncio.wait([call])
            result = await lease.run_code("print('next')")
            assert result.stdout == "next\n" and "variables are lost" in result.stderr

    asyncio.run(main())


@pytest.mark.parametrize(
    ("code", "exit_code", "says"),
    [
        ("import ctypes; ctypes.string_at(0)", 139, "SIGSEGV"),
        ("import os; os.abort()", 134, "SIGABRT"),
        ("import os; os._exit(7)", 7, "exited with code 7"),
        ("import os; os._exit(0)", 0, "exited with code 0"),
        ("import os; os.kill(os.getpid(), 15)", 143, "SIGTERM"),
        ("import os, signal; os.fork() and os._exit(3); signal.pause()", 3, "exited with code 3"),
        ("def f(): f()\nf()", 1, "RecursionError"),
    ],
)
def test_a_crash_says_how_and_keeps_what_was_printed(lease, code, exit_code, says):
    result = lease.run_code(f"print('last words')\n{code}")
    assert (result.ok, result.exit_code, result.stdout) == (False, exit_code, "last words\n")
    assert says in result.error


def test_a_new_interpreter_gets_the_claims_env_again(pool):
    with pool.claim(env={"TOKEN": "t"}) as lease:
        lease.run_code("import os; os._exit(1)")
        assert lease.run_code("import os; os.environ['TOKEN']").value == "'t'"


def test_an_interpreter_that_died_between_calls_is_reported(lease):
    pid = lease.run_code("import os; os.getpid()").value
    lease.exec(f"kill -9 {pid}; while kill -0 {pid}; do :; done")
    result = lease.run_code("'os' in globals()")
    assert result.value == "False" and "variables are lost" in result.stderr


@pytest.mark.parametrize(
    "body",
    [
        "os.fork()",
        "try: os.fork()\n    except OSError: pass",
        "try: os.fork() or os.setsid()\n    except OSError: pass",
    ],
    ids=["plain", "stubborn", "detached"],
)
def test_forking_without_end_is_stopped(pool, lease, body):
    result = lease.run_code(f"import os\nwhile True:\n    {body}", timeout=1)
    assert not result.ok
    # Under rlimits, nothing counts refused forks: a bomb that hides them is seen only to time out.
    counted = pool.stats().limits["processes"] != "rlimit"
    signs = ["`processes`"] if counted else ["`processes`", "BlockingIOError", "Timed out"]
    assert any(sign in result.error for sign in signs)


def test_a_slot_full_of_processes_makes_room_for_the_next_command(lease):
    lease.run_code(FORK_100)
    assert lease.exec(["true"]).ok


def test_starting_threads_without_end_is_stopped(lease):
    code = "import threading as t\nwhile True: t.Thread(target=t.Event().wait).start()"
    assert "can't start new thread" in lease.run_code(code).error
    lease.run_code("import os; os._exit(0)")


def test_eating_memory_is_stopped(lease):
    hog = "def hog():\n    x = []\n    while True: x.append(b'x' * 10_000_000)\nhog()"
    result = lease.run_code(hog)
    assert not result.ok and "memory" in result.error.lower()
    command = lease.exec(["python", "-c", hog])
    assert not command.ok and "memory" in (command.error + command.stderr).lower()


def test_eating_memory_in_small_bites_is_reported_too(lease):
    assert (
        "`memory`"
        in lease.run_code("x = None\nwhile True: x = (x, 'x' * id(x).bit_length())").error
    )
    lease.run_code("import os; os._exit(0)")


def test_a_limit_is_not_blamed_on_a_later_call(lease):
    assert lease.exec("python -c 'b\"x\" * 300_000_000'; true").ok
    error = lease.run_code("1 / 0").error
    assert ("memory" in error) == ("or an earlier one" in error)
    assert "memory" not in lease.run_code("1 / 0").error


@pytest.mark.alone  # Linux counts descriptors in transit for each user, across the machine.
@pytest.mark.parametrize("network", ["none", ["example.org"]], ids=["no network", "a proxy"])
def test_descriptors_left_in_transit_do_not_block_other_slots(pool_of, network):
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (min(soft, 1024), hard))
    try:
        pool = pool_of(network=network)
        result = pool.claim().run_code(
            "import socket\na, b = socket.socketpair()\n"
            "for _ in range(100): socket.send_fds(a, [b'x'], [0] * 250)"
        )
        assert "Too many references" in result.error
        assert pool.claim().exec("true").ok
    finally:
        resource.setrlimit(resource.RLIMIT_NOFILE, (soft, hard))


def test_the_disk_limit_covers_every_writable_folder_together(lease):
    assert lease.exec("head -c 6000000 /dev/zero > /tmp/big").ok
    assert "No space left" in lease.exec("head -c 6000000 /dev/zero > big").stderr
    with pytest.raises(FileError, match="`disk` is 8 MiB") as full:
        lease.write_file("more", bytes(2**20))
    assert full.value.errno == errno.ENOSPC
    lease.exec("rm big /tmp/big")


def test_printing_gigabytes_is_cut_and_marked(lease):
    result = lease.run_code(
        "import os\nblock = bytes(2**20)\nfor _ in range(2048): os.write(1, block)"
    )
    assert result.truncated and len(result.stdout) < 2**20 + 100
    assert result.stdout.endswith("[stovetop: cut at 1 MiB; raise `max_output` to keep more]\n")


@pytest.mark.parametrize(
    ("sent", "says"),
    [
        (struct.pack("<BI", frames.DONE, 2**32 - 1), "an oversized frame"),
        (struct.pack("<BI", frames.DONE, 3) + b"abc", "a malformed frame"),
        (frames.pack(frames.DONE, *[b""] * 100), "a malformed frame"),
        (frames.pack(frames.EXITED, b"0", b"0"), "an unexpected frame"),
        (frames.pack(frames.DONE) * 2, ""),
        (frames.pack(frames.DONE, b"\xff" * 9, b"\xff", b"\xff") * 2, ""),
    ],
    ids=["oversized", "cut short", "many fields", "the parent's", "empty", "garbage"],
)
def test_a_guest_that_forges_frames_fails_only_its_own_call(lease, sent, says):
    result = lease.run_code(
        "import os, signal\n"
        "fd = next(n for n in range(99) if 'socket' in os.path.realpath(f'/dev/fd/{n}'))\n"
        f"os.write(fd, {sent!r}); signal.pause()"
    )
    assert not result.ok and says in (result.error or "")


def test_the_cpu_limit_is_in_force(pool_of):
    pool = pool_of(cpus=0.5)
    lease = pool.claim()
    if pool.stats().limits["cpus"] == "rlimit":
        assert lease.exec("ulimit -Ht").stdout == "1800\n"
        return
    groups = cgroups_of(os.getpid())
    files = [
        f
        for top in groups
        for name in ("cpu.max", "cpu.cfs_quota_us")
        for f in top.glob(f"*/{name}")
    ]
    limited = [f.parent for f in files if f.read_text().split()[0] == "50000"]
    assert len(limited) == 1 and (limited[0] / "cgroup.procs").read_text()
