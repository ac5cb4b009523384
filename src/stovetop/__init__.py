"""A warm pool for AI agents: sandboxes, containers, pods and git worktrees, handed over at once."""

from .errors import (
    BuildError,
    ClaimRefusedError,
    ConfigError,
    DaemonError,
    FileError,
    IsolationError,
    LeaseEndedError,
    PoolClosedError,
    PoolTimeoutError,
    StovetopError,
    UnsavedWorkError,
)

TYPE_CHECKING = False  # Importing `typing` would slow every start of the command.
if TYPE_CHECKING:
    from .client.client import AsyncClient, Client, connect
    from .config.agent import Agent
    from .config.container import Container
    from .config.pod import Pod
    from .config.sandbox import Sandbox
    from .config.worktree import Worktree
    from .core.stats import Stats
    from .engine.lease import AsyncLease, Lease
    from .engine.pool import AsyncPool, Pool
    from .execution.calls import Result

__all__ = [
    "Agent",
    "AsyncClient",
    "AsyncLease",
    "AsyncPool",
    "BuildError",
    "ClaimRefusedError",
    "Client",
    "ConfigError",
    "Container",
    "DaemonError",
    "FileError",
    "IsolationError",
    "Lease",
    "LeaseEndedError",
    "Pod",
    "Pool",
    "PoolClosedError",
    "PoolTimeoutError",
    "Result",
    "Sandbox",
    "Stats",
    "StovetopError",
    "UnsavedWorkError",
    "Worktree",
    "connect",
]

_LAZY = {
    "Agent": "config.agent",
    "AsyncClient": "client.client",
    "AsyncLease": "engine.lease",
    "AsyncPool": "engine.pool",
    "Client": "client.client",
    "Container": "config.container",
    "Lease": "engine.lease",
    "Pod": "config.pod",
    "Pool": "engine.pool",
    "Result": "execution.calls",
    "Sandbox": "config.sandbox",
    "Stats": "core.stats",
    "Worktree": "config.worktree",
    "connect": "client.client",
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        if name not in _LAZY:
            raise AttributeError(f"module 'stovetop' has no attribute {name!r}")
        from importlib import import_module

        globals()[name] = value = getattr(import_module(f".{_LAZY[name]}", __name__), name)
        return value

    def __dir__() -> list[str]:
        return __all__
