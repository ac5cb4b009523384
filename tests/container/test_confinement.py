"""What a container is allowed, and what a holder is told at each limit."""

import errno

import pytest

from stovetop import BuildError, ConfigError, Container, FileError, Pool
from support import images
from support.daemon import until

MIB = 2**20


def test_by_default_it_has_no_network_capability_root_or_writable_root(docker, lease):
    status = dict(
        line.split(":\t")
        for line in lease.exec("grep : /proc/self/status").stdout.splitlines()
        if ":\t" in line
    )
    assert {status[name] for name in ("CapEff", "CapBnd", "CapPrm")} == {"0" * 16}
    assert (status["NoNewPrivs"], status["Seccomp"]) == ("1", "2")
    assert lease.exec("id -u").stdout == "65534\n"
    assert lease.exec("ls /sys/class/net").stdout == "lo\n"
    with pytest.raises(FileError) as refused:
        lease.write_file("/usr/bin/rm", "")
    assert refused.value.errno in (errno.EROFS, errno.EACCES)
    assert docker.inspect(lease)["HostConfig"]["ReadonlyRootfs"]


def test_a_claims_env_is_not_given_to_the_engine(docker, reused):
    with reused.claim(env={"TOKEN": "hunter2"}) as lease:
        assert lease.exec("echo $TOKEN").stdout == "hunter2\n"
        found = docker.inspect(lease)
        execs = [docker.api.exec_inspect(each) for each in found["ExecIDs"]]
        assert "hunter2" not in str([found, execs])


def test_the_memory_limit_is_lower_while_idle_and_a_first_call_has_all_of_it(docker):
    def limit(name):
        return docker.api.inspect_container(name)["HostConfig"]["Memory"] // MIB

    template = Container(image=images.PYTHON, memory="512MiB", idle_memory="128MiB")
    before = docker.containers()
    with Pool(template, size=1, reuse="reset") as pool:
        pool.wait_ready()
        (name,) = {each["Id"] for each in docker.containers()} - {each["Id"] for each in before}
        assert 128 <= limit(name) < 160
        with pool.claim() as lease:
            assert lease.run_code("len(b'x' * (400 << 20))").ok and limit(name) == 512
        until(lambda: limit(name) < 160)


def test_a_holder_is_stopped_until_a_slow_engine_has_raised_its_limit(relay):
    template = Container(image=images.PYTHON, memory="1GiB", idle_memory="256MiB")
    with Pool(template, size=1) as pool:
        pool.wait_ready()
        relay.delays[b"/update"] = 1.0
        with pool.claim() as lease:
            result = lease.run_code("len(b'x' * (600 << 20))")
        assert result.ok, result.error


def test_running_out_of_memory_is_explained_and_the_lease_goes_on(lease):
    for result in (
        lease.exec("python3 -c 'b\"x\" * (1 << 30)'"),
        lease.run_code("b'x' * (1 << 30)"),
    ):
        assert result.exit_code == 137 and "ran out of memory (256 MiB)" in result.error
    assert lease.run_code("1").value == "1" and "memory" not in lease.exec("exit 1").error


def test_a_full_disk_is_explained(lease):
    assert not lease.exec("cat /dev/zero > big").ok
    with pytest.raises(FileError, match="`disk` is 32 MiB") as full:
        lease.write_file("more", bytes(100_000))
    assert full.value.errno == errno.ENOSPC


def test_a_slot_that_is_full_of_processes_is_culled_and_the_lease_goes_on(lease):
    assert lease.exec("cat /sys/fs/cgroup/pids/pids.max /sys/fs/cgroup/pids.max").stdout == "64\n"
    lease.write_file("kept", "yes")
    result = lease.exec("for n in $(yes | head -n 100); do sleep 1000 & done")
    assert not result.ok and "limit of 64 processes" in result.error
    assert lease.exec("cat kept").stdout == "yes" and lease.run_code("1").ok


def test_killing_every_process_in_sight_costs_only_the_interpreters_variables(lease):
    lease.run_code("x = 1")
    assert lease.exec("touch kept; kill -9 -1; kill -9 1; kill -INT 1").exit_code
    assert lease.exec("ls").stdout == "kept\n"
    result = lease.run_code("'x' in globals()")
    assert result.value == "False" and "variables are lost" in result.stderr
    assert lease.exec("sleep 1000", timeout=0.01).timed_out


def test_an_interpreter_that_dies_or_ignores_its_timeout_is_replaced(lease):
    result = lease.run_code("import os; print('last words'); os._exit(3)")
    assert (result.exit_code, result.stdout) == (3, "last words\n")
    stubborn = "import signal; signal.signal(2, signal.SIG_IGN)\nwhile True: pass"
    assert "killed by SIGKILL" in lease.run_code(stubborn, timeout=0.2).error
    assert lease.run_code("1 + 1").value == "2"


def test_orphans_are_reaped(lease):
    pid = lease.exec("sleep 1000 >/dev/null 2>&1 & echo $!").stdout.strip()
    assert lease.exec(f"kill {pid}; while [ -e /proc/{pid} ]; do :; done", timeout=30).ok


def test_a_command_that_makes_its_output_non_blocking_spoils_no_later_one(lease):
    assert lease.exec(["python3", "-c", "import os; os.set_blocking(1, False)"]).ok
    check = "import os; print(os.get_blocking(1))"
    assert lease.exec(["python3", "-c", check]).stdout == "True\n"


def test_preload_and_warmup_are_there_for_every_holder(docker):
    template = Container(image=images.PYTHON, preload=["decimal", "random"], warmup="table = [1]")
    code = "import sys, random; table.append(2); 'decimal' in sys.modules, table, random.random()"
    with Pool(template, size=1, reuse="reset") as pool:
        pool.wait_ready()
        values = set()
        for _ in range(2):
            with pool.claim() as lease:
                values.add(lease.run_code(code).value)
    assert len(values) == 2 and all(value.startswith("(True, [1, 2], ") for value in values)


def test_what_needs_python_says_so(docker):
    with Pool(Container(image=images.BUSYBOX), size=0) as pool, pool.claim() as lease:
        with pytest.raises(ConfigError, match="has no Python"):
            lease.run_code("1")
        assert lease.exec("true").ok
    for image, module, error, words in (
        (images.BUSYBOX, "json", ConfigError, "need Python"),
        (images.PYTHON, "absent", BuildError, "No module named 'absent'"),
        (images.PYTHON, "json", BuildError, "/tmp/log was left open"),
    ):
        with (
            Pool(
                Container(image=image, preload=[module], warmup="f = open('/tmp/log', 'w')"), size=0
            ) as pool,
            pytest.raises(error, match=words),
        ):
            pool.claim()


@pytest.mark.parametrize("size", [10_000, 300_000])
def test_a_command_gets_its_stdin_though_the_disk_is_full(lease, size):
    assert not lease.exec("cat /dev/zero > full").ok
    assert lease.exec("wc -c", stdin=bytes(size)).stdout == f"{size}\n"
    assert "was a pipe" in lease.exec("test -f /dev/stdin", stdin=bytes(size)).error
