"""Traces for `stovetop simulate`."""

import csv
import datetime
import io
import math

import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from stovetop import ConfigError
from stovetop.simulate import reader, times, trace
from stovetop.simulate.reader import Hints
from support.fuzzing import damaged, share

BERLIN = datetime.timezone(datetime.timedelta(hours=1))
PATTERNS = ["%Y-%m-%dT%H:%M:%SZ", "%Y-%m-%d %H:%M:%S", "%d.%m.%Y %H:%M:%S", "%m/%d/%Y %I:%M:%S %p"]
SPELLINGS = [
    *(
        lambda t, p=p: datetime.datetime.fromtimestamp(t, datetime.UTC).strftime(p)
        for p in PATTERNS
    ),
    lambda t: datetime.datetime.fromtimestamp(t, BERLIN).strftime("%d/%b/%Y:%H:%M:%S %z"),
    lambda t: datetime.datetime.fromtimestamp(t, BERLIN).isoformat(),
    str,
    lambda t: f"{t}000",
]
TOKENS = [
    b"sep=",
    b'sep="\n',
    b"sep= \n",
    b"9999-12-31 23:59:60 ",
    b"0001-01-01",
    b" pm",
    b"|",
    b"#",
]


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("traces") / "trace.csv"

    def read(data, hints):
        path.write_bytes(data)
        return reader.read(str(path), hints, lambda note: None)

    return read


@st.composite
def exports(draw):
    """A file, and the claims in each of its minutes."""
    start = draw(st.integers(10**9, 2 * 10**9))
    counts = draw(st.lists(st.integers(0, 5000), min_size=3, max_size=8))
    claims = [(start + 60 * minute, count) for minute, count in enumerate(counts)]
    spell, notes = (
        draw(st.sampled_from(SPELLINGS)),
        st.sampled_from(["a", "", 'a "b", c; d', "a\nb"]),
    )
    rows = [[spell(time), count, draw(notes)] for time, count in draw(st.permutations(claims))]
    order = draw(st.permutations(range(3)))[: draw(st.sampled_from([3, 3, 2]))]
    order = order if {0, 1} <= set(order) else [0, 1]
    csv.writer(
        file := io.StringIO(),
        delimiter=draw(st.sampled_from(",;\t|")),
        lineterminator=draw(st.sampled_from(["\n", "\r\n"])),
        quoting=draw(st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL])),
    ).writerows([row[n] for n in order] for row in [["time", "claims", "note"], *rows])
    return file.getvalue(), claims


@share(2)
@given(exports(), st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]))
@example(("time,claims,by\n0,1,a; b\n60,2,a; b\n", [(0, 1), (60, 2)]), "utf-8")
def test_every_row_of_an_export_is_read_as_it_was_written(read, export, encoding):
    text, claims = export
    rows = read(text.encode(encoding), Hints(date_order="mdy"))
    assert [(round(t, 3), n) for t, n in zip(rows.times, rows.counts, strict=True)] == claims
    assert rows.interval == 60


OTHERS = [
    b"0.5\n1.25\n7\n",
    b"date time n\n2025-01-31 09:30:00 1\n2025-01-31 09:31:00 2\n2025-01-31 09:32:00 3\n",
    b"sep=;\nDatum;Zeit;Anzahl\n31.01.2025;09:30;1\n31.01.2025;09:31;2,5\nTotal;;3\n",
    b"ts,rps\n202501310930,1\n202501310931,2\n202501310932,3\n",
]
samples = exports().map(lambda export: export[0].encode()) | st.sampled_from(OTHERS)
hints = st.just(Hints()) | st.builds(
    Hints,
    st.sampled_from([None, "1", "time"]),
    st.sampled_from([None, "2", "none"]),
    st.sampled_from([None, 0.0, 60.0]),
    st.sampled_from([None, *times.UNITS]),
    st.sampled_from([None, *times.DATE_ORDERS]),
    st.sampled_from([None, BERLIN]),
)


@share(4)
@given(damaged(samples, TOKENS), hints)
@example(b"9999-12-31 23:59:60\n", Hints())
@example(b'sep="\n1\n2\n', Hints())
@example(b"sep= \ntime claims\n1 1\n2 2\n", Hints())
@example(b"9" * 5000, Hints())
def test_a_damaged_trace_can_be_replayed_or_is_a_short_error(read, data, hints):
    try:
        rows = read(data, hints)
        replayed = trace.arrivals(rows, min(1, 100 / (sum(rows.counts or ()) or 1)))
    except ConfigError as error:
        assert len(str(error)) < 1500
    else:
        assert rows.times == sorted(rows.times) and math.isfinite(replayed.end - replayed.start)
        assert all(replayed.start <= time <= replayed.end for time in replayed.times)


def test_a_column_of_times_may_be_padded_to_any_width(read):
    text = "".join(f"2025-01-31 09:3{n}:00{' ' * 5000}{n + 1}\n" for n in range(3))
    assert read(text.encode(), Hints()).counts == [1, 2, 3]


@pytest.mark.parametrize("unit", ["-", "a.", "- ", "1", "1 ", ",", '"', "a:", "Aa"])
def test_the_longest_line_of_near_misses_is_refused_without_backtracking(read, unit):
    line = unit * ((2**20 - 1) // len(unit)) + "x\n"
    with pytest.raises(ConfigError):
        read(f"{line}a b\n{line}".encode(), Hints())
