"""An engine that is missing, restarts or hangs, and containers and programs that are killed."""

import asyncio
import contextlib
import os
import signal
import socket
import ssl
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
import trustme
from docker.errors import APIError

from stovetop import AsyncPool, BuildError, ConfigError, Container, LeaseEndedError, Pool
from stovetop.backends.container import address, backend  # noqa: F401  for `impatient`
from support import images
from support.daemon import until
from support.engines import container_of
from support.machine import python
from support.relay import Relay

SHELL = Container(image=images.BUSYBOX)


def ids(docker):
    return {container["Id"] for container in docker.containers()}


@pytest.fixture
def impatient(monkeypatch):
    """The minutes that an engine is given, as seconds."""
    for name, module in list(sys.modules.items()):
        if name.startswith(("stovetop.execution.streamed", "stovetop.backends.container")):
            for constant, value in (
                ("REPLY_TIMEOUT", 1.5),
                ("_HEARTBEAT_INTERVAL", 0.1),
                ("_RETRY", 0.1),
            ):
                if hasattr(module, constant):
                    monkeypatch.setattr(module, constant, value)


@pytest.mark.parametrize(
    ("host", "error", "words"),
    [
        ("unix:///nonexistent", BuildError, "unix:///nonexistent cannot be reached.*start it"),
        ("ssh://elsewhere", ConfigError, "write unix:///PATH or tcp://HOST:PORT"),
        ("", BuildError, "no container engine was found.*DOCKER_HOST"),
    ],
)
def test_a_missing_engine_is_named(monkeypatch, host, error, words):
    monkeypatch.setenv("DOCKER_HOST", host)
    monkeypatch.setattr(address, "usual_sockets", lambda: ["/nonexistent"])
    with Pool(SHELL, size=1) as pool:
        for ask in (pool.wait_ready, pool.claim):
            with pytest.raises(error, match=words):
                ask()


def test_the_engine_is_found_at_a_usual_socket_once_it_is_there(docker, monkeypatch, tmp_path):
    monkeypatch.delenv("DOCKER_HOST")
    monkeypatch.setenv("XDG_RUNTIME_DIR", str(tmp_path))
    ours = [path for path in address.usual_sockets() if path.startswith(str(tmp_path))]
    monkeypatch.setattr(address, "usual_sockets", lambda: ours)
    with Pool(SHELL, size=0) as pool:
        with pytest.raises(BuildError):
            pool.claim()
        (tmp_path / "docker.sock").symlink_to(docker.host.removeprefix("unix://"))
        assert pool.claim().exec("true").ok


def test_an_engine_is_reached_over_tls_if_its_certificate_is_trusted(docker, monkeypatch, tmp_path):
    authority, context = trustme.CA(), ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    authority.issue_cert("127.0.0.1").configure_cert(context)
    authority.configure_trust(context)
    context.verify_mode = ssl.CERT_REQUIRED
    (ours := authority.issue_cert("me")).private_key_pem.write_to_path(tmp_path / "key.pem")
    ours.cert_chain_pems[0].write_to_path(tmp_path / "cert.pem")
    listener = socket.create_server(("127.0.0.1", 0))
    monkeypatch.setenv("DOCKER_HOST", f"tcp://127.0.0.1:{listener.getsockname()[1]}")
    monkeypatch.setenv("DOCKER_TLS_VERIFY", "1")
    monkeypatch.setenv("DOCKER_CERT_PATH", str(tmp_path))
    with Relay(listener, docker, context):
        trustme.CA().cert_pem.write_to_path(tmp_path / "ca.pem")
        with Pool(SHELL, size=0) as pool, pytest.raises(BuildError, match="certificate"):
            pool.claim()
        authority.cert_pem.write_to_path(tmp_path / "ca.pem")
        with Pool(SHELL, size=0) as pool, pool.claim() as lease:
            assert lease.exec("wc -c", stdin=bytes(300_000)).stdout == "300000\n"


@pytest.mark.parametrize(
    ("keys", "words"),
    [({"runtime": "absent"}, "runtime.* absent"), ({"network": "absent"}, "network absent")],
)
def test_what_the_engine_refuses_is_passed_on(keys, words):
    with (
        Pool(Container(image=images.BUSYBOX, **keys), size=0) as pool,
        pytest.raises(BuildError, match=words),
    ):
        pool.claim()


@pytest.mark.parametrize(
    "said",
    [
        b"OCI runtime error: crun: the requested cgroup controller `cpu` is not available",
        b"runc create failed: openat2 /sys/fs/cgroup/user.slice/a.scope/cpu.max: no such file",
    ],
    ids=["crun", "runc"],
)
def test_an_engine_with_no_cpu_controller_goes_on_without_and_says_so(docker, relay, caplog, said):
    def refusal(request):
        nonlocal has_quota
        if b'"HostConfig"' in request:
            has_quota = b"CpuQuota" in request
        return has_quota and request.split(b" HTTP")[0].endswith(b"/start") and said

    has_quota, relay.refusal = False, refusal
    with Pool(SHELL, size=0) as pool, pool.claim() as lease:
        given = docker.inspect(lease)["HostConfig"]
        assert not given["CpuQuota"] and given["Memory"] and given["PidsLimit"]
        assert pool.stats().limits["cpus"] == "nothing" and not pool.stats().build_failures
    assert caplog.text.count("`cpus` is not enforced") == 1


