"""A list for `network`. Every name here is made up, and leads to a server of the test's own."""

import ast
import contextlib
import errno
import os
import signal
import socket
import subprocess
import sys
import threading

import pytest
import trustme

from stovetop import BuildError, Pool, Sandbox
from support import sites
from support.daemon import LISTEN, until
from support.machine import descendants, python, system_program, watching

TALK = """
import socket, ssl
def dial(data=b''):
    sock = socket.create_connection(('127.0.0.1', 3128))
    sock.sendall(data)
    return sock
def talk(data):
    with dial(data) as sock:
        sock.shutdown(socket.SHUT_WR)
        return sock.makefile('rb').read()
def tunnel(target):
    sock = dial(b'CONNECT %b HTTP/1.0\\r\\n\\r\\n' % target.encode())
    assert b' 200 ' in sock.recv(99)
    return sock
def hello(name):
    context, sent = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT), ssl.MemoryBIO()
    context.check_hostname = False
    try: context.wrap_bio(ssl.MemoryBIO(), sent, False, name).do_handshake()
    except ssl.SSLWantReadError: return sent.read()
"""


@pytest.fixture(autouse=True)
def looked_up(monkeypatch):
    """The names that the host has resolved. No real resolver is asked."""
    names = []

    def resolve(name, port, *_, **__):
        names.append(name)
        if name.startswith("missing."):
            raise socket.gaierror(socket.EAI_NONAME, "Name or service not known")
        found = ["127.0.0.2", "127.0.0.1"] if name.startswith("two.") else ["127.0.0.1"]
        return [(socket.AF_INET, socket.SOCK_STREAM, 6, "", (each, port)) for each in found]

    monkeypatch.setattr(socket, "getaddrinfo", resolve)
    return names


@pytest.fixture(scope="module")
def authority():
    return trustme.CA()


@pytest.fixture
def site(tmp_path):
    (tmp_path / "hello").write_text("hello\n")
    with sites.serving(tmp_path) as site:
        site.host = f"a.site.test:{site.port}"
        site.url = f"http://{site.host}"
        yield site


@pytest.fixture
def tls_site(tmp_path, site, authority):
    with sites.serving(tmp_path, authority.issue_cert("*.site.test")) as site:
        site.host = f"a.site.test:{site.port}"
        site.url = f"https://{site.host}"
        yield site


@pytest.fixture(params=["http", "https"])
def url(request, site, tls_site):
    return site.url if request.param == "http" else tls_site.url


@pytest.fixture
def listed(site, tls_site):
    return [f"*.site.test:{site.port}", f"*.site.test:{tls_site.port}", "127.0.0.1"]


@pytest.fixture
def lease(pool_of, listed, authority):
    """Its only settings are to trust the test's authority."""
    names = ("CURL_CA_BUNDLE", "GIT_SSL_CAINFO", "PIP_CERT", "NODE_EXTRA_CA_CERTS")
    lease = pool_of(network=listed, warmup=TALK).claim(env=dict.fromkeys(names, "/tmp/ca.pem"))
    lease.write_file("/tmp/ca.pem", authority.cert_pem.bytes())
    return lease


def output(lease, command):
    result = lease.exec(command)
    assert result.ok, result.stdout + result.stderr
    return result.stdout


def value(lease, code):
    result = lease.run_code(code)
    assert result.ok, result.error
    return ast.literal_eval(result.value)


def talk(lease, text):
    return value(lease, f"talk({text.encode()!r})").decode()


def curl(lease, *args):
    result = lease.exec([system_program("curl"), "-sS", *args])
    return result.stdout + result.stderr


def refusals(caplog):
    return [text.partition(" was refused: ")[2] for text in caplog.messages if "refused" in text]


def test_curl_needs_no_settings(lease, url):
    assert curl(lease, f"{url}/hello", f"{url}/hello") == "hello\n" * 2


def test_git_needs_no_settings(lease, url, tmp_path):
    git = system_program("git")
    sites.add_repository(tmp_path)
    assert output(lease, f"{git} clone -q {url}/repo/.git && cat repo/greeting") == "hello\n"


