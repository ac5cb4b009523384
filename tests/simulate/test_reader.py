import gzip
import re
import zoneinfo

import pytest

from stovetop import ConfigError
from stovetop.simulate.reader import Hints, read

T = 1_737_817_200  # 2025-01-25T15:00:00Z


@pytest.fixture
def rows(tmp_path):
    def load(content, **hints):
        path = tmp_path / "trace.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read(str(path), Hints(**hints), load.notes.append)

    load.notes = []
    return load


@pytest.mark.parametrize(
    "form",
    [
        "2025-01-25T15:{}:00Z",
        "2025-01-25 16:{}:00.000+01",
        "2025-01-25 15:{}:00,000",
        "2025-01-25 15:{}:00 UTC",
        "2025-01-25 10:{}:00 -0500",
        "2025-01-25T15:{}:00.000000000Z",
        "2025/01/25 15:{}",
        "25.01.2025 15:{}:00",
        "25/01/2025 15:{}",
        "1/25/25 3:{}:00 PM",
        "[25/Jan/2025:15:{}:00 +0000]",
        '"Sat, 25 Jan 2025 15:{}:00 GMT"',
        '"Jan 25, 2025 @ 15:{}:00.000"',
        "2025012515{}00",
        "2025012515{}",
    ],
)
@pytest.mark.parametrize("header", ["", "when\n"])
def test_times_as_programs_write_them(rows, form, header):
    text = header + "".join(form.format(minute) + "\n" for minute in ("07", "00", "01", "01"))
    assert rows(text) == ([T, T + 60, T + 60, T + 420], None, 0)


@pytest.mark.parametrize("factor", [1, 10**3, 10**6, 10**9])
def test_unix_time_in_any_unit(rows, factor):
    found = rows(f"id,at\n1,{T * factor}\n2,{(T + 7) * factor}\n")
    assert found.times == pytest.approx([T, T + 7], abs=1e-3)


COUNTS = "time,count\n2025-01-25T15:00:00Z,5\n2025-01-25T15:01:00Z,1200\n2025-01-25T15:02:00Z,0\n"


@pytest.mark.parametrize(
    "content",
    [
        COUNTS.replace(",", ";").replace("\n", "\r\n").encode("utf-8-sig"),
        COUNTS.replace(",", "\t").encode("utf-16"),
        COUNTS.replace(",", "  ").replace("T", " "),
        COUNTS.replace("count", "Anzahl Aufträge").encode("cp1252"),
        COUNTS.replace("1200", '"1,200"'),
        COUNTS.replace(",0", ",NaN"),
        COUNTS.partition("\n")[2],
        "sep=:\n" + re.sub(r"(.*),", r'"\1":', COUNTS),
        "# exported\nClaims per minute\n\n" + COUNTS + ",\n\n",
        COUNTS.replace(",1200\n", ",1200\ntime,count\n"),
        COUNTS.replace("time", "date,time").replace("T", ","),
        COUNTS.replace(",", " | ").replace("count\n", "count\n-----+---\n") + "(3 rows)\n",
        f",requests,tokens,ts\n0,0,9,{T + 120}\n1,1200,8,{T + 60}\n2,5,7,{T}\n",
        "      5 2025-01-25T15:00\n   1200 2025-01-25T15:01\n      0 2025-01-25T15:02\n",
        gzip.compress(COUNTS.encode(), mtime=0),
        "```csv\n" + COUNTS.replace("count\n", "count\nUTC,-\n") + "Total,1205\n```\n",
    ],
    ids=range(16),
)
def test_counts_as_people_export_them(rows, content):
    assert rows(content) == ([T, T + 60, T + 120], [5, 1200, 0], 60)


def test_other_numbers_beside_arrivals_are_not_counts(rows):
    text = f'ts,token_count,prompt\n{T},900,"a,\nb"\n{T + 1.5},7,c\n{T + 9},30,d\n'
    assert rows(text) == ([T, T + 1.5, T + 9], None, 0)


