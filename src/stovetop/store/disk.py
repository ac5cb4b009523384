"""Telling that a disk is full, which git, SQLite and a shell each report in a way of their own."""

import contextlib
import os

FULL = "the disk is full. Free some space, or set STOVETOP_STATE_DIR to another disk"
# Whatever failed may since have removed what it wrote.
_FEW_BYTES, _FEW_INODES = 1 << 20, 128


def is_full(folder: str) -> bool:
    with contextlib.suppress(OSError):
        disk = os.statvfs(folder)  # A total of 0 stands for no limit.
        has_no_bytes = disk.f_blocks and disk.f_bavail * disk.f_frsize < _FEW_BYTES
        return bool(has_no_bytes or (disk.f_files and disk.f_favail < _FEW_INODES))
    return False
