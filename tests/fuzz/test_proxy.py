"""What a holder sends to its proxy. No name is looked up: every server is the test's own socket."""

import asyncio
import contextlib
import socket
import ssl

import h11
import pytest
from hypothesis import given
from hypothesis import strategies as st

from stovetop.backends.sandbox.network import hello, rules
from stovetop.backends.sandbox.network.exchange import Exchange
from stovetop.backends.sandbox.network.peer import MAX_HEAD
from stovetop.config.network import read_entries
from support.fuzzing import damaged, on_a_loop, pieces, rounds, share, steps

LISTED = read_entries(["listed.test"])
TUNNEL = b"CONNECT listed.test:443 HTTP/1.1\r\nHost: listed.test\r\n\r\n"
ESTABLISHED = b"HTTP/1.1 200 Connection established\r\n\r\n"
ANSWER = b"HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\nhi"
SECOND = b"GET http://other.test/ HTTP/1.1\r\nHost: other.test\r\n\r\n"
TOKENS = [b"other.test", b"@", b"#", b"Content-Length: 3\r\n", b"Transfer-Encoding: chunked\r\n"]


@pytest.fixture(scope="module")
def pair():
    """Two ends of a connection on loopback."""

    def pair():
        near = socket.socket()
        near.connect(listener.getsockname())
        near.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        near.setblocking(False)
        return near, listener.accept()[0]

    with socket.create_server(("127.0.0.1", 0)) as listener:
        yield pair


async def everything(sock):
    data = b""
    with contextlib.suppress(ConnectionError):
        while piece := await asyncio.get_running_loop().sock_recv(sock, 1 << 16):
            data += piece
    return data


def requests_in(data):
    """As a strict server reads them: the first one's head, its body if whole, and what follows."""
    server, head, body = h11.Connection(h11.SERVER, 1 << 20), None, b""
    server.receive_data(data)
    while isinstance(event := server.next_event(), h11.Request | h11.Data):
        head, body = (head, body + event.data) if head else (event, b"")
    return head, body if isinstance(event, h11.EndOfMessage) else None, server.trailing_data[0]


async def exchanged(pair, parts, answer=ANSWER):
    """What the client got, what a server got, and the refusals."""
    loop, (client, door), (server, out) = asyncio.get_running_loop(), pair(), pair()
    refusals = []

    async def connect(target):
        if not rules.is_listed(LISTED, target):
            raise rules.RefusedError(f"{target} is not listed")
        return out

    async def refuse(reason):
        refusals.append(reason)

    async def proxy():
        with door, out:
            await Exchange(door, connect, refuse, asyncio.Lock()).serve()

    async def send():
        with contextlib.suppress(OSError):
            for part in parts:
                await loop.sock_sendall(client, part)
                await rounds()
            client.shutdown(socket.SHUT_WR)

    async def serve():
        """It answers a whole request, or else the end of its input."""
        got = b""
        with contextlib.suppress(OSError):
            while piece := await loop.sock_recv(server, 1 << 16):
                got += piece
                if not got.startswith(hello.HANDSHAKE) and requests_in(got)[1] is not None:
                    break
            await loop.sock_sendall(server, answer)
            server.shutdown(socket.SHUT_WR)
        return got + await everything(server)

    with client, server:
        told, got, *_ = await asyncio.gather(everything(client), serve(), proxy(), send())
    return told, got, refusals


@st.composite
def requests(draw):
    """One for the listed host, plain or in a tunnel, with its path and its body."""
    path = b"/" + draw(st.text("a/?%:@.", max_size=6)).encode()
    body = draw(st.binary(min_size=1, max_size=20) | st.just(SECOND))
    length, chunked = b"Content-Length: %d" % len(body), b"Transfer-Encoding: chunked"
    framing = draw(st.sampled_from([[length], [chunked], [b"Content-Length: 1", chunked]]))
    more = [
        b"Upgrade: websocket",
        b"Connection: keep-alive",
        b"X: a\r\n b",
        b"Expect: 100-continue",
    ]
    headers = [b"Host: other.test", *framing, *draw(st.lists(st.sampled_from(more), max_size=2))]
    start = draw(st.sampled_from([b"POST http://Listed.test.:80", TUNNEL + b"POST "]))
    sent = b"%x;e=1\r\n%b\r\n0\r\nT: 1\r\n\r\n" % (len(body), body) if chunked in framing else body
    return b"\r\n".join([start + path + b" HTTP/1.1", *headers, b"", sent]), path, body


@given(requests(), steps)
def test_a_request_is_passed_on_whole_and_alone_however_it_is_split(pair, request_, sizes):
    data, path, body = request_
    told, got, refusals = on_a_loop(exchanged(pair, pieces(data + SECOND, sizes)))
    head, *rest = requests_in(got)
    assert (head.target, *rest, refusals) == (path, body, b"", [])
    assert told.endswith(b"\r\n\r\nhi")


