"""Connect's frames, as E2B's SDKs send them."""

import asyncio
import json
import struct
from unittest import mock

import msgspec
from aiohttp import StreamReader
from hypothesis import given
from hypothesis import strategies as st

from stovetop import StovetopError
from stovetop.server import bodies
from stovetop.server.e2b import connect, failures, processes
from support.fuzzing import altered, damaged, on_a_loop, pieces, rounds, share, steps

LIMIT = 8000
START = {
    "process": {"cmd": "sh", "args": ["-c", "true"], "envs": {"A": "b"}, "cwd": "/"},
    "pty": {"size": {"rows": 24, "cols": 80}},
    "tag": "t",
    "stdin": False,
}


def framed(messages):
    texts = (json.dumps(message).encode() for message in messages)
    return b"".join(struct.pack(">BI", 0, len(text)) + text for text in texts)


async def received(parts, kind):
    """The messages, and what the client is told if they end badly."""

    async def feed():
        for part in parts:
            body.feed_data(part)
            await rounds(1)
        body.feed_eof()

    body = StreamReader(mock.Mock(), 1 << 20, loop=asyncio.get_running_loop())
    found, feeding = [], asyncio.create_task(feed())
    try:
        async for message in connect.messages(body, kind, LIMIT):
            found.append(message)
    except StovetopError as error:
        return found, failures.explain(error)
    finally:
        await feeding
    return found, None


messages = st.lists(st.dictionaries(st.text(max_size=3), st.text(max_size=9), max_size=3))


@given(messages, steps)
def test_messages_arrive_as_they_were_sent_however_they_are_split(sent, sizes):
    assert on_a_loop(received(pieces(framed(sent), sizes), dict)) == (sent, None)


@given(messages.filter(bool), st.data())
def test_a_stream_that_is_cut_inside_a_frame_never_passes_for_whole(sent, data):
    cut = data.draw(st.integers(1, len(framed(sent[-1:])) - 1))
    found, failure = on_a_loop(received([framed(sent)[:-cut]], dict))
    assert found == sent[:-1] and "middle of a frame" in failure.message


@share(2)
@given(altered(st.just([START, START])).map(framed) | damaged(st.just(framed([START] * 2))), steps)
def test_a_damaged_stream_is_the_clients_fault_however_it_is_split(data, sizes):
    found, failure = whole = on_a_loop(received([data], processes._Start))
    assert on_a_loop(received(pieces(data, sizes), processes._Start)) == whole
    assert not failure or (failure.status in (400, 413, 501) and len(failure.message) < 400)
    assert msgspec.json.decode(bodies.encode(found), type=list[processes._Start]) == found
