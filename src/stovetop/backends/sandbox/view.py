"""What a sandbox sees of the host: an allow-list of paths, and an environment of its own."""

import math
import os
from collections.abc import Sequence

from ...config.environment import expand_path
from ...config.isolated import NO_THREADS
from ...config.network import read_entries
from ...config.sandbox import Sandbox, parse_mount
from ...config.state import state_folders
from ...config.units import byte_count
from ...errors import ConfigError
from ...guest.jail.spec import (
    HOME,
    HOME_PACKAGES,
    PACKAGES,
    PARTS,
    PROXY,
    WORKSPACE,
    WRITABLE,
    Bind,
    JailSpec,
    is_within,
)
from . import hints, python, seccomp, system


def check(template: Sandbox) -> None:
    """Refuse a template that names what is not there, before anything is started."""
    if template.python:
        python.locate(os.fspath(template.python))
    if template.workspace and not os.path.isdir(template.workspace):
        raise ConfigError(f"workspace: {template.workspace} is not a folder")
    for mount in template.mounts:
        source, target, _ = parse_mount(os.fspath(mount))
        if not os.path.exists(source):
            raise ConfigError(f"mounts: {source} does not exist")
        ours = ("/", "/dev", "/home", PACKAGES, *WRITABLE.values())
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
        own |= {"PATH": f"{HOME_PACKAGES}/bin:{path}", **_proxy_variables(template.network)}
    return {**own, **NO_THREADS, **hints.ENV, **expand_path(template.env, own["PATH"])}


def prepare(template: Sandbox, interpreter: python.Python) -> JailSpec:
    """Return the template's spec, still without limits. This blocks."""
    memory = min(
        byte_count(template.memory), os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGESIZE")
    )
    cpus = min(math.ceil(template.cpus), len(os.sched_getaffinity(0)))
    binds, links, files, copies = system.describe(template.network == "host", memory, cpus)
    workspace = os.fspath(template.workspace) if template.workspace else None
    virtualenv, is_in_workspace = interpreter.virtualenv(workspace)
    layered = [path for aliases in virtualenv for path in aliases]
    own = [Bind(path, path) for path in layered]
    for path in interpreter.folders():
        is_seen = any(is_within(path, seen) for seen in (*links, *(bind.target for bind in binds)))
        if path in layered or not is_seen:
            binds.append(Bind(path, path))
    links |= interpreter.links([*links, *(bind.target for bind in binds)])
    mounts = [parse_mount(os.fspath(mount)) for mount in template.mounts]
    binds += [Bind(*mount) for mount in mounts]
    binds += _masks([*binds, Bind(workspace, WORKSPACE)] if workspace else binds)
    others = [bind for bind in binds if bind not in own]
    if any(is_within(bind.target, path) for bind in others for path in layered):
        virtualenv, is_in_workspace = [], False  # An overlay would hide what is mounted inside it.
    has_layers = bool(workspace or template.warmup)
    return JailSpec(
        binds=sorted(binds, key=lambda bind: bind.target),  # Outer mounts come before inner.
        links=links,
        files=files,
        copies=copies,
        workspace=workspace,
        virtualenv=virtualenv,
        virtualenv_is_in_workspace=is_in_workspace,
        private_network=template.network != "host",
        proxied=not isinstance(template.network, str),
        preload=list(template.preload),
        warmup=template.warmup,
        thread_variables=[
            n for n in NO_THREADS if n.endswith("_THREADS") and n not in template.env
        ],
        memory=memory,
        cpus=cpus,
        disk=template.disk_bytes(),
        max_processes=template.processes,
        rlimits={},
        cgroups=[],
        **seccomp.compile_filters(any(m.writable for m in mounts), has_layers)._asdict(),
    )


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
    return {**proxy, "NODE_USE_ENV_PROXY": "1", "NPM_CONFIG_PREFIX": HOME_PACKAGES}
