"""The one substitution that is made in an `env`. All else in it stays text."""

import re
from collections.abc import Mapping

_OWN_NAME = re.compile(r"\$PATH\b|\$\{PATH\}")


def expand_path(env: Mapping[str, str], inherited_path: str) -> Mapping[str, str]:
    """Replace `$PATH` or `${PATH}` in the value of PATH with the PATH that it overrides."""
    if "PATH" not in env:
        return env
    return {**env, "PATH": _OWN_NAME.sub(lambda _: inherited_path, env["PATH"])}
