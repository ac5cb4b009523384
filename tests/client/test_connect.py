"""What a client does beyond the contract that it shares with a local pool."""

import asyncio
import contextlib
import os
import signal
import socket
import threading

import pytest

from stovetop import (
    ClaimRefusedError,
    ConfigError,
    DaemonError,
    LeaseEndedError,
    PoolClosedError,
    connect,
)
from stovetop.client import failover
from stovetop.transport import http
from support.daemon import LISTEN, TLS, certify, until
from support.machine import python

HOLDER = """
    import stovetop, sys
    lease = stovetop.connect().claim()
    print(lease.id)
    input()
    print(lease.run_code("1 + 1").value)
    input()
"""


def test_a_client_renews_its_lease_and_a_killed_one_leaks_nothing(start):
    daemon = start("[defaults]\nlease_expiry = 1")
    with python(HOLDER, cwd=daemon.folder, env=daemon.env, stdin=-1) as holder:
        name = holder.stdout.readline().strip()
        unrenewed = daemon.claim(expiry=1.5)
        until(lambda: daemon.http("GET", unrenewed).status == 410)
        print(file=holder.stdin, flush=True)
        assert holder.stdout.readline() == "2\n"
        holder.kill()
    assert "expired" in until(lambda: daemon.events(kind="release", lease=name))[0]["reason"]


def test_the_end_of_the_program_releases_and_a_fork_leaves_the_parents_leases_alone(start):
    daemon = start()
    program = """
        import os, stovetop, sys
        client = stovetop.connect()
        lease = client.claim()
        if not os.fork():
            try: lease.exec("true")
            except stovetop.PoolClosedError: print("not mine")
            own = client.claim()
            print(own.run_code("1").value)
            lease.release()
            sys.exit()
        os.wait()
        end, held_open = os.pipe()
        if not os.fork():  # It has a copy of our connection.
            os.close(held_open)
            os._exit(len(os.read(end, 1)))
        try: lease.run_code("print()\\nwhile True: pass", on_stdout=lambda text: 1 / 0)
        except ZeroDivisionError: print(lease.run_code("2", timeout=30).value)
    """
    with python(program, cwd=daemon.folder, env=daemon.env) as process:
        assert process.stdout.read().splitlines() == ["not mine", "1", "2"]
    assert daemon.pool()["leased"] == 0


def test_new_claims_fail_over_and_leases_stay_where_they_were_granted(start, tmp_path, monkeypatch):
    monkeypatch.setattr(failover, "_FAILOVER_TIMEOUT", 0.5)
    first, second = (
        start(f'{LISTEN}drain_timeout = "never"\n[defaults]\nenv = {{WHO = "{name}"}}',
              tmp_path / name, STOVETOP_TOKEN="t")
        for name in ("first", "second")
    )  # fmt: skip
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        urls = [f"http://127.0.0.1:{closed.getsockname()[1]}", first.url, second.url]

        def who(lease):
            return lease.exec("printf $WHO").stdout

        async def awaited():
            async with connect(urls, token="t") as client, client.claim() as lease:
                return (await lease.exec("printf $WHO")).stdout

        with connect(*urls, token="t") as client:
            early = client.claim()
            with pytest.raises(ClaimRefusedError):
                client.claim(needs=["gpu"])
            assert not second.events(kind="refuse")
            first.process.send_signal(signal.SIGSTOP)
            assert asyncio.run(awaited()) == who(connect(urls, token="t").claim()) == "second"
            first.process.send_signal(signal.SIGCONT)
            first.process.terminate()
            until(lambda: first.overview()["draining"])
            late = client.claim()
            assert (who(early), who(late)) == ("first", "second")
            remote = {"STOVETOP_URL": ", ".join(urls)}
            assert (
                first.command("exec", late.id, "--", "printenv", "WHO", **remote).out == "second\n"
            )
            second.stop(signal.SIGKILL)
            assert "cannot reach" in first.command("release", late.id, **remote).err
            with pytest.raises(DaemonError) as all_down:
                client.claim()
        assert all(url in str(all_down.value) for url in urls)
        assert "the daemon is stopping" in str(all_down.value)


@contextlib.contextmanager
def relay(*handlers):
    """A server that gives each connection in turn to one of `handlers`."""

    def serve():
        for handler in handlers:
            with server.accept()[0] as connection:
                handler(connection)

    with socket.create_server(("127.0.0.1", 0)) as server:
        thread = threading.Thread(target=serve, daemon=True)
        thread.start()
        yield f"http://127.0.0.1:{server.getsockname()[1]}"
        thread.join()


def test_a_claim_whose_answer_is_lost_takes_one_slot(start):
    daemon = start()

    def forward(connection):
        with contextlib.closing(daemon.connection()) as onward:
            onward.sock.sendall(connection.recv(65536))
            return onward.sock.recv(65536)

    with relay(forward, lambda connection: connection.sendall(forward(connection))) as url:
        lease = connect(url).claim()
    assert [event["lease"] for event in daemon.events(kind="claim")] == [lease.id]
    lease.release()


def test_a_download_that_the_leases_end_cuts_short_says_so(start):
    daemon = start()

    class Releasing:
        def write(self, data):
            daemon.http("DELETE", f"/api/leases/{lease.id}")

    with daemon.connect() as client, client.claim() as lease:
        lease.exec("truncate -s 100M f")
        with pytest.raises(LeaseEndedError, match="released"):
            lease.download("f", Releasing())


POOLS = b'{"pools": [1]}'