@pytest.mark.slow
def test_pip_needs_no_settings_and_what_it_installs_can_be_used(lease, tls_site, tmp_path):
    sites.add_wheel(tmp_path)
    assert not lease.run_code("import greeting").ok
    assert output(lease, f"pip install -qi {tls_site.url}/simple greeting && greet") == "hello\n"
    assert lease.run_code("import greeting; greeting.main()").stdout == "hello\n"
    assert lease.exec(["python", "-c", "import greeting, pytest"]).ok


def test_npm_needs_no_settings(lease, url, tmp_path):
    sites.add_npm_package(tmp_path, url)
    where = "-g" if url.startswith("https") else "--prefix ."
    install = f"{system_program('npm')} install -s {where} --registry {url} greeting"
    assert output(lease, f"{install} && PATH=$PATH:node_modules/.bin greet") == "hello\n"


@pytest.mark.slow
def test_warmup_can_install_for_every_slot_with_an_interpreter_that_has_no_pip(
    pool_of, site, listed, tmp_path
):
    sites.add_wheel(tmp_path)
    subprocess.run([sys.executable, "-m", "venv", "--without-pip", tmp_path / "env"], check=True)
    pip = ["-m", "pip", "install", "--trusted-host", site.host, "-i", f"{site.url}/simple"]
    warmup = f"import subprocess, sys; subprocess.run([sys.executable, *{pip}, 'greeting'])"
    pool = pool_of(network=listed, python=tmp_path / "env", warmup=f"{warmup}\nimport greeting")
    for _ in range(2):
        with pool.claim() as lease:
            assert output(lease, "greet && rm $(command -v greet)") == "hello\n"


def test_warmup_is_held_to_the_list_too(pool_of, caplog):
    warmup = "import urllib.request; urllib.request.urlopen('http://other.test')"
    with pytest.raises(BuildError, match=r"403.*other\.test:80 is not listed in `network`"):
        pool_of(network=[], warmup=warmup).claim()
    assert refusals(caplog) == ["while warming, other.test:80 is not listed in `network`"]


def test_what_is_not_listed_is_refused_and_logged_and_never_looked_up(
    lease, site, looked_up, caplog
):
    hosts = [f"other.test:{site.port}", f"site.test:{site.port}", "a.site.test:80", "127.0.0.2:80"]
    for host in hosts:
        assert f"{host} is not listed in `network`" in curl(lease, f"http://{host}/hello")
        assert "403" in curl(lease, f"https://{host}/hello")
    assert refusals(caplog) == [f"{h} is not listed in `network`" for h in hosts for _ in "12"]
    assert lease.id in caplog.messages[-1] and not looked_up and not site.seen


def test_a_name_that_resolves_to_loopback_is_refused_unless_that_is_listed(pool_of, site, caplog):
    assert "resolves to 127.0.0.1" in curl(pool_of(network=[site.host]).claim(), site.url)
    assert len(refusals(caplog)) == 1 and not site.seen
    lease = pool_of(network=[site.host, f"127.0.0.1:{site.port}"]).claim()
    assert curl(lease, f"{site.url}/hello") == "hello\n"


def test_a_name_is_resolved_once_and_only_its_allowed_addresses_are_tried(lease, site, looked_up):
    with socket.create_server(("127.0.0.2", site.port)) as unlisted:
        assert curl(lease, f"http://two.site.test:{site.port}/hello") == "hello\n"
        unlisted.setblocking(False)
        with pytest.raises(BlockingIOError):
            unlisted.accept()
    assert looked_up == ["two.site.test"]


def test_the_next_address_is_tried_if_one_fails(pool_of, site):
    lease = pool_of(network=[host := f"two.site.test:{site.port}", "127.0.0.0/8"]).claim()
    assert curl(lease, f"http://{host}/hello") == "hello\n"


def test_a_listed_host_that_is_down_is_no_refusal(pool_of, caplog):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        host = f"127.0.0.1:{closed.getsockname()[1]}"
        lease = pool_of(network=[host, "missing.test"]).claim()
        assert curl(lease, f"http://{host}") == f"{host} cannot be reached: Connection refused\n"
    assert "not known" in curl(lease, "http://missing.test") and not refusals(caplog)


