"""YAML as tables, lists and text.

No object is constructed, and a scalar stays as it was written: the tag `1.10` is not the number
1.1, and the role `no` is not false. Whoever reads a setting knows which type it has.
"""

from typing import NoReturn

import yaml

from ...errors import ConfigError
from .node import Repeated

_CORE = "tag:yaml.org,2002:"
_TAGS = {
    _CORE + name
    for name in ("map", "seq", "str", "int", "float", "bool", "null", "timestamp", "value", "merge")
}
# In characters, with every alias written out. A few lines of aliases can stand for gigabytes.
_BUDGET, _NODE_COST = 10_000_000, 50
_MAX_DEPTH = 100


def documents(content: str) -> list[object]:
    try:
        nodes = list(yaml.compose_all(content, yaml.SafeLoader))
    except yaml.MarkedYAMLError as error:
        # Its own text quotes the line, which may hold a secret.
        line = f"line {error.problem_mark.line + 1}: " if error.problem_mark else ""
        raise ConfigError(f"{line}is not valid YAML: {error.problem}") from None
    except yaml.reader.ReaderError as error:
        number = content.count("\n", 0, error.position) + 1
        raise ConfigError(f"line {number}: has a control character; remove it") from None
    except (ValueError, OverflowError):
        raise ConfigError("is not valid YAML: an escape in it stands for no character") from None
    except RecursionError:
        raise ConfigError("is nested too deeply for a configuration") from None
    walk = _Walk()
    return [walk.plain(node, 0) for node in nodes]


class _Walk:
    def __init__(self) -> None:
        self._left = _BUDGET

    def plain(self, node: yaml.Node, depth: int) -> object:
        self._left -= _NODE_COST + len(node.value)
        if self._left < 0 or depth > _MAX_DEPTH:
            _refuse(node, "with its aliases written out, this is too large or too deep; trim it")
        if node.tag not in _TAGS:
            _refuse(node, f"the tag {node.tag[:100]!r} is not read; write the value itself")
        if isinstance(node, yaml.MappingNode):
            return self._table(node, depth + 1)
        if isinstance(node, yaml.SequenceNode):
            return [self.plain(item, depth + 1) for item in node.value]
        return None if node.tag == _CORE + "null" else node.value

    def _table(self, node: yaml.MappingNode, depth: int) -> dict[str, object]:
        own: dict[str, object] = {}
        merged: dict[str, object] = {}
        for key, value_node in node.value:
            if not isinstance(key, yaml.ScalarNode):
                _refuse(key, "a key must be text")
            self.plain(key, depth)
            value = self.plain(value_node, depth)
            if key.tag == _CORE + "merge":
                for table in value if isinstance(value, list) else [value]:
                    if not isinstance(table, dict):
                        _refuse(key, "`<<` takes a table, or a list of tables")
                    merged = table | merged
            else:
                own[key.value] = Repeated(key.start_mark.line + 1) if key.value in own else value
        return merged | own


def _refuse(node: yaml.Node, fault: str) -> NoReturn:
    raise ConfigError(f"line {node.start_mark.line + 1}: {fault}")
