"""What every backend must do. To add a backend, add its template to `template`.

A daemon's lease must do all the same.
"""

import asyncio
import contextlib
import errno
import functools
import io
import json
import os
import random
import threading
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import msgspec
import pytest

from stovetop import (
    Agent,
    AsyncPool,
    ClaimRefusedError,
    ConfigError,
    Container,
    FileError,
    LeaseEndedError,
    Pod,
    Pool,
    PoolClosedError,
    Sandbox,
    StovetopError,
    Worktree,
)
from support import images, repos
from support.agents import SCRIPTED
from support.cluster import PYTHON
from support.daemon import TLS, Daemon, certify, until
from support.machine import descendants
from support.uploads import LARGE, LARGE_FOR_A_SHELL, Source

CAP = 100_000
VALUE = "application/vnd.stovetop.value"
SETTINGS = {"max_output": CAP, "capabilities": ["shell"]}


def settings(template):
    """Containers, pods and agents are reset, which holds their resets to the contract too."""
    if isinstance(template, Agent):
        return SETTINGS | {"reuse": "reset", "min_size": 2}
    return SETTINGS | ({"reuse": "reset"} if isinstance(template, Container | Pod) else {})


@pytest.fixture(
    scope="module",
    params=[
        pytest.param("sandbox", marks=pytest.mark.xdist_group("contract-sandbox")),
        pytest.param("container", marks=pytest.mark.uses("docker")),
        pytest.param("pod", marks=pytest.mark.uses("cluster")),
        pytest.param("worktree", marks=pytest.mark.xdist_group("contract-worktree")),
        pytest.param("agent", marks=[pytest.mark.slow, pytest.mark.xdist_group("contract-agent")]),
    ],
)
def template(request, tmp_path_factory):
    if request.param == "sandbox":
        request.getfixturevalue("sandboxes")
        return Sandbox()
    if request.param == "container":
        request.getfixturevalue("docker")
        return Container(image=images.PYTHON)
    if request.param == "pod":
        cluster = request.getfixturevalue("cluster")
        return Pod(image=PYTHON, namespace=cluster.namespace(), kubeconfig=cluster.kubeconfig)
    request.getfixturevalue("has_git")
    repo = repos.repository(tmp_path_factory.mktemp("contract") / "repo")
    repos.write(repo, {".git/info/exclude": "*"})  # so that no test's files are work to be held
    if request.param == "agent":
        return Agent(repo=repo, command=SCRIPTED, env={"AGENT_LOG": os.devnull})
    return Worktree(repo=repo)


@pytest.fixture(scope="module")
def daemon(template, tmp_path_factory):
    keys = {"backend": template.backend, "size": 2, **settings(template)}
    keys |= {key: value for key, value in msgspec.to_builtins(template).items() if value}
    keys |= {f"env.{name}": value for name, value in keys.pop("env", {}).items()}
    pool = "".join(f"{key} = {json.dumps(value)}\n" for key, value in keys.items())
    with Daemon(tmp_path_factory.mktemp("contract"), f"{TLS}[pools.default]\n{pool}") as daemon:
        daemon.ca_file = certify(daemon.folder)
        yield daemon.start()


@pytest.fixture(scope="module", params=[2, 0, None], ids=["pooled", "size 0", "daemon"])
def pool(request, template):
    """Every test runs with and without hot slots, because a pool only makes things faster."""
    if request.param is not None:
        with Pool(template, size=request.param, **settings(template)) as pool:
            yield pool
        return
    daemon = request.getfixturevalue("daemon")
    with daemon.connect() as client:
        yield SimpleNamespace(
            claim=client.claim,
            wait_ready=lambda: daemon.wait_for(why_short=None),
            stats=lambda: SimpleNamespace(size=2, **client.pools()[0]),
        )


@pytest.fixture(params=["size 0", "daemon over TLS"])
def async_lease(request, template):
    if request.param == "size 0":
        source = AsyncPool(template, size=0)
    else:
        daemon = request.getfixturevalue("daemon")
        source = daemon.connect(daemon.token())

    @contextlib.asynccontextmanager
    async def held():
        async with source as pool, pool.claim() as lease:
            yield lease

    return held()


