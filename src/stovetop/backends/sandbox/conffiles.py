"""Finds the files of /etc that are still as Debian's packages shipped them.

Anyone can download such a file, so it holds no secret of the host's and nothing of its identity.
"""

import contextlib
import glob
import hashlib
import os
import re
import stat
from collections.abc import Collection, Iterator

from ...guest.jail.spec import is_within

_CONFFILE = re.compile(rb"\n (/etc/[^\n]+) ([0-9a-f]{32})(?=\n)")
_UCF_ENTRY = re.compile(rb"^([a-z0-9+.]+)\S*\s+(/etc/.+)$", re.MULTILINE)
# Links there say which services the host runs.
_SERVICES = re.compile(r"/etc/(systemd|rc.\.d|runit)$")


def as_shipped(root: str, taken: Collection[str]) -> tuple[list[str], dict[str, str]]:
    """Return such files under `root`, and the links that enable them, outside of `taken`."""
    root = root.rstrip("/")

    below, above = tuple(f"{path}/" for path in taken), set(map(os.path.dirname, taken))

    def is_free(path: str) -> bool:
        return path not in above and not f"{path}/".startswith(below)

    shown = {path for path in _unchanged(root) if is_free(path)}
    links = {}
    for top in {"/".join(path.split("/")[:3]) for path in shown} - shown:
        for folder, folders, files in () if _SERVICES.match(top) else os.walk(root + top):
            for name in (*folders, *files):
                if os.path.islink(link := f"{folder}/{name}") and _is_public(link, root):
                    path, to = link.removeprefix(root), os.readlink(link)
                    target = os.path.normpath(os.path.join(os.path.dirname(path), to))
                    # A link with a name of its own may have been named after a site or a customer.
                    is_named_alike = name.lstrip("0123456789-") == os.path.basename(target)
                    leads_in = target in shown or is_within(target, "/usr")
                    is_above = any(is_within(file, path) for file in shown)
                    if is_named_alike and leads_in and is_free(path) and not is_above:
                        links[path] = to
    return sorted(shown), links


def _unchanged(root: str) -> Iterator[str]:
    for path, digest in _CONFFILE.findall(_read(f"{root}/var/lib/dpkg/status")):
        if _digest(root, os.fsdecode(path)) == digest:
            yield os.fsdecode(path)
    # ucf installs files such as php.ini from templates, which a related package may have shipped.
    sums: dict[bytes, bytes] = {}
    for family, path in _UCF_ENTRY.findall(_read(f"{root}/var/lib/ucf/registry")):
        if family not in sums:
            lists = glob.glob(f"{glob.escape(root)}/var/lib/dpkg/info/{family.decode()}*.md5sums")
            sums[family] = b"".join(map(_read, lists))
        if (digest := _digest(root, os.fsdecode(path))) and digest in sums[family]:
            yield os.fsdecode(path)


def _digest(root: str, path: str) -> bytes | None:
    if not os.path.isfile(root + path) or not _is_public(root + path, root):
        return None
    return hashlib.md5(_read(root + path), usedforsecurity=False).hexdigest().encode()


def _is_public(path: str, root: str) -> bool:
    """Return whether every user of the host can read it."""
    with contextlib.suppress(OSError):
        while path != f"{root}/etc" and os.stat(path).st_mode & stat.S_IROTH:
            path = os.path.dirname(path)
    return path == f"{root}/etc"


def _read(path: str) -> bytes:
    with contextlib.suppress(OSError), open(path, "rb", buffering=0) as file:
        return file.readall()
    return b""
