"""The step-size adaptation that HORD and SCBO share."""

from typing import TypedDict

from thalweg.searchers.history import History

SUCCESSES_TO_GROW = 3


class SizeState(TypedDict):
    """The step size of the current run. The searcher starts a new run when the size falls below its minimum."""

    first: int  # the run's first row
    since: int  # the first row that was suggested at the current size
    size: float
    streak: int  # successes in a row, or failures if negative
    best: int | None  # the row of the run's best result


def fresh(first: int, size: float) -> SizeState:
    """The state of a run that begins at row `first`."""
    return {"first": first, "since": first, "size": size, "streak": 0, "best": None}


def adapt(state: SizeState, history: History, row: int, failures_to_shrink: int, largest: float) -> None:
    """Doubles the size after a streak of successes, and halves it after a streak of failures.

    A success improves on the run's best by 0.1 %. Points that were suggested at an earlier size do not count.
    """
    if row < state["first"]:
        return
    success = state["best"] is None or history.improves(row, state["best"], margin=1e-3)
    if history.complete[row] and (state["best"] is None or history.improves(row, state["best"])):
        state["best"] = row
    if history.trials[row].notes.get("step") != "search" or row < state["since"]:
        return
    state["streak"] = max(state["streak"], 0) + 1 if success else min(state["streak"], 0) - 1
    if state["streak"] >= SUCCESSES_TO_GROW or -state["streak"] >= failures_to_shrink:
        size = min(2 * state["size"], largest) if success else state["size"] / 2
        state.update({"size": size, "streak": 0, "since": len(history)})
