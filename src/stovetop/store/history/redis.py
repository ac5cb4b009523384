"""History that replicas share.

A pool has one string for each hour, of big-endian 32-bit counters: first the claims in each of its
seconds, and then, for each of its minutes, the number of replicas that had any. One more
string has its build time, in seconds.
"""

import contextlib
import importlib.util
import struct
from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, cast
from urllib.parse import urlsplit

from ...errors import ConfigError, DaemonError
from .counts import KEPT, Batch, Counts

if TYPE_CHECKING:
    import redis

_HOUR = struct.Struct(">3660I")
_TIMEOUT = 2.0


class RedisStore:
    def __init__(self, url: str) -> None:
        if not importlib.util.find_spec("redis"):
            raise ConfigError("history: Redis needs its client: pip install 'stovetop[redis]'")
        import redis
        from redis.backoff import NoBackoff
        from redis.retry import Retry

        try:
            parts = urlsplit(url)
            if "@" in parts.path + parts.fragment and parts.scheme != "unix":
                raise ValueError
            self._client = redis.Redis.from_url(
                url,
                socket_timeout=_TIMEOUT,
                socket_connect_timeout=_TIMEOUT,
                retry=Retry(NoBackoff(), 0),
            )
            self._client.connection_pool.connection_kwargs["decode_responses"] = False
            self._client.connection_pool.make_connection()  # It checks options, and stays shut.
        except (ValueError, TypeError, redis.RedisError):
            raise ConfigError(  # The URL may hold a password, so no part of it is shown.
                "history: write the URL as redis://[[USER]:PASSWORD@]HOST[:PORT][/DATABASE], with "
                "percent escapes for any punctuation in the password"
            ) from None
        self._name = parts.netloc.rpartition("@")[2] or parts.path
        self._counted: dict[str, int] = {}  # the last minute in which each pool counted this one

    def add(self, batch: Batch, build_times: Mapping[str, float], now: float) -> None:
        counted, changes = dict(self._counted), defaultdict[tuple[str, int], list[object]](list)
        for (pool, second), count in sorted(batch.items()):
            hour, offset = divmod(second, 3600)
            changes[pool, hour] += "INCRBY", "u32", f"#{offset}", count
            if counted.get(pool) != second // 60:
                counted[pool] = second // 60
                changes[pool, hour] += "INCRBY", "u32", f"#{3600 + offset // 60}", 1
        with self._explained() as client, client.pipeline() as together:
            for (pool, hour), arguments in changes.items():
                together.execute_command("BITFIELD", _key(pool, hour), *arguments)  # type: ignore[no-untyped-call]
                together.expire(_key(pool, hour), KEPT)
            for pool, seconds in build_times.items():
                together.set(_key(pool, "build_time"), seconds, ex=KEPT)
            together.ping()  # An empty batch, too, shows whether Redis is back.
            together.execute()
        self._counted = counted

    def read(self, pool: str, now: float, in_all: bool) -> Counts:
        hours = range(int(now - KEPT) // 3600, int(now) // 3600 + 1)
        with self._explained() as client:
            found = cast(list[bytes | None], client.mget([_key(pool, hour) for hour in hours]))
        counts: Counts = []
        for hour, data in zip(hours, found, strict=True):
            if data:
                cells = _HOUR.unpack_from(data.ljust(_HOUR.size, b"\0"))
                shares = [1] * 60 if in_all else [replicas or 1 for replicas in cells[3600:]]
                seconds = enumerate(cells[:3600])
                counts += [(hour * 3600 + at, n / shares[at // 60]) for at, n in seconds if n]
        return counts

    def build_time(self, pool: str) -> float | None:
        with self._explained() as client:
            found = cast(bytes | None, client.get(_key(pool, "build_time")))
        return float(found) if found else None

    def close(self) -> None:
        self._client.close()

    @contextlib.contextmanager
    def _explained(self) -> Iterator["redis.Redis"]:
        from redis import RedisError

        try:
            yield self._client
        except (RedisError, OSError) as error:
            raise DaemonError(f"Redis at {self._name} cannot be used: {error}"[:300]) from None


def _key(pool: str, part: int | str) -> str:
    return f"stovetop:traffic:1:{{{pool}}}:{part}"
