"""Exports of beads."""

import json

import msgspec
from hypothesis import example, given
from hypothesis import strategies as st

from stovetop import ConfigError
from stovetop.dispatch import beads
from support.fuzzing import altered, damaged, share, values

ISSUE = {
    "id": "bd-1",
    "title": "a",
    "description": "b",
    "notes": "c",
    "status": "open",
    "priority": 1,
    "issue_type": "bug",
    "labels": ["A"],
    "defer_until": "2030-01-01T00:00:00Z",
    "metadata": {"pool": "coder", "files": ["src/*.py"]},
    "dependencies": [{"depends_on_id": "bd-2", "type": "blocks"}],
}
TIMES = st.sampled_from(
    ["0001-01-01T00:00:00", "0001-01-01T00:00:00Z", "9999-12-31T23:59:59-23:59"]
)
FORMS = [
    lambda records: "\n".join(json.dumps(each, ensure_ascii=False) for each in records),
    lambda records: json.dumps(records, indent=2),
    lambda records: json.dumps({"data": records}),
]
titles = st.text(st.characters(exclude_characters="\0", codec="utf-8"), max_size=5).map(
    "a{}z".format
)
states = st.sampled_from(["open", "closed", "in_progress", "pinned", "tombstone"])


@given(
    st.lists(st.tuples(titles, states)),
    st.sampled_from(FORMS),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
)
def test_every_issue_is_a_task_or_closed_or_counted_as_skipped(issues, form, encoding):
    records = [{"id": f"b-{n}", "title": t, "status": s} for n, (t, s) in enumerate(issues)]
    specs, closed, skipped = beads.read(form(records).encode(encoding), 0)
    assert [each.title for each in specs] == [t for t, s in issues if s in ("open", "in_progress")]
    assert len(specs) + len(closed) + skipped == len(issues)


def encoded(value):
    return json.dumps(value).encode()


@share(3)
@given(altered(st.just(ISSUE), values | TIMES).map(encoded) | damaged(st.just(encoded([ISSUE]))))
@example(encoded(ISSUE | {"defer_until": "0001-01-01T00:00:00"}))
def test_a_damaged_export_gives_sound_tasks_or_a_short_error(data):
    try:
        export = beads.read(data, 1e9)
    except ConfigError as error:
        assert str(error).startswith(("line ", "item ", "no record")) and len(str(error)) < 1000
    else:
        for spec in export.specs:
            assert spec.id and spec.title.strip() and 0 <= spec.priority <= 4
            assert not any(path.split("/")[0] in ("", "..") for path in spec.files)
            # It can be stored. Its dependencies are held to the known tasks later.
            assert msgspec.json.encode(msgspec.structs.replace(spec, dependencies=[]))
