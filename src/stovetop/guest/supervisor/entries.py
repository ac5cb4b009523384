"""Files and folders as entries: their facts, and changes that leave their bytes alone."""

from __future__ import annotations

import contextlib
import errno
import functools
import os
import stat

_MAX_ENTRIES = 50_000  # in one listing


def describe(path: str) -> dict[str, object]:
    """Return a path's entry. A link has the mode of what it leads to, if that exists."""
    own = found = os.lstat(path)
    target = os.path.realpath(path) if stat.S_ISLNK(own.st_mode) else None
    if target:
        with contextlib.suppress(OSError):
            found = os.stat(path)
    attributes = {}
    with contextlib.suppress(OSError):
        for name in os.listxattr(path):
            attributes[name] = os.getxattr(path, name).decode("utf-8", "replace")
    return {
        "path": path,
        "mode": found.st_mode,
        "size": own.st_size,
        "owner": _name(own.st_uid, is_group=False),
        "group": _name(own.st_gid, is_group=True),
        "modified": own.st_mtime,
        "target": target,
        "attributes": attributes,
    }


def listing(path: str, depth: int) -> list[dict[str, object]]:
    """List entries by name, each folder before its content. Links below `path` are not followed."""
    entries: list[dict[str, object]] = []

    def add(folder: str, depth: int) -> None:
        for name in sorted(os.listdir(folder)):
            if len(entries) == _MAX_ENTRIES:
                raise OSError(errno.E2BIG, f"more than {_MAX_ENTRIES} entries; list less", path)
            below = os.path.join(folder, name)
            with contextlib.suppress(FileNotFoundError, NotADirectoryError, PermissionError):
                entries.append(entry := describe(below))
                if depth > 1 and not entry["target"]:
                    add(below, depth - 1)

    add(path, depth)
    return entries


def make_folder(path: str) -> dict[str, object]:
    if os.path.lexists(path) and not os.path.isdir(path):
        raise OSError(errno.ENOTDIR, "a file has that name", path)
    os.makedirs(path)
    return describe(path)


def move(source: str, destination: str) -> dict[str, object]:
    os.lstat(source)
    if destination.startswith(f"{source}/"):
        raise OSError(errno.EINVAL, "it cannot be moved into itself", source)
    os.makedirs(os.path.dirname(destination), exist_ok=True)
    try:
        os.rename(source, destination)
    except OSError as error:
        # Each writable folder is a mount, and an overlay cannot rename a folder of its lower layer.
        if error.errno != errno.EXDEV or os.path.isdir(destination):
            raise
        import shutil

        shutil.move(source, destination)
    return describe(destination)


def remove(path: str) -> None:
    """Remove a path with all that is in it. That it is not there is no error."""
    if os.path.isdir(path) and not os.path.islink(path):
        import shutil

        shutil.rmtree(path)
    elif os.path.lexists(path):
        os.unlink(path)


def set_attributes(path: str, prefix: str, values: dict[str, str]) -> None:
    """Replace all of a path's extended attributes whose names begin with `prefix`."""
    with contextlib.suppress(OSError):  # A file system may have none.
        for name in os.listxattr(path):
            if name.startswith(prefix):
                os.removexattr(path, name)
    for name, value in values.items():
        os.setxattr(path, prefix + name, os.fsencode(value))


@functools.lru_cache(maxsize=None)
def _name(number: int, is_group: bool) -> str:
    import grp
    import pwd

    try:
        return grp.getgrgid(number).gr_name if is_group else pwd.getpwuid(number).pw_name
    except KeyError:
        return str(number)
