"""The hooks and git settings that `setup` made, kept for its worktree alone.

They are in git's folder for the worktree. One `includeIf` section in the repository's config has
git read them there and nowhere else, whoever runs it. Git passes over an include whose file is
missing, so a section that outlasts its worktree does no harm. `extensions.worktreeConfig` would
need no section, but it changes the repository's format for good.
"""

import asyncio
import contextlib
import os
import shutil
import stat
from collections import defaultdict
from pathlib import Path

from . import repository
from .git import Git, GitError
from .stand_in import OWN_SETTINGS
from .threads import in_thread

Config = dict[str, list[str]]

# For each file in `info`, the setting that names another such file, and that one's usual name.
_PATTERN_FILES = {
    "exclude": ("core.excludesfile", "ignore"),
    "attributes": ("core.attributesfile", "attributes"),
}
_HOOKS = "core.hookspath"
_OF_THE_FORMAT = ("extensions.", "core.repositoryformatversion")
_LOCK_TRIES, _LOCK_PAUSE = 50, 0.02


async def users_hooks(users: Git, common: str) -> Path:
    """Return the folder of hooks that the repository's worktrees share."""
    named = await _path_setting(users, _HOOKS)
    return Path(named) if os.path.isabs(named) and os.path.isdir(named) else Path(common, "hooks")


class Changes:
    """What one run of `setup` does to the copies in a stand-in for git's folder."""

    def __init__(self, users: Git, common: str, name: str, stand_in: Path, hooks: Path) -> None:
        self._users = users
        self._common = common
        self._name = name
        self._stand_in = stand_in
        self._users_hooks = hooks
        self._kept = Path(repository.admin_folder(common, name), OWN_SETTINGS)
        self._config: Config = {}
        self._hooks: dict[str, object] = {}
        self._patterns: dict[str, list[bytes]] = {}

    async def begin(self, slots: Git) -> None:
        """Note the copies as they are. `slots` is git for the worktree, by the real repository."""
        await self._include_the_rest(slots)
        if await _path_setting(self._users, _HOOKS) == str(self._users_hooks):
            copy = (_HOOKS, str(self._stand_in / "hooks"))
            await self._users("config", "--file", str(self._stand_in / "config"), *copy)
        self._config = await _read_config(self._users, self._stand_in)
        self._hooks = await in_thread(_content, self._stand_in / "hooks")
        self._patterns = {name: _lines(self._stand_in / "info" / name) for name in _PATTERN_FILES}

    async def keep(self) -> None:
        """Apply the changes to the worktree, on top of those of earlier runs."""
        self._config |= await share_promisors(self._users, self._common, self._stand_in)
        now = await _read_config(self._users, self._stand_in)
        changed = self._changed_settings(now) | await self._keep_patterns()
        hooks = now.get(_HOOKS, [""])[-1]
        uses_copy = not hooks or Path(hooks) == self._stand_in / "hooks"
        if uses_copy and await in_thread(self._keep_hooks):
            changed[_HOOKS] = [str(self._kept / "hooks")]
        if not changed:
            return
        self._kept.mkdir(exist_ok=True)
        edit = ("config", "--file", str(self._kept / "config"))
        for key, values in changed.items():
            await self._users.maybe(*edit, "--unset-all", key)
            for value in values:
                await self._users(*edit, "--add", key, value)
        path = os.path.relpath(self._kept / "config", self._common)
        await _edit_shared(self._users, self._common, f"{_section(self._name)}.path", path)

    async def _include_the_rest(self, slots: Git) -> None:
        """Include the files that git reads only for the real folder, as by `includeIf gitdir`."""
        stand_in = repository.admin_folder(str(self._stand_in), self._name)
        real, seen = await _files_read(slots), await _files_read(slots._replace(git_dir=stand_in))
        if missing := [x for x in real if x not in seen and not x.startswith(f"{self._common}/")]:
            local = (file := self._stand_in / "config").read_bytes()
            file.write_bytes(b"")  # The repository's own settings come last, since they win.
            for path in missing:
                add = ("--add", "includeIf.gitdir:**.path", path)
                await self._users("config", "--file", str(file), *add)
            file.write_bytes(file.read_bytes() + local)

    def _changed_settings(self, now: Config) -> Config:
        changed = {}
        for key, values in now.items():
            new = [value for value in values if value not in self._config.get(key, ())]
            if key.startswith("include"):  # Its path is relative to the file that it stands in.
                new = [x if x.startswith("~") else os.path.join(self._common, x) for x in new]
            if new and not key.startswith(_OF_THE_FORMAT):
                changed[key] = new
        if "extensions.worktreeconfig" in now.keys() - self._config:  # as sparse-checkout sets it
            changed.setdefault("include.path", []).append("../config.worktree")
        return changed

    async def _keep_patterns(self) -> Config:
        changed = {}
        for name, (key, usual) in _PATTERN_FILES.items():
            lines = _lines(self._stand_in / "info" / name)
            if new := [line for line in lines if line not in self._patterns[name]]:
                # The setting names one file, so ours must have the user's patterns too.
                env = self._users.env
                folder = env.get("XDG_CONFIG_HOME") or f"{env.get('HOME', '')}/.config"
                theirs = await _path_setting(self._users, key) or f"{folder}/git/{usual}"
                earlier = _lines(Path(self._users.folder, theirs))
                self._kept.mkdir(exist_ok=True)
                (self._kept / name).write_bytes(b"\n".join([*earlier, *new, b""]))
                changed[key] = [str(self._kept / name)]
        return changed

    def _keep_hooks(self) -> bool:
        """Give the worktree a folder of hooks if any has changed, and return whether one has."""
        now, kept = _content(copies := self._stand_in / "hooks"), self._kept / "hooks"
        if now == self._hooks:
            return False
        kept.mkdir(parents=True, exist_ok=True)
        for name, content in now.items():
            target = kept / name
            if content == self._hooks.get(name):
                if not os.path.lexists(target):
                    target.symlink_to(self._users_hooks / name)
                continue
            is_folder = target.is_dir() and not target.is_symlink()
            shutil.rmtree(target) if is_folder else target.unlink(missing_ok=True)
            if isinstance(content, str) and content.startswith("../"):
                target.symlink_to(os.path.normpath(self._users_hooks / content))
            else:
                shutil.move(copies / name, target)
        return True


