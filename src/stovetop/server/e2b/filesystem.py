"""The service `filesystem.Filesystem`: entries, and watches."""

import asyncio
import errno
import posixpath
import secrets
import stat
from datetime import UTC, datetime

import msgspec

from ...errors import ConfigError, FileError
from ...execution.supervisor import Change, Entry, Supervisor
from ..api import calls
from .connect import Send
from .failures import NotFoundError
from .sandbox import Inside, Sandbox

METADATA = "user.e2b."  # before the name of each extended attribute that is a file's metadata
_MAX_WATCHERS = 256
_LAST_TIME = 253_402_300_799  # The format ends with the year 9999.


class _Path(msgspec.Struct):
    path: str = ""


class _Listing(_Path):
    depth: int = 0


class _Move(msgspec.Struct):
    source: str
    destination: str


class _Watch(_Path, rename="camel"):
    recursive: bool = False
    include_entry: bool = False


class _Watcher(msgspec.Struct, rename="camel"):
    watcher_id: str


async def describe(inside: Inside) -> object:
    sandbox, path = inside.sandbox, (await inside.body(_Path)).path
    try:
        return {"entry": _entry(await sandbox.supervisor.describe(sandbox.locate(path)))}
    except FileError as error:
        if error.errno == errno.ENOTDIR:  # `exists` must say no, and not fail.
            raise NotFoundError(error.strerror) from None
        raise


async def list_folder(inside: Inside) -> object:
    sandbox, asked = inside.sandbox, await inside.body(_Listing)
    entries = await sandbox.supervisor.listing(sandbox.locate(asked.path), max(1, asked.depth))
    return {"entries": [_entry(entry) for entry in entries]}


async def make_folder(inside: Inside) -> object:
    sandbox, path = inside.sandbox, (await inside.body(_Path)).path
    return {"entry": _entry(await sandbox.supervisor.make_folder(sandbox.locate(path)))}


async def move(inside: Inside) -> object:
    sandbox, asked = inside.sandbox, await inside.body(_Move)
    paths = map(sandbox.locate, (asked.source, asked.destination))
    return {"entry": _entry(await sandbox.supervisor.move(*paths))}


async def remove(inside: Inside) -> object:
    if not (path := (await inside.body(_Path)).path):
        raise ConfigError("name what to remove; an empty path would be the whole home folder")
    await inside.sandbox.supervisor.remove(inside.sandbox.locate(path))
    return {}


async def watch(inside: Inside, send: Send) -> None:
    sandbox = inside.sandbox
    starting = sandbox.spawn(_start_watch(sandbox, await inside.body(_Watch)))
    try:
        supervisor, number = _find(sandbox, await asyncio.shield(starting))
        await send({"start": {}})
        with calls.heartbeat(lambda: send({"keepalive": {}})):
            while True:
                for change in await supervisor.changes(number, wait=True):
                    await send({"filesystem": _event(change)})
    finally:
        sandbox.spawn(_stop_once_started(sandbox, starting))


async def create_watcher(inside: Inside) -> object:
    return {"watcherId": await _start_watch(inside.sandbox, await inside.body(_Watch))}


async def watcher_events(inside: Inside) -> object:
    supervisor, number = _find(inside.sandbox, (await inside.body(_Watcher)).watcher_id)
    return {"events": [_event(change) for change in await supervisor.changes(number, wait=False)]}


async def remove_watcher(inside: Inside) -> object:
    await _stop_watch(inside.sandbox, (await inside.body(_Watcher)).watcher_id)
    return {}


async def _start_watch(sandbox: Sandbox, asked: _Watch) -> str:
    if len(sandbox.watchers) >= _MAX_WATCHERS:
        raise ConfigError(f"this sandbox has {_MAX_WATCHERS} watches already; stop one")
    supervisor, path = sandbox.supervisor, sandbox.locate(asked.path)
    number = await supervisor.watch(path, asked.recursive, asked.include_entry)
    sandbox.watchers[name := secrets.token_hex(8)] = supervisor, number
    return name


async def _stop_once_started(sandbox: Sandbox, starting: asyncio.Task[str]) -> None:
    await _stop_watch(sandbox, await starting)


async def _stop_watch(sandbox: Sandbox, name: str) -> None:
    supervisor, number = _find(sandbox, name)
    del sandbox.watchers[name]
    if not supervisor.lost:
        await supervisor.unwatch(number)


def _find(sandbox: Sandbox, name: str) -> tuple[Supervisor, int]:
    if name not in sandbox.watchers:
        raise NotFoundError("there is no such watcher")
    return sandbox.watchers[name]


def _event(change: Change) -> dict[str, object]:
    event = {"name": change.name, "type": f"EVENT_TYPE_{change.kind.upper()}"}
    return {**event, "entry": _entry(change.entry)} if change.entry else {**event}


def _entry(entry: Entry) -> dict[str, object]:
    mode = entry.mode & 0xFFFF
    kind = "DIRECTORY" if stat.S_ISDIR(mode) else "SYMLINK" if stat.S_ISLNK(mode) else "FILE"
    attributes = entry.attributes.items()
    return {
        "name": posixpath.basename(entry.path),
        "type": f"FILE_TYPE_{kind}",
        "path": entry.path,
        "size": str(entry.size),
        "mode": mode & 0o777,
        "permissions": stat.filemode(mode),
        "owner": entry.owner,
        "group": entry.group,
        "modifiedTime": datetime.fromtimestamp(min(max(entry.modified, 0), _LAST_TIME), UTC),
        "metadata": {k.removeprefix(METADATA): v for k, v in attributes if k.startswith(METADATA)},
        **({"symlinkTarget": entry.target, "isSymlink": True} if entry.target else {}),
    }
