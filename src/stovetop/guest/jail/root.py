"""The sandbox's file system: a read-only root per template, and writable folders per slot.

The template's root keeps its working parts in one folder, which each slot covers when it is done
with them.
"""

from __future__ import annotations

import errno
import os
import stat
from collections.abc import Iterator
from functools import partial

from . import identity, linux
from .linux import BIND, NODEV, NOEXEC, NOSUID, PRIVATE, RDONLY, REC, REMOUNT, Step, mounting
from .spec import PARTS, UNPRIVILEGED_ID, WORKSPACE, WRITABLE, Bind, JailSpec, is_within

_LOWER = f"{PARTS}/lower"  # the user's `workspace` folder
_SEED = f"{PARTS}/seed"  # what preload and warmup wrote
_SLOT = f"{PARTS}/slot"  # what one slot writes
_EMPTY = f"{PARTS}/empty"
_NEW = "/tmp"  # where the root is put together, once every source has been opened


def enter(spec: JailSpec, as_root: bool) -> None:
    """Build the template's root and move into it, leaving the host's files out of reach."""
    linux.unshare(linux.NEWNS)
    linux.mount("none", "/", flags=REC | PRIVATE)
    trees = [_open(bind, as_root) if bind.source else None for bind in spec.binds]
    lower = _open_workspace(spec.workspace, as_root) if spec.workspace else None

    linux.mount("tmpfs", _NEW, "tmpfs", NOSUID | NODEV, "mode=755")
    for folder in (*WRITABLE.values(), _LOWER, _SEED, _SLOT, _EMPTY, "/proc", "/dev/pts"):
        os.makedirs(_NEW + folder)
    for path, content in spec.files.items():
        _make_mount_point(_NEW + path, folder=False)
        # As text, it would import a codec, from an interpreter that may lie under what we covered.
        with open(_NEW + path, "wb") as file:
            file.write(content.encode("latin-1"))
    for path, to in spec.links.items():
        os.makedirs(os.path.dirname(_NEW + path), exist_ok=True)
        os.symlink(to, _NEW + path)
    for number, (bind, tree) in enumerate(zip(spec.binds, trees)):
        target = _NEW + (f"{PARTS}/{number}" if _is_late(bind) else bind.target)
        if tree is None:
            tree = _open(Bind(_NEW + _EMPTY, bind.target), as_root=False)
        try:
            _make_mount_point(target, folder=stat.S_ISDIR(os.fstat(tree).st_mode))
        except OSError as error:
            why = f"{bind.target} cannot be made there ({error.strerror})"
            raise OSError(0, f"mounts: {why}; choose a place of its own, such as /data") from None
        linux.attach_tree(tree, target)
    if lower is not None:
        linux.attach_tree(lower, _NEW + _LOWER)
    # The kernel lets a slot mount its own /proc only while a whole one is in sight.
    linux.mount("proc", _NEW + "/proc", "proc", NOSUID | NODEV | NOEXEC)
    linux.pivot_root(_NEW)
    linux.mount("none", "/", flags=BIND | REMOUNT | RDONLY | NOSUID | NODEV)


