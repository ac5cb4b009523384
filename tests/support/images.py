"""Images made of this machine's own programs, since tests may have no registry to pull from."""

import functools
import io
import os
import re
import subprocess
import tarfile
from pathlib import Path

from .machine import lacking

PYTHON = "localhost/stovetop-test/python:latest"  # Python, dash, bash and GNU's utilities
BUSYBOX = "localhost/stovetop-test/busybox:latest"  # nothing else
_PROGRAMS = """bash cat chmod cp dash dd env find grep head id ipcrm kill ln ls mkdir mkfifo mv nice
printf python3 readlink rm setsid sleep sort stat tail touch tr true uname wc yes echo renice
prlimit"""


def _system(name):
    found = (Path(folder, name) for folder in ("/usr/bin", "/bin"))
    return next((path for path in found if path.exists()), None) or lacking(f"needs {name}")


def _tar(files, links, marked=""):
    data = io.BytesIO()
    with tarfile.open(fileobj=data, mode="w", dereference=True) as tar:
        for name, source in files.items():
            tar.add(source, name, filter=lambda info: None if "/test/" in info.name else info)
        for name, target in links.items():
            link = tarfile.TarInfo(name)
            link.type, link.linkname = tarfile.SYMTYPE, target
            tar.addfile(link)
        mark = tarfile.TarInfo("mark")
        mark.size = len(marked)
        tar.addfile(mark, io.BytesIO(marked.encode()))
    return data.getvalue()


@functools.cache
def busybox(marked=""):
    program = _system("busybox")
    if subprocess.run(["ldd", program], capture_output=True).returncode == 0:
        lacking("needs a static busybox")
    names = set(subprocess.check_output([program, "--list"], text=True).split()) - {"busybox"}
    return _tar({"bin/busybox": program}, {f"bin/{name}": "busybox" for name in names}, marked)


@functools.cache
def python(*packages):
    """`packages` are folders and files, which are put in /packages."""
    files = {f"usr/bin/{name}": _system(name) for name in _PROGRAMS.split()}
    where = [_system("python3"), "-Ic", "import os; print(os.path.dirname(os.__file__))"]
    library = Path(subprocess.check_output(where, text=True).strip())
    linked = [*files.values(), *library.glob("lib-dynload/*.so")]
    linked += [each for package in packages for each in package.rglob("*.so")]
    needed = subprocess.run(["ldd", *linked], capture_output=True, text=True).stdout
    paths = {*re.findall(r"(/\S+) \(0x", needed), "/usr/lib/locale/C.utf8"}
    paths |= {
        str(path) for path in library.iterdir() if not path.name.startswith(("config-", "site"))
    }
    paths.add(str(library / "site.py"))
    files |= {path.lstrip("/"): path for path in paths if os.path.exists(path)}
    files |= {f"packages/{package.name}": package for package in packages}
    return _tar(files, {"bin": "usr/bin", "usr/bin/sh": "dash"})
