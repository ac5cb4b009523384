"""The writable folders: first the warm parent's, and then each slot's own, on top of those."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Iterator
from functools import partial

from . import linux, packages, root
from .linux import BIND, NODEV, NOEXEC, NOSUID, RDONLY, REC, Step, mounting
from .root import EMPTY, LOWER, SEED, SLOT
from .spec import HOME_PACKAGES, MEMINFO, PACKAGES, PARTS, WORKSPACE, WRITABLE, JailSpec, is_within


class Folders:
    def __init__(self, spec: JailSpec) -> None:
        # Where pip is to install, unless the interpreter's own virtualenv is writable.
        self.new_virtualenv: str | None = HOME_PACKAGES if spec.proxied else PACKAGES
        # Each file takes kernel memory that `size` does not count.
        self._tmpfs = f"size={spec.disk},nr_inodes={max(1024, spec.disk // 4096)},mode=755"
        self._lowers: dict[str, list[str]] = {name: [] for name in WRITABLE}
        if spec.workspace:
            self._lowers["workspace"].append(LOWER)
        self._copying = False
        late = [(n, bind) for n, bind in enumerate(spec.binds) if root.is_late(bind, spec)]
        self._parts = {bind.target: f"{PARTS}/{number}" for number, bind in late}
        self._covered = [bind.target for _, bind in late if root.is_covered(bind)]
        self._virtualenv = {f"python{n}": aliases for n, aliases in enumerate(spec.virtualenv)}
        self._is_in_workspace = spec.virtualenv_is_in_workspace

    def mount_for_warming(self) -> None:
        linux.perform([self._store(SEED)])
        self._copying = not _holds_xattrs(SEED)
        if self._is_in_workspace:
            self.new_virtualenv = None
        elif not self._copying and self._can_layer_virtualenv():
            self.new_virtualenv = None
            self._lowers.update({name: [self._parts[a[0]]] for name, a in self._virtualenv.items()})
        elif self.new_virtualenv:
            self._virtualenv = {"python": [PACKAGES]} if self.new_virtualenv == PACKAGES else {}
            self._lowers.update({name: [] for name in self._virtualenv})
            self._redirect_packages(self.new_virtualenv)
            for target, part in self._parts.items():
                if target not in self._covered:
                    linux.mount(part, target, flags=BIND | REC)
        linux.perform(self._layers(SEED))
        linux.mount(MEMINFO, "/proc/meminfo", flags=BIND)
        os.chdir(WORKSPACE)

    def freeze(self) -> None:
        """Turn what warming wrote into a read-only layer under every slot's folders."""
        os.chdir("/")
        # The virtualenv stays, so that /proc/self/maps keeps the paths of its loaded libraries.
        for target in ("/proc/meminfo", *WRITABLE.values()):
            linux.detach(target)
        for name, lowers in self._lowers.items():
            if self._copying:  # The seed is then the whole folder, not just its changes.
                lowers.clear()
            if written := os.listdir(f"{SEED}/{name}"):
                # The kernel logs a warning for each use of a folder that is a live upper layer.
                os.mkdir(layer := f"{SEED}/{name}.layer")
                for entry in written:
                    os.rename(f"{SEED}/{name}/{entry}", f"{layer}/{entry}")
                lowers.insert(0, layer)

    def mounting_for_slot(self) -> Iterator[Step]:
        yield self._store(SLOT)
        yield from self._layers(SLOT)
        yield mounting("devpts", "/dev/pts", "devpts", NOSUID | NOEXEC, "ptmxmode=666,max=32")
        # Read-only, since some of init's files there would change the memory that all inits share.
        yield mounting("proc", "/proc", "proc", RDONLY | NOSUID | NODEV | NOEXEC)
        yield mounting(MEMINFO, "/proc/meminfo", flags=BIND)
        yield mounting(EMPTY, PARTS, flags=BIND)

    def _store(self, store: str) -> Step:
        """Mount one tmpfs behind all the folders, so that `disk` bounds their sum."""
        return mounting("tmpfs", store, "tmpfs", NOSUID | NODEV, self._tmpfs)

    def _layers(self, store: str) -> Iterator[Step]:
        for name, target in WRITABLE.items():
            yield from self._layer(store, name, target)
        for target in self._covered:
            part = self._parts[target]
            yield Step(partial(root.make_mount_point, target, folder=os.path.isdir(part)))
            if not any(target in aliases for aliases in self._virtualenv.values()):
                yield mounting(part, target, flags=BIND | REC)
        for name, (target, *aliases) in self._virtualenv.items():
            if not self._is_in_workspace:
                yield from self._layer(store, name, target)
            yield from (mounting(target, alias, flags=BIND) for alias in aliases if alias != target)

    def _layer(self, store: str, name: str, target: str) -> Iterator[Step]:
        upper, lowers = f"{store}/{name}", self._lowers[name]
        yield Step(partial(os.mkdir, upper))
        if lowers and self._copying:
            yield Step(partial(root.copy_tree, lowers[0], upper))
        if lowers and not self._copying:
            yield Step(partial(os.mkdir, upper + ".work"))
            layers = f"userxattr,lowerdir={':'.join(lowers)},upperdir={upper},workdir={upper}.work"
            yield mounting("overlay", target, "overlay", NOSUID | NODEV, layers)
        else:
            yield mounting(upper, target, flags=BIND)

    def _can_layer_virtualenv(self) -> bool:
        """Return whether it is ours to write to, and the kernel takes it as a layer."""
        for aliases in self._virtualenv.values():
            found = os.stat(part := self._parts[aliases[0]])
            if (found.st_uid, found.st_gid) != (os.geteuid(), os.getegid()):
                return False
            try:
                linux.mount("overlay", SLOT, "overlay", options=f"lowerdir={part}:{EMPTY}")
            except OSError:
                return False
            linux.detach(SLOT)
        return bool(self._virtualenv and packages.own_folders())

    def _redirect_packages(self, prefix: str) -> None:
        """Add one file to a read-only site-packages, with an overlay that all slots share."""
        for folder in packages.own_folders()[:1]:
            for target in sorted(self._parts, reverse=True):
                if is_within(folder, target):
                    folder = self._parts[target] + folder[len(target) :]
                    break
            os.mkdir(extra := f"{SEED}/redirection")
            with open(f"{extra}/00-stovetop.pth", "wb") as file:
                file.write(packages.redirection(prefix).encode())
            with contextlib.suppress(OSError):  # `python` and `pip` on PATH work without it.
                os.chdir(folder)  # Its path may have characters that the options cannot.
                linux.mount("overlay", folder, "overlay", NOSUID | NODEV, f"lowerdir={extra}:.")


def _holds_xattrs(folder: str) -> bool:
    """Return whether a folder takes extended attributes."""
    # Before Linux 6.6 a tmpfs does not, and an overlay on it cannot remove a folder.
    try:
        os.setxattr(folder, "user.stovetop", b"")
    except OSError:
        return False
    return True
