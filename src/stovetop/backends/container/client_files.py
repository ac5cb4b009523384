"""What Docker's own client reads for a pull or a build: logins, and a build's context. This blocks.

Docker's SDK, the `containers` extra, knows the rules of `config.json` and `.dockerignore`.
"""

import importlib.util
import os
import tarfile
import tempfile
from typing import IO

from ...errors import BuildError, ConfigError

INSTALL = "pip install 'stovetop[containers]'"


def has_sdk() -> bool:
    return importlib.util.find_spec("docker") is not None


def logins(image: str | None) -> dict[str, str]:
    """Return the login header for a pull of `image`, or for a build, which may pull any."""
    if not has_sdk():
        return {}
    from docker import auth, errors

    try:
        config = auth.load_config()
        if image is None:
            name, found = "X-Registry-Config", config.get_all_credentials()
        else:
            registry, _ = auth.resolve_repository_name(image)
            name, found = "X-Registry-Auth", config.resolve_authconfig(registry)
    except (errors.DockerException, RuntimeError, ValueError) as error:
        raise BuildError(f"Docker's saved logins cannot be read: {error}") from None
    return {name: auth.encode_header(found).decode()} if found else {}


def locate(dockerfile: str) -> tuple[str, str]:
    """Return the folder of the build's context, and the Dockerfile's name in it."""
    if os.path.isdir(dockerfile):
        dockerfile = os.path.join(dockerfile, "Dockerfile")
    if not os.path.isfile(dockerfile):
        raise ConfigError(f"dockerfile: there is no file {dockerfile}")
    return os.path.split(dockerfile)


def context(folder: str, name: str) -> IO[bytes]:
    """Return a tar file of `folder`, less what its `.dockerignore` names."""
    file = tempfile.TemporaryFile()  # noqa: SIM115
    try:
        with tarfile.open(fileobj=file, mode="w") as tar:
            if (kept := _not_ignored(folder, name)) is None:
                tar.add(os.path.realpath(folder), ".")
            for path in sorted(kept or ()):
                tar.add(os.path.join(folder, path), path, recursive=False)
            if os.path.islink(path := os.path.join(folder, name)):  # It may lead out of the folder.
                tar.add(os.path.realpath(path), name)
    except BaseException as error:
        file.close()
        if isinstance(error, OSError):
            raise BuildError(f"the build's context cannot be read: {error}") from None
        raise
    file.seek(0)
    return file


def _not_ignored(folder: str, name: str) -> set[str] | None:
    if not os.path.exists(path := os.path.join(folder, ".dockerignore")):
        return None
    if not has_sdk():
        raise ConfigError(f"dockerfile: to follow {path}, stovetop needs an extra: {INSTALL}")
    from docker.utils.build import exclude_paths

    with open(path, encoding="utf-8-sig", errors="surrogateescape") as file:
        patterns = [line for line in map(str.strip, file) if line and not line.startswith("#")]
    return set(exclude_paths(folder, patterns, dockerfile=name))
