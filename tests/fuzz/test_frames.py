"""What the host makes of a guest's frames, every byte of which a holder can choose."""

import asyncio
import contextlib
import json
import os
import socket

from hypothesis import given
from hypothesis import strategies as st

from stovetop.execution import executor, outcome
from stovetop.execution.active_call import ActiveCall, Capture
from stovetop.execution.calls import CodeCall, CommandCall
from stovetop.execution.forked import pipes
from stovetop.execution.forked.channel import Channel
from stovetop.execution.forked.wire import Wire
from stovetop.guest import frames
from stovetop.server import bodies
from support.fuzzing import damaged, numbers, on_a_loop, pieces, rounds, share, steps, values

CAP, MAX_FRAME = 50, 1000
DEEP = b"[" * 100_000

fields = st.one_of(
    st.binary(max_size=2 * CAP),
    st.integers(-300, 300).map(b"%d".__mod__),
    (numbers | values).map(lambda value: json.dumps(value).encode()),
    st.sampled_from([b'[{"text/plain": "a"}]', b'[{"a": "\\ud800"}]', b"-", b"-0"]),
)
kinds = st.sampled_from([frames.DONE, frames.FAILED]) | st.integers(0, 255)
small = st.tuples(kinds, st.lists(st.binary(max_size=100), max_size=8))
replies = st.tuples(kinds, st.lists(fields, max_size=6))
calls = st.sampled_from([CodeCall("1"), CodeCall("1", rich=True), CommandCall(["true"])])


def packed(sent):
    return b"".join(frames.pack(kind, *parts) for kind, parts in sent)


async def send(sock, parts):
    sock.setblocking(False)
    with contextlib.suppress(ConnectionError):
        for part in parts:
            await asyncio.get_running_loop().sock_sendall(sock, part)
            await rounds(2)


async def heard(parts):
    """The frames, and any violation."""
    found, (ours, theirs) = [], socket.socketpair()
    wire = Wire(ours, lambda frame: found.append(frame[:2]), lambda: None, max_frame=MAX_FRAME)
    with theirs:
        await send(theirs, parts)
    wire.finish()
    return found, wire.violation


@given(st.lists(small, max_size=4), steps)
def test_frames_arrive_as_they_were_sent_however_they_are_split(sent, sizes):
    assert on_a_loop(heard(pieces(packed(sent), sizes))) == (sent, None)


@given(damaged(st.lists(small, min_size=1, max_size=4).map(packed)), steps)
def test_a_damaged_stream_gives_only_frames_that_it_holds_however_it_is_split(data, sizes):
    found, _ = whole = on_a_loop(heard([data]))
    assert data.startswith(packed(found))
    assert on_a_loop(heard(pieces(data, sizes))) == whole


@given(st.integers(MAX_FRAME + 1, 2**32 - 1))
def test_a_huge_length_is_refused_before_its_payload_comes(length):
    header = frames.HEADER.pack(frames.DONE, length)
    assert on_a_loop(heard([header])) == ([], "an oversized frame")


def test_descriptors_that_come_with_a_refused_frame_are_closed():
    async def main():
        ours, theirs = socket.socketpair()
        wire = Wire(ours, lambda frame: None, lambda: None, max_frame=0, accept_fds=True)
        with theirs:
            theirs.sendmsg([frames.pack(frames.DONE, b"x")], frames.rights([writer]))
        wire.finish()

    reader, writer = os.pipe2(os.O_NONBLOCK)
    on_a_loop(main())
    os.close(writer)
    with open(reader, "rb", buffering=0) as pipe:
        assert pipe.read() == b""


def check(result):
    assert 0 <= result.exit_code <= 255 and not (result.ok and result.exit_code)
    assert len(result.value or "") <= CAP + len(outcome.cut_mark(CAP))
    assert all(isinstance(text, str) for each in result.displays for text in each.values())
    assert json.loads(bodies.encode(result))["error"] == result.error


@share(2)
@given(calls, kinds, st.lists(fields | st.just(DEEP), max_size=6))
def test_any_reply_is_a_result_within_its_limits(call, kind, parts):
    check(executor._result(outcome.of_reply(call, kind, parts, CAP), [Capture(CAP)] * 2, 0))


async def answered(call, parts):
    """The result of a call to a guest that sends `parts`, and then ends."""

    def signal(number):
        loop.call_soon(channel.exited, number)
        return asyncio.ensure_future(rounds(0))

    loop, (ours, theirs) = asyncio.get_running_loop(), socket.socketpair()
    with contextlib.ExitStack() as stack:
        streams = pipes.output_pipes(CAP, stack)
        channel = Channel(ours, streams, signal, lambda: None, CAP)
        stack.callback(channel.close)
        with theirs:
            await send(theirs, [frames.pack(frames.DONE)])
            assert await channel.greeting(60)
            running = asyncio.create_task(channel.run(active := ActiveCall(call, {}, CAP)))
            await loop.sock_recv(theirs, 1 << 16)
            await send(theirs, parts)
        channel.exited(0)
        return executor._result(await running, active.output, 0)


answers = st.lists(replies, min_size=1, max_size=2).map(packed)


@given(calls, answers | damaged(answers), steps)
def test_a_call_ends_in_a_result_whatever_its_guest_sends(call, data, sizes):
    check(on_a_loop(answered(call, pieces(data, sizes))))


words = st.text(st.characters(exclude_characters="\0", codec="utf-8"), max_size=5)


@given(st.lists(words | st.just("\udcff")), st.dictionaries(words, words))
def test_words_and_variables_survive_the_trip(argv, env):
    payload = frames.pack(frames.EXEC, frames.join_words(argv), frames.join_env(env))
    first, second = frames.split(payload[frames.HEADER.size :])
    assert (frames.split_words(first), frames.split_env(second)) == (argv, env)
