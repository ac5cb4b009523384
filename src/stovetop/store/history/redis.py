"""History that replicas share.

A pool has one string for each hour, of big-endian 32-bit counters: first the claims in each of its
seconds, and then, for each of its minutes, the number of replicas that had any. One more
string has its build time, in seconds.

No command or transaction has two keys, since a Redis Cluster may keep them on different nodes.
"""

import importlib.util
import re
import ssl
import struct
from collections.abc import Mapping, Sequence
from inspect import signature
from itertools import groupby
from typing import Any
from urllib.parse import urlsplit

from ...errors import ConfigError, DaemonError
from .counts import KEPT, Batch, Counts

_HOUR = struct.Struct(">3660I")
_TIMEOUT = 2.0


class RedisStore:
    def __init__(self, url: str) -> None:
        if not importlib.util.find_spec("redis"):
            raise ConfigError("history: Redis needs its client: pip install 'stovetop[redis]'")
        import redis

        try:
            parts = urlsplit(url)
            if "@" in parts.path + parts.fragment and parts.scheme != "unix":
                raise ValueError
            self._url = re.sub(r"(?<=[?&])decode_responses=[^&]*", "", url)
            self._client: Any = self._connect(redis.Redis)
            self._client.connection_pool.make_connection()  # It checks options, and stays shut.
        except (ValueError, TypeError, redis.RedisError):
            raise ConfigError(  # The URL may hold a password, so no part of it is shown.
                "history: write the URL as redis://[[USER]:PASSWORD@]HOST[:PORT][/DATABASE], with "
                "percent escapes for any punctuation in the password"
            ) from None
        self._name = parts.netloc.rpartition("@")[2] or parts.path
        self._counted: dict[str, int] = {}  # the last minute in which each pool counted this one

    def add(self, batch: Batch, build_times: Mapping[str, float], now: float) -> None:
        if not batch:
            self._run([("GET", _key("", "build_time"))])  # It shows whether Redis is back.
        for (pool, hour), group in groupby(sorted(batch), lambda at: (at[0], at[1] // 3600)):
            seconds, counted = [second for _, second in group], self._counted.get(pool)
            changes: list[object] = []
            for second in seconds:
                changes += "INCRBY", "u32", f"#{second % 3600}", batch[pool, second]
                if counted != second // 60:
                    counted = second // 60
                    changes += "INCRBY", "u32", f"#{3600 + counted % 60}", 1
            key = _key(pool, hour)
            # The expiry comes first, so that no lost connection leaves a key without one.
            self._run([("SET", key, "", "NX", "EX", KEPT), ("BITFIELD", key, *changes)])
            self._counted[pool] = seconds[-1] // 60
            for second in seconds:
                del batch[pool, second]
        self._run(
            [("SET", _key(pool, "build_time"), s, "EX", KEPT) for pool, s in build_times.items()]
        )

    def read(self, pool: str, now: float, in_all: bool) -> Counts:
        hours = range(int(now - KEPT) // 3600, int(now) // 3600 + 1)
        found = self._run([("GET", _key(pool, hour)) for hour in hours])
        counts: Counts = []
        for hour, data in zip(hours, found, strict=True):
            if data:
                cells = _HOUR.unpack_from(data.ljust(_HOUR.size, b"\0"))
                shares = [1] * 60 if in_all else [replicas or 1 for replicas in cells[3600:]]
                seconds = enumerate(cells[:3600])
                counts += [(hour * 3600 + at, n / shares[at // 60]) for at, n in seconds if n]
        return counts

    def build_time(self, pool: str) -> float | None:
        (found,) = self._run([("GET", _key(pool, "build_time"))])
        return float(found) if found else None

    def close(self) -> None:
        self._client.close()

    def _connect(self, kind: Any) -> Any:
        from redis.backoff import NoBackoff
        from redis.connection import SSLConnection
        from redis.retry import Retry

        options: dict[str, Any] = {"socket_timeout": _TIMEOUT, "socket_connect_timeout": _TIMEOUT}
        # From 3.13, Python refuses many a private authority that redis-cli accepts.
        relaxing = "ssl_exclude_verify_flags"
        if self._url.startswith("rediss:") and relaxing in signature(SSLConnection).parameters:
            options[relaxing] = [ssl.VERIFY_X509_STRICT]
        return kind.from_url(self._url, retry=Retry(NoBackoff(), 0), **options)

    def _run(self, commands: Sequence[Sequence[object]]) -> list[Any]:
        """Send the commands in one round trip. Follow a Redis that turns out to be a cluster."""
        from redis import Redis, RedisCluster, RedisError, ResponseError
        from redis.exceptions import AskError, RedisClusterException

        try:
            try:
                return _pipeline(self._client, commands)
            except ResponseError as error:
                # Only later versions of the client have a class for it outside a cluster.
                is_moved = isinstance(error, AskError) or re.search(r"(MOVED|ASK) \d", str(error))
                if not (is_moved and isinstance(self._client, Redis)):
                    raise
            node, self._client = self._client, self._connect(RedisCluster)
            node.close()
            return _pipeline(self._client, commands)
        except (RedisError, RedisClusterException, OSError) as error:
            raise DaemonError(f"Redis at {self._name} cannot be used: {error}"[:300]) from None


def _pipeline(client: Any, commands: Sequence[Sequence[object]]) -> list[Any]:
    with client.pipeline(transaction=False) as pipeline:
        for command in commands:
            pipeline.execute_command(*command)
        return list(pipeline.execute())


def _key(pool: str, part: int | str) -> str:
    return f"stovetop:traffic:1:{{{pool}}}:{part}"
