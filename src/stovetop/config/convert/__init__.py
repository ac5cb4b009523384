"""Another warm pool's configuration as a `stovetop.toml`. docs/converting.md has the mappings."""

import os
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from ...errors import ConfigError
from ..settings import within
from . import agentcube, bernstein, gemba, hortator, parsing, spelling
from .draft import Draft, comment
from .node import Node

_SOURCES = (
    "Bernstein's bernstein.yaml, Gemba's pool.toml, Hortator's Helm values or ConfigMap, or "
    "AgentCube's CodeInterpreter or SandboxHotPool"
)


class Source(NamedTuple):
    path: Path
    document: Node
    label: str  # among the file's documents


class Conversion(NamedTuple):
    content: str
    remarks: list[str]  # one printable line each
    todos: int


def convert(paths: Sequence[Path], folder: Path) -> Conversion:
    """Convert the files at `paths` into a `stovetop.toml` for `folder`."""
    draft, distinct = Draft(folder), {os.path.realpath(path): path for path in paths}
    found = [source for path in distinct.values() for source in _read(path)]
    rest = list(found)

    def take(fits: Callable[[Node], bool]) -> list[Source]:
        taken = [source for source in rest if fits(source.document)]
        rest[:] = [source for source in rest if source not in taken]
        return taken

    if gembas := take(_is_gembas):
        found += _convert_gemba(draft, gembas)
    agentcube.convert(draft, [source.document for source in take(agentcube.fits)])
    for path, document, _ in take(bernstein.fits):
        bernstein.convert(draft, document, path)
    maps: list[Node | None] = [source.document for source in take(hortator.is_config_map)]
    if maps or any(hortator.is_values(source.document) for source in rest):
        values = take(lambda each: hortator.is_values(each) or hortator.is_override(each))
        for config_map in maps or [None]:
            hortator.convert(draft, [source.document for source in values], config_map)
    used = {source.path for source in found if source not in rest}
    for path, document, _ in rest:
        if path not in used:
            kind = f" in the kind {document['kind'].value!r:.100}" if document.has("kind") else ""
            raise ConfigError(f"{path}: has nothing that can be converted{kind}; give {_SOURCES}")
    return _finish(draft, found, rest)


def _is_gembas(document: Node) -> bool:
    return gemba.has_pools(document) or gemba.has_agents(document)


def _convert_gemba(draft: Draft, given: list[Source]) -> list[Source]:
    """Convert Gemba's files, and return any that had to be read besides."""
    more: list[Source] = []

    def only(name: str, fits: Callable[[Node], bool]) -> Source | None:
        fitting = [source for source in given if fits(source.document)]
        if len(fitting) > 1:
            raise ConfigError(f"{fitting[0].path} and {fitting[1].path}: give only one {name}")
        if not fitting:
            more.extend(fitting := _beside(given[0].path, name))
        return next((source for source in fitting if fits(source.document)), None)

    pools, agents = only("pool.toml", gemba.has_pools), only("agents.toml", gemba.has_agents)
    if not pools:
        raise ConfigError(f"{given[0].path}: has Gemba's agents and no pools; name pool.toml too")
    gemba.convert(draft, pools.document, pools.path, agents.document if agents else None)
    return more


def _finish(draft: Draft, found: list[Source], foreign: list[Source]) -> Conversion:
    names = ", ".join(dict.fromkeys(str(source.path) for source in found))
    lines = [*comment(f"Converted by `stovetop init` from {names}."), *draft.lines()]
    remarks = []
    used = [source.document for source in found if source not in foreign]
    parts = [(document.origin, _left_out(document)) for document in used]
    for path in dict.fromkeys(source.path for source in foreign):
        labels = ", ".join(source.label for source in foreign if source.path == path)
        parts.append((str(path), [f"{labels}: it is not a pool's configuration"]))
    for origin, left in parts:
        if left:
            lines += ["", *comment(f"Not carried over from {origin}:")]
            lines += [line for each in left for line in comment(f"- {each}")]
            remarks += [f"not carried over: {origin}: {each}" for each in left]
    remarks = [spelling.printable(remark) for remark in (*remarks, *draft.notes, *draft.todos)]
    return Conversion("".join(f"{line}\n" for line in lines), remarks, len(draft.todos))


def _left_out(document: Node) -> list[str]:
    """List what was not carried over, by name alone: a value may be a secret."""
    by_reason: dict[str, list[str]] = {}
    for path, reason in document.unread():
        by_reason.setdefault(reason, []).append(path or "all of it")
    return [f"{', '.join(paths)}: {reason}" for reason, paths in by_reason.items()]


def _beside(path: Path, name: str) -> list[Source]:
    """Read Gemba's other file: in the same folder, or in `.gemba` below a project's `pool.toml`."""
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
    """Yield each document, unwrapping the Lists that `kubectl get` prints."""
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
