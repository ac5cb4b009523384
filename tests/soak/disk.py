"""The state disk: a small tmpfs, and the ballast that fills it."""

import contextlib
import errno
import os
import shutil
import subprocess

SIZE, INODES = 96 << 20, 16384


@contextlib.contextmanager
def mounted(folder):
    folder.mkdir()
    options = f"size={SIZE},nr_inodes={INODES},mode=700"
    subprocess.run(["mount", "-t", "tmpfs", "-o", options, "soak", folder], check=True)
    try:
        yield
    finally:
        subprocess.run(["umount", "--lazy", folder], check=True)


def fill(folder, with_inodes):
    """A full tmpfs still makes folders and empty files, which a disk does not; hence the inodes."""
    limits = os.statvfs(folder)
    assert (limits.f_blocks * limits.f_frsize, limits.f_files) == (SIZE, INODES), "it is not ours"
    (ballast := folder / "ballast").mkdir(exist_ok=True)
    with _until_full(), open(ballast / "bytes", "ab", 0) as file:
        for _ in range((SIZE >> 20) + 2):
            file.write(bytes(1 << 20))
    if with_inodes:
        with _until_full():
            for _ in range(INODES):
                os.mknod(ballast / os.urandom(8).hex())


def free(folder):
    with contextlib.suppress(FileNotFoundError):
        shutil.rmtree(folder / "ballast")


@contextlib.contextmanager
def _until_full():
    try:
        yield
    except OSError as error:
        if error.errno != errno.ENOSPC:
            raise
    else:
        raise AssertionError("the disk's limit did not hold")
