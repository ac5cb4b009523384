"""The displays of a rich call, which its holder writes, on their way to E2B's SDKs."""

import asyncio
import json

from hypothesis import given
from hypothesis import strategies as st

from stovetop.execution.calls import Result
from stovetop.guest.notebook import displays
from stovetop.server.e2b import interpreter
from support.fuzzing import damaged, on_a_loop, values

KINDS = [displays.TEXT, displays.VALUE, displays.ERROR, "application/json", "image/png", "type"]
texts = values.map(json.dumps) | damaged(st.just(b'{"name": "E", "message": [1.5]}')).map(
    lambda data: data.decode("utf-8", "replace")
)


async def lines(shown, ok=False):
    work = asyncio.get_running_loop().create_future()
    work.set_result(Result(ok=ok, exit_code=0, stdout="", stderr="", duration=0, displays=shown))
    return list(interpreter._outcome(work))


@given(st.lists(st.dictionaries(st.sampled_from(KINDS), texts), max_size=3), st.booleans())
def test_each_display_is_one_line_of_json(shown, ok):
    kinds = ["result" for each in shown if displays.ERROR not in each] + ["error"] * (not ok)
    sent = on_a_loop(lines(shown, ok))
    assert [json.loads(line)["type"] for line in sent] == kinds
    assert all(line.isascii() and line.count(b"\n") == 1 for line in sent)


def test_json_of_any_depth_costs_no_line():
    """Near Python's limit, some can be read and not written."""
    nested = ("[" * depth + "]" * depth for depth in range(700, 1600))
    shown = [{"application/json": text} for text in nested]
    assert len(on_a_loop(lines(shown, ok=True))) == len(shown)