async def share_promisors(git: Git, common: str, stand_in: Path) -> Config:
    """Give the repository the remotes of `setup`'s partial fetches, and return their settings.

    Objects are shared, and without those remotes git takes the ones left out for corruption.
    """
    if not any(Path(common).glob("objects/pack/*.promisor")):
        return {}
    git = Git(common, git.env, common)
    made, real = await _read_config(git, stand_in), await _read_config(git, Path(common))
    remotes = [key.removesuffix(".promisor") for key in made if key.endswith(".promisor")]
    shared = {key: made[key] for key in made if key.rpartition(".")[0] in remotes}
    for key in shared.keys() - real:
        await _edit_shared(git, common, key, shared[key][0])
    return {key: real.get(key, values[:1]) for key, values in shared.items()}


async def forget(git: Git, common: str, name: str) -> None:
    """Remove a worktree's section from the repository's config, if it has one."""
    with contextlib.suppress(OSError, GitError):
        if os.fsencode(f'"{_condition(name)}"') in Path(common, "config").read_bytes():
            await _edit_shared(git, common, "--remove-section", _section(name))


def _condition(name: str) -> str:
    return f"gitdir:**/worktrees/{name}"


def _section(name: str) -> str:
    return f"includeIf.{_condition(name)}"


async def _edit_shared(git: Git, common: str, *edit: str) -> None:
    """Change the repository's config. Git does not wait for its lock, which the user may hold."""
    async with repository.locked(common):
        for tries_left in reversed(range(_LOCK_TRIES)):
            try:
                await Git(common, git.env, common)("config", "--file", "config", *edit)
                return
            except GitError as error:
                if not (tries_left and "could not lock" in error.said):
                    raise
            await asyncio.sleep(_LOCK_PAUSE)


async def _read_config(git: Git, folder: Path) -> Config:
    config: Config = defaultdict(list)
    for entry in await git.paths("config", "--file", str(folder / "config"), "--list", "-z"):
        key, has_value, value = entry.partition("\n")
        config[key].append(value if has_value else "true")
    return dict(config)


async def _files_read(git: Git) -> list[str]:
    origins = (await git.paths("config", "--list", "--show-origin", "-z"))[::2]
    return [x.removeprefix("file:") for x in dict.fromkeys(origins) if x.startswith("file:/")]


async def _path_setting(users: Git, key: str) -> str:
    return await users._replace(hooks=True).maybe("config", "--type=path", key)


def _content(folder: Path) -> dict[str, object]:
    """Describe each entry by its name: a link's text, a folder's entries or a file's bytes."""

    def describe(path: Path) -> object:
        if path.is_symlink():
            return os.readlink(path)
        if path.is_dir():
            return _content(path)
        return path.read_bytes(), path.stat().st_mode & stat.S_IXUSR

    return {entry.name: describe(entry) for entry in folder.iterdir()} if folder.is_dir() else {}


def _lines(path: Path) -> list[bytes]:
    return path.read_bytes().splitlines() if path.is_file() else []
