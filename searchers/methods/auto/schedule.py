"""Chooses the kind and size of `auto`'s next step from the results of the earlier steps.

spread   the upper quartile of recent values minus the new value: the scale on which gains are measured
stalled  no result has gained `LEAST_GAIN` of the spread for more than max(0.8 d, 4) steps
stuck    stalled and not on a grid. Refining could then go on for ever, whereas a grid runs out of nearby points.
settled  the last near step's value differed from the best by less than `LEAST_CHANGE` of the spread
radius   the half-width of the local step's trust region, as a share of each range
box      the half-width of the near step's box
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TypedDict

import numpy as np

from thalweg.searchers.history import History
from thalweg.searchers.solvers.box import WARY_TRIALS, lands_on_bound
from thalweg.searchers.space.parameters import Array

REFINING = ("near", "local", "smoothed")

RECENT = 200  # a new result is compared with this many of the latest results
LEAST_GAIN, LEAST_CHANGE = 0.01, 0.001
LEAST_PATIENCE, PATIENCE_PER_AXIS = 4, 0.8  # steps without a gain before the search is stalled

LOCAL_EVERY, LOCAL_EVERY_IF_NOISY = 3, 2
LONGEST_LOCAL_GAP, LONGEST_WIDE_GAP = 12, 3
NEAR_IF_STUCK, NEAR_IF_SETTLED = 0.5, 0.12  # probabilities of a near step

FIRST_RADIUS, LEAST_RADIUS, LARGEST_RADIUS = 0.15, 1e-7, 0.5
RADIUS_SHRINKS = 0.6
FIRST_BOX, RESTART_BOX, LEAST_BOX, LARGEST_BOX = 0.3, 0.6, 0.03, 1.2
BOX_GROWS, BOX_SHRINKS, BOX_SHRINKS_IF_POOR = 1.5, 0.85, 0.7


class ScheduleState(TypedDict):
    best: int | None  # the row of the best result
    stale: int  # steps since the last significant gain
    settled: bool
    radius: float
    box: float
    wary: int  # remaining steps that may go only halfway to a bound
    local_in: int  # steps until the next local one
    local_gap: int  # the next value of `local_in` while local steps are backing off
    wide_in: int  # near steps until the next wide one
    wide_gap: int  # near steps between two wide ones


def first_schedule() -> ScheduleState:
    return ScheduleState(
        best=None,
        stale=0,
        settled=False,
        radius=FIRST_RADIUS,
        box=FIRST_BOX,
        wary=0,
        local_in=LOCAL_EVERY,
        local_gap=LOCAL_EVERY,
        wide_in=1,
        wide_gap=1,
    )


@dataclass(frozen=True)
class Comparison:
    """How a result compares with the earlier results."""

    won: bool  # the result is the new best
    poor: bool  # the trial failed, or its value is worse than the median
    gain: float  # over the previous best; negative if the result won only by a smaller constraint violation
    spread: float


@dataclass
class Schedule:
    """Reads and updates the searcher's `state`. It stores nothing itself, so that a search can be resumed."""

    state: ScheduleState
    history: History
    noisy: bool  # noise was declared
    on_grid: bool  # every axis has only a few levels
    workers: int

    @property
    def stalled(self) -> bool:
        """Always False under declared noise, because noise hides gains."""
        patience = max(LEAST_PATIENCE, PATIENCE_PER_AXIS * self.history.x.shape[1])
        return self.state["stale"] > patience and not self.noisy

    @property
    def stuck(self) -> bool:
        return self.stalled and not self.on_grid

    def local_is_next(self, suspects_noise: bool) -> bool:
        """Whether to take a local step now. Where they are unlikely to help, each unsuccessful one doubles the wait."""
        state = self.state
        state["local_in"] -= 1
        if state["local_in"] > 0:
            return False
        if self.noisy:
            state["local_in"] = LOCAL_EVERY_IF_NOISY
        elif self.stuck or self.on_grid or suspects_noise:
            state["local_in"] = state["local_gap"]
        else:
            state["local_in"] = LOCAL_EVERY
        state["local_gap"] = min(2 * state["local_gap"], LONGEST_LOCAL_GAP)
        return True

    def near_is_next(self, rng: np.random.Generator) -> bool:
        """Chooses between a near step (True) and a wide step (False)."""
        state = self.state
        near = state["wide_in"] > 0
        if near:
            state["wide_in"] -= 1
        else:
            state["wide_in"] = state["wide_gap"] + (1 if self.noisy else 0)
        if self.stuck:
            return rng.random() < (NEAR_IF_SETTLED if state["settled"] else NEAR_IF_STUCK)
        return near

    def shrink_radius(self) -> None:
        self.state["radius"] *= RADIUS_SHRINKS

    def learn(self, row: int) -> None:
        """Updates the state with the result in `row`."""
        trial = self.history.trials[row]
        if self.state["best"] is None and trial.status == "stopped":
            return  # there is no best value to compare it with yet
        comparison = self._compare(row)
        self._update_counters(trial.notes.get("step"), comparison)
        self._resize(row, comparison)
        if comparison.won:
            self.state["best"] = row

    def _compare(self, row: int) -> Comparison:
        history, best = self.history, self.state["best"]
        recent = np.sort(history.filled(np.array(history.told[-RECENT:])))
        last = len(recent) - 1
        median, upper_quartile = np.interp([0.5 * last, 0.75 * last], np.arange(last + 1), recent).tolist()
        forecast = history.forecasts.get(row)
        value = float(history.y[row]) if forecast is None else forecast.value
        return Comparison(
            won=bool(history.complete[row]) and (best is None or history.improves(row, best)),
            poor=math.isnan(value) or value > median,
            gain=math.inf if best is None else float(history.y[best]) - value,
            spread=upper_quartile - value,
        )

    def _update_counters(self, step: str | None, comparison: Comparison) -> None:
        """Updates the counters that choose the kind of the next steps."""
        state = self.state
        if comparison.won and (comparison.gain > LEAST_GAIN * comparison.spread or comparison.gain < 0):
            state["stale"] = 0
            state["settled"] = False
        elif step == "wide" or step in REFINING:  # design points and warm-start results do not count towards a stall
            state["stale"] += 1
        if step == "near":
            state["settled"] = abs(comparison.gain) < LEAST_CHANGE * comparison.spread
        elif step == "wide":
            state["wide_gap"] = min(state["wide_gap"] + 1, LONGEST_WIDE_GAP) if comparison.poor else 1
        elif step == "local" and comparison.won:
            state["local_in"] = 0
            state["local_gap"] = LOCAL_EVERY

    def _resize(self, row: int, comparison: Comparison) -> None:
        """Updates the trust-region radius, the near step's box and the `wary` counter."""
        state, x = self.state, self.history.x
        step = self.history.trials[row].notes.get("step")
        move = x[row] - x[row if state["best"] is None else state["best"]]
        self._resize_radius(row, move, comparison)
        if step == "near":
            self._resize_box(comparison)
        if step in ("near", "local"):
            poor_at_bound = comparison.poor and lands_on_bound(x[row], move)
            state["wary"] = WARY_TRIALS if poor_at_bound else max(state["wary"] - 1, 0)

    def _resize_radius(self, row: int, move: Array, comparison: Comparison) -> None:
        notes, radius = self.history.trials[row].notes, self.state["radius"]
        if notes.get("step") == "local" and comparison.won:
            radius = min(max(radius, 2 * notes["length"]), LARGEST_RADIUS)
        elif notes.get("step") == "local":
            radius *= RADIUS_SHRINKS
        elif comparison.won:  # the centre has moved, so there may be more to gain
            radius = max(radius, min(float(np.abs(move).max()) / 2, FIRST_RADIUS))
        self.state["radius"] = radius if radius > LEAST_RADIUS else FIRST_RADIUS

    def _resize_box(self, comparison: Comparison) -> None:
        box = self.state["box"]
        if comparison.won:
            box = min(BOX_GROWS * box, LARGEST_BOX)
        else:
            factor = BOX_SHRINKS_IF_POOR if comparison.poor else BOX_SHRINKS
            box *= factor ** (1 / math.sqrt(self.workers))  # parallel steps fail for the same reason
        self.state["box"] = box if box > LEAST_BOX else RESTART_BOX
