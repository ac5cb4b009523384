"""What a sandbox sees of the host: an allow-list of paths, and an environment of its own."""

import contextlib
import glob
import json
import os
import shutil
import subprocess
import sys
from collections.abc import Sequence
from typing import NamedTuple

from ...config.environment import expand_path
from ...config.isolated import NO_THREADS
from ...config.network import read_entries
from ...config.sandbox import Sandbox, parse_mount
from ...config.state import state_folders
from ...errors import ConfigError
from ...guest.jail.spec import (
    HOME,
    PACKAGES,
    PARTS,
    PROXY,
    USER_ID,
    WORKSPACE,
    WRITABLE,
    Bind,
    JailSpec,
    is_within,
)
from . import sanitizers, seccomp

_SYSTEM = ["/usr", "/bin", "/sbin", "/lib", "/lib32", "/lib64", "/libx32", "/nix/store"]
_DEVICES = [f"/dev/{name}" for name in ("null", "zero", "full", "random", "urandom", "tty")]
# /etc holds credentials, not all of them closed to other users, so only these come along.
_ETC = """
    alternatives ca-certificates crypto-policies debian_version fonts java* ld-musl-*.path
    ld.so.cache localtime mime.types os-release pki/ca-trust pki/tls/cert.pem pki/tls/certs
    pki/tls/openssl.cnf protocols R services ssl/cert.pem ssl/certs ssl/openssl.cnf timezone
""".split()  # noqa: SIM905
_LINKS = {
    "/dev/fd": "/proc/self/fd",
    "/dev/stdin": "/proc/self/fd/0",
    "/dev/stdout": "/proc/self/fd/1",
    "/dev/stderr": "/proc/self/fd/2",
    "/dev/ptmx": "pts/ptmx",
}
_HOSTS = "127.0.0.1 localhost sandbox\n::1 localhost\n"
_FILES = {
    "/etc/passwd": f"user:x:{USER_ID}:{USER_ID}::{HOME}:/bin/sh\nnobody:x:65534:65534::/:/bin/sh\n",
    "/etc/group": f"user:x:{USER_ID}:\nnogroup:x:65534:\n",
    "/etc/hosts": _HOSTS,
    "/etc/hostname": "sandbox\n",
    "/etc/nsswitch.conf": "passwd: files\ngroup: files\nhosts: files dns\n",
}
_PROBE = """\
import json, sys
names = "prefix", "exec_prefix", "base_prefix", "base_exec_prefix"
prefixes = [getattr(sys, name, sys.prefix) for name in names]
print(json.dumps([sys.executable, prefixes, sys.version_info[:2]]))"""


class _Python(NamedTuple):
    executable: str
    prefixes: list[str]


def check(template: Sandbox) -> None:
    """Refuse a template that names what is not there, before anything is started."""
    if template.python:
        _locate(os.fspath(template.python))
    if template.workspace and not os.path.isdir(template.workspace):
        raise ConfigError(f"workspace: {template.workspace} is not a folder")
    for mount in template.mounts:
        source, target, _ = parse_mount(os.fspath(mount))
        if not os.path.exists(source):
            raise ConfigError(f"mounts: {source} does not exist")
        ours = ("/", "/dev", "/home", *WRITABLE.values())
        if target in ours or any(is_within(target, top) for top in ("/proc", "/dev/pts", PARTS)):
            raise ConfigError(
                f'mounts: the sandbox has its own {target}; name another place, as in "{source}:'
                '/data", or use `workspace`'
            )
        _refuse_state(source)
    if template.workspace:
        _refuse_state(os.fspath(template.workspace))


def _refuse_state(source: str) -> None:
    for state in state_folders():
        if is_within(os.path.realpath(source), os.path.realpath(state)):
            raise ConfigError(f"{source} is in stovetop's state folder, which no slot may see")


def environment(template: Sandbox, interpreter: str) -> dict[str, str]:
    folders = [os.path.dirname(interpreter), "/usr/local/bin", "/usr/bin", "/bin"]
    path = ":".join(dict.fromkeys([*folders, "/usr/local/sbin", "/usr/sbin", "/sbin"]))
    own = {"PATH": path, "HOME": HOME, "USER": "user", "LOGNAME": "user", "LANG": "C.UTF-8"}
    # An interpreter that was moved after it was built finds its libpython in no other way.
    lib = os.path.realpath(os.path.join(os.path.realpath(interpreter), "../../lib"))
    if lib in map(os.path.realpath, filter(None, os.environ.get("LD_LIBRARY_PATH", "").split(":"))):
        own["LD_LIBRARY_PATH"] = lib
    if not isinstance(template.network, str):
        own |= {"PATH": f"{PACKAGES}/bin:{path}", **_proxy_variables(template.network)}
    return {**own, **NO_THREADS, **sanitizers.ENV, **expand_path(template.env, own["PATH"])}


