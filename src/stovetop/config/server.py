"""The daemon's own settings: `[server]`, `[limits]` and `[tokens]`."""

import re
from collections.abc import Sequence

from ..errors import ConfigError
from .settings import Duration, Positive, Settings, Size, check_word, within
from .units import byte_count, show_bytes

_MIN_MEMORY = 16 * 2**20


class ServerSettings(Settings, frozen=True, kw_only=True):
    """docs/configuration.md explains each of these."""

    listen: str | None = None
    tls_cert: str | None = None
    tls_key: str | None = None
    drain_timeout: Duration = "10s"
    max_waiting: Positive = 1000
    max_body: Size = "8MiB"
    max_upload: Size = "1GiB"
    max_events: Positive = 1_000_000

    def __post_init__(self) -> None:
        super().__post_init__()
        self.address()
        if self.tls_key and not self.tls_cert:
            raise ConfigError("tls_key: needs tls_cert beside it")
        if self.tls_cert and not self.listen:
            raise ConfigError('tls_cert: needs an address, such as listen = "127.0.0.1:7450"')
        if byte_count(self.max_body) < 1024:
            raise ConfigError('max_body: must be at least 1KiB; try "8MiB"')

    def address(self) -> tuple[str, int] | None:
        if self.listen is None:
            return None
        match = re.fullmatch(r"(?:\[([0-9a-fA-F:.]+)\]|([\w.-]+)):([0-9]{1,5})", self.listen)
        if not match or int(match[3]) > 65535:
            raise ConfigError(
                f'listen: cannot read {self.listen!r}; write HOST:PORT, as in "127.0.0.1:7450"'
            )
        return match[1] or match[2], int(match[3])


class Limits(Settings, frozen=True, kw_only=True):
    """Across all pools."""

    max_slots: Positive | None = None
    memory: int | str | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        with within("memory", ValueError):
            memory = self.memory_bytes()
        if memory is not None and memory < _MIN_MEMORY:
            raise ConfigError(f'memory: {show_bytes(memory)} cannot hold a pool; try "8GiB"')

    def memory_bytes(self) -> int | None:
        return None if self.memory is None else byte_count(self.memory)


class TokenSettings(Settings, frozen=True, kw_only=True):
    pools: Sequence[str] | None = None
    max_leases: Positive | None = None
    secret_env: str | None = None
    secret_file: str | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.secret_env is not None:
            check_word(self.secret_env, "secret_env")
            if self.secret_file is not None:
                raise ConfigError("secret_env: give either this or secret_file, not both")
