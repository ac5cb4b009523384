"""What `stovetop simulate` prints."""

import json
from collections.abc import Iterator, Sequence
from typing import Any

from rich.console import Console
from rich.table import Column, Table

from ...config import sizing
from ...config.settings import PoolSettings
from ...config.sizing import DEFAULT_POLICY
from ...config.units import show_seconds, show_share
from ...simulate.compare import winner
from ...simulate.run import Outcome, World
from ...simulate.trace import Trace

_WAITS = ("p50", "p95", "p99", "max")


def make(
    trace: Trace,
    world: World,
    pools: Sequence[PoolSettings],
    outcomes: Sequence[Outcome],
    price: float,
    given: PoolSettings,
) -> dict[str, Any]:
    """Build what `--json` prints. The last outcome is the fixed size's; `given` is the user's."""
    hit_rate, fixed = pools[0].hit_rate, outcomes[-1]
    best = winner(outcomes, hit_rate)
    pool = pools[0] if best is fixed else pools[outcomes.index(best)]
    return {
        "claims": fixed.claims,
        "seconds": trace.end - trace.start - world.learn,
        "build_time": world.build_time,
        "hit_rate": hit_rate,
        "price_per_slot_hour": price,
        "policies": [_figures(each, fixed, price) for each in outcomes],
        "best": best.policy,
        "settings": _settings(best, pool),
        "remarks": list(_remarks(best, pool, given)),
    }


def show(report: dict[str, Any], as_json: bool, has_table: bool) -> None:
    """Print the report. A pool that `has_table` for `sizing` cannot take a dotted key too."""
    if as_json:
        print(json.dumps(report))
        return
    span, build_time = _show_span(report["seconds"]), show_seconds(report["build_time"])
    print(
        f"{report['claims']:,} claims in {span}, a build time of {build_time}, and a target of "
        f"{report['hit_rate'] * 100:g}% hits\n"
    )
    Console(markup=False, emoji=False, highlight=False, width=200).print(_table(report["policies"]))
    print(
        "\nThe fixed size is the best one in hindsight. Cost counts every slot from the start of "
        f"its build,\nat {report['price_per_slot_hour']:g} for a slot-hour.\n"
    )
    print(f"# {report['best']} did best. For the pool's table in stovetop.toml:")
    for key, value in report["settings"].items():
        if key != "sizing":
            print(f"{key} = {json.dumps(value)}")
        elif value["policy"] != DEFAULT_POLICY and not has_table:
            print(f"sizing.policy = {json.dumps(value['policy'], ensure_ascii=False)}")
    for remark in report["remarks"]:
        print(f"# {remark}")


def _settings(best: Outcome, pool: PoolSettings) -> dict[str, Any]:
    # Refill leaves one build for a cold start.
    builds = {"max_builds": min(pool.max_builds, best.most_builds + 1)}
    if best.policy == "fixed":
        return {"size": best.most_size, **builds}
    floors = (schedule.min_size for schedule in sizing.read(pool).schedules)
    keys = {"size": "auto", "hit_rate": pool.hit_rate, "max_size": max([best.most_size, *floors])}
    keys |= {"min_size": pool.min_size} if pool.min_size else {}
    return keys | builds | {"sizing": {"policy": pool.sizing["policy"]}}


def _remarks(best: Outcome, pool: PoolSettings, given: PoolSettings) -> Iterator[str]:
    own = sizing.read(given)
    if best.policy == "fixed":
        if given.sizing and own.policy and not own.observe_only:
            yield "Leave only schedules in its `sizing`."
    elif given.sizing is not None:
        if (own.policy or DEFAULT_POLICY) != (policy := pool.sizing["policy"]):
            yield f'In its `sizing`, set policy = "{policy}", with no other policy\'s options.'
        if own.observe_only:
            yield "Take observe_only out of its `sizing`."
    if pool.max_size is not None and best.most_size > pool.max_size:
        yield f"That is above max_size = {pool.max_size}, within which no policy did as well."
    if best.most_builds >= pool.max_builds - 1:
        yield f"It ran into max_builds = {pool.max_builds}; try a larger --max-builds."


def _figures(outcome: Outcome, fixed: Outcome, price: float) -> dict[str, Any]:
    idle = outcome.idle_slot_hours
    return {
        "policy": outcome.policy,
        "hit_rate": outcome.hit_rate,
        "failed_claims": outcome.failed,
        "wait": outcome.waits,
        "idle_slot_hours": idle,
        "saving": 1 - idle / fixed.idle_slot_hours if fixed.idle_slot_hours else None,
        "cost": outcome.slot_hours * price,
        "most_size": outcome.most_size,
        "most_builds": outcome.most_builds,
        "most_slots": outcome.most_slots,
    }


def _table(policies: list[dict[str, Any]]) -> Table:
    has_failed = any(each["failed_claims"] for each in policies)
    names = ["hits", "wait p50", *_WAITS[1:], "idle slot-hours", "saving", "cost", "size"]
    columns = (Column(name, justify="right") for name in names + ["failed"] * has_failed)
    table = Table("policy", *columns, box=None, pad_edge=False)
    for each in policies:
        is_fixed = each is policies[-1]
        table.add_row(
            each["policy"],
            show_share(each["hit_rate"]),
            *(f"{each['wait'][name]:.3g} s" if each["wait"][name] else "0" for name in _WAITS),
            _show_amount(each["idle_slot_hours"]),
            "" if is_fixed or each["saving"] is None else f"{each['saving']:.0%}",
            _show_amount(each["cost"]),
            f"{'' if is_fixed else 'up to '}{each['most_size']}",
            *[str(each["failed_claims"])] * has_failed,
        )
    return table


def _show_amount(amount: float) -> str:
    return f"{amount:,.0f}" if amount >= 100 else f"{amount:.3g}"


def _show_span(seconds: float) -> str:
    for unit, size in (("days", 86400), ("hours", 3600), ("minutes", 60)):
        if seconds >= 2 * size:
            return f"{seconds / size:.3g} {unit}"
    return show_seconds(seconds)
