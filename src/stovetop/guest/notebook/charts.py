"""The data behind a matplotlib figure, for whoever would draw it again. E2B's SDKs read this."""

from __future__ import annotations

import math
import re
import sys
from typing import Any

_MAX_POINTS = 100_000  # of one series


def describe(figure: Any) -> dict[str, Any] | None:
    charts = [_chart(axes) for axes in figure.axes]
    if len(charts) < 2:
        return charts[0] if charts else None
    title = figure._suptitle.get_text() if figure._suptitle else None
    return {"type": "superchart", "title": title, "elements": charts}


def _chart(axes: Any) -> dict[str, Any]:
    chart: dict[str, Any] = {"type": "unknown", "title": axes.get_title() or None, "elements": []}
    for name, axis in (("x", axes.xaxis), ("y", axes.yaxis)):
        label = axis.get_label_text()
        unit = re.search(r"\(([^()]*)\)\s*$|\[([^][]*)\]\s*$", label)
        chart[f"{name}_label"] = label or None
        chart[f"{name}_unit"] = unit and (unit[1] or unit[2])
        chart[f"{name}_scale"] = _scale(axis)
        chart[f"{name}_ticks"] = _places(axis, axis.get_ticklocs())
        chart[f"{name}_tick_labels"] = [each.get_text() for each in axis.get_ticklabels()]
    for kind, find in _KINDS.items():
        if elements := find(axes):
            return {**chart, "type": kind, "elements": elements}
    return chart


def _wedges(axes: Any) -> list[dict[str, object]]:
    return [
        {
            "label": wedge.get_label(),
            "angle": round(abs(float(wedge.theta2 - wedge.theta1)), 4),
            "radius": float(wedge.r),
        }
        for wedge in axes.patches
        if type(wedge).__name__ == "Wedge"
    ]


def _bars(axes: Any) -> list[dict[str, object]]:
    bars: list[dict[str, object]] = []
    groups = [each for each in axes.containers if type(each).__name__ == "BarContainer"]
    for number, group in enumerate(groups):
        is_upright = group.orientation != "horizontal"
        for bar, value in zip(group, group.datavalues):
            middle = bar.get_bbox().get_points().mean(axis=0)[0 if is_upright else 1]
            label = _label_at(axes.xaxis if is_upright else axes.yaxis, middle)
            bars.append(
                {"label": label, "group": _name(group, "Group", number), "value": _number(value)}
            )
    return bars


def _boxes(axes: Any) -> list[dict[str, object]]:
    """Read a box plot from its lines: for each box an outline, whiskers, caps and a median."""
    shapes = [each.get_path().vertices for each in axes.patches if _is_outline(each)]
    lines = [line.get_xydata() for line in axes.lines if line.get_linestyle() != "None"]
    marks = [line.get_xydata() for line in axes.lines if line.get_linestyle() == "None"]
    shapes += [line for line in lines if len(line) == 5 and (line[0] == line[-1]).all()]
    strokes = [line for line in lines if len(line) == 2]
    if not shapes or len(strokes) != 5 * len(shapes):
        return []
    across = int(strokes[0][0][0] != strokes[0][1][0])  # The first is a whisker.
    boxes = []
    for number, shape in enumerate(shapes):
        own = strokes[5 * number : 5 * number + 5]
        low, high, _, _, median = (stroke[:, 1 - across].tolist() for stroke in own)
        place = own[0][0][across]
        fliers = [point for mark in marks for point in mark if point[across] == place]
        boxes.append(
            {
                "label": _label_at(axes.yaxis if across else axes.xaxis, place),
                "min": low[1],
                "first_quartile": float(shape[:, 1 - across].min()),
                "median": median[0],
                "third_quartile": float(shape[:, 1 - across].max()),
                "max": high[1],
                "outliers": [float(point[1 - across]) for point in fliers],
            }
        )
    return boxes


def _is_outline(patch: Any) -> bool:
    return type(patch).__name__ == "PathPatch"


def _dots(axes: Any) -> list[dict[str, object]]:
    clouds = [each for each in axes.collections if type(each).__name__ == "PathCollection"]
    return [
        _series(axes, _name(cloud, "Dataset", number), cloud.get_offsets())
        for number, cloud in enumerate(clouds)
    ]


def _lines(axes: Any) -> list[dict[str, object]]:
    drawn = [line for line in axes.lines if line.get_transform() == axes.transData]
    return [
        _series(axes, _name(line, "Line", number), line.get_xydata())
        for number, line in enumerate(drawn)
        if len(line.get_xydata())
    ]


_KINDS = {"pie": _wedges, "box_and_whisker": _boxes, "bar": _bars, "scatter": _dots, "line": _lines}


def _series(axes: Any, label: str, points: Any) -> dict[str, object]:
    if len(points) > _MAX_POINTS:
        raise ValueError("too many points")
    points = sys.modules["numpy"].ma.filled(points, math.nan)
    columns = _places(axes.xaxis, points[:, 0]), _places(axes.yaxis, points[:, 1])
    return {"label": label, "points": list(zip(*columns))}


def _name(artist: Any, word: str, number: int) -> str:
    label = artist.get_label()
    return label if label and not label.startswith("_") else f"{word} {number}"


def _converter(axis: Any) -> str:
    return type(axis.get_converter() if hasattr(axis, "get_converter") else axis.converter).__name__


def _scale(axis: Any) -> str:
    name = _converter(axis)
    if "Date" in name or "Period" in name:
        return "datetime"
    return "categorical" if "Category" in name else str(axis.get_scale())


def _places(axis: Any, values: Any) -> list[object]:
    numbers = [_number(value) for value in values]
    if _scale(axis) != "datetime":
        return list(numbers)
    return [None if number is None else _as_date(axis, number) for number in numbers]


def _as_date(axis: Any, number: float) -> object:
    if "Period" not in _converter(axis):
        return sys.modules["matplotlib.dates"].num2date(number).isoformat()
    period = sys.modules["pandas"].Period(ordinal=int(number), freq=axis.freq)
    return period.to_timestamp().isoformat()


def _label_at(axis: Any, place: float) -> str:
    """Return the label of the nearest tick if the ticks are names, and else the place itself."""
    is_named = _scale(axis) == "categorical" or "Fixed" in type(axis.get_major_locator()).__name__
    ticks = list(zip(axis.get_ticklocs(), axis.get_ticklabels())) if is_named else []
    if not ticks:
        return str(_places(axis, [place])[0])
    return str(min(ticks, key=lambda tick: abs(tick[0] - place))[1].get_text())


def _number(value: Any) -> float | None:
    return number if math.isfinite(number := float(value)) else None