def test_there_is_no_way_out_but_the_proxy(lease, site):
    assert value(lease, "open('/proc/net/route').read().splitlines()[1:]") == []
    direct = f"socket.socket().connect_ex(('127.0.0.1', {site.port}))"
    assert value(lease, direct) == errno.ECONNREFUSED
    kinds = "[os.stat(p).st_mode for n in range(99) if os.path.exists(p := f'/dev/fd/{n}')]"
    assert value(lease, f"import os, stat; sum(map(stat.S_ISSOCK, {kinds}))") == 1  # its channel


@pytest.mark.parametrize(("entry", "own"), [("a.test", "localhost"), ("127.0.0.1", "sandbox")])
def test_a_slot_reaches_its_own_servers(pool_of, entry, own):
    lease = pool_of(network=[entry]).claim()
    lease.write_file("mine", b"mine")
    lease.run_code(
        "import http.server as h, threading\n"
        "server = h.HTTPServer(('127.0.0.1', 8000), h.SimpleHTTPRequestHandler)\n"
        "threading.Thread(target=server.serve_forever).start()"
    )
    assert curl(lease, f"http://{own}:8000/mine") == "mine"


@pytest.mark.parametrize("tunnelled", [False, True])
def test_a_server_is_asked_only_for_the_host_that_was_checked(lease, site, tunnelled):
    opening = f"CONNECT {site.host} HTTP/1.0\r\n\r\nGET " if tunnelled else f"GET {site.url}"
    rest = "/hello HTTP/1.1\r\nHost: other.test\r\nProxy-Authorization: x\r\n\r\n"
    answer = talk(lease, f"{opening}{rest}GET http://other.test{rest}")
    assert answer.endswith("Connection: close\r\n\r\nhello\n")
    ((path, headers),) = site.seen
    assert (path, dict(headers)) == ("/hello", {"Host": site.host, "Connection": "close"})


def test_a_tunnel_cannot_ask_by_tls_for_another_host(lease, tls_site, caplog):
    other = f"other.test:{tls_site.port}"
    assert "hello" not in curl(
        lease, "-k", "--connect-to", f"::{tls_site.host}", f"https://{other}"
    )
    assert refusals(caplog) == [f"a tunnel to {tls_site.host} asks by TLS for other.test"]
    assert not tls_site.seen


@pytest.mark.parametrize("name", ["a.site.test", None])
def test_a_tls_handshake_may_come_in_pieces(lease, tls_site, name):
    code = f"""
sock, sent = tunnel({tls_site.host!r}), hello({name!r})
for byte in sent[5:]: sock.sendall(sent[:3] + bytes([0, 1, byte]))
sock.recv(1)"""
    assert value(lease, code) == b"\x16"


@pytest.mark.parametrize(
    ("sent", "says"),
    [
        (r"hello('a.site.test').replace(b'a.site', b'\xe9.site')", "asks by TLS for another host"),
        ("hello('a.site.test')[:-1]", "has a TLS handshake that cannot be read"),
    ],
    ids=["not ASCII", "cut short"],
)
def test_a_bad_tls_handshake_is_refused_and_its_tunnel_named(lease, tls_site, caplog, sent, says):
    talk = f"talk(b'CONNECT {tls_site.host} HTTP/1.0\\r\\n\\r\\n' + {sent})"
    assert value(lease, talk).endswith(b"established\r\n\r\n")
    assert refusals(caplog) == [f"a tunnel to {tls_site.host} {says}"]


@pytest.mark.parametrize(
    "sent",
    [
        "GET /secret HTTP/1.1\r\nHost: {host}\r\n\r\n",
        "GET https://{host}/secret HTTP/1.0\r\n\r\n",
        "GET http://me:secret@{host}/ HTTP/1.0\r\n\r\n",
        "GET http://{host}/ HTTP/1.0\r\nSecret: " + "x" * 50_000 + "\r\n\r\n",
        "GET http://{host}/ HTTP/1.0\r\n" + "Secret: x\r\n" * 300 + "\r\n",
        "\x05\x01\x00secret",
        "CONNECT 127.1:80 HTTP/1.0\r\n\r\n",
        "CONNECT {host} HTTP/1.0\r\n\r\nSSH-2.0-secret\r\n",
        "CONNECT {host} HTTP/1.0\r\n\r\nGET http://other.test/secret HTTP/1.0\r\n\r\n",
        "CONNECT {host} HTTP/1.0\r\n\r\n\x16secret, and no handshake",
    ],
    ids=lambda text: ascii(text[:45]),
)
def test_anything_else_is_refused_without_being_quoted(lease, site, caplog, sent):
    talk(lease, sent.format(host=site.host))
    assert len(refusals(caplog)) == 1 and "secret" not in caplog.text.lower() and not site.seen


