"""What a member's session has been about."""

import math
import posixpath
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field

_DECAY = 0.5 ** (1 / 5)  # A weight halves every five tasks.
_FORGOTTEN = 0.01
_RECENT = 5


@dataclass(frozen=True, eq=False)
class Context:
    tasks: int = 0
    profile: Mapping[str, float] = field(default_factory=dict)  # each tag's weights, summed
    tags: Mapping[str, float] = field(default_factory=dict)  # the weight of each one's last task
    files: Mapping[str, float] = field(default_factory=dict)  # likewise, with their folders
    all_tags: Counter[str] = field(default_factory=Counter)
    recent: tuple[list[str], ...] = ()  # the tags of the last tasks

    def after(self, tags: list[str], files: Iterable[str]) -> "Context":
        profile = _faded(self.profile)
        touched = (each for path in files for each in (path, *folders_above(path)))
        return Context(
            self.tasks + 1,
            profile | {tag: profile.get(tag, 0) + 1 for tag in tags},
            _faded(self.tags) | dict.fromkeys(tags, 1.0),
            _faded(self.files) | dict.fromkeys(touched, 1.0),
            self.all_tags + Counter(tags),
            (*self.recent, tags)[-_RECENT:],
        )

    @property
    def drift(self) -> float:
        """1 - cosine(all its tags, those of its last five tasks); 0 if those had none."""
        lately = Counter(tag for tags in self.recent for tag in tags)
        if not lately:
            return 0.0
        shared = sum(count * self.all_tags[tag] for tag, count in lately.items())
        lengths = math.hypot(*lately.values()) * math.hypot(*self.all_tags.values())
        return max(0.0, 1 - shared / lengths)


EMPTY = Context()


def folders_above(path: str) -> Iterator[str]:
    while path := posixpath.dirname(path):
        yield path


def _faded(weights: Mapping[str, float]) -> dict[str, float]:
    return {key: _DECAY * weight for key, weight in weights.items() if weight > _FORGOTTEN}
