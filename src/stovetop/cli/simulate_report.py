"""What `stovetop simulate` prints."""

import json
from collections.abc import Sequence
from typing import Any

from rich.console import Console
from rich.table import Column, Table

from ..config.settings import PoolSettings
from ..config.units import show_seconds, show_share
from ..simulate.compare import winner
from ..simulate.run import Outcome, World
from ..simulate.trace import Trace

_WAITS = ("p50", "p95", "p99", "max")


def make(
    trace: Trace,
    world: World,
    pools: Sequence[PoolSettings],
    outcomes: Sequence[Outcome],
    price: float,
) -> dict[str, Any]:
    """As `--json` prints it. The last outcome is the fixed size's."""
    hit_rate, fixed = pools[0].hit_rate, outcomes[-1]
    best = winner(outcomes, hit_rate)
    keys: dict[str, Any] = {"size": fixed.most_size}
    if best is not fixed:
        pool = pools[outcomes.index(best)]
        keys = {"size": "auto", "hit_rate": hit_rate, "max_size": best.most_size}
        keys |= {"min_size": pool.min_size} if pool.min_size else {}
        keys["sizing"] = {"policy": pool.sizing["policy"]}
    # Refill leaves one build for a cold start.
    keys["max_builds"] = min(pools[0].max_builds, best.most_builds + 1)
    return {
        "claims": fixed.claims,
        "seconds": trace.end - trace.start - world.learn,
        "build_time": world.build_time,
        "hit_rate": hit_rate,
        "price_per_slot_hour": price,
        "policies": [_figures(each, fixed, price) for each in outcomes],
        "best": best.policy,
        "settings": keys,
    }


def show(report: dict[str, Any], as_json: bool) -> None:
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
        for name, each in value.items() if isinstance(value, dict) else [("", value)]:
            print(f"{key}{name and '.'}{name} = {json.dumps(each, ensure_ascii=False)}")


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
