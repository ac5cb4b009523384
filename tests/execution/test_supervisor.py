"""A holder can take over its slot's supervisor, so nothing that one says is trusted."""

import asyncio

import pytest

from stovetop import Result, StovetopError
from stovetop.execution.supervisor import Supervisor


@pytest.mark.parametrize(
    ("answer", "words"),
    [
        (b"nonsense\n", "malformed"),
        (b'{"id": 1, "value": "not a pid"}\n', "malformed"),
        (b'{"id": 1, "value": %s}\n' % (b"[" * 100_000), "malformed"),
        (b'{"id": 1, "errno": 2, "message": "\xff"}\n', "malformed"),
        (bytes(33 << 20), "too long"),
        (b'{"id": 99}\n', "has ended"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_answer_is_an_error_and_never_a_wait(answer, words):
    async def run(call):
        await call.on_stdout(b'{"id": 0}\n')
        await anext(call.stdin)
        await call.on_stdout(answer)
        return Result(ok=False, exit_code=1, stdout="", stderr="", duration=0)

    async def main():
        await Supervisor(run).start(["true"], {}, "/", False, None)

    with pytest.raises(StovetopError, match=words):
        asyncio.run(main())
