"""A slot's life. Every legal move is a row of MOVES, and nothing else changes a slot's state.

A slot is in the table from before it is built until it is known to be gone. No move leads out of
LEASED to a state that can be claimed, except `unused`, for a slot that its claimant never got,
and `reset`. A held slot leaves the table: it is on disk, and no longer the pool's to decide on.
"""

import enum


class State(enum.StrEnum):
    BUILDING = "building"  # the environment is being made
    WARMING = "warming"  # it exists, and is being made ready for its first request
    STAGED = "staged"  # ready, but of a template that is not yet in force
    HOT = "hot"
    CHECKING = "checking"  # reserved for a health check
    PAUSING = "pausing"
    WARM = "warm"  # paused
    RESUMING = "resuming"
    LEASED = "leased"
    RESETTING = "resetting"  # being cleaned for another holder, or partly built again
    DESTROYING = "destroying"
    HELD = "held"  # it has unsaved work, and waits for a person
    GONE = "gone"


MOVES: dict[tuple[State, str], State] = {
    (State.BUILDING, "built"): State.WARMING,
    (State.BUILDING, "destroy"): State.DESTROYING,
    (State.WARMING, "ready"): State.HOT,
    (State.WARMING, "stage"): State.STAGED,
    (State.WARMING, "destroy"): State.DESTROYING,
    (State.STAGED, "ready"): State.HOT,
    (State.STAGED, "destroy"): State.DESTROYING,
    (State.HOT, "grant"): State.LEASED,
    (State.HOT, "check"): State.CHECKING,
    (State.HOT, "pause"): State.PAUSING,
    (State.HOT, "destroy"): State.DESTROYING,
    (State.CHECKING, "ready"): State.HOT,
    (State.CHECKING, "reset"): State.RESETTING,
    (State.CHECKING, "destroy"): State.DESTROYING,
    (State.PAUSING, "paused"): State.WARM,
    (State.PAUSING, "destroy"): State.DESTROYING,
    (State.WARM, "resume"): State.RESUMING,
    (State.WARM, "destroy"): State.DESTROYING,
    (State.RESUMING, "ready"): State.HOT,
    (State.RESUMING, "destroy"): State.DESTROYING,
    (State.LEASED, "unused"): State.HOT,
    (State.LEASED, "reset"): State.RESETTING,
    (State.LEASED, "destroy"): State.DESTROYING,
    (State.RESETTING, "ready"): State.HOT,
    (State.RESETTING, "destroy"): State.DESTROYING,
    (State.DESTROYING, "destroyed"): State.GONE,
    (State.DESTROYING, "hold"): State.HELD,
}


def after(state: State, event: str) -> State:
    try:
        return MOVES[state, event]
    except KeyError:
        raise AssertionError(f"{event!r} cannot happen to a slot that is {state}") from None
