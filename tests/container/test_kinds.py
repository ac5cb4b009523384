"""The contract's commands and files on other shells, on gVisor and on Podman."""

import pytest

import test_contract as contract
from stovetop import Container, Pool
from support import images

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
]


@pytest.fixture(scope="module", params=["dash", "busybox", "bash", "gvisor", "podman"])
def kind(request):
    return request.param


@pytest.fixture(scope="module")
def pool(request, kind, docker, tmp_path_factory):
    keys = {"image": images.BUSYBOX if kind == "busybox" else images.PYTHON}
    if kind == "bash":
        keys = {"dockerfile": tmp_path_factory.mktemp("bash") / "Dockerfile"}
        keys["dockerfile"].write_text(f"FROM {images.PYTHON}\nRUN ln -sf bash /bin/sh\n")
    engine = request.getfixturevalue("podman") if kind == "podman" else docker
    template = Container(**keys, runtime="runsc" if kind == "gvisor" else None)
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


def test_a_holders_words_stay_words(pool):
    text = "'\"; touch x; $(touch x) `touch x` \\ %s \\n \x01\x7f\udc81\udcff é\n-"
    seen = text.encode(errors="surrogateescape").decode(errors="replace")
    with pool.claim(env={"A": text, "odd-name": text, "UID": "7"}) as lease:
        assert lease.exec(["printf", "%s", text]).stdout == seen
        listed = lease.exec(["env"]).stdout
        assert all(f"{pair}\n" in listed for pair in (f"A={seen}", f"odd-name={seen}", "UID=7"))
        assert "_st_" not in listed
        lease.write_file(f"{text}/{text}", data := b"-" + bytes(range(256)) * 3)
        assert lease.read_file(f"{text}/{text}") == data
        assert lease.exec(["cp", "/dev/stdin", "./in"], stdin=data, cwd=text).ok
        assert lease.read_file(f"{text}/in") == data
        assert lease.exec("find . -name x").stdout == ""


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
