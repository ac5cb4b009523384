"""Bringing untracked files from the user's checkout: those of `copy` and `.worktreeinclude`."""

import contextlib
import os
import shutil
import stat
import tempfile
import threading
from collections.abc import Iterator, Sequence

from ...config import text
from ...config.settings import within
from ...errors import SlotLostError
from ...store.worktrees import SlotFolder
from . import pythons
from .git import GitError
from .made import Mark, mark
from .originals import Originals
from .repository import Repository
from .threads import in_thread

_INCLUDE = ".worktreeinclude"
_MAX_WATCHED = 200  # at a claim; any others are looked at in health checks


class Copies:
    def __init__(self, repo: Repository, patterns: Sequence[str], folder: SlotFolder) -> None:
        self._repo = repo
        self._source = repo.git.folder
        self._patterns = [os.path.normpath(pattern) for pattern in patterns]
        self._tree, self._state = folder.tree, folder.state
        self._copied: dict[str, tuple[Mark, Mark]] = {}  # as the source was, and as its copy was
        self._watched: dict[str, Mark] = {}

    def are_current(self) -> bool:
        """Return whether the watched originals are unchanged. This is quick enough for a claim."""
        return all(self._original(path) == known for path, known in self._watched.items())

    @property
    def any(self) -> bool:
        return bool(self._copied)

    def forget_if(self, path: str, as_built: Mark) -> bool:
        """Remove a copy that `setup` left as it was, to be brought again. Return whether it did."""
        if path not in self._copied or self._copied[path][1] != as_built:
            return False
        del self._copied[path]
        target = os.path.join(self._tree, path)
        with contextlib.suppress(FileNotFoundError), _writable(os.path.dirname(target)):
            if not (as_built and stat.S_ISDIR(as_built[0])):
                os.unlink(target)
            elif not os.listdir(target):
                os.rmdir(target)
        return True

    async def bring(self, was_tracked: Sequence[str] = ()) -> list[str]:
        """Update the copies, and return the changed paths. A checkout replaced `was_tracked`."""
        for path in was_tracked:
            self._copied.pop(path, None)
        watched = {path: self._original(path) for path in (_INCLUDE, *self._patterns)}
        included = await self._included()
        stop = threading.Event()
        found = await in_thread(self._wanted, included, stop, stop=stop)
        if found and self._patterns and self._repo.has_checkout:
            found -= set(await self._repo.git.paths("ls-files", "-z"))
        changed = await in_thread(self._bring, found, stop, stop=stop)
        known = {path: original for path, (original, _) in self._copied.items()}
        self._watched = dict([*watched.items(), *known.items()][:_MAX_WATCHED])
        return changed

    async def _included(self) -> list[str]:
        """Return the files that match `.worktreeinclude` and, by its convention, are ignored."""
        git = self._repo.git
        if not self._repo.has_checkout or not os.path.isfile(f"{self._source}/{_INCLUDE}"):
            return []
        with tempfile.NamedTemporaryFile() as patterns:
            patterns.write(_as_utf8(f"{self._source}/{_INCLUDE}"))
            patterns.flush()
            asked = await git.paths("ls-files", "-z", "-o", "-i", f"--exclude-from={patterns.name}")
        try:
            files = (f"./{path}" for path in asked if not path.endswith("/"))
            ignored = await git.paths("check-ignore", "-z", "--stdin", stdin=files)
            return [path[2:] for path in ignored]
        except GitError as error:
            if error.said != "it exited with code 1":  # which means that none is ignored
                raise
            return []

    def _wanted(self, included: list[str], stop: threading.Event) -> set[str]:
        originals = Originals(self._source, self._state, stop)
        matches = [path for pattern in self._patterns for path in originals.matching(pattern)]
        return {path for path in (*matches, *included) if not self._is_in_virtualenv(path)}

    def _bring(self, wanted: set[str], stop: threading.Event) -> list[str]:
        changed = []
        for path in sorted({*self._copied, *wanted}):
            if stop.is_set():
                break
            original = self._original(path) if path in wanted else None
            target = os.path.join(self._tree, path)
            if known := self._copied.get(path):
                if known[0] == original:
                    continue
                if known[1] != mark(target):
                    raise SlotLostError(f"{path} has changed both in it and in the repository")
                self.forget_if(path, known[1])
                changed.append(path)
            if original and _is_free(target):
                self._copy(path)
                self._copied[path] = original, mark(target)
                changed.append(path)
        return changed

    def _is_in_virtualenv(self, path: str) -> bool:
        while path := os.path.dirname(path):
            if pythons.is_virtualenv(os.path.join(self._source, path)):
                return True
        return False

    def _original(self, path: str) -> Mark:
        return mark(os.path.join(self._source, path))

    def _copy(self, path: str, as_folder: bool = False) -> None:
        """Copy a file, a link or an empty folder, after any folders above it that are missing."""
        source, target = os.path.join(self._source, path), os.path.join(self._tree, path)
        if not os.path.isdir(parent := os.path.dirname(target)):
            self._copy(os.path.dirname(path), as_folder=True)
        with _writable(parent):
            if os.path.islink(source) and not as_folder:
                # One that leads out of the repository must lead to the same place from here.
                link = os.readlink(source)
                leads_to = os.path.normpath(os.path.join(os.path.dirname(path), link))
                os.symlink(os.path.realpath(source) if leads_to.startswith("../") else link, target)
            elif os.path.isdir(source):
                os.mkdir(target)
                shutil.copymode(source, target)
            else:
                shutil.copy2(source, target)


@contextlib.contextmanager
def _writable(folder: str) -> Iterator[None]:
    """Let the block change a folder, even the copy of one that is read-only."""
    mode = stat.S_IMODE(os.stat(folder).st_mode)
    if mode & stat.S_IRWXU == stat.S_IRWXU:
        yield
        return
    os.chmod(folder, mode | stat.S_IRWXU)
    try:
        yield
    finally:
        os.chmod(folder, mode)


def _as_utf8(path: str) -> bytes:
    """Read a file as UTF-8. Git would find no pattern in UTF-16, and say nothing."""
    with open(path, "rb") as file, within(path):
        return text.whole(file.read).encode()


def _is_free(target: str) -> bool:
    """Return whether a copy at `target` would touch no tracked file and follow no such link."""
    parent = os.path.dirname(target)
    while not os.path.lexists(parent):
        parent = os.path.dirname(parent)
    return os.path.isdir(parent) and os.path.realpath(parent) == parent and not mark(target)
