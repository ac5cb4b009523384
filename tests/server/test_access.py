import contextlib
import os
import socket
import stat
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

from stovetop import DaemonError, connect
from support.daemon import LISTEN, TLS, Daemon, certify, document
from support.machine import REPO


def routes(under=""):
    for path, by_method in document()["paths"].items():
        yield from ((method.upper(), path) for method in by_method if path.startswith(under))


@pytest.fixture
def open_folder():
    with tempfile.TemporaryDirectory() as folder:
        os.chmod(folder, 0o755)
        yield Path(folder)


def test_the_socket_and_the_secrets_are_for_their_owner_alone(shared):
    assert stat.S_IMODE(shared.state.stat().st_mode) == 0o700
    for path in shared.state.rglob("*"):
        assert not path.stat().st_mode & 0o077, path


@pytest.mark.root
def test_another_user_cannot_use_the_socket_even_in_an_open_folder(open_folder, start):
    (open_folder / "state").mkdir(mode=0o755)
    daemon = start(folder=open_folder)
    program = "import socket, sys; socket.socket(socket.AF_UNIX).connect(sys.argv[1])"
    as_other = [sys.executable, REPO / "tests/support/ordinary_user.py", sys.executable]
    tried = subprocess.run(
        [*as_other, "-c", program, daemon.state / "daemon.sock"], cwd="/", capture_output=True
    )
    assert b"PermissionError" in tried.stderr


def test_every_route_over_tcp_needs_a_token(shared):
    for method, path in [*routes(), ("GET", "/nowhere")]:
        target = path.format(name="main", id="x", task="x")
        for headers in ({}, {"Authorization": "Bearer "}, {"Authorization": "Bearer wrong"}):
            answer = shared.http(method, target, tcp=True, **headers)
            assert answer.status == (200 if path == "/healthz" else 401), target
    assert shared.http("GET", f"/api/pools?token={shared.token()}", tcp=True).status == 401
    for route in ("/api/shutdown", "/api/reload"):
        assert shared.http("POST", route, token=shared.token()).failure == (403, "forbidden")
    with pytest.raises(DaemonError, match="STOVETOP_TOKEN"):
        connect(shared.url).claim("main")


def test_one_token_cannot_see_or_use_anothers_leases(shared):
    alice = shared.token("alice")
    name = shared.claim("main", alice).rpartition("/")[2]
    for still_held in (True, False):
        for other in (shared.token("bob"), shared.token()):
            for method, path in routes("/api/leases/"):
                answer = shared.http(method, path.format(id=name), token=other)
                assert answer.failure == (404, "unknown_lease")
            assert shared.http("GET", "/api/leases", token=other).json == {"leases": []}
            assert not shared.events(other, lease=name)
        assert shared.events(alice, lease=name) == shared.events(lease=name) != []
        assert shared.http("GET", f"/api/leases/{name}", token=alice).status == (
            200 if still_held else 410
        )
        shared.http("DELETE", f"/api/leases/{name}", token=alice)


def test_a_limited_token_sees_only_its_pools(shared):
    alice = shared.token("alice")
    overview = shared.http("GET", "/api/pools", token=alice).json
    assert [(p["name"], p["max_leases"]) for p in overview["pools"]] == [("main", 2), ("single", 1)]
    assert overview["daemon"] is None
    assert "näme" not in shared.http("GET", "/metrics", token=alice).body.decode()
    assert "näme" not in shared.http("GET", "/api/pools/zzz", token=alice).message
    assert not shared.events(alice, kind="start")


def test_a_web_page_cannot_drive_the_api(shared):
    for origin in ("https://example.test", "null", "http://127.0.0.1:1"):
        for method in ("POST", "OPTIONS"):
            answer = shared.http(
                method, "/api/pools/main/claims", None, shared.token(), Origin=origin
            )
            assert answer.failure == (403, "forbidden")
            assert not [name for name in answer.headers if name.lower().startswith("access-")]
    rebound = {"Host": "example.test", "Origin": "http://example.test"}
    assert shared.http("POST", "/api/pools/main/claims", tcp=True, **rebound).status == 401
    assert shared.pool("main")["leased"] == 0


