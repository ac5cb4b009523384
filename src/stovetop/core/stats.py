"""What a pool reports of itself."""

from dataclasses import dataclass


@dataclass(frozen=True, slots=True)
class SizingStats:
    """What a pool's policy makes of its demand. docs/sizing.md explains each field."""

    policy: str
    observe_only: bool
    target: int
    expected: int
    forecast: float
    confidence: float
    reason: str
    would_hit: float | None

    def explain(self) -> str:
        figures = f"forecast {self.forecast:.3g} a second, confidence {self.confidence:.0%}"
        return self.reason if self.policy == "fixed" else f"{self.reason} ({figures})"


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
    sizing: SizingStats | None = None