@pytest.mark.parametrize("source", ["big", "-"], ids=["with a length", "in chunks"])
def test_large_bodies_pass_both_ways(lease, url, source):
    put = f"{system_program('curl')} -sS --expect100-timeout 999 -T {source} {url} < big"
    assert lease.exec(f"head -c 8M /dev/urandom > big && {put} | cmp big").ok


def test_a_websocket_passes_and_so_does_the_end_of_one_direction(lease, site):
    head = f"GET {site.url} HTTP/1.1\r\nHost: x\r\nConnection: Upgrade\r\nUpgrade: websocket"
    assert talk(lease, f"{head}\r\n\r\nping").endswith("websocket\r\n\r\nping")


def test_the_body_of_an_upgrade_is_no_second_request(lease, site):
    """The site, as many do, takes no body with this method, and ignores the upgrade."""
    body = "GET /hello HTTP/1.1\r\nHost: other.test\r\n\r\n"
    head = f"HEAD {site.url}/hello HTTP/1.1\r\nHost: x\r\nUpgrade: websocket"
    talk(lease, f"{head}\r\nContent-Length: {len(body)}\r\n\r\n{body}")
    assert [(h["Host"], h["Connection"]) for _, h in site.seen] == [(site.host, "close")]


@pytest.mark.parametrize(
    "opening",
    [
        r"dial(b'GET http://HOST HTTP/1.0\r\n\r\n')",
        r"dial(b'GET http://HOST HTTP/1.0\r\nUpgrade: websocket\r\n\r\n')",
        r"dial(b'CONNECT HOST HTTP/1.0\r\n\r\n' + hello(None))",
    ],
    ids=["plain", "upgrade", "tunnel"],
)
def test_a_client_that_gives_up_on_a_silent_server_frees_its_place(pool_of, monkeypatch, opening):
    monkeypatch.setattr("stovetop.backends.sandbox.network.proxy._CONNECTIONS", 1)
    monkeypatch.setattr("stovetop.backends.sandbox.network.exchange._HALF_CLOSED_TIMEOUT", 0.05)
    with socket.create_server(("127.0.0.1", 0)) as server:
        host = f"127.0.0.1:{server.getsockname()[1]}"
        lease = pool_of(network=[host], warmup=TALK).claim()
        assert lease.run_code(f"sock = {opening.replace('HOST', host)}").ok
        with server.accept()[0] as silent:
            assert silent.recv(1) and lease.run_code("sock.close()").ok
            assert "Refused" in curl(lease, "-m", "20", "http://other.test")


def test_a_holder_that_does_not_read_holds_up_the_server_and_release_hangs_up(pool_of):
    with socket.create_server(("127.0.0.1", 0)) as server:
        host = f"127.0.0.1:{server.getsockname()[1]}"
        lease = pool_of(network=[host], warmup=TALK).claim()
        lease.run_code(rf"sock = dial(b'GET http://{host} HTTP/1.0\r\n\r\n')")
        with server.accept()[0] as sock:
            sock.sendall(b"HTTP/1.0 200 OK\r\n\r\n")
            sock.settimeout(0.2)
            with pytest.raises(TimeoutError):
                for _ in range(256):
                    sock.sendall(bytes(1 << 20))
            lease.release()
            with pytest.raises(ConnectionError):
                sock.sendall(bytes(1 << 20))


