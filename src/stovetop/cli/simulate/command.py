"""`stovetop simulate`."""

import argparse
import os
from typing import Any

import msgspec

from ...config import file, sizing, state
from ...config.file import Config
from ...config.settings import PoolSettings
from ...errors import ConfigError
from ...simulate import compare, plot, reader, trace
from ...simulate.run import World
from ...simulate.trace import Rows, Trace
from ...sizing import lstm
from ...sizing.choice import POLICIES
from ...sizing.sizer import Sizer
from ...store import history
from .. import stdio
from . import report

_NO_LIMIT = 10**7


def main(args: argparse.Namespace) -> int:
    if args.plot is not None:
        plot.check(args.plot)
    if args.pool or args.trace is None:
        config = file.load(args.config)
        name, _ = config.named(args.pool)
        _, pool, given = config.pools[name]
    else:
        pool, given = PoolSettings(), frozenset()
    settings = _settings(args, pool, given)
    rows = _history(config, name) if args.trace is None else _rows(args)
    replayed = trace.arrivals(rows, args.scale, args.seed)
    if not replayed.times or replayed.times[-1] < replayed.start + args.learn:
        cause = "--learn" if replayed.times else "--scale" if args.scale < 1 else "the trace"
        raise ConfigError(f"{cause} leaves no claims to simulate")
    world = World(args.build_time, args.fail_rate, args.hold, args.learn, args.seed)
    pools = _candidates(args.policy, settings, replayed)
    outcomes = compare.compare(replayed, pools, world)
    price = (pool.price_per_slot_hour or 1.0) if args.price is None else args.price
    summary = report.make(replayed, world, pools, outcomes, price, pool)
    report.show(summary, args.json, has_table=pool.sizing is not None)
    if args.plot is not None:
        plot.draw(args.plot, replayed, world, outcomes)
        stdio.note(f"wrote {args.plot}")
    return 0


def _settings(args: argparse.Namespace, pool: PoolSettings, given: frozenset[str]) -> PoolSettings:
    """Limits that nobody chose are lifted, so that the result shows what they need to be."""
    keys: dict[str, Any] = {
        key: _NO_LIMIT for key in ("max_size", "max_builds") if key not in given
    }
    for key in ("hit_rate", "min_size", "max_size", "max_builds"):
        if getattr(args, key) is not None:
            keys[key] = getattr(args, key)
    table = pool.sizing if isinstance(pool.sizing, dict) else {"policy": pool.sizing}
    keys["sizing"] = {k: v for k, v in table.items() if k != "observe_only" and v is not None}
    return PoolSettings.from_keys(msgspec.structs.asdict(pool) | keys | {"size": "auto"})


def _rows(args: argparse.Namespace) -> Rows:
    hints = reader.Hints(
        time_column=args.time_column,
        count_column=args.count_column,
        interval=args.interval,
        time_unit=args.time_unit,
        date_order=args.date_order,
        zone=None if args.timezone is None else sizing.zone(args.timezone),
    )
    return reader.read(args.trace, hints, lambda note: stdio.note(f"{args.trace}: {note}"))


def _history(config: Config, name: str) -> Rows:
    folder = state.state_folder(str(config.path) if config.path else None)
    place = config.pools[name].settings.history or os.path.join(folder, state.TRAFFIC)
    if not (counts := history.read(place, name)):
        raise ConfigError(
            f"pool {name!r} has no history yet; name a trace, or let the daemon serve some claims"
        )
    return trace.from_history(counts)


def _candidates(names: list[str] | None, pool: PoolSettings, replayed: Trace) -> list[PoolSettings]:
    """List settings to compare. The pool's policy keeps its options, and all its schedules."""
    own = pool.sizing.get("policy", sizing.DEFAULT_POLICY)
    if not names:
        names = [own, *POLICIES]
        if replayed.end - replayed.start <= lstm.MIN_HISTORY and own != "lstm":
            names.remove("lstm")  # Base stock would stand in for it throughout.
        elif not lstm.has_torch() and own != "lstm":
            names.remove("lstm")
            stdio.note("lstm is left out, since it needs PyTorch: pip install 'stovetop[lstm]'")
    shared = {"schedule": pool.sizing.get("schedule", [])}
    tables = (
        (pool.sizing if name == own else shared) | {"policy": name} for name in dict.fromkeys(names)
    )
    pools = [msgspec.structs.replace(pool, sizing=table) for table in tables]
    for settings in pools:
        Sizer(settings)  # A fault in any shows before the first has run.
    return pools
