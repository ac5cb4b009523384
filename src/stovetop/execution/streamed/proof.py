"""Judging what the control shell reports: whether a slot can be proven clean, and whether it is.

Clean means the same as before its first holder, in all that a process without capabilities, on a
read-only root, can leave behind it.
"""

import re
from typing import NamedTuple

from . import SlotSpec
from .control import Answer

_IPC = {"cbytes": "-q", "nsems": "-s", "shmid": "-m"}  # a word of each table's heading
_KEPT = ("Max ", "Uid:", "Gid:", "Threads:", "TracerPid:", "Cpus_allowed:", "Seccomp:")
_NICE, _STARTED, _PRIORITY, _POLICY = 16, 19, 37, 38  # in `stat`, after the name


class Evidence(NamedTuple):
    things: list[str]  # files, IPC objects and sockets
    processes: list[list[str]]  # what another process of the same user can set for each


def read(answer: Answer) -> Evidence:
    things, *processes = answer.text.split("\nLimit  ")
    # Some of the figures on sockets are for the whole machine.
    things = re.sub(r"(?m)^sockets: .*| (orphan|alloc|mem|memory) \d+(?=( \w+ \d+)*$)", "", things)
    # The control shell, which comes first, may have been started again.
    seen = [_attributes(text, is_the_same=index > 0) for index, text in enumerate(processes)]
    return Evidence(things.split("\n"), seen if answer.ok else [])


def doubt(found: Evidence, clean: Evidence) -> str | None:
    if found.things != clean.things:
        left = next((line for line in found.things if line not in clean.things), "")
        what = "a file" if left.startswith("file ") else "an IPC object or a socket"
        return f"{what} was left in it" if left else "a folder is missing from it"
    if found.processes != clean.processes:
        return "a process that serves it was changed"
    return None


def ipc_arguments(found: Evidence) -> list[str]:
    """Return the arguments with which `ipcrm` removes the objects that were found."""
    arguments: list[str] = []
    flag = None
    for words in map(str.split, found.things):
        if words[:1] == ["key"]:
            flag = next((flag for word, flag in _IPC.items() if word in words), None)
        elif flag and len(words) > 8 and words[1].isdecimal() and words[1].isascii():
            arguments += [flag, words[1]]
    return arguments


def once_wiped(things: list[str], spec: SlotSpec) -> list[str]:
    """Leave out the files that each host's processes made in a shared slot as they started."""
    own = [f"file {folder}" for folder in spec.own_folders]
    return [line for line in things if line in own or not line.startswith("file ")]


def why_unprovable(survey: Answer, spec: SlotSpec) -> str | None:
    """Name anything outside the scratch folders that a holder could change, and so leave."""
    allowed = {f"writes {path}" for path in spec.scratch}
    allowed |= {f"owns {path}" for path in spec.own_folders}
    # A shared slot is surveyed with no wipe before, and `once_wiped` allows none of these to stay.
    inside = tuple(f"owns {path}/" for path in spec.scratch if spec.is_shared)
    for line in survey.text.splitlines():
        if line.startswith("reads "):
            return "its runtime cannot keep a holder out of the processes that check it"
        if line not in allowed and not line.startswith(inside):
            return f"a holder could change {line.partition(' ')[2]}"
    return None if survey.ok else "its mounts cannot be listed"


def _attributes(text: str, is_the_same: bool) -> list[str]:
    kept = [line for line in text.split("\n") if line.startswith(_KEPT)]
    stat = re.search(r"(?m)^\d+ \(.*\) (.*)", text)
    fields = dict(enumerate(stat[1].split() if stat else ()))
    wanted = (_NICE, _PRIORITY, _POLICY, *([_STARTED] if is_the_same else []))
    return kept + [fields.get(index, "") for index in wanted]
