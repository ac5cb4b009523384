"""Demand against pool size, with one panel for each policy."""

import bisect
import datetime
import importlib.util
import os
from collections.abc import Sequence

from ..config.units import show_share
from ..errors import ConfigError
from .run import Outcome, World
from .trace import Trace

_KINDS = (".png", ".svg", ".pdf")
_POINTS = 600


def check(path: str) -> None:
    """Check that the plot can be drawn, before a simulation that may be long."""
    if not path.lower().endswith(_KINDS):
        raise ConfigError(
            f"--plot: {path!r} must end in .png, .svg or .pdf; if it is the trace, put it first"
        )
    if not os.path.isdir(folder := os.path.dirname(path) or "."):
        raise ConfigError(f"--plot: there is no folder {folder}")
    if not importlib.util.find_spec("matplotlib"):
        raise ConfigError("--plot needs matplotlib: pip install 'stovetop[plots]'")


def draw(path: str, trace: Trace, world: World, outcomes: Sequence[Outcome]) -> None:
    """Plot the outcomes, the fixed size's last. Each point is the highest in its time span."""
    from matplotlib import dates
    from matplotlib.figure import Figure

    *policies, fixed = outcomes
    start = trace.start + world.learn
    step = max(trace.end - start, 1.0) / _POINTS
    edges = [start + step * point for point in range(_POINTS)]
    when = dates.date2num([datetime.datetime.fromtimestamp(edge, datetime.UTC) for edge in edges])
    demand = _demand(trace, world.build_time, start, step)
    figure = Figure(figsize=(11, 1 + 2.2 * len(policies)), layout="constrained")
    panels = figure.subplots(len(policies), sharex=True, squeeze=False)[:, 0]
    for panel, outcome in zip(panels, policies, strict=True):
        panel.fill_between(when, demand, step="post", color="0.8", label="claims in a build time")
        sizes = _highest(outcome.sizes, edges, step)
        panel.step(when, sizes, where="post", color="C3", linewidth=1, label="pool size")
        panel.axhline(fixed.most_size, color="C0", linestyle="--", label="best fixed size")
        figures = (
            f"{show_share(outcome.hit_rate)} hits, {outcome.idle_slot_hours:,.1f} idle slot-hours"
        )
        panel.set_title(f"{outcome.policy}: {figures}", loc="left", parse_math=False)
        panel.set(ylabel="slots", ylim=(0, None), xlim=(when[0], when[-1]))
    panels[-1].xaxis.set_major_locator(ticks := dates.AutoDateLocator())
    panels[-1].xaxis.set_major_formatter(dates.ConciseDateFormatter(ticks))
    panels[-1].set_xlabel("time (UTC)")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper right", ncols=3)
    figure.savefig(path, dpi=120)


def _demand(trace: Trace, build_time: float, start: float, step: float) -> list[int]:
    times, most = trace.times, [0] * _POINTS
    for index in range(bisect.bisect_left(times, start), len(times)):
        point = min(int((times[index] - start) / step), _POINTS - 1)
        within = index + 1 - bisect.bisect_right(times, times[index] - build_time)
        most[point] = max(most[point], within)
    return most


def _highest(sizes: list[tuple[float, int]], edges: list[float], step: float) -> list[int]:
    changes = [time for time, _ in sizes]
    spans = (
        (bisect.bisect(changes, edge) - 1, bisect.bisect(changes, edge + step)) for edge in edges
    )
    return [max(size for _, size in sizes[first:last]) for first, last in spans]
