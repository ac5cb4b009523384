"""Finding the documents in the files that the user names."""

import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from ...errors import ConfigError
from ..settings import within
from . import parsing
from .node import Node


class Source(NamedTuple):
    path: Path
    document: Node
    label: str  # among the file's documents


def read(paths: Sequence[Path]) -> list[Source]:
    distinct = {os.path.realpath(path): path for path in paths}
    return [source for path in distinct.values() for source in _read(path)]


def beside(path: Path, name: str) -> list[Source]:
    """Gemba keeps its two files in one folder, unless `pool.toml` was put in the project's."""
    places = (path.parent / name, path.parent / ".gemba" / name)
    return next((_read(place) for place in places if os.path.isfile(place)), [])


def _read(path: Path) -> list[Source]:
    with within(path):
        documents = list(_flat(parsing.read(path)))
        if not documents:
            raise ConfigError("has no settings in it; name the file that configures the pool")
    labelled = [(each, _label(each, number)) for number, each in enumerate(documents, 1)]
    return [
        Source(path, Node(each, f"{path} ({label})" if len(documents) > 1 else str(path)), label)
        for each, label in labelled
    ]


def _flat(documents: list[object]) -> Iterator[object]:
    """`kubectl get` wraps resources in a List."""
    for document in documents:
        if isinstance(document, list):
            yield from _flat(document)
        elif isinstance(document, dict) and str(document.get("kind")).endswith("List"):
            yield from _flat([document.get("items")])
        elif document:
            yield document


def _label(document: object, number: int) -> str:
    match document:
        case {"kind": str(kind), "metadata": {"name": str(name)}}:
            return f"{kind[:100]} {name[:100]}"
    return f"document {number}"
