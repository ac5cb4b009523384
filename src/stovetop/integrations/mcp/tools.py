"""The tools as a model reads of them: their arguments, descriptions and hints."""

import math
from typing import Annotated, Literal, NamedTuple

import msgspec
from mcp import types
from msgspec import Meta

from ...config.units import show_seconds

Path = Annotated[str, Meta(min_length=1, description="Absolute, or from the working folder.")]
Seconds = Annotated[float, Meta(gt=0)]
Timeout = Annotated[Seconds | None, Meta(description="Seconds after which it is stopped.")]
Encoding = Annotated[Literal["text", "base64"], Meta(description="base64 is for binary files.")]


class Arguments(msgspec.Struct, forbid_unknown_fields=True):
    pass


class RunCode(Arguments):
    code: Annotated[str, Meta(description="Python source.")]
    timeout: Timeout = None


class RunCommand(Arguments):
    command: Annotated[str, Meta(description="A command line or a script, for /bin/sh.")]
    timeout: Timeout = None


class ReadFile(Arguments):
    path: Path
    offset: Annotated[int, Meta(ge=0, description="The byte to begin at.")] = 0
    encoding: Encoding = "text"


class WriteFile(Arguments):
    path: Path
    content: str
    encoding: Encoding = "text"


class StartAfresh(Arguments):
    pass


Request = RunCode | RunCommand | ReadFile | WriteFile | StartAfresh
KINDS: dict[str, type[Request]] = {
    "run_code": RunCode,
    "run_command": RunCommand,
    "read_file": ReadFile,
    "write_file": WriteFile,
    "start_afresh": StartAfresh,
}


class Wording(NamedTuple):
    """What differs between a pool that isolates and one that does not."""

    noun: str
    where: str  # Many clients show a model no instructions, so each tool repeats this.
    instructions: str
    afresh: str
    lost: str


SANDBOX = Wording(
    noun="sandbox",
    where="your private Linux sandbox",
    instructions=(
        "These tools share one private Linux sandbox, apart from the user's machine. It may have "
        "no network. Its variables, files and background processes last until start_afresh or "
        "the end of this connection, so read out whatever the user should keep."
    ),
    afresh="All of its variables, files and processes are lost.",
    lost="Its variables and files are gone.",
)
WORKTREE = Wording(
    noun="worktree",
    where="a git worktree on the user's machine, with NO isolation and all of the user's rights",
    instructions=(
        "These tools share one git worktree on the user's machine. It is NOT isolated: what you "
        "run can read and change all that the user can. It begins on no branch, so make one, and "
        "commit your work to it."
    ),
    afresh=(
        "Its variables, processes and ignored files are lost. Branches stay, and if it has "
        "unsaved work it is kept for the user."
    ),
    lost="Its branches stay, and if it had unsaved work it is kept for the user.",
)


def listed(wording: Wording, timeout: float) -> list[types.Tool]:
    where = wording.where
    limits = "Long output is cut in the middle."
    if timeout < math.inf:
        limits += f" The default time-out is {show_seconds(timeout)}."
    return [
        _tool(
            "run_code",
            f"Run Python in {where}. As in a notebook, variables and imports stay for the next "
            "call, and you get what it prints, the value of its last expression, and its "
            f"matplotlib figures as images, or else the traceback. {limits}",
            runs=True,
        ),
        _tool(
            "run_command",
            f"Run a shell command in {where}. Each call is a new /bin/sh in the working folder, "
            "with no input. It shares its files with run_code, and what it starts with & goes on "
            f"running. {limits}",
            runs=True,
        ),
        _tool(
            "read_file",
            f"Read a file in {where}. A PNG, JPEG, GIF or WebP comes as an image. A long file "
            "comes in pages, each of which names the next one's offset. To list a folder, use "
            "run_command.",
            changes=False,
        ),
        _tool("write_file", f"Create or replace a file, and the folders above it, in {where}."),
        _tool(
            "start_afresh",
            f"Swap the {wording.noun} for a clean one, as for an unrelated task, or when it is "
            f"broken or has ended. {wording.afresh}",
        ),
    ]


def _tool(name: str, description: str, *, runs: bool = False, changes: bool = True) -> types.Tool:
    # Some clients follow no $ref.
    _, schemas = msgspec.json.schema_components([KINDS[name]])
    (schema,) = schemas.values()
    del schema["title"]
    for field in schema["properties"].values():
        if "enum" in field:
            field["type"] = "string"  # Some models' APIs refuse a property that has none.
    hints = types.ToolAnnotations(
        read_only_hint=not changes,
        destructive_hint=changes,
        idempotent_hint=not runs,
        open_world_hint=runs,
    )
    title = name.replace("_", " ").capitalize()
    return types.Tool(
        name=name, title=title, description=description, input_schema=schema, annotations=hints
    )
