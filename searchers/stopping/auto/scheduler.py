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
from thalweg.searchers.stopping.base import Scheduler, Suggestion
from thalweg.verdict import Verdict

LEAST_CHANCE = 0.2  # of ending among the good trainings, that a trial needs to go on
REFINING_PATIENCE = 3  # divides that for a trial whose exact result the searcher wants
PLENTY_OF_TRIALS = 50
LEAST_GRACE, MOST_GRACE = 1 / 27, 1 / 2  # shares of a training
# The chance of being the best for which a stopped point is run again, and the same once no new point is left.
RERUN_CHANCE, LAST_RERUN_CHANCE = 0.5, 0.05
KEPT_CHECKPOINTS = 20  # of stopped trials. One that has lost its own is run again from its start.
MIN_FINISHED_CURVES = 6  # finished curves. With fewer, forecasts are so wide that any point seems to have a chance.


class AutoScheduler(Scheduler):
    """Stops a training when the forecast of its end leaves it little chance of being among the good ones.

    A trial that is screened has an `ask_at`. A paused trial goes on as a new one that starts from its checkpoint.
    """

    needs_max_epochs = True
    max_epochs: int

    def __init__(self, searcher: Searcher, **common: Any) -> None:
        super().__init__(searcher, **common)
        self._forecaster = Forecaster(searcher, self.max_epochs)
        self._overflow = Overflow()
        self._screening = screening_epochs(self._forecaster.rungs, self.max_epochs)
        self._epochs_since_completion = 0
        # The others build each step on the last results, and cannot take back what a short run told them.
        learns = isinstance(searcher, (ModelSearcher, ScriptedSearcher))
        self.continues = isinstance(searcher, BayesSearcher) or not learns

    def suggest(self) -> Suggestion | None:
        searcher = self.searcher
        if "to_screen" not in searcher.state:
            searcher.state["to_screen"] = points_to_screen(searcher, self.max_epochs) if self.continues else 0
        planned = searcher.state["to_screen"]
        with one_thread():
            self._forecaster.inform_searcher()
        if len(searcher.trials) >= searcher.budget:
            return None
        if stopped := self._next_finalist(planned) or self._most_promising(RERUN_CHANCE):
            return self._again(stopped)
        if (trial := searcher.ask()) is None:
            stopped = self._next_finalist(0) or self._most_promising(LAST_RERUN_CHANCE)
            return None if stopped is None else self._again(stopped)
        if self._runs_whole(trial) or len(self._screened) >= planned:
            return Suggestion(trial)
        # As a point of the design, it is not held against the step that chose it when it does not win.
        trial.notes.update(screened=True, step="design")
        return Suggestion(trial, ask_at=self._screening)

    @property
    def _screened(self) -> list[Trial]:
        return [suggestion.trial for suggestion in self.suggestions.values() if suggestion.ask_at]

    @property
    def _reruns(self) -> dict[int, Trial]:
        """By the number of the trial that each goes on from."""
        return {each.start_from: each.trial for each in self.suggestions.values() if each.start_from is not None}

    def _next_finalist(self, planned: int) -> Trial | None:
        chosen = [self.searcher.trials[number] for number in self._reruns]
        return next_finalist(self.searcher, self._screened, self.paused, chosen, planned)

    def _runs_whole(self, trial: Trial) -> bool:
        """The first trial, so that there is a result however soon the search ends; the user's points; and reruns."""
        suggestion = self.suggestions.get(trial.number, Suggestion(trial))
        return trial.number == 0 or self.searcher.was_enqueued(trial) or suggestion.start_from is not None

    def judge(self, trial: Trial, curve: Sequence[float]) -> Verdict:
        if self._goes_on(trial, curve):
            return Verdict.CONTINUE
        return Verdict.PAUSE if self.continues else Verdict.STOP

    def _goes_on(self, trial: Trial, curve: Sequence[float]) -> bool:
        if not math.isfinite(curve[-1]):
            return not self._overflow.is_fatal(curve)
        if self._runs_whole(trial):
            return True
        if self.suggestions.get(trial.number, Suggestion(trial)).ask_at:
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
        self._epochs_since_completion = 0 if trial.status == "complete" else self._epochs_since_completion + len(curve)

    def worth_continuing(self) -> set[int]:
        searcher, history = self.searcher, self.searcher.history
        stopped = [searcher.trials[number] for number in sorted(self.paused)]

        def prospect(trial: Trial) -> float:
            forecast = history.forecasts.get(trial.row)
            return float(history.y[trial.row]) if forecast is None else forecast.value

        best = sorted(stopped, key=prospect)[: max(KEPT_CHECKPOINTS, searcher.workers)]
        return {trial.number for trial in best}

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
        chance *= 0.5 ** (self._epochs_since_completion / self.max_epochs / searcher.workers)
        return chance if searcher.may_stop(trial) else chance / REFINING_PATIENCE

    def _most_promising(self, least_chance: float) -> Trial | None:
        """A stopped trial that looks good in the light of later curves. One at a time, as each changes the model."""
        one_is_running = any(trial.status == "pending" for trial in self._reruns.values())
        must_wait = one_is_running or self._forecaster.finished < MIN_FINISHED_CURVES
        if not self.continues or (must_wait and not self.searcher.exhausted):
            return None
        with one_thread():
            chances = [pair for pair in self._forecaster.chances_of_best() if pair[1].number in self.paused]
        chance, trial = max(chances, key=lambda pair: pair[0], default=(0.0, None))
        return trial if chance >= least_chance else None

    def _again(self, stopped: Trial) -> Suggestion | None:
        trial = self.searcher.ask_for(stopped.params, {"step": "again", "again": stopped.number})
        return None if trial is None else Suggestion(trial, start_from=stopped.number)