def test_a_slot_takes_a_bounded_number_of_descriptors_and_leaves_none(listed, site):
    def count():
        return len(os.listdir("/proc/self/fd"))

    with Pool(Sandbox(network=listed, warmup=TALK), size=0) as pool:
        pool.claim().release()
        before = count()
        with pool.claim() as greedy, pool.claim() as other:
            assert greedy.run_code("socks = [dial(b'GET') for _ in range(400)]").ok
            until(lambda: count() > before + 64)
            assert curl(other, f"{site.url}/hello") == "hello\n"
            assert count() < before + 160
        until(lambda: count() == before)


def test_slow_look_ups_hold_up_neither_other_slots_nor_a_release(
    pool_of, listed, site, monkeypatch
):
    resolve, answered, waiting = socket.getaddrinfo, threading.Event(), []

    def slowly(name, *args, **options):
        if name.startswith("slow."):
            waiting.append(name)
            answered.wait()
        return resolve(name, *args, **options)

    monkeypatch.setattr(socket, "getaddrinfo", slowly)
    pool = pool_of(network=listed, warmup=TALK)
    with contextlib.ExitStack() as stack:
        stack.callback(answered.set)
        with pool.claim() as greedy, pool.claim() as other:
            request = f"CONNECT slow.site.test:{site.port} HTTP/1.0\r\n\r\n".encode()
            assert greedy.run_code(f"socks = [dial({request}) for _ in range(50)]").ok
            until(lambda: len(waiting) >= 4)
            assert curl(other, f"{site.url}/hello") == "hello\n" and len(waiting) == 4


def test_a_flood_of_refusals_is_slowed_and_none_is_left_out(pool_of, caplog, monkeypatch):
    monkeypatch.setattr("stovetop.backends.sandbox.network.proxy._REFUSALS_AT_ONCE", 5)
    lease = pool_of(network=[], warmup=TALK).claim()
    result = lease.run_code(r"for n in range(8): talk(b'CONNECT %d.test HTTP/1.0\r\n\r\n' % n)")
    assert result.duration > 0.29 and len(set(refusals(caplog))) == 8


def test_a_slot_that_was_paused_or_reset_has_its_proxy_and_its_own_name(listed, site, caplog):
    with Pool(Sandbox(network=listed), size=0, warm_size=1, reuse="reset") as pool:
        pool.wait_ready()
        for _ in range(3):
            with pool.claim() as lease:
                assert curl(lease, f"{site.url}/hello", "http://other.test").startswith("hello\n")
                assert lease.id in caplog.messages[-1]


@pytest.mark.parametrize("replaced", [False, True], ids=["first slot", "replaced slot"])
def test_a_daemon_puts_each_refusal_in_the_audit_log_for_that_token_alone(start, site, replaced):
    config = f'[tokens.a]\n[tokens.b]\n[pools.p]\nsize = 0\nnetwork = ["localhost:{site.port}"]'
    daemon = start(LISTEN + config)
    with daemon.connect(daemon.token("a")) as client, client.claim("p") as lease:
        if replaced:
            _, parent, *_ = jail = descendants(daemon.process.pid)
            with watching(jail) as running:
                os.kill(parent, signal.SIGKILL)
                assert running(patience=30) == 0
        for host in ("localhost", "127.0.0.1"):
            assert "Refused" in curl(lease, f"http://me:secret@{host}:{site.port}/secret")
    (end,), events = daemon.events(kind="release"), daemon.events(kind="network_refused")
    about = {"pool": "p", "token": "a", "lease": lease.id, "slot": end["slot"]}
    assert [about.items() <= event.items() for event in events] == [True, True]
    assert f"localhost:{site.port} resolves to" in events[0]["reason"]
    assert "secret" not in str(events)
    assert not daemon.events(daemon.token("b"), kind="network_refused")


def test_a_pool_without_a_list_has_no_part_of_a_proxy():
    source = """
        import sys, stovetop
        with stovetop.Pool(stovetop.Sandbox(), size=0) as pool, pool.claim() as lease:
            print(lease.exec("env | grep -i proxy; tail -n +2 /proc/net/tcp").stdout, end="")
        print([name for name in sys.modules if name.endswith(("h11", "aiohttp", ".rules"))])
    """
    with python(source) as host:
        assert host.stdout.read() == "[]\n"