@pytest.fixture
def lease(pool):
    pool.wait_ready()
    with pool.claim() as lease:
        yield lease


def test_a_lease_says_where_it_came_from(pool, lease):
    stats = pool.stats()
    assert lease.tier == ("hot" if stats.size else "cold")
    assert stats.leased == 1 and stats.claims[lease.tier] > 0


def test_code_keeps_its_state_and_gives_its_last_value(lease):
    result = lease.run_code("x = 6 * 7\nprint('hi')\nx")
    assert (result.ok, result.value, result.stdout, result.error) == (True, "42", "hi\n", None)
    assert lease.run_code("str(x)").value == "'42'"
    assert lease.run_code("y = x").value is lease.run_code("None").value is None
    assert lease.run_code("").ok


def test_each_context_has_its_own_variables_and_its_own_turn(lease):
    lease.run_code("import os; os.mkfifo('go'); x = 1")
    with ThreadPoolExecutor() as threads:
        waiting = threads.submit(lease.run_code, "open('go').read()")
        assert "NameError" in lease.run_code("open('go', 'w').close(); x", context="other").error
    assert waiting.result().ok
    assert not lease.run_code("import os; os._exit(0)", context="other").ok
    assert lease.run_code("x").value == "1"
    with pytest.raises(ConfigError, match="a context's name"):
        lease.run_code("1", context="two words")


def test_a_download_that_waits_for_its_reader_holds_up_no_other_file(lease):
    class Copying(io.BytesIO):
        def write(self, piece):
            if not self.tell():
                with ThreadPoolExecutor() as thread:
                    thread.submit(lease.write_file, "begun", b"yes").result()
            return super().write(piece)

    lease.write_file("large", bytes(3 << 20))
    lease.download("large", copy := Copying())
    assert copy.tell() == 3 << 20 and lease.read_file("begun") == b"yes"


def test_rich_code_gives_what_it_shows_as_far_as_there_is_room(lease):
    lease.run_code("class Image(int): _repr_png_ = lambda self: bytes(self)")
    result = lease.run_code("display(Image(3))\n!echo hi\nImage(4_500_000)", rich=True)
    small, large = result.displays
    assert small == {"text/plain": "3", "image/png": "AAAA"} and result.stdout == "hi\n"
    assert large == {"text/plain": result.value, "image/png": "A" * 6_000_000, VALUE: ""}
    result = lease.run_code("Image(7_000_000)", rich=True)
    assert result.displays == ({"text/plain": "7000000", VALUE: ""},) and result.truncated
    assert "left out" in result.stderr and lease.run_code("Image(3)").displays == ()


def test_a_cells_task_goes_on_while_the_lease_does_other_things(lease):
    code = """
        import asyncio, os
        async def work():
            while not os.path.exists("go"): await asyncio.sleep(0.001)
            os.mkdir("done")
            return 42
        task = asyncio.create_task(work())"""
    assert lease.run_code(code, rich=True).ok
    assert lease.exec("touch go; until [ -e done ]; do sleep 0.01; done", timeout=60).ok
    assert lease.run_code("%time await task", rich=True).value == "42"


def test_code_has_all_the_room_for_recursion_that_the_limit_gives(lease):
    code = "def deepest(n=2):\n    try: return deepest(n + 1)\n    except RecursionError: return n"
    assert lease.run_code(f"{code}\nx = 0\ndeepest() + {'+'.join('x' * 2900)}").value == "1000"


def test_an_exception_is_a_result_with_only_the_holders_frames(lease):
    result = lease.run_code("def f():\n    return 1 / 0\nprint('before')\nf()")
    assert (result.ok, result.exit_code, result.stdout) == (False, 1, "before\n")
    assert result.error.endswith("ZeroDivisionError: division by zero")
    assert "return 1 / 0" in result.error and result.error.count("  File ") == 2
    syntax = lease.run_code("print('ran')\nx = = 1")
    assert "SyntaxError" in syntax.error and syntax.error.count("  File ") == 1
    assert syntax.stdout == ""


