"""The contract's commands and files on other shells, on gVisor and on Podman."""

import asyncio
import errno

import pytest

import test_contract as contract
from stovetop import Container, FileError, Pool
from stovetop.backends.container.backend import describe_engine
from stovetop.execution.calls import Call
from support import images
from support.uploads import LARGE_FOR_A_SHELL

COMMANDS = [
    contract.test_a_command_gives_its_output_and_exit_code,
    contract.test_a_command_takes_stdin_env_and_cwd_for_itself_alone,
    contract.test_output_is_streamed_while_the_command_runs,
    contract.test_a_callback_that_raises_stops_the_command,
    contract.test_output_that_is_not_utf8_is_still_text,
    contract.test_a_background_process_outlives_its_command_and_stays_out_of_later_output,
    contract.test_a_file_that_cannot_be_used_says_why,
]
CODE = [
    contract.test_code_keeps_its_state_and_gives_its_last_value,
    contract.test_a_timeout_is_a_result_and_the_lease_goes_on,
    contract.test_a_large_stdin_arrives_whole_or_may_be_ignored,
    contract.test_stdin_is_a_file_that_can_be_measured_mapped_and_read_again,
]
PODMAN = pytest.param("podman", marks=pytest.mark.uses("podman"))
FILL = """
while read n </sys/fs/cgroup/pids/pids.current && [ $n -lt 64 ]; do
  sleep 1000 >/dev/null 2>&1 &
done"""


@pytest.fixture(scope="module", params=["dash", "busybox", "bash", "gvisor", PODMAN])
def kind(request):
    return request.param


@pytest.fixture(scope="module")
def pool(request, kind, docker, tmp_path_factory):
    keys = {"image": images.BUSYBOX if kind == "busybox" else images.PYTHON}
    if kind == "bash":
        keys = {"dockerfile": tmp_path_factory.mktemp("bash") / "Dockerfile"}
        keys["dockerfile"].write_text(f"FROM {images.PYTHON}\nRUN ln -sf bash /bin/sh\n")
    engine = request.getfixturevalue("podman") if kind == "podman" else docker
    template = Container(
        **keys,
        env={"odd.name": "1", "PATH": "/it's $HOME:$PATH"},
        processes=64,
        runtime="runsc" if kind == "gvisor" else None,
    )
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("DOCKER_HOST", engine.host)
        with Pool(template, size=0, warm_size=1, reuse="reset") as pool:
            pool.wait_ready()
            pool.engine = engine
            yield pool
    assert kind != "podman" or not engine.containers()


def test_commands_and_code_keep_the_contract(kind, pool):
    with pool.claim() as lease:
        for test in COMMANDS + ([] if kind == "busybox" else CODE):
            test(lease)
            assert lease.exec("rm -rf ./*").ok
        contract.test_files_of_any_bytes_go_in_and_out(lease, 600_000)
        assert lease.exec("sleep 1000 & wait", timeout=0.05).timed_out
        assert lease.exec(["wc", "-c"], stdin=bytes(600_000)).stdout.strip() == "600000"


def test_a_file_is_replaced_whole_or_not_at_all(pool):
    with pool.claim() as lease:
        contract.test_an_upload_that_breaks_off_leaves_all_as_it_was(lease, LARGE_FOR_A_SHELL)
        contract.test_a_write_changes_nothing_of_a_file_but_its_content(lease, LARGE_FOR_A_SHELL)


def test_a_holders_words_stay_words(pool):
    text = "'\"; touch x; $(touch x) `touch x` \\ %s \\n \x01\x7f\udc81\udcff é\n-"
    seen = text.encode(errors="surrogateescape").decode(errors="replace")
    with pool.claim(env={"A": text, "odd-name": text, "UID": "7"}) as lease:
        assert lease.exec(["printf", "%s", text]).stdout == seen
        listed = lease.exec(["env"]).stdout
        assert all(
            f"{pair}\n" in listed
            for pair in (f"A={seen}", f"odd-name={seen}", "UID=7", "odd.name=1")
        )
        assert "_st_" not in listed
        lease.write_file(f"{text}/{text}", data := b"-" + bytes(range(256)) * 3)
        assert lease.read_file(f"{text}/{text}") == data
        assert lease.exec(["cp", "/dev/stdin", "./in"], stdin=data, cwd=text).ok
        assert lease.read_file(f"{text}/in") == data
        assert lease.exec("mkdir a=b; ln -s /bin/true a=b/true").ok
        assert lease.exec(["a=b/true", "echo", "an argument ran"]).stdout == ""
        assert lease.exec("find . -name x").stdout == ""


