import contextlib
import sqlite3
from pathlib import Path

import pytest

from stovetop import DaemonError
from stovetop.store import database
from stovetop.store.journal import Event, Journal

RELEASED = sorted(Path(__file__).with_name("released").glob("*.sql"))


@pytest.fixture
def path(tmp_path):
    (folder := tmp_path / "a ?#%é").mkdir()
    return folder / "state.db"


def opened(path):
    return contextlib.closing(Journal(str(path)))


def claim(number):
    return Event(number, 0.0, "claim", "pool", f"slot{number}", f"lease{number}", "owner")


def test_there_is_a_dump_of_every_version():
    assert [int(dump.stem) for dump in RELEASED] == list(range(1, len(database.MIGRATIONS) + 1))


@pytest.mark.parametrize("dump", RELEASED, ids=lambda dump: dump.stem)
def test_what_an_earlier_version_stored_opens_whole(path, dump):
    with contextlib.closing(sqlite3.connect(path)) as old:
        old.executescript(dump.read_text())
        rows = old.execute("SELECT id, kind, lease, reason FROM events").fetchall()
    with opened(path) as journal:
        assert [(e.id, e.kind, e.lease, e.reason) for e in journal.after(0, 100)] == rows != []
        assert len(journal.open_leases()) == 1


def test_a_migration_keeps_the_data_and_one_that_fails_changes_nothing(path):
    with opened(path) as journal:
        journal.append([claim(1)], keep=10)
    step = "ALTER TABLE events ADD COLUMN more TEXT"
    with pytest.raises(DaemonError):
        database.connect(str(path), (*database.MIGRATIONS, f"{step}; DROP TABLE absent"))
    with contextlib.closing(database.connect(str(path), (*database.MIGRATIONS, step))) as later:
        assert later.execute("SELECT lease, more FROM events").fetchall() == [("lease1", None)]
    with pytest.raises(DaemonError, match="Upgrade stovetop"):
        opened(path)


def test_the_log_is_bounded_and_open_leases_outlast_their_events(path):
    with opened(path) as journal:
        journal.append([claim(number) for number in range(1, 6)], keep=3)
        ending = Event(6, 0.0, "release", lease="lease2", reason="done")
        for _ in range(2):
            journal.append([ending], keep=3)
        assert [event.id for event in journal.after(0, 10)] == [4, 5, 6]
        assert journal.ending("lease2") == ending and journal.ending("lease1") is None
        assert {lease["lease"][-1] for lease in journal.open_leases()} == set("1345")


@pytest.mark.parametrize("damage", ["header", "page", "cut short", "emptied", "foreign"])
def test_a_damaged_database_is_refused_and_not_a_byte_changes(path, damage):
    with opened(path) as journal:
        journal.append([claim(number) for number in range(1, 2000)], keep=10_000)
    with opened(path) as journal:
        journal.append([claim(2000)], keep=10_000)
        whole, journal_left = path.read_bytes(), Path(f"{path}-wal").read_bytes()
    if damage == "foreign":
        path.unlink()
        with contextlib.closing(sqlite3.connect(path)) as other:
            other.execute("CREATE TABLE theirs (x)")
    else:
        damaged = {
            "header": b"garbage!" * 12 + whole[96:],
            "page": whole[:40960] + b"\xff" * 4096 + whole[45056:],
            "cut short": whole[: len(whole) // 2],
            "emptied": b"",
        }
        path.write_bytes(damaged[damage])
        if damage != "header":  # The journal would have a good copy of that.
            Path(f"{path}-wal").write_bytes(journal_left)
    before = {file: file.read_bytes() for file in path.parent.iterdir()}
    with pytest.raises(DaemonError, match=r"is damaged .* Nothing was deleted"):
        opened(path)
    assert {file: file.read_bytes() for file in before} == before
