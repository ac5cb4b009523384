"""Files of jobs."""

import base64
import json

from hypothesis import example, given
from hypothesis import strategies as st

from stovetop.cli.batch import jobs
from stovetop.guest import frames
from support.fuzzing import altered, damaged, pieces, share, steps

SAMPLES = st.sampled_from(
    [
        {"id": "a", "code": "1", "stdin": "in", "timeout": "5s", "other": 1},
        {"id": 2, "command": ["sh", "-c", "true"], "files": {"a": "b", "c": {"base64": "AA=="}}},
    ]
)
words = st.text(st.characters(exclude_characters="\0", codec="utf-8"), max_size=8)


def read(parts):
    source = iter(parts)
    return [jobs.parse(*each) for each in jobs.numbered_lines(lambda: next(source, b""))]


def as_file(records):
    return "".join(f"{json.dumps(record)}\n" for record in records).encode()


@given(
    st.lists(
        st.tuples(words | st.integers(), words, st.dictionaries(words, st.binary(), max_size=2))
    ),
    st.sampled_from(["\n", "\r\n", "\n \n"]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    steps,
)
def test_jobs_are_read_as_they_were_written(written, end, encoding, sizes):
    def line(name, code, files):
        coded = {
            path: {"base64": base64.encodebytes(data).decode()} for path, data in files.items()
        }
        return json.dumps({"id": name, "code": code, "files": coded}, ensure_ascii=False)

    data = end.join(line(*job) for job in written).encode(encoding)
    assert [(job.id, job.call.code, job.files) for job in read(pieces(data, sizes))] == written


@share(3)
@given(
    altered(SAMPLES).map(json.dumps).map(str.encode) | damaged(SAMPLES.map(lambda x: as_file([x])))
)
@example(b'{"code": "1", "files": {"%b": 1}}' % (b"a" * 5000))
def test_a_bad_line_is_named_and_costs_no_other_job(line):
    first, *between, last = read([b'{"code": "first"}\n%b\n{"code": "last"}' % line])
    assert (first.call.code, last.call.code) == ("first", "last")
    assert between or b"{" not in line
    for job in between:
        json.dumps(job.id, allow_nan=False)
        if isinstance(job, jobs.BadJob):
            assert job.error.startswith("line ") and len(job.error) < 1000
        else:  # All of it can be sent to a guest.
            sent = [*job.call.argv, *job.files]
            assert len(frames.split_words(frames.join_words(sent))) == len(sent)
