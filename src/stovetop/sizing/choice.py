"""From a `sizing` table to its policy."""

import inspect
import pkgutil
from collections.abc import Callable
from typing import Any, cast

from ..config.settings import PoolSettings, refuse_unknown
from ..config.sizing import Sizing
from ..errors import ConfigError
from .base_stock import BaseStock
from .lstm import Lstm
from .policy import Policy
from .seasonal import Seasonal
from .utilization import Utilization

DEFAULT_MAX_SIZE = 100
_OWN_KEYS = ("policy", "observe_only", "schedule")  # The rest of the table is the policy's.
POLICIES: dict[str, Callable[..., Policy]] = {
    "base_stock": BaseStock,
    "seasonal": Seasonal,
    "utilization": Utilization,
    "lstm": Lstm,
}


def choose(sizing: Sizing, settings: PoolSettings) -> tuple[str, Policy]:
    """Return the name of the policy that `sizing` asks for, and the policy."""
    given = sizing.policy
    if isinstance(given, str | type):
        policy = _make(_find(given) if isinstance(given, str) else given, sizing.options, settings)
    else:
        refuse_unknown(sizing.options, _OWN_KEYS)
        policy = given
    if not callable(getattr(policy, "target", None)):
        raise ConfigError(f"policy: {given!r} is not one, since it has no method `target`")
    names: dict[object, str] = {kind: name for name, kind in POLICIES.items()}
    return names.get(type(policy), type(policy).__name__), cast(Policy, policy)


def _find(name: str) -> Callable[..., object]:
    if ":" not in name:
        refuse_unknown([name], POLICIES, "policy")
        return POLICIES[name]
    try:
        found: object = pkgutil.resolve_name(name)
    except Exception as error:
        raise ConfigError(
            f"policy: {name!r} cannot be imported ({error!r}); install it, or set PYTHONPATH"
        ) from None
    if not callable(found):
        raise ConfigError(f"policy: {name!r} must be a class, or a function that returns a policy")
    return found


def _make(kind: Callable[..., object], options: dict[str, Any], settings: PoolSettings) -> object:
    max_size = settings.max_size
    of_pool = {
        "hit_rate": settings.hit_rate,
        "min_size": settings.min_size,
        "max_size": max(DEFAULT_MAX_SIZE, settings.min_size) if max_size is None else max_size,
    }
    try:
        takes = inspect.signature(kind).parameters
        if not any(each.kind is each.VAR_KEYWORD for each in takes.values()):
            refuse_unknown(options, [*_OWN_KEYS, *takes])
        return kind(**{key: value for key, value in of_pool.items() if key in takes} | options)
    except ConfigError:
        raise
    except Exception as error:
        raise ConfigError(f"policy: it could not be made: {error!r}") from None