def prepare(template: Sandbox) -> tuple[str, JailSpec]:
    """Return the interpreter to start and its spec, still without limits. This blocks."""
    check(template)
    python = _python(template)
    binds, links, files = _system(template.network == "host")
    for path in _interpreter_paths(python):
        if not any(is_within(path, seen) for seen in (*links, *(bind.target for bind in binds))):
            binds.append(Bind(path, path))
    links |= _links_to(python.executable, [*links, *(bind.target for bind in binds)])
    mounts = [parse_mount(os.fspath(mount)) for mount in template.mounts]
    binds += [Bind(*mount) for mount in mounts]
    workspace = os.fspath(template.workspace) if template.workspace else None
    binds += _masks([*binds, Bind(workspace, WORKSPACE)] if workspace else binds)
    parent_filter, guest_filter = seccomp.compile_filters(any(m.writable for m in mounts))
    return python.executable, JailSpec(
        binds=sorted(binds, key=lambda bind: bind.target),  # Outer mounts come before inner.
        links=links,
        files=files,
        workspace=workspace,
        private_network=template.network != "host",
        proxied=not isinstance(template.network, str),
        preload=list(template.preload),
        warmup=template.warmup,
        disk=template.disk_bytes(),
        max_processes=template.processes,
        rlimits={},
        cgroups=[],
        parent_filter=parent_filter.hex(),
        guest_filter=guest_filter.hex(),
    )


def _system(networked: bool) -> tuple[list[Bind], dict[str, str], dict[str, str]]:
    binds = [Bind(path, path) for path in _DEVICES if os.path.exists(path)]
    links, files = dict(_LINKS), dict(_FILES)
    for path in _SYSTEM:
        if os.path.islink(path):
            links[path] = os.readlink(path)
        elif os.path.isdir(path):
            binds.append(Bind(path, path))
    for name in [*_ETC, "resolv.conf", "hosts"] if networked else _ETC:
        for path in glob.glob(f"/etc/{name}"):
            if os.path.isdir(path):
                binds.append(Bind(path, path))
                continue
            # Files are copied, since every mount adds to the cost of every slot.
            with contextlib.suppress(OSError), open(path, encoding="latin-1", newline="") as file:
                files[path] = file.read() + (f"\n{_HOSTS}" if name == "hosts" else "")
    return binds, links, files


def _locate(python: str) -> str:
    found = shutil.which(os.path.join(python, "bin", "python") if os.path.isdir(python) else python)
    if not found:
        raise ConfigError(f"python: {python} is neither an interpreter nor a virtualenv's folder")
    return found


def _python(template: Sandbox) -> _Python:
    if not template.python:
        prefixes = [sys.prefix, sys.exec_prefix, sys.base_prefix, sys.base_exec_prefix]
        return _Python(sys.executable, prefixes)
    # With our own environment, because a shim such as pyenv's needs it to find the real one.
    command = [_locate(os.fspath(template.python)), "-E", "-c", _PROBE]
    try:
        output = subprocess.check_output(
            command, stdin=subprocess.DEVNULL, stderr=subprocess.PIPE, cwd="/", timeout=60
        )
        executable, prefixes, version = json.loads(output.splitlines()[-1])
    except (OSError, subprocess.SubprocessError, ValueError, IndexError, TypeError) as error:
        said = (getattr(error, "stderr", None) or b"").decode(errors="replace").strip()
        raise ConfigError(f"python: {command[0]} does not run as Python. {said}".strip()) from None
    if version < [3, 8]:
        raise ConfigError(f"python: {command[0]} is {version[0]}.{version[1]}; use 3.8 or later")
    return _Python(executable, prefixes)


def _interpreter_paths(python: _Python) -> list[str]:
    private = [os.path.expanduser("~/.local"), *state_folders()]
    paths: list[str] = []
    for prefix in sorted({*python.prefixes, *map(os.path.realpath, python.prefixes)}):
        # A prefix can be more than an interpreter: a home folder, or a project with `venv .`.
        is_venv = os.path.exists(os.path.join(prefix, "pyvenv.cfg"))
        is_project = is_venv and os.path.exists(os.path.join(prefix, ".git"))
        if is_project or any(is_within(path, prefix) for path in private):
            parts = [os.path.join(prefix, part) for part in ("bin", "lib", "lib64", "pyvenv.cfg")]
            paths += filter(os.path.exists, parts)
        else:
            paths.append(prefix)
    return paths


def _links_to(executable: str, visible: list[str]) -> dict[str, str]:
    """Return stand-ins for those links on the way to the interpreter that lie out of sight."""
    links = {}
    hop, real = executable, os.path.realpath(executable)
    while hop != real and hop not in links:
        if not any(is_within(hop, path) for path in visible):
            links[hop] = real
        if not os.path.islink(hop):
            break
        hop = os.path.normpath(os.path.join(os.path.dirname(hop), os.readlink(hop)))
    return links


def _masks(binds: list[Bind]) -> list[Bind]:
    """Hide the state folder wherever something that is mounted contains it."""
    masks = []
    for state in map(os.path.realpath, state_folders()):
        for bind in binds:
            source = os.path.realpath(bind.source)
            if is_within(state, source):
                os.makedirs(state, mode=0o700, exist_ok=True)  # Made later, it would show.
                masks.append(Bind("", os.path.join(bind.target, os.path.relpath(state, source))))
    return masks


def _proxy_variables(listed: Sequence[str]) -> dict[str, str]:
    """Tell a slot's programs where its proxy is, and give npm a place to install in."""
    from .network import rules  # Only a pool with a list for `network` loads any of the proxy.

    url = "http://{}:{}".format(*PROXY)
    # Few clients read a port in NO_PROXY, so `localhost` is all the slot's or all the host's.
    own = "sandbox"
    if not rules.lists_loopback(read_entries(listed)):
        own += ",localhost,127.0.0.1,::1"
    proxy = {"http_proxy": url, "https_proxy": url, "no_proxy": own}
    proxy |= {name.upper(): value for name, value in proxy.items()}
    return {**proxy, "NODE_USE_ENV_PROXY": "1", "NPM_CONFIG_PREFIX": PACKAGES}
