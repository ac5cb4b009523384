"""The errors that a pool's callers get, worded from what the engine knows."""

from ..config.units import show_seconds
from ..core.stats import Stats
from ..errors import BuildError, ConfigError, StovetopError


def build_error(
    error: Exception, timed_out_after: float | None, doing: str | None
) -> StovetopError:
    if timed_out_after is not None:
        limit = show_seconds(timed_out_after)
        cause = f"; it was {doing}" if doing else ""
        return BuildError(f"a slot was not ready within its build_timeout of {limit}{cause}")
    if isinstance(error, BuildError | ConfigError):
        return error
    wrapped = BuildError(f"a slot could not be built: {error or repr(error)}")
    wrapped.__cause__ = error
    return wrapped


def anew(error: StovetopError) -> StovetopError:
    """Copy an error for one caller, since an exception collects the traceback of each raise."""
    copy = type(error)(*error.args)
    copy.__cause__ = error.__cause__
    return copy


def after_waiting(waited: float, stats: Stats, max_leases: int | None, full_at: float) -> str:
    """Describe the pool after a wait. `full_at` is `max_slots` if that delays builds, or 0."""
    most = f" of max_leases={max_leases}" if max_leases else ""
    full = f". All max_slots={full_at} are in use" if full_at else ""
    failure = f". The last build failed: {stats.last_error}" if stats.last_error else ""
    return (
        f"after {show_seconds(waited)}: {stats.hot} hot of {stats.size}, {stats.building} "
        f"building, {stats.leased} leased{most}, {stats.waiting} waiting{full}{failure}"
    )
