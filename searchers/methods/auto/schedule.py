"""Chooses the kind of `auto`'s next step, and the size of its local ones, from the results of the earlier steps.

spread   the upper quartile of recent values minus the new value: the scale on which gains are measured
stuck    no result has gained enough for more steps than there are axes. A grid is never stuck, since it runs out of
         nearby points, and nor is a noisy search, since noise hides gains.
radius   the half-width of the local step's trust region, as a share of each range
"""

import math
from dataclasses import dataclass
from typing import TypedDict

import numpy as np

from thalweg.searchers.bayesian import MAX_POINTS
from thalweg.searchers.history import History
from thalweg.searchers.methods.auto.settings import AutoSettings

REFINING = ("near", "local", "smoothed")


class ScheduleState(TypedDict):
    best: int | None  # the row of the best result
    stale: int  # steps since the last significant gain
    settled: bool  # the last near step hardly changed the value
    radius: float
    local_in: int  # steps until the next local one
    local_gap: int  # the next value of `local_in` while local steps are backing off
    wide_in: int  # near steps until the next wide one
    wide_gap: int  # near steps between two wide ones


def first_schedule(settings: AutoSettings) -> ScheduleState:
    every = settings.local_every
    return ScheduleState(
        best=None,
        stale=0,
        settled=False,
        radius=settings.first_radius,
        local_in=every,
        local_gap=every,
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
    settings: AutoSettings
    noisy: bool  # noise was declared
    on_grid: bool  # every axis has only a few levels

    @property
    def stuck(self) -> bool:
        return self.state["stale"] > self.history.x.shape[1] and not (self.noisy or self.on_grid)

    def local_is_next(self, suspects_noise: bool) -> bool:
        """Whether to take a local step now. Where they are unlikely to help, each unsuccessful one doubles the wait."""
        state, settings = self.state, self.settings
        state["local_in"] -= 1
        if state["local_in"] > 0:
            return False
        if self.noisy:
            state["local_in"] = settings.local_every_if_noisy
        elif self.stuck or self.on_grid or suspects_noise:
            state["local_in"] = state["local_gap"]
        else:
            state["local_in"] = settings.local_every
        state["local_gap"] = min(2 * state["local_gap"], settings.longest_local_gap)
        return True

    def near_is_next(self) -> bool:
        """Chooses between a near step (True) and a wide step (False). A search that is stuck takes them in turn."""
        state = self.state
        if self.stuck and state["settled"]:  # there is nothing left in this valley
            return state["stale"] % self.settings.longest_local_gap == 0
        if near := state["wide_in"] > 0:
            state["wide_in"] -= 1
        else:
            state["wide_in"] = 1 if self.stuck else state["wide_gap"] + self.noisy
        return near

    def shrink_radius(self) -> None:
        self.state["radius"] *= self.settings.radius_shrinks

    def learn(self, row: int) -> None:
        """Updates the state with the result in `row`."""
        trial = self.history.trials[row]
        if self.state["best"] is None and trial.status == "stopped":
            return  # there is no best value to compare it with yet
        comparison = self._compare(row)
        self._update_counters(trial.notes.get("step"), comparison)
        self._resize_radius(row, comparison)
        if comparison.won:
            self.state["best"] = row

    def _compare(self, row: int) -> Comparison:
        history, best = self.history, self.state["best"]
        recent = np.sort(history.filled(np.array(history.told[-MAX_POINTS:])))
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
        state, settings = self.state, self.settings
        if comparison.won and (comparison.gain > settings.least_gain * comparison.spread or comparison.gain < 0):
            state["stale"], state["settled"] = 0, False
        elif step == "wide" or step in REFINING:  # design points and warm-start results do not count towards a stall
            state["stale"] += 1
        if step == "near":
            state["settled"] = abs(comparison.gain) < settings.least_gain / 10 * comparison.spread
        elif step == "wide":
            state["wide_gap"] = min(state["wide_gap"] + 1, settings.longest_wide_gap) if comparison.poor else 1
        elif step == "local" and comparison.won:
            state["local_in"] = 0
            state["local_gap"] = settings.local_every

    def _resize_radius(self, row: int, comparison: Comparison) -> None:
        state, settings, x = self.state, self.settings, self.history.x
        notes, radius = self.history.trials[row].notes, state["radius"]
        if notes.get("step") == "local" and comparison.won:
            radius = min(max(radius, 2 * notes["length"]), 0.5)  # which reaches both bounds from the centre
        elif notes.get("step") == "local":
            radius *= settings.radius_shrinks
        elif comparison.won and state["best"] is not None:  # the centre has moved, so there may be more to gain
            radius = max(radius, min(float(np.abs(x[row] - x[state["best"]]).max()) / 2, settings.first_radius))
        state["radius"] = radius if radius > settings.least_radius else settings.first_radius