def test_a_command_gives_its_output_and_exit_code(lease):
    result = lease.exec("echo out; echo err >&2; exit 3")
    assert (result.ok, result.exit_code, result.stdout, result.stderr) == (
        False,
        3,
        "out\n",
        "err\n",
    )
    assert lease.exec(["printf", "%s", "$HOME; 'a b' *"]).stdout == "$HOME; 'a b' *"
    assert lease.exec("kill -9 $$").exit_code == 137
    missing = lease.exec(["no-such-program"])
    assert missing.exit_code == 127 and "no-such-program" in missing.error


def test_a_command_takes_stdin_env_and_cwd_for_itself_alone(lease):
    lease.write_file("sub/name", "in sub\n")
    result = lease.exec('cat - name; echo "$A"', stdin="in\n", env={"A": "é =\n"}, cwd="sub")
    assert result.stdout == "in\nin sub\né =\n\n"
    assert lease.exec('cat; echo "[$A]"; ls').stdout == "[]\nsub\n"
    assert "nowhere" in lease.exec(["true"], cwd="nowhere").error


def test_a_large_stdin_arrives_whole_or_may_be_ignored(lease):
    data = bytes(3_000_000)
    assert lease.exec(["wc", "-c"], stdin=data).stdout.strip() == "3000000"
    assert lease.exec(["true"], stdin=data).ok
    assert lease.run_code("input()", stdin=b"one\ntwo\n" + data).value == "'one'"
    assert "EOFError" in lease.run_code("input()").error


def test_stdin_is_a_file_that_can_be_measured_mapped_and_read_again(lease):
    code = """if True:
        import mmap, os, sys
        first = sys.stdin.buffer.readline(); sys.stdin.seek(0)
        mapped = mmap.mmap(0, 0, access=mmap.ACCESS_READ)
        print(os.fstat(0).st_size, mapped[-3:], sys.stdin.readline() == first.decode())
        print(os.path.getsize("/dev/stdin"))"""
    for size in (7, 300_007):
        stdin = "one\n" + "x" * (size - 7) + "end"
        for result in (
            lease.run_code(code, stdin=stdin),
            lease.exec(["python3", "-c", code], stdin=stdin),
        ):
            assert (result.error, result.stdout) == (None, f"{size} b'end' True\n{size}\n")


def test_output_is_streamed_while_the_command_runs(lease):
    seen = []

    def on_stdout(text):
        seen.append((text, threading.current_thread()))
        if text == "ready\n":
            assert lease.exec("echo go > gate").ok

    result = lease.exec("mkfifo gate; echo ready; cat gate", on_stdout=on_stdout, timeout=60)
    assert seen == [(text, threading.current_thread()) for text in ("ready\n", "go\n")]
    assert result.stdout == "ready\ngo\n"


def test_output_past_the_cap_is_cut_and_marked_but_streamed_whole(lease):
    chunks = []
    result = lease.run_code("print('€' * 500_000)\n'v' * 500_000", on_stdout=chunks.append)
    assert "".join(chunks) == "€" * 500_000 + "\n"
    assert result.ok and result.truncated
    for text in (result.stdout, result.value):
        assert len(text.encode()) < CAP + 100 and "max_output" in text[-100:]
    assert not lease.exec(["head", "-c", str(CAP), "/dev/zero"]).truncated


def test_a_callback_that_raises_stops_the_command(lease):
    with pytest.raises(ZeroDivisionError):
        lease.exec(["yes"], on_stdout=lambda text: 1 / 0)
    assert lease.exec("echo still here").stdout == "still here\n"


def test_output_that_is_not_utf8_is_still_text(lease):
    assert lease.exec(r"printf 'a\377\000b'").stdout == "a\ufffd\0b"


