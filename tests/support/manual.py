"""The manual's pages, and what is in them."""

import re
from typing import NamedTuple

from support.machine import REPO

PAGES = [REPO / "README.md", *sorted((REPO / "docs").glob("*.md"))]
_BLOCK = re.compile(r"^```(\w*)\n(.*?)^```$", re.DOTALL | re.MULTILINE)


class Block(NamedTuple):
    language: str
    text: str


def blocks(page):
    return [Block(*found) for found in _BLOCK.findall(page.read_text())]


def prose(page):
    return _BLOCK.sub("", page.read_text())


def sections(name):
    """The text under each heading of a page in docs/, up to the next of any level."""
    _, *parts = re.split(r"^#+ (.*)\n", prose(REPO / "docs" / name), flags=re.MULTILINE)
    return dict(zip(parts[::2], parts[1::2], strict=True))


def rows(text, *columns):
    """Those of every table whose header begins with `columns`, as lists of cells."""
    found = []
    for table in re.findall(r"(?:^\|.*\n)+", text, re.MULTILINE):
        lines = [re.split(r"(?<!\\)\|", line)[1:-1] for line in table.splitlines()]
        header, _, *body = [[cell.strip() for cell in line] for line in lines]
        if tuple(header[: len(columns)]) == columns:
            found += body
    return found
