import contextlib
import json
import sqlite3
from pathlib import Path

import msgspec
import pytest

from stovetop.store import tasks

RELEASED = sorted(Path(__file__).with_name("released").glob("tasks/*.sql"))


def test_there_is_a_dump_of_every_version():
    assert [int(dump.stem) for dump in RELEASED] == list(range(1, len(tasks.MIGRATIONS) + 1))


@pytest.mark.parametrize("dump", RELEASED, ids=lambda dump: dump.stem)
def test_the_tasks_that_an_earlier_version_stored_open_whole(tmp_path, dump):
    with contextlib.closing(sqlite3.connect(path := tmp_path / "tasks.db")) as old:
        old.executescript(dump.read_text())
        stored = [json.loads(task) for (task,) in old.execute("SELECT task FROM tasks")]
    with contextlib.closing(tasks.TaskStore(str(path))) as store:
        for was, now in zip(stored, store.tasks(), strict=True):
            assert was.items() <= msgspec.to_builtins(now).items()
        kinds = [entry.kind for entry in store.transcript("first")]
        assert kinds == ["state", "prompt", "agent", "state"]
