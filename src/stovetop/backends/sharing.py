"""What an engine and its backend say to each other when replicas serve one pool together."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Protocol

from ..store.holders import Holder

if TYPE_CHECKING:
    from . import LiveSlot


class Replica(Protocol):
    """This one, as its backend sees it."""

    def follow(self, follows: bool) -> None:
        """While another leads, this one takes up slots but neither refills nor drops any."""

    def offer(self, count: int) -> None:
        """That many ready slots are there for a build to find."""

    def count_claim(self, holder: Holder) -> None:
        """Another replica has granted a lease, which is demand for this one too."""

    def adopt(self, holder: Holder, slot: Callable[[], "LiveSlot"]) -> None:
        """Serve a lease that another replica granted, unless it is being served."""

    def hear_expected(self, count: int, within: float) -> None:
        """Claims were announced to another replica."""


class Sharing(Protocol):
    """The backend's side."""

    def attach(self, replica: Replica) -> None:
        """Its template has come into force."""

    def retire(self) -> None:
        """Its idle slots are about to be let go, and other replicas may still want them."""

    def tell_expected(self, count: int, within: float) -> None: ...

    async def look_for(self, lease: str) -> None:
        """Have it adopted if it exists. News of it may still be on its way."""
