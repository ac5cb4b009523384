"""The campaign's pools, and each one's share of the claims."""

import json
from pathlib import Path
from typing import NamedTuple

from support import images

EXPIRY = "4s"
# To compile it in each slot would take a third of the campaign's time.
_PROBING = {"warmup": Path(__file__).with_name("probe.py").read_text()}


class Kind(NamedTuple):
    backend: str
    share: float
    size: int
    keys: dict


POOLS = {
    "sandbox": Kind("sandbox", 0.85, 8, _PROBING),
    "sandbox-reset": Kind("sandbox", 0.105, 2, _PROBING | {"reuse": "reset", "warm_size": 2}),
    "container": Kind("container", 0.002, 1, {}),
    "container-reset": Kind("container", 0.022, 2, {"reuse": "reset", "warm_size": 1}),
    "worktree": Kind("worktree", 0.0105, 2, {"lease_expiry": "never"}),
    "worktree-reset": Kind("worktree", 0.0105, 2, {"reuse": "reset", "setup": "touch built"}),
}


def mix(claims, boost):
    """A pool's name for each claim. Containers and worktrees get `boost` times their share."""
    weights = {
        name: kind.share * (1 if kind.backend == "sandbox" else boost)
        for name, kind in POOLS.items()
    }
    whole = sum(weights.values())
    names = [name for name in POOLS for _ in range(max(1, int(claims * weights[name] / whole)))]
    return names + ["sandbox"] * (claims - len(names))


def config(repo, versions, growth=0, at_rest=False):
    """A pool's template changes with its version.

    At rest no pool keeps a slot, and those of containers are gone, since they would keep idle
    connections to Docker for half a minute.
    """
    text = "[server]\nmax_events = 20000\n"
    for name, kind in POOLS.items():
        if at_rest and kind.backend == "container":
            continue
        keys = {"backend": kind.backend, "size": kind.size + growth, "lease_expiry": EXPIRY}
        keys |= {"container": {"image": images.PYTHON}, "worktree": {"repo": str(repo)}}.get(
            kind.backend, {}
        )
        keys |= kind.keys
        if at_rest:
            keys |= {"size": 0, "warm_size": 0, "reuse": "never"}
        text += f"[pools.{name}]\n" + "".join(f"{k} = {json.dumps(v)}\n" for k, v in keys.items())
        text += f'env = {{ VERSION = "{versions[name]}" }}\n'
    return text
