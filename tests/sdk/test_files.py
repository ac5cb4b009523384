import asyncio
import io
import os
import urllib.error
import urllib.request

import pytest
from e2b import (
    FileNotFoundException,
    FileType,
    InvalidArgumentException,
    SandboxException,
)
from e2b_code_interpreter import AsyncSandbox

DATA = os.urandom(3 << 20)


def fetch(url, data=None):
    request = urllib.request.Request(url, data, {"Content-Type": "application/octet-stream"})
    try:
        with urllib.request.urlopen(request) as answer:
            return answer.read()
    except urllib.error.HTTPError as error:
        error.close()
        return error.code


def changes(watch):
    return [(event.type.value, event.name) for event in watch.get_new_events()]


@pytest.mark.parametrize("how", [{}, {"use_octet_stream": True}, {"gzip": True}], ids=str)
def test_a_file_arrives_whole_however_it_is_sent(sandbox, how):
    assert sandbox.files.write("a/b.bin", DATA, **how).path == "/home/user/a/b.bin"
    assert sandbox.files.read("~/a/b.bin", format="bytes") == DATA
    sandbox.files.write("a/b.bin", io.BytesIO(b""), **how)
    assert sandbox.files.read("/home/user/a/b.bin") == ""


def test_several_files_keep_their_names(sandbox):
    names = ["/tmp/top", 'say "hi"; $(x)', "back\\slash", "é 100%.txt", "new\nline"]
    written = sandbox.files.write_files([{"path": name, "data": name} for name in names])
    assert [each.path for each in written] == [os.path.join("/home/user", name) for name in names]
    assert [sandbox.files.read(name) for name in names] == names


def test_entries_are_listed_moved_and_removed(sandbox):
    files = sandbox.files
    assert files.make_dir("a/b") and not files.make_dir("a/b")
    files.write("a/b/c", "12345", metadata={"Kind": "test"})
    sandbox.commands.run("ln -s b a/link; ln -s nowhere a/broken")
    listed = {each.path.removeprefix("/home/user/a/"): each for each in files.list("a", depth=3)}
    assert list(listed) == ["b", "b/c", "broken", "link"]
    assert listed["link"].symlink_target == "/home/user/a/b" and listed["b"].type == FileType.DIR
    moved = files.rename("a/b/c", "/tmp/new/c")
    assert (moved.size, moved.permissions, moved.owner) == (5, "-rw-r--r--", "user")
    assert moved.metadata == {"kind": "test"} and not files.exists("/tmp/new/c/below")
    files.write("/tmp/new/c", "")
    assert files.get_info("/tmp/new/c").metadata is None
    files.remove("a/link")
    assert files.exists("a/b")
    files.remove("a")
    assert not files.exists("a")


def test_a_files_errors_name_it(sandbox):
    files = sandbox.files
    for ask in (files.read, files.list, files.get_info, files.watch_dir):
        with pytest.raises(FileNotFoundException, match="/home/user/absent"):
            ask("absent")
    with pytest.raises(InvalidArgumentException, match="/tmp: Is a directory"):
        files.read("/tmp")
    with pytest.raises(SandboxException, match="Read-only"):
        files.write("/usr/x", "")
    with pytest.raises(InvalidArgumentException, match="into itself"):
        files.rename("/tmp", "/tmp/a/b")
    with pytest.raises(InvalidArgumentException, match="home folder"):
        files.remove("")


def test_a_signed_url_is_good_for_one_path_one_action_and_a_time(sandbox):
    assert b"/home/user/up" in fetch(sandbox.upload_url("up"), b"signed")
    url = sandbox.download_url("up", use_signature_expiration=60)
    assert fetch(url) == b"signed"
    assert fetch(url, b"changed") == fetch(url.replace("path=up", "path=other")) == 401
    assert fetch(sandbox.download_url("up", use_signature_expiration=-60)) == 401


def test_a_watch_sees_each_change_even_in_new_folders(sandbox):
    sandbox.files.make_dir("top/old")
    deep, flat = (sandbox.files.watch_dir("top", recursive=each) for each in (True, False))
    sandbox.commands.run("cd top; echo >old/a; chmod 0 old/a; mv old/a b; rm -f b")
    assert changes(deep) == [
        *(("create", "old/a"), ("write", "old/a"), ("chmod", "old/a"), ("rename", "old/a")),
        *(("create", "b"), ("remove", "b")),
    ]
    assert changes(flat) == [("create", "b"), ("remove", "b")]
    flat.stop()
    sandbox.commands.run("mkdir -p top/x/y/z; touch top/x/y/z/c")
    assert ("create", "x/y/z/c") in changes(deep)
    sandbox.commands.run("mv top/x top/w")
    sandbox.files.remove("top/w/y/z/c")
    assert changes(deep) == [("rename", "x"), ("create", "w"), ("remove", "w/y/z/c")]


def test_a_watch_sees_an_upload_as_writes_to_its_own_name(sandbox):
    sandbox.files.write("top/old", "")
    watch = sandbox.files.watch_dir("top")
    sandbox.files.write("top/old", "small")
    assert set(changes(watch)) == {("write", "old")}
    sandbox.files.write("top/new", DATA)
    assert changes(watch) == [("create", "new"), ("write", "new")]


def test_a_streamed_watch_gives_entries(daemon):
    async def main():
        sandbox, events = await AsyncSandbox.create(), asyncio.Queue()
        watch = await sandbox.files.watch_dir("/tmp", events.put_nowait, include_entry=True)
        await sandbox.files.make_dir("/tmp/new")
        event = await events.get()
        await watch.stop()
        return event

    event = asyncio.run(main())
    assert (event.name, event.entry.path, event.entry.type) == ("new", "/tmp/new", FileType.DIR)
