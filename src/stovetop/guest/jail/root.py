"""A template's root, which is read-only. `folders` mounts what each slot can write to.

The root keeps its working parts in one folder, which each slot covers when it is done with them.
"""

from __future__ import annotations

import contextlib
import errno
import os
import stat

from . import identity, linux
from .linux import BIND, NODEV, NOEXEC, NOSUID, PRIVATE, RDONLY, REC, REMOUNT
from .spec import PACKAGES, PARTS, UNPRIVILEGED_ID, WRITABLE, Bind, JailSpec, is_within

LOWER = f"{PARTS}/lower"  # the user's `workspace` folder
SEED = f"{PARTS}/seed"  # what preload and warmup wrote
SLOT = f"{PARTS}/slot"  # what one slot writes
EMPTY = f"{PARTS}/empty"
_NEW = "/tmp"  # where the root is put together, once every source has been opened


def enter(spec: JailSpec, as_root: bool) -> None:
    """Build the template's root and move into it, leaving the host's files out of reach."""
    linux.unshare(linux.NEWNS)
    linux.mount("none", "/", flags=REC | PRIVATE)
    trees = [
        _open(bind, as_root, _is_layer(bind, spec)) if bind.source else None for bind in spec.binds
    ]
    lower = _open_workspace(spec.workspace, as_root) if spec.workspace else None

    linux.mount("tmpfs", _NEW, "tmpfs", NOSUID | NODEV, "mode=755")
    for folder in (*WRITABLE.values(), LOWER, SEED, SLOT, EMPTY, PACKAGES, "/proc", "/dev/pts"):
        os.makedirs(_NEW + folder)
    for path, content in spec.files.items():
        make_mount_point(_NEW + path, folder=False)
        # As text, it would import a codec, from an interpreter that may lie under what we covered.
        with open(_NEW + path, "wb") as file:
            file.write(content.encode("latin-1"))
    for path in spec.copies:
        make_mount_point(_NEW + path, folder=False)
        try:
            _copy_file(path, _NEW + path)
            os.chmod(_NEW + path, 0o755 if os.stat(path).st_mode & 0o111 else 0o644)
        except OSError:
            os.unlink(_NEW + path)
    for path, to in spec.links.items():
        os.makedirs(os.path.dirname(_NEW + path), exist_ok=True)
        os.symlink(to, _NEW + path)
    for number, (bind, tree) in enumerate(zip(spec.binds, trees)):
        places = [f"{PARTS}/{number}"] * is_late(bind, spec) + [bind.target] * (
            not is_covered(bind)
        )
        if tree is None:
            tree = _open(Bind(_NEW + EMPTY, bind.target), as_root=False)
        try:
            for place in places:
                make_mount_point(_NEW + place, folder=stat.S_ISDIR(os.fstat(tree).st_mode))
        except OSError as error:
            why = f"{bind.target} cannot be made there ({error.strerror})"
            raise OSError(0, f"mounts: {why}; choose a place of its own, such as /data") from None
        linux.attach_tree(tree, _NEW + places[0])
    if lower is not None:
        linux.attach_tree(lower, _NEW + LOWER)
    # The kernel lets a slot mount its own /proc only while a whole one is in sight.
    linux.mount("proc", _NEW + "/proc", "proc", NOSUID | NODEV | NOEXEC)
    linux.pivot_root(_NEW)
    linux.mount("none", "/", flags=BIND | REMOUNT | RDONLY | NOSUID | NODEV)


def is_late(bind: Bind, spec: JailSpec) -> bool:
    """Return whether it is kept among the parts, for `folders` to put in its place."""
    return is_covered(bind) or _is_layer(bind, spec)


def _is_layer(bind: Bind, spec: JailSpec) -> bool:
    return any(bind.target in aliases for aliases in spec.virtualenv)


def is_covered(bind: Bind) -> bool:
    """Return whether a writable folder would cover it, so that each slot must mount it again."""
    return any(is_within(bind.target, folder) for folder in WRITABLE.values())


