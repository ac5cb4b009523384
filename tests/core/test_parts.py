import math

import pytest

from stovetop.core.states import MOVES, State, after
from stovetop.core.timers import Timers
from support.machine import REPO


def test_an_illegal_move_names_the_event_and_the_state():
    with pytest.raises(AssertionError, match="'grant' cannot happen to a slot that is leased"):
        after(State.LEASED, "grant")


def test_the_diagram_in_the_docs_is_the_table_of_moves():
    page = (REPO / "docs/architecture.md").read_text()
    drawn = {line.strip() for line in page.splitlines() if " --> " in line}
    assert drawn == {f"{state} --> {to}: {event}" for (state, event), to in MOVES.items()}


def test_timers_that_are_replaced_do_not_pile_up():
    timers = Timers()
    timers.set("first", 1)
    for due in range(2, 10_000):
        timers.set("second", due)
    assert len(timers._heap) < 100
    assert [timers.pop_due(9_998), timers.pop_due(9_998)] == ["first", None]
    assert timers.pop_due(9_999) == "second"
    assert timers.next_due() == math.inf
