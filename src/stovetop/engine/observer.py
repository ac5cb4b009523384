"""What an engine tells its owner as it goes, for logs and metrics."""

import logging

log = logging.getLogger("stovetop")


class Observer:
    """This one only logs."""

    def built(self, took: float) -> None:
        pass

    def build_failed(self, error: str) -> None:
        log.info("a slot could not be built: %s", error)

    def destroyed(self, slot: str, reason: str, took: float) -> None:
        log.debug("destroyed a slot: %s", reason)
