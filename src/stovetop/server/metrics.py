"""`/metrics`. docs/daemon.md lists them."""

import time
from collections.abc import Iterable, Iterator, Mapping
from typing import get_args

import prometheus_client as prometheus
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from ..backends import Usage
from ..core.stats import Stats
from ..core.table import Tier
from ..sizing.sizer import Cause
from .access import Caller
from .dashboard.series import Series
from .pools import Pools
from .served_pool import ServedPool

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"
_STATES = ("hot", "warm", "building", "leased", "held")
_POOLS_FAULTS = ("timed_out", "build_failed", "no_isolation", "busy", "unavailable", "internal")
_SECONDS = [step * 10.0**power for power in range(-4, 3) for step in (1, 2.5, 5)]


class Metrics:
    """What is counted as it happens. The rest is read from the pools at each scrape."""

    def __init__(self) -> None:
        prometheus.disable_created_metrics()  # type: ignore[no-untyped-call]
        self._registry = prometheus.CollectorRegistry()
        prometheus.ProcessCollector(registry=self._registry)
        self.claims = self._counter("claims", "Leases granted.", "tier")
        self.cold_starts = self._counter("cold_starts", "Claims for which a slot was built.")
        self.claim_failures = self._counter("claim_failures", "Claims that got no lease.", "code")
        self.resizes = self._counter("resizes", "Changes of the effective size.", "direction")
        self.retargets = self._counter("sizing_changes", "Changes of the sizing target.", "cause")
        self.resets = self._counter("resets", "Slots cleaned for reuse, or not.", "outcome")
        self.outcomes = self._counter("task_outcomes", "Decisions on tasks, and ends.", "outcome")
        self.cost = self._counter("cost", "Slot-hours so far, at price_per_slot_hour.")
        self.claim_time = self._histogram("claim", "From a claim to its lease.", "tier")
        self.build_time = self._histogram("build", "From nothing to a ready slot.")
        self.reset_time = self._histogram("reset", "From a release until its reset has ended.")
        self.cleanup_time = self._histogram("cleanup", "From a slot's end until it is gone.")
        self.series: dict[str, Series] = {}  # by pool

    def add_pool(self, name: str) -> None:
        """Start a pool's series at zero, or their first rise would be missed."""
        for tier in get_args(Tier):
            self.claims.labels(name, tier)
        for code in _POOLS_FAULTS:
            self.claim_failures.labels(name, code)
        for direction in ("up", "down"):
            self.resizes.labels(name, direction)
        for cause in get_args(Cause):
            self.retargets.labels(name, cause)
        for outcome in ("clean", "failed"):
            self.resets.labels(name, outcome)
        times = (self.build_time, self.reset_time, self.cleanup_time)
        for metric in (self.cold_starts, self.cost, *times):
            metric.labels(name)
        self.series.setdefault(name, Series(name, self.claim_time))

    def sample(self, pools: Pools, seconds: float) -> None:
        """Book the time since the last call, to each pool's cost and to its series."""
        for pool in pools.by_name.values():
            self.cost.labels(pool.name).inc(_cost_per_hour(pool) * seconds / 3600)
            # The engine's own stats would read the disk, to count the slots that are held.
            stats = pool.engine.core.stats({}, sizing=pool.sizer.stats())
            self.series[pool.name].read(time.time(), seconds, stats)

    async def render(
        self, pools: Pools, caller: Caller, tasks: Mapping[tuple[str, str], int]
    ) -> bytes:
        """Return the metrics that the caller may see. `tasks` has counts by pool and state."""
        visible = [pool for pool in pools.by_name.values() if caller.may_use(pool.name)]
        usages = [await pool.engine.usage() for pool in visible]
        counted = list(self._registry.collect())
        shown = {None, *[""] * caller.is_owner, *(pool.name for pool in visible)}
        for family in counted:
            family.samples = [s for s in family.samples if s.labels.get("pool") in shown]
        families = [*_of_pools(visible, usages), _of_tasks(visible, tasks), *counted]
        return prometheus.generate_latest(_Ready(families))

    def _counter(self, name: str, meaning: str, *labels: str) -> prometheus.Counter:
        return prometheus.Counter(
            f"stovetop_{name}", meaning, ("pool", *labels), registry=self._registry
        )

    def _histogram(self, name: str, meaning: str, *labels: str) -> prometheus.Histogram:
        return prometheus.Histogram(
            f"stovetop_{name}_duration_seconds",
            meaning,
            ("pool", *labels),
            registry=self._registry,
            buckets=[round(bound, 6) for bound in _SECONDS],
        )