def test_a_timeout_is_a_result_and_the_lease_goes_on(lease):
    command = lease.exec("sleep 1000", timeout="50ms")
    assert (command.ok, command.timed_out, command.exit_code) == (False, True, 124)
    code = lease.run_code("while True: pass", timeout=0.05)
    assert code.timed_out and "Timed out after 50 ms" in code.error
    assert lease.run_code("1 + 1").value == "2"
    assert lease.exec("true").ok


def test_a_background_process_outlives_its_command_and_stays_out_of_later_output(lease):
    assert lease.exec("mkfifo a b; (cat a; echo noise; echo done > b) &").ok
    assert lease.exec("echo go > a; cat b").stdout == "done\n"


@pytest.mark.parametrize("size", [0, 256, 2**20, 2**20 + 1, 5_000_000])
def test_files_of_any_bytes_go_in_and_out(lease, size):
    data = random.Random(size).randbytes(size)
    name = "new folder/-é $(x)\n.bin"
    lease.write_file(name, b"longer than some" * 100)
    lease.write_file(name, data)
    assert lease.exec(["cp", name, "copy"]).ok
    assert lease.read_file("copy") == data


def test_a_file_is_streamed_from_and_to_an_open_one(lease):
    class Trickle(io.BytesIO):
        def write(self, data):
            sizes.append(len(data))
            return super().write(data[:50_000])

    data, sizes = random.Random(0).randbytes(3_500_000), []
    for content in (b"", data):
        lease.upload(io.BytesIO(content), "f")
        lease.download("f", copy := Trickle())
        assert copy.getvalue() == content
    assert max(sizes) <= 2**20
    for bad in (lambda: lease.upload("f", "f"), lambda: lease.download("f", io.StringIO())):
        with pytest.raises(ConfigError, match="binary file"):
            bad()
    with open("/dev/full", "wb", 0) as full, pytest.raises(OSError, match="No space"):
        lease.download("f", full)
    assert lease.read_file("f") == data


@pytest.fixture
def large(template):
    return LARGE_FOR_A_SHELL if isinstance(template, Container | Pod) else LARGE


def test_an_upload_that_breaks_off_leaves_all_as_it_was(lease, large):
    lease.write_file("old", b"old")
    before = lease.exec("ls -A").stdout
    for path, size in (("old", 10), ("old", large), ("new/below", large)):
        with pytest.raises(ZeroDivisionError):
            lease.upload(Source(bytes(size), at_end=lambda: 1 / 0), path)
    assert lease.read_file("old") == b"old"
    until(lambda: lease.exec("ls -A").stdout == before)  # A daemon hears of it a moment later.


def test_a_write_changes_nothing_of_a_file_but_its_content(lease, large):
    made = lease.exec(
        "mkdir in shut; for f in plain linked in/real shut/f blind; do echo old >$f; done;"
        "chmod 750 plain in/real; chmod 200 blind; chmod 500 shut; ln linked twin;"
        "ln -s in/real link; ln -s in/absent dangling"
    )
    assert made.ok
    look = "stat -c '%n %a %h' plain linked in/real shut/f blind link; ls -A . shut"
    before = lease.exec(look).stdout
    ways = {"plain": "plain", "linked": "twin", "link": "in/real", "dangling": "in/absent"}
    ways |= {"shut/f": "shut/f", "blind": None}
    for data in (random.Random(0).randbytes(large), b"short", b"a bit longer"):
        for path, other in ways.items():
            lease.write_file(path, data)
            assert not other or lease.read_file(other) == data, path
    assert lease.exec(look).stdout == before
    assert lease.exec("chmod 700 shut blind; cat blind").stdout == "a bit longer"


def test_a_cancelled_upload_leaves_the_old_file_or_the_whole_new_one(async_lease, large):
    async def main():
        async with async_lease as lease:
            await lease.write_file("f", b"old")
            assert (await lease.exec("ln f twin")).ok  # It must be written in place.
            before, new, wait = (await lease.exec("ls -A")).stdout, b"n" * large, 0.0002
            while (found := await lease.read_file("f")) != new:
                assert found == b"old"
                writing = asyncio.create_task(lease.write_file("f", new))
                await asyncio.wait([writing], timeout=(wait := wait * 1.5))
                while writing.cancel():  # again and again, as anyio does
                    await asyncio.sleep(0)
            assert (await lease.exec("ls -A")).stdout == before

    asyncio.run(main())