def test_a_column_is_not_taken_for_what_only_a_part_of_its_name_suggests(rows):
    text = f"date,timestamp,num_gpus\n2025-01-25,{T},4\n2025-01-25,{T + 7},8\n2025-01-25,{T + 9},1"
    assert rows(text) == ([T, T + 7, T + 9], None, 0)
    assert rows.notes == ["each row is one claim, at the time in column 'timestamp'"]
    assert rows(COUNTS.replace("count", "requests_per_second")).counts == [300, 72_000, 0]
    assert rows(COUNTS.replace("count", "requests/min")).counts == [5, 1200, 0]


@pytest.mark.parametrize(("name", "seconds"), [("offsetMs", 0.12), ("time_min", 7200), ("t", 120)])
def test_times_from_the_start_are_in_the_unit_that_their_column_names(rows, name, seconds):
    assert rows(f"{name}\n0\n120\n").times == [0, pytest.approx(seconds)]


def test_what_is_assumed_is_said(rows):
    found = rows("time,n\n0,1\n60,1\n60,2\n300,1\n360,\n")
    assert found.interval == 60
    for part in ("read as seconds", "1 rows have no count", "1 rows repeat", "3 intervals have no"):
        assert part in "".join(rows.notes)


def test_hints_settle_what_is_ambiguous(rows):
    berlin = zoneinfo.ZoneInfo("Europe/Berlin")
    assert rows("01/02/2025 16:00", date_order="dmy", zone=berlin).times == [T + 7 * 86400]
    assert rows("a,b\n1500,4\n", time_column="A", count_column="2", time_unit="ms", interval=5) == (
        [1.5],
        [4],
        5,
    )
    assert rows(COUNTS, count_column="none").counts is None


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("\n\n", "it is empty"),
        ("time,count\n", "no row with a time"),
        (b"PK\3\4", "spreadsheet"),
        ('{"time": 1}', "this is JSON"),
        (gzip.compress(COUNTS.encode(), mtime=0)[:-9], "cannot be read"),
        ("01/02/2025 10:00\n01/03/2025 10:00\n", "--date-order dmy"),
        (f"start,end\n{T},{T + 1}\n".replace("start,end", "a,b"), "--time-column"),
        (f"time,load\n{T},3\n{T + 60},4\n{T + 120},5\n", "'load' may count claims"),
        (f"{T},3\n{T + 7},4\n{T + 8},5\n{T + 11},1\n", "--count-column none"),
        (f"time,count\n{T},3\n", "give --interval"),
        (COUNTS.replace(",5", ",-5"), "line 2: '-5' is not a count"),
        (COUNTS.replace(",", ";").replace("1200", "1.200"), "line 3: '1.200' may be thousands"),
        (COUNTS.replace("15:01", "25:01"), "line 3: '2025-01-25T25:01:00Z' is not a time"),
        (COUNTS.replace("15:01:00Z", "15:01:00"), "line 3: '2025-01-25T15:01:00' has no time zone"),
        (COUNTS.replace("2025", "1970", 1), "line 2: '1970-01-25T15:00:00Z' is 20089 days from"),
        (COUNTS.replace(",0", ""), "line 4 has no column 'count'"),
        (COUNTS.replace(",5", ',"5'), "line 2: a quote is opened"),
        (f"{T}\n{T + 1}\n{T * 1000}\n", "line 3"),
        (f"minute,jobs\n{T},3\n{T + 60},4\n{T + 300},5\n{T + 420},5\n", "'jobs' may count claims"),
        (f"time,value\n{T},3\n{T + 7},4\n{T + 8},5\n", "'value' may count claims"),
        ("date,hour,count\n2025-01-25,1,4\n2025-01-25,2,4\n", "'date' and 'hour' hold times"),
        ("interarrival_seconds\n4\n2\n", "no column holds times"),
        ("time\n45688.39\n45688.41\n", "a spreadsheet's days; give --time-unit d"),
    ],
    ids=range(23),
)
def test_what_cannot_be_read_is_named_with_its_place_and_the_fix(rows, content, message):
    with pytest.raises(ConfigError, match=rf"trace\.csv: .*{re.escape(message)}"):
        rows(content)
