"""Others' text in a report. Besides being plain, it must not pass for a row or a line of ours."""

from .stdio import plain


def cell(text: str) -> str:
    return plain(text).replace("\n", " ")


def hanging(text: str, indent: int = 2) -> str:
    return plain(text).replace("\n", "\n" + " " * indent)