def test_streams_flow_both_ways_at_once_when_awaited(async_lease):
    async def main():
        async with async_lease as lease:
            pieces, data = [], b"0123456789" * 400_000
            assert (await lease.exec("cat", stdin=data, on_stdout=pieces.append)).ok
            await lease.upload(io.BytesIO("".join(pieces).encode()), "f")
            await lease.download("f", copy := io.BytesIO())
            assert copy.getvalue() == data

    asyncio.run(main())


def test_a_claim_that_needs_what_the_pool_lacks_uses_no_slot(pool):
    before = pool.stats().claims
    with pytest.raises(ClaimRefusedError, match=r"needs 'gpu'.* are: shell"):
        pool.claim(needs=["shell", "gpu"])
    assert pool.stats().claims == before
    pool.claim(needs=["shell"]).release()


def test_files_start_at_the_workspace_wherever_code_has_gone(lease):
    lease.run_code("import os; os.mkdir('sub'); os.chdir('sub'); open('f', 'w').write('1')")
    assert lease.read_file("sub/f") == b"1"


def file_calls(lease):
    writes = (functools.partial(lease.write_file, data=bytes(size)) for size in (1, LARGE))
    return [lease.read_file, *writes]


def test_a_file_that_cannot_be_used_says_why(lease):
    with pytest.raises(FileNotFoundError, match=r"absent\.txt") as missing:
        lease.read_file("absent.txt")
    assert isinstance(missing.value, StovetopError)
    lease.exec("mkdir folder; mkfifo pipe; ln -s /dev/zero endless")
    for name, code in (("folder", errno.EISDIR), ("pipe", errno.EINVAL), ("endless", errno.EINVAL)):
        for use in file_calls(lease):
            with pytest.raises(FileError) as refused:
                use(name)
            assert refused.value.errno == code


def test_a_file_error_is_of_the_class_that_open_would_raise(template, lease):
    lease.exec("mkdir folder shut; touch file closed; chmod 0 closed shut")
    cases = [("folder", IsADirectoryError)]
    cases += [(name, NotADirectoryError) for name in ("file/below", "file/far/below")]
    if template.isolates or os.geteuid() != 0:
        cases += [(name, PermissionError) for name in ("closed", "shut/below", "shut/far/below")]
    for name, kind in cases:
        for use in file_calls(lease):
            with pytest.raises(kind) as refused:
                use(name)
            assert isinstance(refused.value, FileError) and refused.value.filename == name


def test_env_and_role_are_injected_without_a_cold_start(pool):
    pool.wait_ready()
    with pool.claim(env={"TOKEN": "t"}, role="qa") as lease:
        assert lease.tier == ("hot" if pool.stats().size else "cold") and lease.role == "qa"
        assert lease.exec('echo "$TOKEN $STOVETOP_ROLE"').stdout == "t qa\n"
        assert lease.run_code("import os; os.environ['TOKEN']").value == "'t'"
        assert lease.exec("echo $TOKEN", env={"TOKEN": "u"}).stdout == "u\n"


def test_nothing_of_one_lease_reaches_the_next(template, pool):
    places = ". /tmp /var/tmp /dev/shm ~" if template.isolates else "."
    with pool.claim(env={"TOKEN": "t"}) as first:
        assert first.exec(f"for p in {places}; do touch $p/.left; done").stderr == ""
        assert first.exec(f"cp /bin/sleep left{os.getpid()}; ./left* 1000 &").stderr == ""
        assert first.run_code("import json; json.left = left = 1").ok
    for _ in range(3):
        with pool.claim() as later:
            assert later.id != first.id
            assert later.exec(f'find {places} -name .left; printf "$TOKEN"').stdout == ""
            assert f"left{os.getpid()}" not in later.exec("cat /proc/[0-9]*/comm").stdout
            probe = "import json; 'left' in globals(), hasattr(json, 'left')"
            assert later.run_code(probe).value == "(False, False)"


