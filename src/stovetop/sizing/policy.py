"""The protocol of a policy, and the settings that all of ours have."""

from dataclasses import dataclass
from typing import Protocol

from ..config.settings import Count, HitRate, Settings, check_bounds


@dataclass(frozen=True, slots=True, kw_only=True)
class Observation:
    """What has happened since a policy was last asked. Fields that are added will have defaults."""

    now: float  # Unix seconds
    claims: int
    misses: int  # those of the claims that found no slot hot or warm
    build_time: float  # seconds
    replayed: bool = False  # It is from stored history: `misses` is 0, and the answer is ignored.
    held_back: bool = False  # Builds are failing, or a limit keeps the pool below the last answer.


class Policy(Protocol):
    """It may also have a `forecast`, in claims a second, and a `reason`, for the pool's reports."""

    def target(self, observation: Observation, /) -> int:
        """Return how many slots to have ready or building. Calls come at any spacing."""
        ...


class Bounds(Settings, frozen=True, kw_only=True):
    min_size: Count
    max_size: Count | None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_bounds(self.min_size, self.max_size)

    def fit(self, size: int) -> int:
        return max(self.min_size, size if self.max_size is None else min(size, self.max_size))


class Goal(Bounds, frozen=True, kw_only=True):
    hit_rate: HitRate


def show_rate(per_second: float) -> str:
    for unit, span in (("a second", 1), ("a minute", 60), ("an hour", 3600)):
        if (count := per_second * span) >= 1:
            return f"{count:.0f} claims {unit}" if count >= 10 else f"{count:.1f} claims {unit}"
    return "hardly any claims"