def make_mount_point(path: str, folder: bool) -> None:
    if os.path.exists(path):
        return
    os.makedirs(path if folder else os.path.dirname(path), exist_ok=True)
    if not folder:
        os.close(os.open(path, os.O_CREAT | os.O_WRONLY, 0o644))


def _open(bind: Bind, as_root: bool, is_layer: bool = False) -> int:
    tree = linux.clone_tree(bind.source, recursive=True)
    mode = os.fstat(tree).st_mode
    flags = NOSUID | (0 if bind.writable else RDONLY) | (0 if stat.S_ISCHR(mode) else NODEV)
    linux.restrict_tree(tree, flags)
    if as_root and (bind.writable or not mode & stat.S_IROTH):
        try:
            _lend_to_sandbox(tree)
        except OSError:
            if (
                not mode & (stat.S_IWOTH if bind.writable else stat.S_IROTH)
                and os.fstat(tree).st_uid != UNPRIVILEGED_ID
            ):
                raise OSError(
                    0,
                    f"mounts: slots run as user {UNPRIVILEGED_ID}, who may not use {bind.source}, "
                    "and its file system has no id-mapped mounts. Give it to that user with "
                    "chown, or run stovetop as its owner.",
                ) from None
    elif as_root and is_layer:
        with contextlib.suppress(OSError):  # It then stays read-only.
            _lend_to_sandbox(tree)
    return tree


def _open_workspace(folder: str, as_root: bool) -> int:
    try:
        tree = linux.clone_tree(folder, recursive=False)
        if as_root:
            _lend_to_sandbox(tree)
    except OSError:
        tree = _copy(folder, as_root)
    linux.restrict_tree(tree, RDONLY | NOSUID | NODEV)
    return tree


def _lend_to_sandbox(tree: int) -> None:
    """Give the sandbox's id the rights of the tree's owner, on this mount alone. Only root can."""
    top = os.fstat(tree)
    idmap = identity.owner_map(top.st_uid, top.st_gid)
    try:
        linux.restrict_tree(tree, 0, idmap)
    finally:
        os.close(idmap)


def _copy(folder: str, as_root: bool) -> int:
    """Copy into memory a folder that cannot serve as an overlay's layer as it is."""
    os.chdir(folder)  # It may lie under the place that is about to be covered.
    linux.mount("tmpfs", _NEW, "tmpfs")
    copy_tree(".", _NEW)
    if as_root:
        for parent, folders, files in os.walk(_NEW):
            for name in (".", *folders, *files):
                os.lchown(os.path.join(parent, name), UNPRIVILEGED_ID, UNPRIVILEGED_ID)
    tree = linux.clone_tree(_NEW, recursive=False)
    linux.detach(_NEW)
    return tree


def copy_tree(source: str, to: str) -> None:
    """Copy a folder's content with modes and times. Unlike shutil, skip sockets and pipes."""
    for entry in os.scandir(source):
        new = os.path.join(to, entry.name)
        if entry.is_symlink():
            os.symlink(os.readlink(entry), new)
        elif entry.is_dir():
            os.mkdir(new)
            copy_tree(entry.path, new)
        elif entry.is_file():
            _copy_file(entry.path, new)
        else:
            continue
        was = entry.stat(follow_symlinks=False)
        if not entry.is_symlink():
            os.chmod(new, was.st_mode & 0o777)
        os.utime(new, ns=(was.st_atime_ns, was.st_mtime_ns), follow_symlinks=False)


def _copy_file(source: str, to: str) -> None:
    try:
        with open(source, "rb") as old, open(to, "wb") as new:
            new.writelines(iter(lambda: old.read(1 << 20), b""))
    except OSError as error:
        fix = "; raise `disk` and `memory`" if error.errno == errno.ENOSPC else ""
        why = f"on this machine slots need a copy of it, and {os.path.basename(source)} failed"
        raise OSError(0, f"workspace: {why} ({error.strerror}){fix}") from None