def test_release_twice_is_harmless_and_use_after_it_is_a_clear_error(lease):
    lease.release()
    lease.release()
    for use in (lease.run_code, lease.exec, lease.read_file, lambda x: lease.write_file(x, b"")):
        with pytest.raises(LeaseEndedError, match="released"):
            use("x")


def test_release_ends_a_call_that_is_running(lease):
    with pytest.raises(LeaseEndedError, match="released"):
        lease.exec("echo started; sleep 1000", on_stdout=lambda text: lease.release())


def test_bad_arguments_use_no_slot_and_spoil_no_lease(pool, lease):
    for bad in (
        lambda: pool.claim(env={"A": 1}),
        lambda: pool.claim(env={"A=B": "c"}),
        lambda: pool.claim(timeout=-1),
        lambda: pool.claim(needs="shell"),
        lambda: lease.exec([]),
        lambda: lease.exec(["a\0b"]),
        lambda: lease.run_code(b"1"),
        lambda: lease.run_code("1", timeout="soon"),
        lambda: lease.write_file("f", 1),
    ):
        with pytest.raises(ConfigError):
            bad()
    assert pool.stats().leased == 1 and lease.exec("true").ok


@pytest.mark.slow
def test_many_threads_each_get_a_slot_of_their_own(pool):
    def job(number):
        with pool.claim() as lease:
            return lease.exec(f"echo {number} >> seen; cat seen").stdout

    with ThreadPoolExecutor(8) as threads:
        assert list(threads.map(job, range(32))) == [f"{number}\n" for number in range(32)]


def test_close_ends_leases_and_leaves_no_process(template):
    before = set(descendants())
    with Pool(template, size=2) as pool:
        lease = pool.claim()
        lease.exec("sleep 1000 &")
    pool.close()
    lease.release()
    # The other tests' daemon may still be refilling its pool.
    assert set(descendants()) <= before.union(*map(descendants, before))
    assert pool.stats().hot == pool.stats().leased == 0
    with pytest.raises(PoolClosedError):
        pool.claim()
    with pytest.raises(LeaseEndedError):
        lease.exec("true")


def test_the_async_pool_has_the_same_names(template):
    async def main():
        async with AsyncPool(template, size=1) as pool:
            await pool.wait_ready()
            async with pool.claim(env={"A": "1"}) as lease:
                await lease.write_file("f", b"x")
                assert await lease.read_file("f") == b"x"
                assert (await lease.exec("echo $A")).stdout == "1\n"
            lease = await asyncio.create_task(pool.claim())
            results = await asyncio.gather(*(lease.run_code(f"{n} * 2") for n in range(5)))
            assert [result.value for result in results] == ["0", "2", "4", "6", "8"]
            await lease.release()
            assert (await pool.stats()).leased == 0

    asyncio.run(main())


@pytest.mark.slow
def test_hundreds_of_calls_at_once_on_one_lease_all_succeed(async_lease):
    async def main():
        async with async_lease as lease:
            await lease.run_code("x = 1")
            await asyncio.gather(*(lease.write_file(f"{n}", f"{n}") for n in range(300)))
            results = await asyncio.gather(*(lease.exec(["cat", f"{n}"]) for n in range(300)))
            assert [result.stdout for result in results] == [f"{n}" for n in range(300)]
            assert (await lease.run_code("x")).value == "1"

    asyncio.run(main())


def test_a_timeout_counts_the_wait_for_an_earlier_call_and_release_ends_a_stuck_callback(template):
    async def main():
        async with AsyncPool(template, size=0) as pool, pool.claim() as lease:
            called = asyncio.Event()

            async def stuck(text):
                called.set()
                await asyncio.Event().wait()

            first = asyncio.create_task(lease.run_code("print(1)", on_stdout=stuck))
            await called.wait()
            assert "waiting for other calls" in (await lease.run_code("1", timeout=0.01)).error
            await lease.release()
            with pytest.raises(LeaseEndedError):
                await first

    asyncio.run(main())


