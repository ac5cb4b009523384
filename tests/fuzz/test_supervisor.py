"""The lines of a lease's supervisor, which its holder can replace."""

import json

from hypothesis import given
from hypothesis import strategies as st

from stovetop import StovetopError
from stovetop.execution.calls import Result
from stovetop.execution.supervisor import Supervisor
from stovetop.server import bodies
from stovetop.server.e2b import failures, filesystem
from support.fuzzing import altered, damaged, on_a_loop, pieces, share, steps

ENTRY = {"path": "/a", "mode": 33188, "size": 1, "owner": "u", "group": "g", "modified": 1.5}
ENTRY |= {"target": None, "attributes": {"user.e2b.a": "b"}}
GOOD = {"id": 1, "value": [{"name": "a", "kind": "write", "entry": ENTRY}]}
ANSWERS = st.sampled_from([GOOD, {"id": 1, "errno": 2, "message": "no"}])


async def told(parts):
    """What E2B's client is sent, when it asks for changes and the supervisor answers `parts`."""

    async def run(call):
        await call.on_stdout(b'{"id": 0}\n')
        await anext(call.stdin)
        for part in parts:
            await call.on_stdout(part)
        return Result(ok=True, exit_code=0, stdout="", stderr="", duration=0)

    try:
        changes = await Supervisor(run).changes(1, wait=True)
    except StovetopError as error:
        return bodies.encode(failures.explain(error))
    return bodies.encode([filesystem._event(change) for change in changes])


def line(answer):
    return json.dumps(answer).encode()


def test_a_good_answer_gets_through():
    assert b'"name":"a"' in on_a_loop(told([line(GOOD), b"\n"]))


@share(2)
@given(altered(ANSWERS).map(line) | damaged(ANSWERS.map(line)), steps)
def test_any_answer_is_a_value_or_our_error_however_it_is_split(data, sizes):
    data = data.replace(b"\n", b"") + b"\n"
    assert on_a_loop(told(pieces(data, sizes))) == on_a_loop(told([data]))
