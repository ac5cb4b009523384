"""Times as Kubernetes writes them."""

import datetime

_LAST_DAY = 2.5e11  # of those that have a year of four digits


def stamp(when: float, whole: bool = False) -> str:
    layout = "%Y-%m-%dT%H:%M:%SZ" if whole else "%Y-%m-%dT%H:%M:%S.%fZ"
    return datetime.datetime.fromtimestamp(min(when, _LAST_DAY), datetime.UTC).strftime(layout)


def time_of(text: str | None) -> float:
    return datetime.datetime.fromisoformat(text).timestamp() if text else 0.0
