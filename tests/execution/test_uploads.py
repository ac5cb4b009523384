"""Uploads that meet a full disk, a mount or a killed process. The contract has the rest."""

import errno
import os
import random

import pytest

from stovetop import Container, FileError, LeaseEndedError, Pool, Sandbox, Worktree
from stovetop.guest import files, frames
from support import images, repos
from support.uploads import LARGE, Source

MIB = 1 << 20
DATA = random.Random(0).randbytes(9 * MIB)
IN_DOCKER = pytest.mark.uses("docker")


@pytest.fixture(
    scope="module",
    params=[
        "sandbox",
        "overlay",
        pytest.param(images.PYTHON, marks=IN_DOCKER, id="gnu"),
        pytest.param(images.BUSYBOX, marks=IN_DOCKER, id="busybox"),
    ],
)
def small_pool(request, tmp_path_factory):
    if request.param in ("sandbox", "overlay"):
        request.getfixturevalue("sandboxes")
        folder = tmp_path_factory.mktemp("workspace") if request.param == "overlay" else None
        template = Sandbox(disk="8MiB", workspace=folder)
    else:
        request.getfixturevalue("docker")
        # The sealed copies of BusyBox's shell take 4 MiB.
        disk = "12MiB" if request.param == images.BUSYBOX else "8MiB"
        template = Container(image=request.param, disk=disk)
    with Pool(template, size=0, reuse="reset") as pool:
        yield pool


@pytest.fixture
def lease(small_pool):
    with small_pool.claim() as lease:
        yield lease


def refusal(lease, path, data):
    with pytest.raises(FileError) as refused:
        lease.write_file(path, data)
    assert refused.value.errno == errno.ENOSPC
    return str(refused.value)


def test_a_file_that_is_too_large_leaves_the_old_one_and_the_room(lease):
    lease.write_file("f", b"old")
    assert "remove the old one first" in refusal(lease, "f", DATA)
    assert "old" not in refusal(lease, "new/below", DATA)
    assert lease.exec("ls -A; cat f").stdout == "f\nold"
    lease.write_file("f", DATA[: 5 * MIB])
    assert lease.read_file("f") == DATA[: 5 * MIB]


def test_on_a_full_disk_a_file_keeps_its_content_unless_the_new_fits_in_its_place(lease):
    sparse = "dd of=sparse bs=1 seek=200000 </dev/null; echo old 1<>sparse"
    lease.exec(f"echo old >f; : >empty; {sparse}; cat /dev/zero >filler")
    for path in ("f", "empty", "sparse", "new"):
        refusal(lease, path, DATA[:100_000])
    assert lease.exec("ls -A; cat f empty").stdout == "empty\nf\nfiller\nsparse\nold\n"
    assert lease.read_file("sparse") == b"old\n".ljust(200_000, b"\0")
    for path in ("f", "filler"):
        lease.write_file(path, b"a bit longer")
        assert lease.read_file(path) == b"a bit longer"


def test_a_small_write_is_seen_by_a_process_that_has_the_file_open(lease):
    lease.write_file("f", b"what was there")

    def write(text):
        lease.write_file("f", b"new")
        lease.exec(": >gate")

    script = "mkfifo gate; exec <f; echo >&2; cat gate -"
    assert lease.exec(script, on_stderr=write).stdout == "new"


def test_an_upload_whose_process_is_killed_leaves_the_old_file(lease):
    lease.write_file("f", b"old")
    with pytest.raises(FileError, match="was killed"):
        lease.upload(Source(DATA[: 2 * MIB + 1], lambda: lease.exec("kill -9 -1")), "f")
    assert lease.exec("ls -A; cat f").stdout == "f\nold"


def test_a_mounted_file_is_written_in_place_or_not_at_all(sandboxes, tmp_path):
    (file := tmp_path / "f").write_bytes(b"old")
    mounts = [f"{file}:{place}:rw" for place in ("/data/f", "/tmp/f")]
    with Pool(Sandbox(mounts=mounts), size=0) as pool, pool.claim() as lease:
        for path, data in (("/data/f", DATA), ("/tmp/f", DATA[:LARGE]), ("/data/f", b"small")):
            lease.write_file(path, data)
            with pytest.raises(ZeroDivisionError):
                lease.upload(Source(bytes(3 * MIB), lambda: 1 / 0), path)
            assert file.read_bytes() == data
        assert lease.exec("ls -A /tmp").stdout == "f\n"


def test_a_workspaces_file_that_is_larger_than_the_disk_can_be_replaced(sandboxes, tmp_path):
    for name in ("a", "b"):
        (tmp_path / name).write_bytes(DATA)
    with Pool(Sandbox(disk="8MiB", workspace=tmp_path), size=0) as pool, pool.claim() as lease:
        for name, data in (("a", b"small"), ("b", bytes(LARGE))):
            lease.write_file(name, data)
            assert lease.read_file(name) == data


def test_a_worktree_that_is_released_during_an_upload_has_no_unsaved_work(has_git, tmp_path):
    repo = repos.repository(tmp_path / "repo")
    with Pool(Worktree(repo=repo), size=0) as pool, pool.claim() as lease:
        with pytest.raises((LeaseEndedError, FileError)):
            lease.upload(Source(DATA, lease.release), "f")
        assert lease.release() == [] and not lease.path.exists()


@pytest.mark.parametrize("has_tmpfile", [True, False])
def test_a_replaced_file_keeps_its_owner_and_attributes(tmp_path, monkeypatch, has_tmpfile):
    if not has_tmpfile:
        monkeypatch.delattr(os, "O_TMPFILE")
    (file := tmp_path / ("n" * 255)).write_bytes(b"old")
    os.setxattr(file, "user.note", b"kept")
    if os.geteuid() == 0:
        os.chown(file, 1234, 4321)
    file.chmod(0o646)
    before = file.stat()
    for offset in range(0, len(DATA), frames.CHUNK):
        assert os.listdir(tmp_path) == [file.name] and file.read_bytes() == b"old"
        end = offset + frames.CHUNK
        files.write(bytes(file), offset, DATA[offset:end], is_last=end == len(DATA))
    after = file.stat()
    assert os.listdir(tmp_path) == [file.name] and file.read_bytes() == DATA
    assert (after.st_mode, after.st_uid, after.st_gid) == (before.st_mode, *before[4:6])
    assert os.getxattr(file, "user.note") == b"kept"