@pytest.mark.parametrize(
    ("answer", "says"),
    [
        (
            b"HTTP/1.1 100 Continue\r\n\r\nHTTP/1.1 200 OK\r\ncontent-LENGTH:14\r\n\r\n" + POOLS,
            None,
        ),
        (b"HTTP/1.0 200 OK\r\n\r\n" + POOLS, None),
        (
            b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n"
            b'A;x=y\r\n{"pools": \r\n4\r\n[1]}\r\n0\r\nTrailer: 1\r\n\r\n',
            None,
        ),
        (b"HTTP/1.1 200 OK\r\nContent-Length: 99\r\n\r\n" + POOLS, "closed the connection"),
        (b"HTTP/1.1 502 Bad Gateway\r\nContent-Length: 6\r\n\r\n<html>", "HTTP 502"),
        (b"HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\n[]", "not stovetop's"),
        (b'HTTP/1.1 200 OK\r\nContent-Length: 8\r\n\r\n{"ok":1}', "not stovetop's"),
        (b"SSH-2.0-OpenSSH\r\n\r\n", "not HTTP"),
    ],
)
def test_it_reads_what_a_proxy_may_send_a_byte_at_a_time(answer, says):
    def trickle(connection):
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        connection.recv(65536)
        for byte in answer:
            connection.send(bytes([byte]))

    outcome = pytest.raises(DaemonError, match=says) if says else contextlib.nullcontext()
    with relay(trickle) as url, connect(url) as client, outcome:
        assert client.pools() == [1]


@pytest.mark.parametrize("over", ["socket", "TLS"])
def test_a_cancelled_claim_is_withdrawn_and_close_releases(start, tmp_path, over, monkeypatch):
    ca_file = certify(tmp_path)
    daemon = start(f"{TLS}[defaults]\nmax_leases = 1")
    daemon.ca_file = ca_file

    async def main():
        client = await daemon.connect(daemon.token() if over == "TLS" else None)
        lease = await client.claim()
        waiting = asyncio.create_task(client.claim())
        await asyncio.to_thread(daemon.wait_for, waiting=1)
        waiting.cancel()
        await asyncio.to_thread(daemon.wait_for, waiting=0)
        await lease.release()
        monkeypatch.setattr(http, "_QUICK", 60)
        for turns in range(1, 12):  # One of these comes between the grant and its answer.
            claim = asyncio.create_task(client.claim())
            for _ in range(turns):
                await asyncio.wait([claim], timeout=0.0002)
            if not claim.cancel():
                await claim.result().release()
            await asyncio.wait([claim])
            assert (await client.pools())[0]["leased"] == 0
        name = (await client.claim()).id
        await client.close()
        assert daemon.events(kind="release", lease=name)
        with pytest.raises(PoolClosedError):
            await client.claim()

    asyncio.run(main())


@pytest.mark.parametrize(
    ("url", "token", "says"),
    [
        ("127.0.0.1:7450", None, "http://HOST:PORT"),
        ("http://127.0.0.1:port", None, "not a daemon's URL"),
        ("http://me:secret@127.0.0.1", None, "STOVETOP_TOKEN"),
        ("http://127.0.0.1", "secret\r\nX: y", "not ASCII"),
        (7450, None, "must be a str"),
    ],
)
def test_a_bad_url_or_token_is_refused_without_showing_a_secret(url, token, says):
    with pytest.raises(ConfigError, match=says) as refusal:
        connect(url, token=token)
    assert "secret" not in str(refusal.value)


@pytest.mark.root
def test_another_users_socket_gets_no_claim(tmp_path, monkeypatch):
    monkeypatch.setenv("STOVETOP_STATE_DIR", str(tmp_path))
    (tmp_path / "daemon.sock").touch()
    os.chown(tmp_path / "daemon.sock", 12345, 12345)
    with pytest.raises(DaemonError, match="another user"):
        connect().claim()


@pytest.mark.parametrize("is_awaited_first", [False, True], ids=["connect()", "AsyncClient"])
def test_a_task_that_leaves_a_shared_client_ends_no_lease_of_another(start, is_awaited_first):
    async def hold(shared, claimed, may_leave):
        async with shared as client:
            lease = await client.claim()
            claimed.set()
            await may_leave.wait()
            return (await lease.run_code("1")).value

    async def main():
        shared = await daemon.connect() if is_awaited_first else daemon.connect()
        first_claimed, second_claimed, first_left = (asyncio.Event() for _ in range(3))
        first = asyncio.create_task(hold(shared, first_claimed, second_claimed))
        await first_claimed.wait()
        second = asyncio.create_task(hold(shared, second_claimed, first_left))
        assert await first == "1"
        assert daemon.pool()["leased"] == 1 + is_awaited_first
        first_left.set()
        assert await second == "1"

    daemon = start()
    asyncio.run(main())
    assert daemon.pool()["leased"] == 0


def test_a_block_that_another_task_leaves_ends_only_once_no_other_could_be_meant(start):
    async def main():
        shared, stack = daemon.connect(), contextlib.AsyncExitStack()
        await (await asyncio.create_task(stack.enter_async_context(shared))).claim()
        async with shared as client:
            lease = await client.claim()
            await shared  # This is no block, and must not be taken for one.
            await asyncio.create_task(stack.aclose())
            assert (await lease.run_code("1")).ok

    daemon = start()
    asyncio.run(main())
    assert daemon.pool()["leased"] == 0


def test_a_blocking_client_closes_when_its_last_block_ends(start):
    with start().connect() as client:
        lease = client.claim()
        with client:
            pass
        assert lease.run_code("1").ok
    with pytest.raises(LeaseEndedError):
        lease.run_code("1")
