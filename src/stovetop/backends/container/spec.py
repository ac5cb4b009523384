"""What a container is made with."""

import posixpath
import re
from typing import Any

from ...config.container import Container
from ...config.isolated import NO_THREADS
from ...config.units import byte_count
from ...execution.streamed import HOME, ROOT, SlotSpec, scripts, starting_env
from .image import Found

_GVISOR_THREADS = 32  # for each process in it, of which it was seen to take ten
_MAX_PIDS = 2**22
_NOBODY = "65534:65534"
_ENGINES_OWN = ("/dev/shm", "/dev/mqueue")


def slot_spec(template: Container, image: Found, max_output: int, is_podman: bool) -> SlotSpec:
    return SlotSpec(
        scratch=[*_tmpfs(image), *_ENGINES_OWN, *(["/run"] if is_podman else [])],
        env=template.env,
        preload=list(template.preload),
        warmup=template.warmup,
        max_output=max_output,
        memory=byte_count(template.memory),
        disk=template.disk_bytes(),
        processes=template.processes,
        has_network=template.network != "none",
    )


def container(
    template: Container, image: Found, labels: dict[str, str], limits_cpu: bool
) -> dict[str, Any]:
    memory, disk = byte_count(template.memory), template.disk_bytes()
    env = {"HOME": HOME} | (NO_THREADS if template.preload or template.warmup else {})
    env |= starting_env(template.env)
    is_root = image.user.partition(":")[0] in ("", "0", "root")
    # A closed connection would otherwise be listed, and hold its port, for a minute.
    sysctls = {} if template.network == "host" else {"net.ipv4.tcp_max_tw_buckets": "0"}
    quota = {"CpuPeriod": 100_000, "CpuQuota": round(template.cpus * 100_000)}
    program, *arguments = scripts.control_argv()
    return {
        "Image": image.id,
        "Entrypoint": [program],
        "Cmd": arguments,
        "Env": [f"{name}={value}" for name, value in env.items()],
        "User": _NOBODY if is_root else image.user,
        "WorkingDir": "/",
        "Labels": labels,
        "Healthcheck": {"Test": ["NONE"]},
        # On Docker it ends when our connection does, and is then removed, even if we were killed.
        **dict.fromkeys(("OpenStdin", "StdinOnce"), True),
        **dict.fromkeys(("AttachStdin", "AttachStdout", "AttachStderr"), True),
        "HostConfig": {
            "AutoRemove": True,
            "Runtime": template.runtime or "",
            "NetworkMode": template.network,
            "IpcMode": "private",
            "Init": False,  # Ours must be pid 1.
            "CapDrop": ["ALL"],
            "SecurityOpt": ["no-new-privileges"],
            "ReadonlyRootfs": True,
            "Tmpfs": dict.fromkeys(_tmpfs(image), f"rw,exec,nosuid,nodev,mode=1777,size={disk}"),
            "ShmSize": disk,
            "Sysctls": sysctls,
            "Memory": memory,
            "MemorySwap": memory,
            **_process_limits(template),
            **(quota if limits_cpu else {}),
            "LogConfig": {"Type": "none"},
        },
    }


def _process_limits(template: Container) -> dict[str, Any]:
    """Return the settings that limit the number of processes."""
    # To the engine, gVisor's processes are many threads each, and it dies if one is refused.
    count = template.processes
    if not re.search("runsc|gvisor", template.runtime or ""):
        return {"PidsLimit": count}
    inside = {"Name": "nproc", "Soft": count, "Hard": count}
    return {"PidsLimit": min(_GVISOR_THREADS * (count + 32), _MAX_PIDS), "Ulimits": [inside]}


def _tmpfs(image: Found) -> list[str]:
    """List the paths that get a tmpfs. Without one, a VOLUME could fill the engine's disk."""
    volumes = (posixpath.normpath(f"/{path.lstrip('/')}") for path in image.volumes)
    return sorted({ROOT, "/tmp", "/var/tmp", *volumes}.difference(_ENGINES_OWN))
