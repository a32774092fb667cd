"""The scheduler that needs no tuning. docs/stopping.md has the reasons."""

from __future__ import annotations

import bisect
import math
from collections.abc import Sequence
from typing import Any

from thalweg.searchers.base import ModelSearcher, Searcher, one_thread
from thalweg.searchers.bayesian import BayesSearcher
from thalweg.searchers.history import Trial
from thalweg.searchers.script import ScriptedSearcher
from thalweg.searchers.stopping.auto.forecaster import Forecaster
from thalweg.searchers.stopping.auto.opening import next_finalist, points_to_screen, screening_epochs
from thalweg.searchers.stopping.auto.overflow import Overflow
from thalweg.searchers.stopping.base import Scheduler

LEAST_CHANCE = 0.2  # of ending among the good trainings, that a trial needs to go on
REFINING_PATIENCE = 3  # divides that for a trial whose exact result the searcher wants
PLENTY_OF_TRIALS = 50
LEAST_GRACE, MOST_GRACE = 1 / 27, 1 / 2  # shares of a training
# The chance of being the best for which a stopped point is run again, and the same once no new point is left.
RERUN_CHANCE, LAST_RERUN_CHANCE = 0.5, 0.05
KEPT_CHECKPOINTS = 20  # of stopped trials. One that has lost its own is run again from its start.
SEASONED = 6  # finished curves. With fewer, forecasts are so wide that any point seems to have a chance.


class AutoScheduler(Scheduler):
    """Stops a training when the forecast of its end leaves it little chance of being among the good ones.

    It marks trials in their notes: "screened" if they get only a few epochs, and "again", with the number of a
    stopped trial, if they run its point to the end.
    """

    needs_max_epochs = True
    max_epochs: int

    def __init__(self, searcher: Searcher, **common: Any) -> None:
        super().__init__(searcher, **common)
        self._forecaster = Forecaster(searcher, self.max_epochs)
        self._overflow = Overflow()
        self._screening = screening_epochs(self._forecaster.rungs, self.max_epochs)
        self._drought = 0  # epochs spent since a training was last finished
        # The others build each step on the last results, and cannot take back what a short run told them.
        learns = isinstance(searcher, (ModelSearcher, ScriptedSearcher))
        self.continues = isinstance(searcher, BayesSearcher) or not learns

    def ask(self) -> Trial | None:
        searcher = self.searcher
        if "to_screen" not in searcher.state:
            searcher.state["to_screen"] = points_to_screen(searcher, self.max_epochs) if self.continues else 0
        planned = searcher.state["to_screen"]
        with one_thread():
            self._forecaster.inform_searcher()
        if stopped := next_finalist(searcher, planned) or self._most_promising(RERUN_CHANCE):
            return self._again(stopped)
        if (trial := searcher.ask()) is None:
            stopped = next_finalist(searcher, 0) or self._most_promising(LAST_RERUN_CHANCE)
            return None if stopped is None else self._again(stopped)
        if not _runs_whole(trial) and sum("screened" in other.notes for other in searcher.trials) < planned:
            # As a point of the design, it is not held against the step that chose it when it does not win.
            trial.notes.update(screened=True, step="design")
        return trial

    def goes_on(self, trial: Trial, curve: Sequence[float]) -> bool:
        if not math.isfinite(curve[-1]):
            return not self._overflow.is_fatal(curve)
        if _runs_whole(trial):
            return True
        if "screened" in trial.notes:
            # If the search has ended, there is no trial left to run it again with.
            return len(curve) < self._screening or self.searcher.stop_reason is not None
        if (rung := self._rung_just_reached(curve)) is None or len(curve) < self._grace(trial):
            return True
        with one_thread():
            chance = self._forecaster.chance_of_good(trial, curve, rung)
        return chance is None or chance >= self._least_chance(trial, len(curve))

    def learn(self, trial: Trial, curve: Sequence[float]) -> None:
        self._forecaster.add(trial, curve)
        self._overflow.learn(curve)
        self._drought = 0 if trial.status == "complete" else self._drought + len(curve)

    def worth_continuing(self) -> set[int]:
        searcher, history = self.searcher, self.searcher.history
        reruns = {trial.notes["again"]: trial for trial in searcher.trials if "again" in trial.notes}
        promised = {number for number, rerun in reruns.items() if rerun.status == "pending"}
        stopped = [trial for trial in searcher.trials if trial.status == "stopped" and trial.number not in reruns]

        def prospect(trial: Trial) -> float:
            forecast = history.forecasts.get(trial.row)
            return float(history.y[trial.row]) if forecast is None else forecast.value

        best = sorted(stopped, key=prospect)[: max(KEPT_CHECKPOINTS, searcher.workers)] if self.continues else []
        return promised | {trial.number for trial in best}

    def _rung_just_reached(self, curve: Sequence[float]) -> int | None:
        """A rung whose epoch had no value is reached with the next that has."""
        rungs = self._forecaster.rungs
        rung = bisect.bisect_right(rungs, len(curve)) - 1
        if rung < 0 or any(math.isfinite(curve[k]) for k in range(rungs[rung] - 1, len(curve) - 1)):
            return None
        return rung

    def _grace(self, trial: Trial) -> float:
        """The epochs that a trial gets whatever is forecast: 1, 2, 1, 4, 1, 2, 1, 8, ... times the least.

        A model that always stopped slow starters would never learn that they can win. Each length is given half as
        often as the one before, so all cost the same, and the model can go on from whichever shows the turn.
        """
        count = trial.number + 1
        power_of_two = count & -count
        return min(power_of_two * LEAST_GRACE, MOST_GRACE) * self.max_epochs

    def _least_chance(self, trial: Trial, epoch: int) -> float:
        searcher = self.searcher
        # In the first third it costs little to wait for the next rung, and a stop teaches the searcher little.
        chance = LEAST_CHANCE * math.sqrt(min(3 * epoch / self.max_epochs, 1.0))
        # Saved epochs buy more trials only while the budget has some.
        chance *= min(max((searcher.budget - len(searcher.trials)) / PLENTY_OF_TRIALS, 0.25), 1.0)
        # Only finished trainings can win, or prove the forecasts wrong.
        chance *= 0.5 ** (self._drought / self.max_epochs / searcher.workers)
        return chance if searcher.may_stop(trial) else chance / REFINING_PATIENCE

    def _most_promising(self, least_chance: float) -> Trial | None:
        """A stopped trial that looks good in the light of later curves. One at a time, as each changes the model."""
        reruns = [trial for trial in self.searcher.trials if "again" in trial.notes]
        one_is_running = any(trial.status == "pending" for trial in reruns)
        must_wait = one_is_running or self._forecaster.finished < SEASONED
        if not self.continues or (must_wait and not self.searcher.exhausted):
            return None
        done = {trial.notes["again"] for trial in reruns}
        with one_thread():
            chances = [pair for pair in self._forecaster.chances_of_best() if pair[1].number not in done]
        chance, trial = max(chances, key=lambda pair: pair[0], default=(0.0, None))
        return trial if chance >= least_chance else None

    def _again(self, stopped: Trial) -> Trial | None:
        return self.searcher.ask_for(stopped.params, {"step": "again", "again": stopped.number})


def _runs_whole(trial: Trial) -> bool:
    """The first trial, so that there is a result however soon the search ends; the user's own points; and reruns."""
    return trial.number == 0 or trial.notes.get("step") in ("start", "again")
