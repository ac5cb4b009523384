"""Docker's contexts, as `docker context` stores them."""

import hashlib
import json
import logging
import os
from typing import Any, NamedTuple

from ...errors import ConfigError

log = logging.getLogger("stovetop")


class Context(NamedTuple):
    name: str
    host: str
    certificates: str  # the folder, which exists only if it has any
    skips_verify: bool


def config_folder() -> str:
    return os.environ.get("DOCKER_CONFIG") or os.path.expanduser("~/.docker")


def current() -> Context | None:
    """Return the context that `docker` would use without DOCKER_HOST, unless it is the default."""
    name = os.environ.get("DOCKER_CONTEXT") or _configured_name()
    if name in ("", "default"):
        return None
    store, key = f"{config_folder()}/contexts", hashlib.sha256(os.fsencode(name)).hexdigest()
    try:
        endpoint = _read(f"{store}/meta/{key}/meta.json")["Endpoints"]["docker"]
        host, skips_verify = str(endpoint["Host"]), endpoint.get("SkipTLSVerify") is True
    except (OSError, ValueError, KeyError, TypeError) as error:
        why = "does not exist" if isinstance(error, FileNotFoundError) else "cannot be read"
        raise ConfigError(
            f"the Docker context {name[:200]!r} {why} in {store}; choose another with `docker "
            "context use` or DOCKER_CONTEXT, or set DOCKER_HOST"
        ) from None
    return Context(name, host, f"{store}/tls/{key}/docker", skips_verify)


def _configured_name() -> str:
    try:
        return str(_read(path := f"{config_folder()}/config.json").get("currentContext") or "")
    except (FileNotFoundError, NotADirectoryError):
        return ""
    except (OSError, ValueError, AttributeError) as error:  # `docker`, too, warns and goes on.
        log.warning("stovetop: %s cannot be read, so no Docker context is used: %s", path, error)
        return ""


def _read(path: str) -> Any:
    with open(path, "rb") as file:
        return json.loads(file.read().strip() or b"{}")
