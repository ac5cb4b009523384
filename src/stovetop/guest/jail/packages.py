"""Where pip installs in a slot, and how every program of the interpreter comes to see that.

A virtualenv is shown through an overlay where it can be, and pip then works in it as on the host.
Otherwise the interpreter's folders are read-only, and pip gets a new virtualenv whose packages come
before theirs. pip's variables for another place would not do: they break `--target`, and any
virtualenv that the holder makes.
"""

from __future__ import annotations

import contextlib
import ctypes
import os
import site
import sys
from importlib.machinery import ModuleSpec

_PYTHONS = ("", "3", f"3.{sys.version_info[1]}")
_STANDARD_LIBRARY = os.path.dirname(os.__file__)
_SITE_PACKAGES = f"lib/{os.path.basename(_STANDARD_LIBRARY)}/site-packages"
_DEBIAN_WHEELS = "/usr/share/python-wheels"
_EDITABLE_MODULES = ("__editable__", "_editable_impl_")
# setuptools puts the finder of an editable install last, where a read-only copy would hide it.
_EDITABLE_FIRST = (
    "import sys; sys.meta_path.sort(key=lambda f: not f.__module__.startswith('__editable__'))"
)


def own_folders() -> list[str]:
    """Return the interpreter's site-packages."""
    return [path for path in sys.path if path in site.getsitepackages()]


def use_own_virtualenv() -> None:
    """Prepare a virtualenv that is writable."""
    folder = own_folders()[0]
    if wheels := _pip_wheels():
        _write(f"{folder}/pip.pth", "\n".join(wheels))
    if wheels or not os.path.lexists(f"{sys.prefix}/bin/pip"):  # Else the system's would run.
        _write_pip_scripts(f"{sys.prefix}/bin")
    sys.meta_path.insert(0, _NewPathFiles(folder))


def redirection(prefix: str) -> str:
    """Return a path file for the first of `own_folders`, by which its programs see `prefix`."""
    folder, theirs = f"{prefix}/{_SITE_PACKAGES}", own_folders()[0]
    add = f"sys.path.remove({theirs!a}), site.addsitedir({folder!a})"
    restore = f"{theirs!a} in sys.path or sys.path.append({theirs!a})"
    return f"import site, sys; {folder!a} in sys.path or ({add}, {restore})\n"


def use_new_virtualenv(prefix: str) -> None:
    """Make a virtualenv, and have this interpreter and its commands use it."""
    os.makedirs(folder := f"{prefix}/{_SITE_PACKAGES}")
    os.mkdir(f"{prefix}/bin")
    os.symlink("lib", f"{prefix}/lib64")
    real = os.path.realpath(sys.executable)
    for version in _PYTHONS:
        os.symlink(real, f"{prefix}/bin/python{version}")
    _write_pip_scripts(f"{prefix}/bin")
    home = getattr(sys, "_home", None) or os.path.dirname(real)
    # Outside a virtualenv, `pip install --user` works, and it must go on working.
    is_system = sys.prefix == sys.base_prefix
    _write(
        f"{prefix}/pyvenv.cfg",
        f"home = {home}\ninclude-system-site-packages = {str(is_system).lower()}",
    )

    theirs = own_folders()
    lines = [] if is_system else [f"import site; site.addsitedir({path!a})" for path in theirs]
    # By its name it is read last, after those of editable installs.
    _write(f"{folder}/~interpreter.pth", "\n".join([_EDITABLE_FIRST, *lines, *_pip_wheels()]))
    for writable in [folder, site.getusersitepackages()] if is_system else [folder]:
        sys.path.insert(sys.path.index(theirs[0]) if theirs else len(sys.path), writable)
        sys.meta_path.insert(0, _NewPathFiles(writable))
    path, scripts = os.environ.get("PATH", "").split(":"), os.path.dirname(sys.executable)
    if scripts in path and f"{prefix}/bin" not in path:
        path.insert(path.index(scripts), f"{prefix}/bin")
        os.environ["PATH"] = ":".join(path)
    sys.executable = f"{prefix}/bin/python"


def name_loaded_libraries() -> None:
    """Have the loader know each library by its real path, before slots get overlays of their own.

    Otherwise it compares device numbers, which differ there, and loads a second copy.
    """
    with open("/proc/self/maps", "rb") as maps:
        paths = {line[line.index(b"/") : -1] for line in maps if b" /" in line and b".so" in line}
    for path in paths:
        with contextlib.suppress(OSError):
            ctypes.CDLL(os.fsdecode(path), os.RTLD_NOLOAD)


class _NewPathFiles:
    """A finder that reads the .pth files installed since Python started, as of `pip install -e`."""

    def __init__(self, folder: str) -> None:
        self._folder = folder
        self._changed = 0
        self._read: set[tuple[str, int]] = set()
        with contextlib.suppress(FileNotFoundError):
            self._changed, self._read = os.stat(folder).st_mtime_ns, self._path_files()

    def find_spec(self, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        try:
            if path is not None or (changed := os.stat(self._folder).st_mtime_ns) == self._changed:
                return None
            self._changed, present = changed, self._path_files()
        except OSError:
            return None
        new, self._read = present - self._read, present
        sys.path_importer_cache.pop(self._folder, None)  # It may say that there is no such folder.
        # A project that is installed again has a finder of the same name, which leads elsewhere.
        for module in [each for each in sys.modules if new and each.startswith(_EDITABLE_MODULES)]:
            del sys.modules[module]
        paths, finders = len(sys.path), len(sys.meta_path)
        for file, _ in sorted(new):
            site.addpackage(self._folder, file, None)
        if self._folder in sys.path[:paths]:  # They come before any read-only copy.
            after = sys.path.index(self._folder) + 1
            sys.path[after:] = sys.path[paths:] + sys.path[after:paths]
        added = sys.meta_path[finders:]
        sys.meta_path[:] = added + sys.meta_path[:finders]
        return next(filter(None, (finder.find_spec(name, None) for finder in added)), None)

    def _path_files(self) -> set[tuple[str, int]]:
        with os.scandir(self._folder) as entries:
            return {(e.name, e.stat().st_mtime_ns) for e in entries if e.name.endswith(".pth")}


def _pip_wheels() -> list[str]:
    """Return where to import pip from if the interpreter has none, as in a virtualenv of uv's."""
    if any(os.path.isdir(f"{path}/pip") for path in own_folders()):
        return []
    places = filter(os.path.isdir, [f"{_STANDARD_LIBRARY}/ensurepip/_bundled", _DEBIAN_WHEELS])
    return [entry.path for at in places for entry in os.scandir(at) if entry.name[:4] == "pip-"]


def _write_pip_scripts(folder: str) -> None:
    for version in _PYTHONS:
        _write(f"{folder}/pip{version}", '#!/bin/sh\nexec "${0%/*}/python" -m pip "$@"', 0o755)


def _write(path: str, text: str, mode: int = 0o644) -> None:
    with open(path, "w") as file:
        file.write(text + "\n")
    os.chmod(path, mode)
