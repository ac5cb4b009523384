"""From a file's bytes to plain data, whether it is TOML, JSON or YAML."""

import io
import json
import re
import tomllib
from pathlib import Path

from ...errors import ConfigError
from .. import text

_MAX_BYTES = 4 * 2**20
_COMMENTS = r"(?:\s|#[^\n]*+)*+"
_TOML_START = _COMMENTS + r"""(\[\[? *[\w"']|[\w"'.-]+[ \t]*=)"""
_SLIPS = {
    "^```": "is a Markdown fence; remove it",
    r"\{\{(-| *[.$]| +[a-z]+ )": "looks like Helm's; give the values, or `helm template`'s output",
    "\u00a0": "has a no-break space; type an ordinary one",
    r"^ *\t(?![^\n]*=)": "is indented with a tab; use spaces",
    r"^\[\[?[\w.-]+\]\]?\w+ *=": "has lost its line breaks; put each setting on its own line",
}


def read(path: Path) -> list[object]:
    """Return the documents in a file."""
    content = _content(path)
    try:
        if re.match(_TOML_START, content):
            return [_toml(content)]
        if re.match(r'\s*(\[\s*)?\{\s*"', content):
            try:
                return [
                    json.loads(content, object_pairs_hook=_table, parse_int=str, parse_float=str)
                ]
            except json.JSONDecodeError:
                pass  # YAML's flow style begins the same way.
        return yaml(content)
    except RecursionError:
        raise ConfigError("is nested too deeply for a configuration") from None


def yaml(content: str) -> list[object]:
    try:
        from . import yaml_tree
    except ImportError:
        raise ConfigError("reading YAML needs PyYAML: pip install 'stovetop[yaml]'") from None
    try:
        return yaml_tree.documents(content)
    except ConfigError as error:
        raise ConfigError(f"{error}{_likely_cause(content)}") from None


def _likely_cause(content: str) -> str:
    """Point out a common slip, which a parser may report only lines later."""
    for pattern, cause in _SLIPS.items():
        if match := re.search(pattern, content, re.MULTILINE):
            number = content.count("\n", 0, match.start()) + 1
            return f". Line {number} {cause}"
    return ""


def _content(path: Path) -> str:
    try:
        with path.open("rb") as file:
            data = file.read(_MAX_BYTES + 1)
    except OSError as error:
        raise ConfigError(f"cannot be read: {error.strerror}") from None
    if len(data) > _MAX_BYTES:
        raise ConfigError("is over 4 MiB; give only the part that configures the pool")
    return text.whole(io.BytesIO(data).read)


def _toml(content: str) -> object:
    try:
        return tomllib.loads(content)
    except ValueError as error:
        raise ConfigError(f"is not valid TOML: {error}{_likely_cause(content)}") from None


def _table(pairs: list[tuple[str, object]]) -> dict[str, object]:
    table: dict[str, object] = {}
    for key, value in pairs:
        if key in table:
            raise ConfigError(f"the key {key[:100]!r} is there twice; keep one")
        table[key] = value
    return table
