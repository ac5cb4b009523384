"""What an engine tells its owner as it goes, for logs and metrics."""

import logging

from ..store.holders import Holder

log = logging.getLogger("stovetop")


class Observer:
    """This one only logs."""

    def built(self, took: float) -> None:
        pass

    def build_failed(self, error: str) -> None:
        log.info("a slot could not be built: %s", error)

    def network_refused(self, slot: str, holder: Holder | None, reason: str) -> None:
        who = f"lease {holder.id}" if holder else "a slot"
        log.warning("stovetop: %s was refused: %s", who, reason)

    def vacated(self, slot: str, saved: list[str], held: str | None, was_asked: bool) -> None:
        """Report a holder's exit. `held` names unsaved work; one who asked has been told."""
        if held and not was_asked:
            log.warning("stovetop: %s", held)

    def reset(self, slot: str, took: float, fault: str | None) -> None:
        """Report a reset. With a `fault`, the slot is destroyed instead."""
        if fault:
            log.info("a slot could not be reset: %s", fault)

    def destroyed(self, slot: str, reason: str, took: float) -> None:
        log.debug("destroyed a slot: %s", reason)
