"""The records in the output of a container's or a pod's processes, which a holder can forge."""

import asyncio
import base64

from hypothesis import example, given
from hypothesis import strategies as st

from stovetop.execution.calls import CodeCall, CommandCall
from stovetop.execution.streamed import SlotSpec, transport
from stovetop.execution.streamed.process_stream import ProcessStream, captures
from stovetop.execution.streamed.python import Python
from stovetop.guest import frames
from support.fuzzing import damaged, on_a_loop, pieces, steps

MARKER, NONCE, CAP = b"\x1e" + b"m" * 24, b"n" * 16, 1 << 20
PLAN = SlotSpec((), {}, (), "", CAP, 1 << 30, 1 << 29, 16, False)


class RawStream:
    def __init__(self, parts):
        self.parts = iter(parts)

    async def read(self):
        return 0, next(self.parts, b"")

    def write(self, data):
        pass

    def close(self):
        pass


async def listen(parts, cap=CAP):
    """To stdout, until it ends."""
    process = ProcessStream(RawStream(parts), False, cap)
    process.marker, process.hello = MARKER.decode(), [b"1"]
    python, request = Python(process, PLAN), process.begin(captures(cap))
    request.nonce, process.on_close = NONCE, (closed := asyncio.Event()).set
    await closed.wait()
    return python, request


def joined(items):
    return b"".join(x if isinstance(x, bytes) else MARKER + b" ".join(x) + b"\n" for x in items)


def heard(parts, cap=CAP):
    _, request = on_a_loop(listen(parts, cap))
    return bytes(request.output[0].kept), request.records, request.end


near_misses = st.integers(1, len(MARKER) - 1).map(lambda size: MARKER[:size] + b".")
output = st.binary(max_size=20).map(lambda data: data + b".") | near_misses
words = st.sampled_from([b"0", b"9", b"127", b"65407", b"-1", b"9" * 4000, b"\xff", b"ENOENT"])
reply = damaged(st.just(frames.pack(frames.DONE, b"0", b"", b"1", b"[]", b""))).map(
    lambda frame: [b"reply", base64.b64encode(frame[:2000]) or b"="]
)
records = reply | st.builds(
    lambda kind, last: [kind, last], st.sampled_from([b"began", b"gone", b"forked 1", b"x"]), words
)
forged = st.lists(output | records, max_size=6).map(joined)
ending = joined([[b"end", NONCE, b"0"]])


@given(st.lists(output | words.map(lambda word: [b"note", word]), max_size=6), steps)
def test_output_and_records_are_parted_however_they_are_split(items, sizes):
    printed = b"".join(item for item in items if isinstance(item, bytes))
    noted = [item for item in items if isinstance(item, list)]
    assert heard(pieces(joined(items) + ending, sizes)) == (printed, noted, [b"0"])


@given(damaged(forged, [MARKER, MARKER + b"x" * 4080]), steps, st.sampled_from([10, CAP]))
def test_nothing_that_is_printed_hides_the_end_or_depends_on_the_split(data, sizes, cap):
    kept, _, end = whole = heard([data + ending], cap)
    assert end == [b"0"] and len(kept) <= cap
    assert heard(pieces(data + ending, sizes), cap) == whole


@given(forged, st.sampled_from([b"", ending]), st.booleans())
def test_whatever_an_interpreter_says_is_an_outcome(data, last, rich):
    python, request = on_a_loop(listen([data + last]))
    assert 0 <= python.outcome_of(CodeCall("1", rich=rich), request).exit_code <= 255
    assert 0 <= python.runner(request) < 2**31


@given(words, words)
@example(b"0", b"0")
@example(b"ENOENT", b"9" * 4000)
def test_whatever_a_shell_says_of_a_command_is_an_outcome(failure, status):
    for said in ([], [[b"fail", failure]]):
        _, request = on_a_loop(listen([joined([*said, [b"end", NONCE, status]])]))
        assert 0 <= transport._of_command(CommandCall(["true"]), request).exit_code <= 255
