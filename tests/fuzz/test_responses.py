"""The client's reading of HTTP, which a proxy in front of the daemon may have written."""

import socket

import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from stovetop import DaemonError, StovetopError
from stovetop.client.api import Daemon
from stovetop.transport.endpoint import Endpoint
from stovetop.transport.http import Exchange
from stovetop.transport.waits import Waits, finish
from support.fuzzing import damaged, pieces, share, steps


class Feeding(Waits):
    """Each time that the client waits, the next piece comes. After the last, the server closes."""

    def __init__(self, server, parts):
        self.server, self.parts = server, iter(parts)

    async def ready(self, readers, writers, timeout):
        if part := next(self.parts, b""):
            self.server.sendall(part)
        else:
            self.server.shutdown(socket.SHUT_WR)
        return list(readers)


def read(parts, body=Exchange.read_all):
    """The status and the body."""
    endpoint, (ours, theirs) = Endpoint("unix:///nonexistent"), socket.socketpair()
    with ours, theirs, Exchange(endpoint, Feeding(theirs, parts)) as exchange:
        ours.setblocking(False)
        endpoint.keep(ours)
        finish(exchange.request("GET", "/"))
        return exchange.status, finish(body(exchange))


@st.composite
def responses(draw, framings=("length", "chunks", "close")):
    status, body = draw(st.sampled_from([200, 404, 503])), draw(st.binary(max_size=40))
    chunks = (b"%X;a=b\r\n%b\r\n" % (len(part), part) for part in pieces(body, draw(steps)))
    rest = {
        "length": b"content-LENGTH:  %d \r\n\r\n%b" % (len(body), body),
        "chunks": b"Transfer-Encoding: Chunked\r\n\r\n%b0\r\nT: 1\r\n\r\n" % b"".join(chunks),
        "close": b"\r\n" + body,
    }[draw(st.sampled_from(framings))]
    first = draw(st.sampled_from([b"", b"HTTP/1.1 100 Continue\r\n\r\n"]))
    return b"%bHTTP/1.1 %d Words\r\nX: y\r\n%b" % (first, status, rest), (status, body)


@given(responses(), steps)
def test_a_response_is_read_as_it_was_sent_however_it_is_split(response, sizes):
    assert read(pieces(response[0], sizes)) == response[1]


@given(responses(("length", "chunks")), st.data())
def test_a_response_that_is_cut_short_never_passes_for_whole(response, data):
    with pytest.raises(DaemonError, match="it closed the connection"):
        read([response[0][: data.draw(st.integers(0, len(response[0]) - 1))]])


@share(3)
@given(damaged(responses().map(lambda response: response[0])), steps)
def test_a_damaged_response_is_read_or_is_our_error_however_it_is_split(data, sizes):
    def outcome(parts):
        try:
            return read(parts)
        except DaemonError as error:
            return str(error)

    assert outcome(pieces(data, sizes)) == outcome([data])


@pytest.mark.parametrize("length", [b"-2", b"+2", b"0_2"])
def test_a_length_is_only_digits(length):
    with pytest.raises(DaemonError, match="not HTTP"):
        read([b"HTTP/1.1 200 OK\r\nContent-Length: %b\r\n\r\nhi" % length])


LINES = b'{"stdout": "aGk="}\n{"error": {"code": "invalid", "message": "no"}}\n'


@given(damaged(st.just(LINES)))
@example(b"<html>\n")
@example(b"[" * 3000 + b"\n")
def test_damaged_lines_of_a_streamed_call_are_one_of_our_errors(lines):
    async def sink(data):
        assert data

    api = Daemon(Endpoint("unix:///nonexistent"), Waits())
    for body in (api._answer, lambda exchange: api._follow(exchange, [sink])):
        with pytest.raises(StovetopError):
            read([b"HTTP/1.1 502 No\r\n\r\n" + lines], body)
