import json
import re

import pytest

from stovetop import ConfigError
from stovetop.dispatch import beads

ISSUE = {
    "_type": "issue",
    "id": "bd-a1.2",
    "title": "Réparer le login",
    "description": "It fails.",
    "acceptance_criteria": "It works.",
    "status": "open",
    "priority": 0,
    "issue_type": "bug",
    "labels": ["Auth"],
    "metadata": {"persona": "coder", "files": ["src/auth/**"], "other": 1},
    "dependencies": [
        {"issue_id": "bd-a1.2", "depends_on_id": "bd-a1", "type": "parent-child"},
        {"issue_id": "bd-a1.2", "depends_on_id": "bd-b", "type": "blocks"},
    ],
    "owner": None,
}
LINE = json.dumps(ISSUE, ensure_ascii=False)


def read(text, encoding="utf-8"):
    return beads.read(text.encode(encoding), now=1e9)


def test_an_issue_becomes_a_task():
    (spec,), closed, skipped = read(f'{{"_type": "memory", "title": "a"}}\n\n{LINE}\n{{"a": 1}}')
    assert (spec.id, spec.title, spec.kind) == ("bd-a1.2", "Réparer le login", "bug")
    assert spec.description == "It fails.\n\nAcceptance criteria:\nIt works."
    assert (spec.priority, spec.tags, spec.files, spec.pool) == (0, ["auth"], ["src/auth"], "coder")
    assert (spec.dependencies, spec.manual, closed, skipped) == (["bd-b"], False, set(), 2)


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (json.dumps([ISSUE], indent=2), "utf-8"),
        (json.dumps({"schema_version": 1, "data": [ISSUE]}), "utf-8"),
        (json.dumps({"items": [ISSUE]}, indent=2).replace("\n", "\r\n"), "utf-16"),
        (json.dumps(ISSUE | {"title": "older"}) + "\r\n" + LINE, "utf-8-sig"),
        (json.dumps(ISSUE | {"priority": "0"}), "utf-8"),
    ],
)
def test_each_form_of_export_gives_the_same(text, encoding):
    assert read(text, encoding) == read(LINE)


@pytest.mark.parametrize(
    "fields",
    [
        *({"status": status} for status in ("in_progress", "blocked", "deferred", "in_review")),
        *({"issue_type": kind} for kind in ("gate", "milestone")),
        {"defer_until": "2099-01-01T00:00:00.123456789-07:00"},
        {"dependencies": [{"depends_on_id": "bd-b", "type": "conditional-blocks"}]},
    ],
)
def test_what_beads_would_not_call_ready_is_left_for_a_person_to_assign(fields):
    assert read(json.dumps(ISSUE | fields)).specs[0].manual


def issue(name, blocks=(), parent=None, **fields):
    links = [(each, "blocks") for each in blocks] + [(parent, "parent-child")] * bool(parent)
    listed = [{"depends_on_id": on, "type": kind} for on, kind in links]
    return {"id": name, "title": name, "dependencies": listed, **fields}


def test_a_child_waits_for_what_its_open_ancestors_wait_for():
    issues = [
        issue("schema"),
        issue("launch", blocks=["schema", "post"], issue_type="epic"),
        issue("announce", parent="launch"),
        issue("post", parent="announce"),
        issue("listed") | {"parent": "launch"},
        issue("shipped", blocks=["schema"], status="closed"),
        issue("follow-up", parent="shipped"),
        issue("loop", parent="loop"),
    ]
    waits = {spec.id: spec.dependencies for spec in read(json.dumps(issues)).specs}
    assert waits == {
        **{name: [] for name in ("schema", "follow-up", "loop")},
        **{name: ["schema"] for name in ("announce", "post", "listed")},
        "launch": ["schema", "post"],
    }


def test_an_epic_with_children_and_the_children_of_what_cannot_start_are_manual():
    issues = [
        issue("whole", issue_type="epic"),
        issue("split", issue_type="epic"),
        issue("part", parent="split"),
        issue("later", defer_until="2099-01-01T00:00:00Z"),
        issue("later.1", parent="later"),
        issue("gated", dependencies=[{"depends_on_id": "split", "type": "waits-for"}]),
        issue("gated.1", parent="gated"),
    ]
    assert [x.id for x in read(json.dumps(issues)).specs if not x.manual] == ["whole", "part"]


@pytest.mark.parametrize("text", ["", "[]", "null", '{"data": []}'])
def test_an_empty_export_has_no_tasks(text):
    assert read(text) == ([], set(), 0)


@pytest.mark.parametrize(
    ("text", "says"),
    [
        (f"{LINE}\n{LINE[:-9]}", "line 2: this is not JSON"),
        (f"{LINE}\n\n<<<<<<< HEAD", "line 3: this is a merge conflict"),
        (f'{LINE}\n{{"id": "a", "title": "a", "priority": 7}}', "line 2: priority: write 0"),
        ('[{"id": "a", "title": "a"}, {"title": "b"}]', "item 2: Object missing required field"),
        ('{"id": "a/../b", "title": "a"}', "line 1: id:"),
        ('{"code": "print(1)"}', "no record has an id and a title"),
        ("[" * 100_000, "nested too deeply"),
    ],
)
def test_a_bad_export_names_the_place_and_the_cause(text, says):
    with pytest.raises(ConfigError, match=re.escape(says)):
        read(text)
