"""A part of another system's file, which knows whether it has been read.

Only the typed readers mark a value as read, and all else is reported. So a setting that no
converter has heard of cannot get lost.
"""

import difflib
import re
from collections.abc import Iterator
from decimal import Decimal
from typing import NamedTuple, NoReturn

from ...errors import ConfigError
from ..text import is_garbled
from . import spelling

_FLAGS = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}
_NUMBER = r"[-+]?([0-9]{1,15}(\.[0-9]{0,20})?|\.[0-9]{1,20})(e[-+]?[0-9]{1,2})?"
_NO_EQUIVALENT = "stovetop has no such setting"


class Repeated(NamedTuple):
    """The value of a key that is there twice. Charts print such keys, so only to read it fails."""

    line: int


class Node:
    """It is false if the file leaves it out, or has null or an empty string there."""

    def __init__(self, value: object, origin: str, path: str = "") -> None:
        self.value = value
        self.origin = origin  # the file, and the resource if it has several
        self.path = path
        self._is_read = False
        self._reason = ""
        self._asked: dict[str, Node] = {}

    def __bool__(self) -> bool:
        if self.value in (None, ""):
            self._is_read = True
            return False
        return True

    def __getitem__(self, key: str) -> "Node":
        self._expect(dict, "a table of settings")
        if key not in self._asked:
            self._asked[key] = self._child(key)
        if isinstance((child := self._asked[key]).value, Repeated):
            child.refuse(f"is there twice, again on line {child.value.line}; keep one")
        return child

    def has(self, *keys: str) -> bool:
        return isinstance(self.value, dict) and any(key in self.value for key in keys)

    def entries(self) -> dict[str, "Node"]:
        self._expect(dict, "a table of settings")
        self._is_read = not self.value
        return {key: self[key] for key in self._keys()}

    def items(self) -> list["Node"]:
        self._expect(list, "a list, as in [a, b]")
        self._is_read = not self.value
        return [self._asked.setdefault(key, self._child(key)) for key in self._keys()]

    def peek(self) -> "Node":
        """Return a copy, for a look that does not count as carrying it over."""
        return Node(self.value, self.origin, self.path)

    def embed(self, value: object) -> "Node":
        """Put what its text parses as in place of that text."""
        self.value = value
        return self

    def text(self) -> str:
        if isinstance(self.value, dict | list):
            self.refuse("must be text, and not a table or a list")
        self._expect(str, "text; put it in quotes")
        if is_garbled(given := str(self.value or "")):
            self.refuse("is not valid Unicode")
        self._is_read = True
        return given

    def texts(self) -> list[str]:
        return [item.text() for item in self.items()]

    def flag(self, default: bool = False) -> bool:
        if self and self._word() not in _FLAGS:
            self.misread("true or false")
        return _FLAGS[self._word()] if self else default

    def number(self, least: int = 0) -> Decimal:
        word = self._word().replace("_", "")
        if not re.fullmatch(_NUMBER, word) or not least <= Decimal(word) < 10**15:
            self.misread(f"a number from {least} up")
        return Decimal(word)

    def real(self) -> float:
        return float(self.number())

    def seconds(self) -> str:
        return spelling.duration(self.number())

    def count(self, least: int = 0) -> int:
        if (number := self.number(least)) % 1:
            self.misread("a whole number")
        if re.fullmatch("0[0-9]+", self._word()) and number > 7:
            self.misread("it without a leading zero, which YAML takes for octal")
        return int(number)

    def leave(self, reason: str) -> None:
        """Record why whatever of this node stays unread is not carried over."""
        self._reason = reason

    def refuse(self, fault: str) -> NoReturn:
        raise ConfigError(": ".join(filter(None, (self.origin, self.path, fault))))

    def misread(self, wanted: str) -> NoReturn:
        """Refuse the value, quoting it. Use this only for settings that are never secret."""
        is_simple = not isinstance(self.value, dict | list)
        shown = repr(str(self.value)[:60]) if is_simple else "a table or a list"
        self.refuse(f"cannot read {shown}; write {wanted}")

    def unread(self, inherited: str = "") -> Iterator[tuple[str, str]]:
        """Yield each unread path and why. A part of which nothing was asked stands as a whole."""
        reason = self._reason or inherited
        if self._is_read:
            return
        if not self._asked:
            if self.value is not None or not self._reason:
                yield self.path, reason or _NO_EQUIVALENT
            return
        keys = self._keys()
        missed = self._asked.keys() - keys
        for key in keys:
            child = self._asked.get(key, self._child(key))
            is_unknown = not (child._is_read or child._reason or child._asked)
            if is_unknown and (meant := difflib.get_close_matches(key, missed, 1, 0.85)):
                yield child.path, f"it is unknown; did you mean {meant[0]}?"
            else:
                yield from child.unread(reason)

    def _expect(self, kind: type, name: str) -> None:
        if self and not isinstance(self.value, kind):
            self.refuse(f"must be {name}")

    def _word(self) -> str:
        self._is_read = True
        return str(self.value).strip().lower()

    def _keys(self) -> list[str]:
        if isinstance(self.value, list):
            return [str(index) for index in range(len(self.value))]
        return list(self.value) if isinstance(self.value, dict) else []

    def _child(self, key: str) -> "Node":
        if isinstance(self.value, list):
            return Node(self.value[int(key)], self.origin, f"{self.path}[{key}]")
        value = self.value.get(key) if isinstance(self.value, dict) else None
        return Node(value, self.origin, f"{self.path}.{spelling.key(key)}".removeprefix("."))


def first(*nodes: Node) -> Node:
    """Return the one that counts, of several places for one setting."""
    winner, *others = [node for node in nodes if node] or nodes[:1]
    for node in others:
        if node.value == winner.value:
            node._is_read = True
        else:
            place = "" if node.origin == winner.origin else f" in {winner.origin}"
            node.leave(f"{winner.path}{place} counts instead")
    return winner
