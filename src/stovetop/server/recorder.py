"""What happens in one pool, on its way to the audit log, the metrics and the daemon's log."""

import logging
import math
import time

from ..core.stats import SizingStats
from ..store.holders import Holder
from .audit import Audit
from .metrics import Metrics
from .served_pool import PoolObserver

log = logging.getLogger(__name__)

_WARN_EVERY = 60.0


class Recorder(PoolObserver):
    def __init__(self, audit: Audit, metrics: Metrics, pool: str) -> None:
        self._audit = audit
        self._metrics = metrics
        self._pool = pool
        self._last_error: str | None = None
        self._warned_at = -math.inf
        metrics.add_pool(pool)

    def built(self, took: float) -> None:
        self._last_error = None
        self._metrics.build_time.labels(self._pool).observe(took)

    def claimed(self, tier: str, took: float) -> None:
        self._metrics.claims.labels(self._pool, tier).inc()
        self._metrics.claim_time.labels(self._pool, tier).observe(took)
        if tier == "cold":
            self._metrics.cold_starts.labels(self._pool).inc()

    def ran_empty(self) -> None:
        if (now := time.monotonic()) - self._warned_at >= _WARN_EVERY:
            self._warned_at = now
            log.warning(
                "pool %r ran empty, so claims start cold; raise its `size` or `max_builds` if "
                "this goes on",
                self._pool,
            )

    def build_failed(self, error: str) -> None:
        if error != self._last_error:
            self._last_error = error
            log.warning("pool %r: %s", self._pool, error)
            self._audit.record("build_failed", pool=self._pool, reason=error)

    def network_refused(self, slot: str, holder: Holder | None, reason: str) -> None:
        token = holder.terms.token if holder and holder.terms else None
        about = {"slot": slot, "lease": holder.id, "token": token} if holder else {}
        self._audit.record("network_refused", pool=self._pool, **about, reason=reason)

    def vacated(self, slot: str, saved: list[str], held: str | None, was_asked: bool) -> None:
        for ref in saved:
            self._audit.record("save", pool=self._pool, slot=slot, reason=ref)
        if held:
            log.warning("pool %r: %s", self._pool, held)
            self._audit.record("hold", pool=self._pool, slot=slot, reason=held)

    def reset(self, slot: str, took: float, fault: str | None) -> None:
        self._metrics.resets.labels(self._pool, "failed" if fault else "clean").inc()
        self._metrics.reset_time.labels(self._pool).observe(took)
        kind = "reset_failed" if fault else "reset"
        self._audit.record(kind, pool=self._pool, slot=slot, reason=fault)

    def destroyed(self, slot: str, reason: str, took: float) -> None:
        self._metrics.cleanup_time.labels(self._pool).observe(took)
        self._audit.record("destroy", pool=self._pool, slot=slot, reason=reason)

    def resized(self, old: int, new: int, reason: str) -> None:
        self._metrics.resizes.labels(self._pool, "up" if new > old else "down").inc()
        self._audit.record("resize", pool=self._pool, reason=f"from {old} to {new}: {reason}")

    def retargeted(self, old: int, sizing: SizingStats, cause: str) -> None:
        self._metrics.retargets.labels(self._pool, cause).inc()
        if sizing.observe_only:
            reason = f"from {old} to {sizing.target}: {sizing.explain()}"
            self._audit.record("would_resize", pool=self._pool, reason=reason)