class Folders:
    """The writable folders, first the warm parent's and then each slot's own."""

    def __init__(self, spec: JailSpec) -> None:
        # Each file takes kernel memory that `size` does not count.
        self._tmpfs = f"size={spec.disk},nr_inodes={max(1024, spec.disk // 4096)},mode=755"
        self._lowers: dict[str, list[str]] = {name: [] for name in WRITABLE}
        if spec.workspace:
            self._lowers["workspace"].append(_LOWER)
        self._copying = False
        self._late = [
            (f"{PARTS}/{number}", bind.target)
            for number, bind in enumerate(spec.binds)
            if _is_late(bind)
        ]

    def mount_for_warming(self) -> None:
        linux.perform([self._store(_SEED)])
        self._copying = not _holds_xattrs(_SEED)
        linux.perform(self._layers(_SEED))
        os.chdir(WORKSPACE)

    def freeze(self) -> None:
        """Turn what warming wrote into a read-only layer under every slot's folders."""
        os.chdir("/")
        for name, target in WRITABLE.items():
            linux.detach(target)
            if self._copying:  # The seed is then the whole folder, not just its changes.
                self._lowers[name].clear()
            if os.listdir(f"{_SEED}/{name}"):
                self._lowers[name].insert(0, f"{_SEED}/{name}")

    def mounting_for_slot(self) -> Iterator[Step]:
        yield self._store(_SLOT)
        yield from self._layers(_SLOT)
        yield mounting("devpts", "/dev/pts", "devpts", NOSUID | NOEXEC, "ptmxmode=666,max=32")
        # Read-only, since some of init's files there would change the memory that all inits share.
        yield mounting("proc", "/proc", "proc", RDONLY | NOSUID | NODEV | NOEXEC)
        yield mounting(_EMPTY, PARTS, flags=BIND)

    def _store(self, store: str) -> Step:
        """Mount one tmpfs behind all the folders, so that `disk` bounds their sum."""
        return mounting("tmpfs", store, "tmpfs", NOSUID | NODEV, self._tmpfs)

    def _layers(self, store: str) -> Iterator[Step]:
        for name, target in WRITABLE.items():
            upper = f"{store}/{name}"
            yield Step(partial(os.mkdir, upper))
            if self._lowers[name] and self._copying:
                yield Step(partial(_copy_tree, self._lowers[name][0], upper))
            if self._lowers[name] and not self._copying:
                yield Step(partial(os.mkdir, upper + ".work"))
                lowers = ":".join(self._lowers[name])
                layers = f"userxattr,lowerdir={lowers},upperdir={upper},workdir={upper}.work"
                yield mounting("overlay", target, "overlay", NOSUID | NODEV, layers)
            else:
                yield mounting(upper, target, flags=BIND)
        for source, target in self._late:
            yield Step(partial(_make_mount_point, target, folder=os.path.isdir(source)))
            yield mounting(source, target, flags=BIND | REC)


def _holds_xattrs(folder: str) -> bool:
    """Return whether a folder takes extended attributes."""
    # Before Linux 6.6 a tmpfs does not, and an overlay on it cannot remove a folder.
    try:
        os.setxattr(folder, "user.stovetop", b"")
    except OSError:
        return False
    return True


def _is_late(bind: Bind) -> bool:
    """Return whether a writable folder would cover it, so that each slot must mount it again."""
    return any(is_within(bind.target, folder) for folder in WRITABLE.values())


def _make_mount_point(path: str, folder: bool) -> None:
    if os.path.exists(path):
        return
    os.makedirs(path if folder else os.path.dirname(path), exist_ok=True)
    if not folder:
        os.close(os.open(path, os.O_CREAT | os.O_WRONLY, 0o644))


def _open(bind: Bind, as_root: bool) -> int:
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
    _copy_tree(".", _NEW)
    if as_root:
        for parent, folders, files in os.walk(_NEW):
            for name in (".", *folders, *files):
                os.lchown(os.path.join(parent, name), UNPRIVILEGED_ID, UNPRIVILEGED_ID)
    tree = linux.clone_tree(_NEW, recursive=False)
    linux.detach(_NEW)
    return tree


def _copy_tree(source: str, to: str) -> None:
    """Copy a folder's content with modes and times. Unlike shutil, skip sockets and pipes."""
    for entry in os.scandir(source):
        new = os.path.join(to, entry.name)
        if entry.is_symlink():
            os.symlink(os.readlink(entry), new)
            continue
        if entry.is_dir():
            os.mkdir(new)
            _copy_tree(entry.path, new)
        elif entry.is_file():
            _copy_file(entry.path, new)
        else:
            continue
        was = entry.stat()
        os.chmod(new, was.st_mode & 0o777)
        os.utime(new, ns=(was.st_atime_ns, was.st_mtime_ns))


def _copy_file(source: str, to: str) -> None:
    try:
        with open(source, "rb") as old, open(to, "wb") as new:
            new.writelines(iter(lambda: old.read(1 << 20), b""))
    except OSError as error:
        fix = "; raise `disk` and `memory`" if error.errno == errno.ENOSPC else ""
        why = f"on this machine slots need a copy of it, and {os.path.basename(source)} failed"
        raise OSError(0, f"workspace: {why} ({error.strerror}){fix}") from None
