"""Traffic history: each pool's claims in each second, for 15 days, in SQLite or in Redis."""

from .archive import Archive, History, read

__all__ = ["Archive", "History", "read"]