class _Ready(Collector):
    def __init__(self, families: list[Metric]) -> None:
        self._families = families

    def collect(self) -> Iterable[Metric]:
        return self._families


def _cost_per_hour(pool: ServedPool) -> float:
    return len(pool.engine.core.table) * pool.config.settings.price_per_slot_hour


_MEANINGS = {
    "size_target_declared": "The size that the configuration gives, or that its policy asks for.",
    "size_target_effective": "The size within the limits.",
    "sizing_target": "Slots that sizing wants ready or building, even if it only observes.",
    "sizing_expected_claims": "Claims that were announced and have yet to come.",
    "sizing_forecast_claims_per_second": "The rate of claims that the policy expects.",
    "sizing_confidence_ratio": "How near its recent forecasts came.",
    "claims_waiting": "Claims that have no slot yet.",
    "utilization_ratio": "The share of ready slots that are leased.",
    "memory_bytes": "Memory of the slots and of what they share.",
    "cost_per_hour": "Slots now, at price_per_slot_hour.",
    "cpu_seconds_total": "Processor time of the slots and of what they share.",
    "build_failures_total": "Builds that failed.",
    "evictions_total": "Idle slots given up for max_slots or for memory.",
}


def _values(pool: ServedPool, stats: Stats, usage: Usage) -> dict[str, float]:
    values = {
        "size_target_declared": pool.sizer.plan.size,
        "size_target_effective": stats.size,
        "claims_waiting": stats.waiting,
        "utilization_ratio": pool.engine.core.table.utilization(),
        "memory_bytes": usage.memory,
        "cost_per_hour": _cost_per_hour(pool),
        "cpu_seconds_total": usage.cpu,
        "build_failures_total": stats.build_failures,
        "evictions_total": pool.engine.core.evictions,
    }
    if sizing := stats.sizing:
        values["sizing_target"], values["sizing_expected_claims"] = sizing.target, sizing.expected
        values["sizing_forecast_claims_per_second"] = sizing.forecast
        values["sizing_confidence_ratio"] = sizing.confidence
    return values


def _of_tasks(pools: list[ServedPool], counts: Mapping[tuple[str, str], int]) -> Metric:
    family = GaugeMetricFamily("stovetop_tasks", "Tasks in each state.", labels=("pool", "state"))
    agents = [pool.name for pool in pools if pool.config.settings.is_lazy]
    zeros = {(pool, state): 0 for pool in agents for state in ("waiting", "running", "blocked")}
    for labels, count in {**zeros, **counts}.items():
        family.add_metric(labels, count)
    return family


def _of_pools(pools: list[ServedPool], usages: list[Usage]) -> Iterator[Metric]:
    slots = GaugeMetricFamily("stovetop_slots", "Slots in each state.", labels=("pool", "state"))
    hits = GaugeMetricFamily(
        "stovetop_hit_ratio", "The share of all claims that a tier served.", labels=("pool", "tier")
    )
    plain: dict[str, CounterMetricFamily | GaugeMetricFamily] = {}
    for name, meaning in _MEANINGS.items():
        kind = CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily
        plain[name] = kind(f"stovetop_{name}", meaning, labels=("pool",))
    for pool, usage in zip(pools, usages, strict=True):
        stats = pool.engine.stats()
        for state in _STATES:
            slots.add_metric((pool.name, state), getattr(stats, state))
        for tier, count in stats.claims.items():
            hits.add_metric((pool.name, tier), count and count / sum(stats.claims.values()))
        for name, value in _values(pool, stats, usage).items():
            plain[name].add_metric((pool.name,), value)
    yield from (slots, hits, *plain.values())