def test_a_timeout_that_comes_as_the_code_ends_never_hits_the_next_call(lease):
    for step in range(200):
        lease.run_code("1", timeout=step % 20 / 20_000)
        assert lease.run_code("sum(range(20_000))").error is None


def test_a_callback_that_could_never_finish_is_refused(lease):
    with pytest.raises(ConfigError, match="use exec"):
        lease.run_code("print(1)", on_stdout=lambda text: lease.run_code("2"))
    with pytest.raises(ConfigError, match="AsyncPool"):
        lease.exec("echo", on_stdout=asyncio.Queue().put)


def test_a_callback_may_run_code_in_another_context_but_not_return_to_its_own(lease):
    def in_other(code, on_stdout=None):
        return lambda text: seen.append(lease.run_code(code, context="b", on_stdout=on_stdout))

    seen = []
    assert lease.run_code("print(end='x')", on_stdout=in_other("6 * 7")).ok
    assert [result.value for result in seen] == ["42"]
    with pytest.raises(ConfigError, match="another context"):
        lease.run_code("print(1)", on_stdout=in_other("print(2)", lambda _: lease.run_code("3")))


def test_an_awaited_callback_that_could_never_finish_is_refused(async_lease):
    async def main():
        async with async_lease as lease:
            for callback in (
                lambda text: lease.run_code("2"),
                lambda text: asyncio.create_task(lease.run_code("2")),
                lambda text: lease.exec("echo", on_stdout=lambda text: lease.run_code("2")),
            ):
                with pytest.raises(ConfigError, match="use exec"):
                    await lease.run_code("x = 1; print(x)", on_stdout=callback, timeout="never")
            assert (await lease.run_code("x")).value == "1"

    asyncio.run(main())


def test_an_awaited_callback_may_use_another_context_or_leave_code_for_later(async_lease):
    async def main():
        async with async_lease as lease:
            seen, later = [], []

            async def on_stdout(text):
                seen.append(await lease.run_code("6 * 7", context="other"))
                later.append(asyncio.create_task(lease.run_code("x")))

            assert (await lease.run_code("print(end='x'); x = 1", on_stdout=on_stdout)).ok
            assert (seen[0].value, (await later[0]).value) == ("42", "1")

    asyncio.run(main())


def test_a_result_names_the_cause_of_its_failure(lease):
    for code, cause in {
        "1": None,
        "raise SystemExit(0)": None,
        "raise SystemExit(3)": "exit",
        "raise SystemExit('no')": "exit_message",
        "1 / 0": "exception",
        "raise ValueError('SystemExit: 1')": "exception",
        "import os; os._exit(0)": "crash",
    }.items():
        result = lease.run_code(code)
        assert (result.cause, result.ok) == (cause, cause is None), code
    assert lease.exec("exit 127").cause == "exit"
    assert lease.exec(["no-such-program"]).cause == "not_started"
    assert lease.exec("sleep 1000", timeout=0.01).cause == "timeout"


def test_a_file_that_is_replaced_while_it_is_read_comes_whole(lease):
    for name in "ab":
        lease.write_file(name, name * 2_500_000)
    lease.exec("ln a f; while :; do for n in b a; do ln $n new; mv new f; done; done &")
    assert all(len(set(lease.read_file("f")[::4096])) == 1 for _ in range(10))


def test_a_cancelled_call_is_stopped_and_the_lease_keeps_its_state(async_lease):
    async def main():
        async with async_lease as lease:
            for run, what in (
                (lease.run_code, "x = 1; print('started')\nwhile True: pass"),
                (lease.exec, "echo started; sleep 1000"),
            ):
                started = asyncio.Queue()
                call = asyncio.create_task(run(what, on_stdout=started.put))
                await started.get()
                call.cancel()
                with pytest.raises(asyncio.CancelledError):
                    await call
            result = await lease.run_code("x")
            assert (result.value, result.stdout) == ("1", "")

    asyncio.run(main())
