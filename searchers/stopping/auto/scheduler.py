"""The scheduler that needs no tuning: halving with paused trainings. docs/methods/scheduler.md has the reasons."""

import math
from collections.abc import Sequence
from typing import Any

from thalweg.searchers.base import Searcher
from thalweg.searchers.history import Trial
from thalweg.searchers.script import ScriptedSearcher
from thalweg.searchers.stopping.auto.forecasts import forecasts_of
from thalweg.searchers.stopping.auto.overflow import Overflow
from thalweg.searchers.stopping.auto.rungs import Rung, rungs_of
from thalweg.searchers.stopping.auto.settings import HalvingSettings
from thalweg.searchers.stopping.base import Scheduler, Suggestion
from thalweg.verdict import Verdict

KEPT_CHECKPOINTS = 20  # of paused trials. One that has lost its own trains again from its start.


class AutoScheduler(Scheduler):
    """A training goes on past a rung if it is among the best there, and is paused until it is.

    Li et al. (2020) always let a third go on. Here the share follows how well the rung has foretold the ends.
    """

    needs_max_epochs = True
    max_epochs: int
    settings = HalvingSettings()

    def __init__(self, searcher: Searcher, **common: Any) -> None:
        super().__init__(searcher, **common)
        self._rungs = rungs_of(self.max_epochs, self.settings)
        self._overflow = Overflow()
        self._finals: dict[int, float] = {}  # of the complete trials, signed
        self._infeasible: set[int] = set()
        self._stopped: dict[int, int] = {}  # the epochs of each

    def suggest(self) -> Suggestion | None:
        if (suggestion := self._promotion(is_closing=False)) is not None:
            return suggestion
        self._tell_forecasts()
        if (trial := self.searcher.ask()) is None:
            return self._promotion(is_closing=True)
        # The first trial gives a result however soon the search ends, and the user's own points are wanted in full.
        runs_whole = trial.number == 0 or self.searcher.was_enqueued(trial) or self._whole_run_is_due()
        return Suggestion(trial, ask_at=self.max_epochs if runs_whole else None)

    def _whole_run_is_due(self) -> bool:
        settings = self.settings
        trainings = len(self._finals) + sum(self._stopped.values()) / self.max_epochs
        whole_runs = sum(each.ask_at == self.max_epochs for each in self.suggestions.values())
        by_epochs = settings.whole_share * (trainings - settings.whole_after)
        # Where the trials will run out first, saved epochs buy nothing, and a lost winner is the greater risk.
        asked = len(self.searcher.trials)
        by_trials = (
            min(settings.whole_by_the_end * (asked / self.searcher.budget) ** 2, settings.whole_share * asked) - 1
        )
        if max(by_epochs, by_trials) < 0:
            return False
        return whole_runs <= max(by_epochs, by_trials) or self._leader_started_slowly()

    def _leader_started_slowly(self) -> bool:
        """Whether the best training so far is far down in a rung's ranking. Then the rungs are not to be believed."""
        if (leader := self.searcher.leader) is None:
            return False
        rankings = (self._ranking_at(rung) for rung in self._rungs if leader.number in rung.levels)
        return any(ranking.index(leader.number) > self.settings.slow_place * len(ranking) for ranking in rankings)

    def _promotion(self, is_closing: bool) -> Suggestion | None:
        """A paused trial that has come to be among the best of its rung, from the highest rung that has one."""
        for rung in reversed(self._rungs):
            for number in self._best_at(rung, is_closing):
                if number in self.paused and self._last_rung_of(number) is rung:
                    return Suggestion(self.searcher.trials[number], ask_at=self._stopped[number] + 1)
        return None

    def _last_rung_of(self, number: int) -> Rung | None:
        return next((rung for rung in reversed(self._rungs) if number in rung.levels), None)

    def _ranking_at(self, rung: Rung) -> list[int]:
        """Those that broke a measured constraint set no bar for the others."""
        return sorted(rung.levels.keys() - self._infeasible, key=lambda number: (rung.levels[number], number))

    def _best_at(self, rung: Rung, is_closing: bool) -> list[int]:
        """Once no new point is left, the share is rounded up, so that the best of each rung get to their end."""
        ranking = self._ranking_at(rung)
        count = len(ranking) * self._share_at(rung)
        return ranking[: math.ceil(count) if is_closing else math.floor(count + 1e-9)]

    def _share_at(self, rung: Rung) -> float:
        settings = self.settings
        if self._infeasible and self.searcher.leader is None:  # there is nothing to beat yet
            return 1.0
        surprise = settings.usual_agreement - rung.agreement_with(self._finals)
        share = settings.usual_share + settings.share_by_agreement * surprise
        for_enough = (settings.least_finished / self.searcher.budget) ** (1 / len(self._rungs))
        return min(max(share, for_enough, 0.75 * settings.usual_share), 1.0)

    def _tell_forecasts(self) -> None:
        if self._finals and self._stopped:
            for number, forecast in forecasts_of(self._rungs, self._finals, self._stopped, self.settings).items():
                self.searcher.expect(self.searcher.trials[number], forecast)

    def judge(self, trial: Trial, curve: Sequence[float]) -> Verdict:
        if not math.isfinite(curve[-1]):
            return Verdict.STOP if self._overflow.is_fatal(curve) else Verdict.CONTINUE
        length = self.epochs_of(trial) or self.max_epochs
        reached = [rung for rung in self._note_levels(trial, curve) if rung.level_of(curve[:-1], length) is None]
        # A sequential method builds each step on the last results, and cannot take back what a pause told it.
        is_final = isinstance(self.searcher, ScriptedSearcher)
        if not reached or trial.number in self._best_at(reached[-1], is_closing=is_final):
            return Verdict.CONTINUE
        return Verdict.STOP if is_final else Verdict.PAUSE

    def explain(self, trial: Trial, curve: Sequence[float]) -> str:
        rung, sign = self._last_rung_of(trial.number), self.searcher.sign
        if rung is None or not math.isfinite(curve[-1]):
            return "Its value was not a finite number for several epochs."
        ranking, best = self._ranking_at(rung), self._best_at(rung, is_closing=False)
        bar = (
            f"It needed {sign * rung.levels[best[-1]]:.4g} to go on." if best else "None goes on until more have come."
        )
        text = (
            f"It had {sign * curve[-1]:.4g}, which was place {ranking.index(trial.number) + 1} of {len(ranking)}. {bar}"
        )
        forecasts = forecasts_of(self._rungs, self._finals, {trial.number}, self.settings) if self._finals else {}
        if trial.number in forecasts:
            end, lowest = forecasts[trial.number].value, min(self._finals.values())
            text += f" It was forecast to end near {sign * end:.4g}, against the best so far of {sign * lowest:.4g}."
        return text

    def _note_levels(self, trial: Trial, curve: Sequence[float]) -> list[Rung]:
        """Gives the rungs that the curve has reached."""
        length, reached = self.epochs_of(trial) or self.max_epochs, []
        for rung in self._rungs:
            if (level := rung.level_of(curve, length)) is not None:
                rung.levels[trial.number] = level
                reached.append(rung)
        return reached

    def learn(self, trial: Trial, curve: Sequence[float]) -> None:
        self._overflow.learn(curve)
        self._note_levels(trial, curve)
        self._stopped.pop(trial.number, None)
        if trial.status == "stopped":
            self._stopped[trial.number] = len(curve)
        elif trial.status == "failed":  # an early lead that ends in an error is no bar
            for rung in self._rungs:
                rung.levels.pop(trial.number, None)
        else:
            self._finals[trial.number] = float(self.searcher.history.y[trial.row])
            self._infeasible |= set() if trial.feasible else {trial.number}

    def worth_continuing(self) -> set[int]:
        """Those nearest to going on, the higher rungs first where that is equal."""
        places: dict[int, float] = {}
        for rung in self._rungs:
            ranking = self._ranking_at(rung)
            places |= {number: (place + 1) / len(ranking) for place, number in enumerate(ranking)}
        nearest = sorted(self.paused, key=lambda number: (places.get(number, 1.0), -self._stopped[number], number))
        return set(nearest[: max(KEPT_CHECKPOINTS, self.searcher.workers)])
