"""Connect's frames, as E2B's SDKs send them."""

import asyncio
import json
import struct
from unittest import mock

import msgspec
import pytest
from aiohttp import StreamReader
from hypothesis import given
from hypothesis import strategies as st

from stovetop import StovetopError
from stovetop.server import bodies
from stovetop.server.e2b import connect, failures, processes
from support.daemon import LISTEN, Daemon
from support.fuzzing import (
    altered,
    damaged,
    numbers,
    on_a_loop,
    pieces,
    rounds,
    share,
    steps,
    texts,
    values,
)

LIMIT = 8000
START = {
    "process": {"cmd": "sh", "args": ["-c", "true"], "envs": {"A": "b"}, "cwd": "/"},
    "pty": {"size": {"rows": 24, "cols": 80}},
    "tag": "t",
    "stdin": False,
}


def framed(messages):
    encoded = (json.dumps(message).encode() for message in messages)
    return b"".join(struct.pack(">BI", 0, len(text)) + text for text in encoded)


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


TAGGED = {"process": {"tag": "cat"}}
MESSAGES = {
    "/process.Process/Start": [START],
    "/process.Process/StreamInput": [{"start": TAGGED}, {"data": {"input": {"stdin": "aGk="}}}],
    "/process.Process/Update": {**TAGGED, "pty": START["pty"]},
    "/process.Process/SendInput": {**TAGGED, "input": {"stdin": "aGk="}},
    "/process.Process/SendSignal": {"process": {"pid": 1}, "signal": 15},
    "/filesystem.Filesystem/Stat": {"path": "."},
    "/filesystem.Filesystem/ListDir": {"path": ".", "depth": 1},
    "/filesystem.Filesystem/MakeDir": {"path": "a"},
    "/filesystem.Filesystem/Move": {"source": "a", "destination": "b"},
    "/filesystem.Filesystem/CreateWatcher": {"path": ".", "recursive": True},
    "/execute": {"code": "1", "language": "python", "env_vars": {"A": "b"}},
    "/contexts": {"cwd": "."},
}


@pytest.fixture(scope="module")
def daemon(sandboxes, tmp_path_factory):
    """Made-up commands and paths can reach only a sandbox with no network."""
    config = f'{LISTEN}[pools.base]\nnetwork = "none"\n'
    with Daemon(tmp_path_factory.mktemp("connect"), config) as daemon:
        yield daemon.start()


def ask(daemon, route, message, most=None, **headers):
    if isinstance(message, list):
        message, headers["Content_Type"] = framed(message), connect.STREAM
    headers = {"Content_Type": "application/json", "X_API_Key": daemon.token(), **headers}
    with daemon.asking(*route.split(), message, tcp=True, **headers) as connection:
        response = connection.getresponse()
        return response.status, response.read(most)


@share(0.4)
@given(st.sampled_from(list(MESSAGES)), st.data())
def test_no_message_is_a_fault_of_the_daemons_or_costs_the_sandbox_its_commands(
    daemon, route, data
):
    message = data.draw(altered(st.just(MESSAGES[route]), texts | numbers | values))
    made = json.loads(ask(daemon, "POST /sandboxes", {"templateID": "base"})[1])
    own = {"E2b_Sandbox_Id": made["sandboxID"], "X_Access_Token": made["envdAccessToken"]}
    try:
        ask(
            daemon,
            "POST /process.Process/Start",
            [{"process": {"cmd": "cat"}, "tag": "cat"}],
            1,
            **own,
        )
        status, said = ask(daemon, f"POST {route}", message, Connect_Timeout_Ms="1000", **own)
        assert (status < 500 or status == 501) and b'"internal"' not in said, said
        assert b'"cat"' in ask(daemon, "POST /process.Process/List", {}, **own)[1]
    finally:
        ask(daemon, f"DELETE /sandboxes/{made['sandboxID']}", None)
