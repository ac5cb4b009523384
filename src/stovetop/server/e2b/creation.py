"""What `Sandbox.create` asks for, as a pool and a sandbox's terms. The rest is refused."""

from typing import Annotated, Any

import msgspec
from msgspec import Meta

from ...config.file import Config
from ...config.isolated import Limited
from ...config.sandbox import Sandbox as SandboxTemplate
from ...config.units import byte_count, show_bytes
from ...errors import ConfigError
from ...execution import streamed
from ...guest.jail.spec import HOME
from ...transport.failures import failure
from ..access import Caller
from .failures import UnsupportedError
from .sandbox import DEFAULT_TIMEOUT, Terms

Seconds = Annotated[int, Meta(ge=0, lt=2**31)]

_DEFAULT_TEMPLATES = ("base", "code-interpreter-v1")
_HARMLESS = ("secure", "allowPublicTraffic")  # Every sandbox needs a token, and has no public port.


class _AutoResume(msgspec.Struct):
    enabled: bool = False


class Creation(msgspec.Struct, rename="camel"):
    template: str = msgspec.field(name="templateID")
    timeout: Seconds = DEFAULT_TIMEOUT
    metadata: dict[str, str] | None = None
    env_vars: dict[str, str] | None = None
    auto_pause: bool = False
    auto_pause_memory: bool = True
    auto_resume: _AutoResume | None = None
    paused_retention_seconds: Seconds | None = None
    allow_internet_access: bool | None = msgspec.field(default=None, name="allow_internet_access")
    network: dict[str, Any] | None = None
    cpu_count: int = 0
    memory_mb: int = msgspec.field(default=0, name="memoryMB")


def refuse_further(fields: dict[str, Any], known: tuple[str, ...]) -> None:
    """Refuse unknown options, since one that we would ignore must not seem to be heeded."""
    for name, value in fields.items():
        if name not in known and name not in _HARMLESS and (value or name == "mcp"):
            raise UnsupportedError(f"the option {name[:50]!r}")


def pool_for(config: Config, caller: Caller, name: str) -> tuple[str, str | None]:
    """Return the pool, and the role if the template's name is one."""
    if name in config.pools or name in config.roles:
        return config.resolve(name)
    config = config.only(caller.may_use)
    if name in _DEFAULT_TEMPLATES:
        fit = config.only(lambda pool: config.pools[pool].template.isolates)
        if "default" in fit.pools or "default" in fit.roles:
            return fit.resolve("default")
        sandboxes = (key for key, pool in fit.pools.items() if pool.template.backend == "sandbox")
        if chosen := next(sandboxes, None) or next(iter(fit.pools), None):
            return chosen, None
    known = ", ".join([*config.pools, *config.roles]) or "none"
    raise failure(
        "unknown_pool",
        f"template {name[:100]!r} not found. A template is a pool of sandboxes, containers or "
        f"pods, or a role of one; this token's pools and roles are: {known}",
    )


def terms_for(asked: Creation, pool: str, template: object) -> Terms:
    if not isinstance(template, Limited):
        raise ConfigError(f"pool {pool!r} has no isolation, so its slots are not sandboxes")
    refuse_further(asked.network or {}, ())
    if asked.allow_internet_access is False and _has_network(template):
        raise UnsupportedError(
            f"turning off the network of pool {pool!r}", 'use a pool with network = "none"'
        )
    if asked.auto_pause and template.is_in_cluster:
        raise UnsupportedError("pausing a pod")
    if not asked.auto_pause_memory:
        raise UnsupportedError("a pause that drops the memory")
    refuse_more(template, asked.cpu_count, asked.memory_mb)
    home = HOME if isinstance(template, SandboxTemplate) else streamed.HOME
    resumes = bool(asked.auto_resume and asked.auto_resume.enabled)
    return Terms(asked.template, template, home, asked.metadata or {}, asked.auto_pause, resumes)


def refuse_more(template: Limited, cpus: int, mebibytes: int) -> None:
    memory = byte_count(template.memory)
    if cpus > max(1, template.cpus) or mebibytes << 20 > memory:
        raise UnsupportedError(
            "more processors or memory than a pool gives",
            f"this one has cpus = {template.cpus:g} and memory = {show_bytes(memory)}",
        )


def _has_network(template: Limited) -> bool:
    network = getattr(template, "network", "the cluster's")
    return bool(network) and network != "none"