@share(2)
@given(damaged(requests().map(lambda made: made[0] + SECOND), TOKENS), steps)
def test_a_damaged_request_reaches_no_other_host_and_carries_no_second(pair, data, sizes):
    told, got, refusals = on_a_loop(exchanged(pair, pieces(data, sizes)))
    if got:
        head, body, rest = requests_in(got)
        headers = dict(head.headers)
        assert headers[b"host"] in (b"listed.test", b"listed.test:443")
        assert head.target.startswith(b"/") and (body is None or not rest)
        assert not {b"content-length", b"transfer-encoding"} <= headers.keys()
    assert all(each.isascii() and each.isprintable() and len(each) < 600 for each in refusals)
    # Only a client that has sent nothing to answer is left without an answer.
    assert told.startswith(b"HTTP/1.1 ") or not data


@given(damaged(st.just(b"HTTP/1.1 100 Go\r\n\r\n" + ANSWER), [*TOKENS, b"101", b"204", b"304"]))
def test_a_damaged_answer_reaches_the_client_as_http_or_as_a_502(pair, answer):
    told, *_ = on_a_loop(exchanged(pair, [SECOND.replace(b"other", b"listed")], answer))
    client = h11.Connection(h11.CLIENT)
    client.send(h11.Request(method="GET", target="/", headers=[("Host", "listed.test")]))
    client.receive_data(told)
    while not isinstance(event := client.next_event(), h11.Response):
        assert isinstance(event, h11.InformationalResponse)


def first_message(name):
    """OpenSSL's, with its random parts zeroed so that an example can be repeated."""
    context, sent = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT), ssl.MemoryBIO()
    context.check_hostname, context.maximum_version = False, ssl.TLSVersion.TLSv1_2
    with pytest.raises(ssl.SSLWantReadError):
        context.wrap_bio(ssl.MemoryBIO(), sent, server_hostname=name).do_handshake()
    message = sent.read()[5:]
    return message[:6] + bytes(32) + message[38:]


def in_records(message, sizes):
    return b"".join(b"\x16\3\1" + len(part).to_bytes(2) + part for part in pieces(message, sizes))


def named_to_openssl(data):
    names, context = [], ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.sni_callback = lambda _, name, __: names.append(name)
    (incoming := ssl.MemoryBIO()).write(data)
    with contextlib.suppress(ssl.SSLError):
        context.wrap_bio(incoming, ssl.MemoryBIO(), server_side=True).do_handshake()
    return {name.lower().removesuffix(".") for name in names if name}


HELLOS = {name: first_message(name) for name in ("listed.test", "other.test", None)}


@given(st.sampled_from(list(HELLOS)), steps, steps)
def test_a_hello_is_judged_by_its_name_however_it_is_split(pair, name, records, sizes):
    data = in_records(HELLOS[name], records)
    _, got, refusals = on_a_loop(exchanged(pair, pieces(TUNNEL + data, sizes)))
    refused = b"", ["a tunnel to listed.test:443 asks by TLS for other.test"]
    assert (got, refusals) == (refused if name == "other.test" else (data, []))


hellos = st.sampled_from(list(HELLOS.values()))


@st.composite
def overwritten(draw):
    """Its length is kept, so that the damage is met further in."""
    message = bytearray(draw(hellos))
    for at in draw(st.lists(st.integers(0, len(message) - 1), min_size=1, max_size=3)):
        message[at] = draw(st.sampled_from([0, 1, message[at] ^ 1, message[at] ^ 32, 255]))
    return bytes(message)


@share(2)
@given(
    st.builds(in_records, overwritten() | damaged(hellos), steps)
    | damaged(st.builds(in_records, hellos, steps))
)
def test_no_hello_is_passed_on_in_which_openssl_finds_another_name(pair, data):
    told, got, refusals = on_a_loop(exchanged(pair, [TUNNEL, data]))
    assert told.startswith(ESTABLISHED) and (got or refusals or not data)
    assert got in (b"", data) and named_to_openssl(got) <= {"listed.test"}


@pytest.mark.parametrize(
    ("start", "more"),
    [
        (b"GET http://listed.test/", b"a"),
        (TUNNEL + b"\x16\3\1\0\4\1\xff\xff\xff", b"\x16\3\1\0\1a"),
    ],
    ids=["head", "hello"],
)
def test_an_endless_start_is_refused(pair, start, more):
    _, got, refusals = on_a_loop(exchanged(pair, [start, more * (2 * MAX_HEAD)]))
    assert not got and len(refusals) == 1