def test_path_in_an_env_extends_the_images(kind, pool):
    with pool.claim() as lease:
        assert lease.exec('echo "$PATH"').stdout == (pools := "/it's $HOME:/usr/bin:/bin") + "\n"
        if kind != "busybox":
            code = "import os; print(os.environ['PATH'], os.environ['odd.name'])"
            assert lease.run_code(code).stdout == f"{pools} 1\n"
    with pool.claim(env={"PATH": "${PATH}:/claim"}) as lease:
        result = lease.exec('echo "$PATH"', env={"PATH": "/call:$PATH"})
        assert result.stdout == f"/call:{pools}:/claim\n"


def test_a_write_that_fails_says_so(pool):
    with pool.claim() as lease:
        assert lease.exec("mkdir shut; chmod 500 shut").ok
        for path in ("/x", "shut/x", "shut/", "/bin/sh/x"):
            with pytest.raises(FileError) as refused:
                lease.write_file(path, "x")
            assert refused.value.errno not in (errno.ENOSPC, errno.EIO), path
        assert lease.exec("true").stderr == ""


def test_a_background_process_that_has_set_its_output_aside_stays_out_of_later_output(pool):
    with pool.claim() as lease:
        lease.exec("mkfifo a b c; ({ echo > c; cat a; } >log 2>&1; echo late; echo > b) & cat c")
        assert lease.exec("echo > a; cat b >/dev/null; echo mine").stdout == "mine\n"


def test_a_commands_stdin_is_a_file_that_leaves_no_name_or_descriptor(pool):
    with pool.claim() as lease:
        command = "test -f /dev/stdin && cat && echo /stovetop/.stdin* && ! test -e /dev/fd/6"
        result = lease.exec(f"{command} && ! test -e /dev/fd/7", stdin="in ")
        assert (result.error, result.stdout) == (None, "in /stovetop/.stdin*\n")


def test_a_piped_stdin_arrives_whole_or_the_call_fails(kind, pool, monkeypatch):
    monkeypatch.setattr(Call, "stdin_is_within", lambda *_: False)
    with pool.claim() as lease:
        holds_it = "exec 3<&0; sleep 1000 <&3 >/dev/null 2>&1 &"
        assert lease.exec(holds_it, stdin=bytes(100_000), timeout=30).ok
        feeder = "for p in $(cat /tmp/shells); do [ $p = $PPID ] || kill -9 $p; done"
        shells = "grep -l '(sh) . 0 ' /proc/[0-9]*/stat | tr -cd '0-9\\n' | grep -vx 1"
        result = lease.exec(f"{shells} > /tmp/shells; {feeder}; wc -c", stdin=bytes(2_000_000))
        assert not result.ok and "stdin was cut short" in result.error


def test_a_call_finds_room_in_a_slot_that_is_full_of_processes(pool):
    with pool.claim() as lease:
        for stdin in (b"", bytes(400_000)):
            assert lease.exec(FILL, timeout=30).ok
            result = lease.exec(["wc", "-c"], stdin=stdin, timeout=10)
            assert result.ok and int(result.stdout) == len(stdin)


def test_a_holder_is_refused_processes_beyond_the_limit_and_keeps_its_lease(kind, pool):
    shell = "dash" if kind == "bash" else "sh"  # Bash would try each fork again for 15 seconds.
    many = "i=0; while [ $i -lt 99 ]; do sleep 1000 >/dev/null 2>&1 & i=$((i + 1)); echo $i; done"
    with pool.claim() as lease:
        assert 32 < int(lease.exec([shell, "-c", many], timeout=60).stdout.split()[-1]) < 64
        assert lease.exec("true").ok


def test_a_command_has_signals_and_a_process_group_of_its_own(pool):
    with pool.claim() as lease:
        assert lease.exec("kill -INT $$; echo ignored").exit_code == 130
        assert lease.exec("trap 'exit 7' TERM; kill 0; echo went on").exit_code == 7
        assert lease.exec("yes | head -c 2").stderr == ""


def test_it_is_paused_resumed_and_reused_where_that_can_be_proven(kind, pool):
    pool.wait_ready()
    with pool.claim() as lease:
        name = (found := pool.engine.inspect(lease))["Id"]
        assert lease.exec("touch ~/.left /tmp/.left; sleep 1000 &").ok
        if kind == "gvisor":
            assert found["HostConfig"]["Runtime"] == "runsc"
        lease.release(warm=True)
    left = {container["Id"] for container in pool.engine.containers()}
    assert (name in left) == (kind != "gvisor")
    pool.wait_ready()
    with pool.claim() as lease:
        assert lease.exec("find ~ /tmp -name .left").stdout == ""
    assert pool.stats().claims["warm"] > 0


def test_an_engine_that_limits_cpu_time_gets_no_warning(pool, monkeypatch):
    monkeypatch.setenv("DOCKER_HOST", pool.engine.host)
    engine, warning = asyncio.run(describe_engine(Container(image=images.BUSYBOX)))
    assert pool.engine.host in engine and not warning
    assert pool.stats().limits["cpus"] == "the engine"
