"""The options and value types that several commands share."""

import argparse

CONFIG = "the stovetop.toml to use (default: $STOVETOP_CONFIG, else the nearest one)"


def duration(text: str) -> float:
    from ..config.units import seconds

    try:
        return seconds(text)
    except ValueError as error:
        raise argparse.ArgumentTypeError(str(error)) from None


def positive(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number from 1 up")
    return int(text)
