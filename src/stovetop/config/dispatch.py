"""`[dispatch]`: which pool a task goes to, and how many agents there may be."""

import math
from collections.abc import Mapping

from ..errors import ConfigError
from .settings import Count, Settings


class DispatchSettings(Settings, frozen=True, kw_only=True):
    """docs/configuration.md explains each of these."""

    default_pool: str | None = None
    routing: Mapping[str, str] = {}
    max_parallel: Count | None = None
    reserved_for_manual: Count = 1

    def __post_init__(self) -> None:
        if not isinstance(self.routing, Mapping):
            raise ConfigError('routing: write a table of kinds and pools, as in bug = "coder"')
        super().__post_init__()

    @property
    def most(self) -> float:
        """Agents in all pools together."""
        return math.inf if self.max_parallel is None else self.max_parallel

    @property
    def most_automatic(self) -> float:
        """Those that may be idle, or at work on a task that nobody gave them by hand."""
        return max(0, self.most - self.reserved_for_manual)

    def describe_cap(self) -> str:
        reserve = f"reserved_for_manual = {self.reserved_for_manual}"
        return f"max_parallel = {self.max_parallel} less {reserve}"

    def effective_size(self, declared: int) -> int:
        return int(min(declared, self.most_automatic))

    def route(self, own: str | None, kind: str) -> str | None:
        """Return a task's pool: its own, or the one for its kind. An empty name means no pool."""
        return own or self.routing.get(kind, self.default_pool) or None
