"""The grammar of `stovetop simulate`."""

import argparse
import math
from collections.abc import Callable

from ..options import duration, positive


def add_to(sub: argparse.ArgumentParser) -> None:
    sub.usage = "stovetop simulate [TRACE] --build-time DURATION [options]"
    add = sub.add_argument
    add(
        "trace",
        metavar="TRACE",
        nargs="?",
        help="a CSV of arrival times, or of counts per interval; - for stdin (default: the "
        "daemon's history of the pool)",
    )
    add("--build-time", type=_span, required=True, metavar="DURATION", help="as in 30s")
    add("-p", "--pool", help="start from this pool's settings in stovetop.toml")
    add("--plot", nargs="?", const="simulation.png", metavar="FILE", help="draw demand and size")
    add("--json", action="store_true", help="print the results as JSON")

    add = sub.add_argument_group("the pool").add_argument
    add(
        "--policy",
        action="append",
        metavar="NAME",
        help="base_stock, seasonal, utilization, lstm or MODULE:CLASS; repeatable (default: all)",
    )
    add("--hit-rate", type=_share, metavar="SHARE", help="the hits to keep (default: 0.99)")
    add("--min-size", type=_number(int, 0), metavar="N", help="default: 0")
    add("--max-size", type=_number(int, 0), metavar="N", help="default: no limit")
    add("--max-builds", type=positive, metavar="N", help="builds at a time (default: no limit)")
    add("--price", type=_number(float, 0), help="of a slot-hour (default: the pool's, else 1)")

    add = sub.add_argument_group("what happens to it").add_argument
    add("--scale", type=_number(float, 1e-12), default=1.0, help="0.1 keeps a tenth; 3 triples")
    add("--fail-rate", type=_share, default=0.0, metavar="SHARE", help="of builds, which fail")
    add("--hold", type=_hold, default=(0.0, 0.0), help="how long a lease lasts: 1m, or 1s-5m")
    add("--learn", type=_finite, default=0.0, metavar="DURATION", help="of the trace, as history")
    add("--seed", type=int, default=0, help="for all that is drawn at random")

    add = sub.add_argument_group("reading the trace, where it is ambiguous").add_argument
    add("--time-column", metavar="COLUMN", help="its name, or its number from 1")
    add("--count-column", metavar="COLUMN", help="likewise; or none, if each row is one claim")
    add("--interval", type=_finite, metavar="DURATION", help="how long a row covers")
    add("--time-unit", choices=("ns", "us", "ms", "s", "m", "h", "d"), help="of plain numbers")
    add("--date-order", choices=("dmy", "mdy"), help="of dates such as 03/04/2025")
    add("--timezone", metavar="ZONE", help="of times that have none (default: UTC)")


def _finite(text: str) -> float:
    if (span := duration(text)) > 366 * 86400:
        raise argparse.ArgumentTypeError(f"{text!r} is more than a year")
    return span


def _span(text: str) -> float:
    if not 0.001 <= (span := duration(text)) <= 86400:
        raise argparse.ArgumentTypeError(f"{text!r} is not between 1ms and 1d")
    return span


def _hold(text: str) -> tuple[float, float]:
    ends = [_finite(end) for end in text.split("-", 1)]
    return min(ends), max(ends)


def _share(text: str) -> float:
    share = _number(float, 0)(text.removesuffix("%")) / (100 if text.endswith("%") else 1)
    if share >= 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not a share below 1, such as 0.05 or 99%")
    return share


def _number(kind: Callable[[str], float], least: float) -> Callable[[str], float]:
    def read(text: str) -> float:
        try:
            if least <= (number := kind(text)) < math.inf:
                return number
        except ValueError:
            pass
        wanted = f"{'whole ' * (kind is int)}number {'above 0' if least else 'from 0 up'}"
        raise argparse.ArgumentTypeError(f"{text!r} is not a {wanted}")

    return read
