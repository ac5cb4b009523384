"""What is stored of a lease that can outlive its process: in a worktree's record, or on a pod."""

from typing import Any

import msgspec

from ..core.table import Tier


class Terms(msgspec.Struct, frozen=True):
    """What makes a lease go on without the process that granted it."""

    token: str
    expiry: float | None
    key: str | None = None  # for idempotency


class Holder(msgspec.Struct, frozen=True):
    id: str
    tier: Tier
    claimed_at: float
    request: dict[str, Any] = {}  # the claim's arguments; only with `terms`, which need them
    terms: Terms | None = None