def test_a_container_that_is_killed_is_replaced_or_its_holder_is_told(docker):
    with Pool(SHELL, size=1, warm_size=1) as pool:
        pool.wait_ready()
        for name in (old := ids(docker)):
            docker.api.remove_container(name, force=True)
        until(lambda: docker.states() == ["paused", "running"] and not old & ids(docker))
        pool.wait_ready()
        (hot,) = docker.api.containers(filters={"label": "stovetop.run", "status": "running"})
        with pool.claim() as lease:
            docker.api.kill(hot["Id"])
            name = container_of(lease)  # It had not been used, so the lease has moved.
            with pytest.raises(LeaseEndedError, match="its container has stopped"):
                lease.exec("echo; sleep 1000", on_stdout=lambda _: docker.api.kill(name))


def test_after_the_engine_restarts_the_pool_fills_again(docker):
    with Pool(SHELL, size=1, warm_size=1) as pool:
        lease = pool.claim()
        lease.exec("true")
        pool.wait_ready()
        old = ids(docker)
        docker.restart()
        with pytest.raises(LeaseEndedError, match="connection to its engine was lost"):
            lease.exec("true")
        until(lambda: docker.states() == ["paused", "running"] and not old & ids(docker))
        assert pool.claim().exec("true").ok


def test_an_engine_that_hangs_fails_calls_and_claims_and_is_tidied_later(docker, relay, request):
    with Pool(SHELL, size=0) as pool:
        lease = pool.claim()
        request.getfixturevalue("impatient")
        with pytest.raises(LeaseEndedError, match="gave no answer"):
            lease.exec("echo; sleep 1000", timeout=1, on_stdout=lambda _: relay.hang())
        with pytest.raises(BuildError, match="gave no answer"):
            pool.claim()
        lease.release()
        relay.recover()
        until(lambda: not docker.containers())


def test_an_engine_that_hangs_in_a_build_fails_the_claim(relay, impatient, tmp_path):
    (tmp_path / "Dockerfile").write_text(f"FROM {images.BUSYBOX}\n")
    relay.delays[b"POST /v"] = 100
    with Pool(Container(dockerfile=tmp_path), size=1) as pool:
        with pytest.raises(TimeoutError, match="It is building"):
            pool.claim(timeout=1)
        relay.hang()
        with pytest.raises(BuildError, match="gave no answer"):
            pool.claim()


def test_a_pool_that_is_never_closed_ends_with_its_event_loop(docker):
    async def main():
        await AsyncPool(SHELL, size=0, warm_size=1).wait_ready()

    asyncio.run(main())
    assert not docker.containers()


def test_a_container_that_is_made_after_its_request_was_given_up_is_removed(docker, relay):
    async def main():
        async with AsyncPool(SHELL, size=0) as pool:
            relay.delays[b"/containers/create"] = 0.3
            with pytest.raises(TimeoutError):
                await pool.claim(timeout=0.15)

    asyncio.run(main())
    assert not docker.containers()


def test_a_restart_removes_what_a_killed_program_left_and_touches_no_other(docker, tmp_path):
    program = f"""
        import stovetop, sys
        pool = stovetop.Pool(stovetop.Container(image={images.BUSYBOX!r}), size=1, warm_size=1)
        pool.wait_ready()
        print(flush=True)
        sys.stdin.read()"""
    with Pool(SHELL, size=0, warm_size=1) as neighbour:
        neighbour.wait_ready()
        others = ids(docker)
        with python(program, stdin=-1) as killed:
            killed.stdout.readline()
            labels = next(
                each["Labels"] for each in docker.containers() if each["Id"] not in others
            )
            os.kill(killed.pid, signal.SIGKILL)
        others.add(
            stranger := docker.api.create_container(images.BUSYBOX, "true", labels=labels)["Id"]
        )
        until(lambda: docker.states() == ["created", "paused", "paused"])  # The hot one has gone.
        with Pool(SHELL, size=0) as restarted:
            restarted.claim().release()
        assert ids(docker) == others
        docker.api.remove_container(stranger)


def test_a_claim_gets_another_container_if_its_own_is_removed_as_it_starts(docker, relay):
    def remove_it():
        with contextlib.suppress(ValueError, APIError):  # It is listed before it is complete.
            (container,) = ids(docker) - before
            docker.api.remove_container(container, force=True)
            return container

    before = ids(docker)
    relay.delays[b"/attach"] = 1
    with Pool(SHELL, size=0) as pool, ThreadPoolExecutor() as threads:
        claiming = threads.submit(pool.claim)
        first = until(remove_it)
        relay.delays.clear()
        assert docker.inspect(claiming.result())["Id"] != first


def test_a_claim_gets_another_container_if_its_own_is_killed_while_it_warms(docker):
    def is_warming():
        with contextlib.suppress(ValueError, APIError):
            (container,) = ids(docker) - before
            exec_id = docker.api.exec_create(container, "ls /tmp")
            return b"warming" in docker.api.exec_start(exec_id) and container

    before = ids(docker)
    warmup = (
        "import os, time; open('/tmp/warming', 'w').close()\n"
        "while not os.path.exists('/tmp/go'): time.sleep(0.01)"
    )
    template = Container(image=images.PYTHON, warmup=warmup)
    with Pool(template, size=0) as pool, ThreadPoolExecutor() as threads:
        claiming = threads.submit(pool.claim)
        docker.api.kill(first := until(is_warming))
        before.add(first)
        second = until(lambda: (claiming.done() and claiming.result()) or is_warming())
        docker.api.exec_start(docker.api.exec_create(second, "touch /tmp/go"))
        assert docker.inspect(claiming.result())["Id"] == second