def test_secrets_reach_no_log_store_or_metric(start):
    secret, token = "s3cr3t-of-a-claim", "t0ken-of-the-owner"
    daemon = start(LISTEN, STOVETOP_TOKEN=token)
    assert not (daemon.state / "token").exists()
    with (
        daemon.connect(token) as client,
        client.claim(env={"K": secret}, idempotency_key=secret) as lease,
    ):
        assert lease.exec("echo $K $STOVETOP_TOKEN").stdout == f"{secret}\n"
        lease.write_file(secret, secret)
        assert not lease.run_code(f"raise ValueError({secret!r})").ok
    for body in (
        {"env": {"K": f"{secret}\0"}},
        {"env": {f"K={secret}": ""}},
        {"env": [secret]},
        {"env": {"K": secret}, "needs": ["gpu"]},
        f'{{"env": {{"K": "{secret}"'.encode(),
    ):
        refusal = daemon.http("POST", "/api/pools/-/claims", body, token)
        assert refusal.status in (400, 403) and secret not in refusal.message
    start_of = "POST /api/pools/-/claims HTTP/1.1\r\nHost: x\r\n"
    authorized = f"{start_of}Authorization: Bearer {token}"
    for malformed in (
        f"{authorized}\x01\r\n\r\n",
        f"{authorized}\r\nTransfer-Encoding: chunked\r\n\r\n{secret}\r\n",
        f"{start_of}Content-Length: 0\r\n\r\n{secret}\r\n\r\n",
    ):
        with contextlib.closing(daemon.connection(tcp=True)) as connection:
            connection.send(malformed.encode())
            assert connection.sock.recv(100).startswith(b"HTTP/1.")
    seen = [daemon.http("GET", route).body for route in ("/metrics", "/api/events?follow=false")]
    assert daemon.stop() == 0
    seen += [path.read_bytes() for path in (daemon.log, *daemon.state.iterdir())]
    assert not [text for text in seen if secret.encode() in text or token.encode() in text]


def test_tls_is_verified_and_a_reload_renews_the_certificate(start, tmp_path):
    old_authority = certify(tmp_path)
    daemon = start(TLS)
    token = daemon.token()
    with pytest.raises(DaemonError, match="certificate is refused"):
        connect(daemon.url, token=token).claim()
    with pytest.raises(DaemonError):
        connect(daemon.url.replace("https", "http"), token=token).claim()
    remote = {"STOVETOP_URL": daemon.url, "STOVETOP_TOKEN": token}
    ran = daemon.command("run", "--", "cat", stdin=b"hi", SSL_CERT_FILE=old_authority, **remote)
    assert (ran.code, ran.out) == (0, "hi")
    new_authority = certify(tmp_path)
    assert daemon.reload(TLS).status == 204
    assert connect(daemon.url, token=token, ca_file=new_authority).pools()
    with pytest.raises(DaemonError, match="certificate is refused"):
        connect(daemon.url, token=token, ca_file=old_authority).pools()


def test_a_token_that_is_taken_away_loses_its_leases_and_its_stream(start, tmp_path):
    (tmp_path / "secret").write_text("from-a-file\n", encoding="utf-16")
    tokens = '[tokens.a]\nsecret_file = "secret"\n[tokens.b]\nsecret_env = "B"\n'
    daemon = start(LISTEN + tokens, B="from-a-variable")
    owner = daemon.token()
    for secret in ("from-a-file", "from-a-variable"):
        daemon.claim(token=secret)
    with daemon.asking("GET", "/api/events", token="from-a-file") as connection:
        stream = connection.getresponse()
        daemon.reload(LISTEN)
        stream.read()
    assert daemon.pool()["leased"] == 0
    assert daemon.http("GET", "/api/pools", token="from-a-file").status == 401
    assert daemon.token() == owner


@pytest.mark.parametrize(
    ("config", "says"),
    [
        ('[tokens.a]\nsecret_env = "UNSET"', "token 'a': secret_env: UNSET is not set"),
        ('[tokens.a]\nsecret_file = "state/token"', "same secret as token 'owner'"),
        ('tls_cert = "k.pem"\n[pools.a]\nworkspace = "."', "to its slots, and so the secret in"),
        ('tls_cert = "stovetop.toml"', "must name a PEM certificate"),
        ('[pools.a]\nworkspace = "gone"', "stovetop.toml: pool 'a': workspace:"),
    ],
)
def test_a_daemon_that_could_not_do_as_it_is_told_does_not_start(sandboxes, tmp_path, config, says):
    with Daemon(tmp_path, LISTEN + config) as daemon:
        up = daemon.command("up")
        assert up.code == 2 and says in up.err
        assert daemon.command("status").code == 1


def test_a_connection_that_shows_no_token_is_closed_and_a_lost_socket_comes_back(start, tmp_path):
    (tmp_path / "sitecustomize.py").write_text(
        "from stovetop.server import listeners; listeners.STRANGERS_TIME = 0.1"
    )
    daemon = start(LISTEN, PYTHONPATH=str(tmp_path))
    with daemon.asking("GET", "/api/pools", token=daemon.token()) as known:
        known.getresponse().read()
        (daemon.state / "daemon.sock").unlink()
        with contextlib.closing(daemon.connection(tcp=True)) as stranger:
            stranger.send(b"GET /api/pools HT")
            assert stranger.sock.recv(1) == b""
        known.request("HEAD", "/healthz")
        assert known.getresponse().status == 200
    assert daemon.pool()


def test_a_port_that_is_taken_is_named(sandboxes, tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        config = f'[server]\nlisten = "127.0.0.1:{taken.getsockname()[1]}"'
        served = Daemon(tmp_path, config).command("serve")
    assert served.code == 1 and "Address already in use" in served.err
