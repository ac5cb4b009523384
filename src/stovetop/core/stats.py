"""What a pool reports of itself."""

from dataclasses import dataclass


@dataclass(frozen=True, slots=True)
class Stats:
    """A pool at one moment. docs/python.md explains each field."""

    size: int
    hot: int
    warm: int
    building: int
    leased: int
    held: int
    waiting: int
    claims: dict[str, int]
    build_failures: int
    build_time: float | None
    last_error: str | None
    limits: dict[str, str]
