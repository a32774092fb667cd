"""Keeps the curves of a search, and says from them what chance an unfinished training has."""

from __future__ import annotations

import bisect
from collections.abc import Sequence

import numpy as np
from scipy.special import stdtr

from thalweg.searchers.base import Searcher
from thalweg.searchers.history import Forecast, Trial
from thalweg.searchers.models.learning_curve import LOWEST, CurveModel, outline
from thalweg.searchers.space.parameters import Array
from thalweg.searchers.stopping.auto.curves import Ended, Reading, rungs_of, without_gaps

LEAST_FINISHED = 3  # curves that must have gone past a rung before it judges anything
TAIL = 6  # degrees of freedom of a forecast: trainings surprise more often than a normal law allows
GROWTH = 1.15  # the model is fitted anew when the curves, or the finished ones, have grown by this factor
LEAST_AGREEMENT = 0.35  # below it, a rung judges only curves that are behind every finished one
GOOD = 0.25  # the best share of the finished trainings


class Forecaster:
    """The model is a function of the first so many curves, and is fitted when needed. So a resume finds the same."""

    def __init__(self, searcher: Searcher, max_epochs: int) -> None:
        self.searcher, self.max_epochs, self.rungs = searcher, max_epochs, rungs_of(max_epochs)
        self._ended: list[Ended] = []
        self._results: list[float] = []  # of the feasible trials, best first
        self._finished_past = [0] * len(self.rungs)
        self._due = (0, 0)  # how many curves the model is to see, and how many of those are finished
        self._fitted = 0  # how many it has seen
        self._model: CurveModel | None = None
        self._reading = Reading()
        self._forecasts: list[tuple[float, float]] = []  # the final z of each of `_ended`, and its deviation
        self._shared = 0  # how many of those the searcher has

    def add(self, trial: Trial, curve: Sequence[float]) -> None:
        """Takes in a trial that has ended in any way."""
        if trial.feasible:
            bisect.insort(self._results, float(self.searcher.history.y[trial.row]))
        if (ended := Ended.of(trial, self.searcher.history.y[trial.row], curve, self.max_epochs)) is None:
            return
        self._ended.append(ended)
        for rung in range(0 if ended.stopped else len(ended.outlines)):
            self._finished_past[rung] += 1
        counts = len(self._ended), self._finished_past[0]
        grown = any(count > GROWTH * before for count, before in zip(counts, self._due, strict=True))
        if grown or trial is self.searcher.leader:
            self._due = counts

    def chance_of_good(self, trial: Trial, curve: Sequence[float], rung: int) -> float | None:
        """That a running trial ends among the good ones. None unless curves are known to tell at this rung."""
        if not self._judges(rung) or (model := self._current()) is None or rung not in model.regressions:
            return None
        regression = model.regressions[rung]
        so_far = self._reading.converted(outline(without_gaps(curve), self.rungs[rung], self.max_epochs))
        # Where a lead says little, a forecast is a guess from the parameters, which the searcher has made already.
        if regression.agreement < LEAST_AGREEMENT and model.scale.to_z(so_far[0]) <= regression.worst_finished:
            return None
        mean, deviation = model.predict(self._features([trial])[0], so_far, rung)
        good = self._results[int(GOOD * (len(self._results) - 1))]
        return float(stdtr(TAIL, (model.scale.to_z(good) - mean) / deviation))

    def chances_of_best(self) -> list[tuple[float, Trial]]:
        """For each stopped trial, the chance that it would have ended as the best so far."""
        if not self._judges(0) or (model := self._current()) is None:
            return []
        means, deviations = np.array(self._all_forecasts(model)).T
        chances = stdtr(TAIL, (model.scale.to_z(self._results[0]) - means) / np.maximum(deviations, 1e-12))
        return [(chance, each.trial) for chance, each in zip(chances, self._ended, strict=True) if each.stopped]

    @property
    def finished(self) -> int:
        """How many whole curves it has learnt from."""
        return self._finished_past[0] if self.rungs else 0

    def inform_searcher(self) -> None:
        """Gives it the forecasts of stopped trials that are new or revised."""
        if (model := self._current()) is None:
            return
        forecasts = self._all_forecasts(model)
        for each, (mean, deviation) in zip(self._ended[self._shared :], forecasts[self._shared :], strict=True):
            if each.stopped:
                # Only a finished training may move what the searcher takes for the best.
                z = np.maximum(max(mean, 0.0) + deviation * np.array([-1, 0, 1]), LOWEST)
                values = model.scale.to_values(z)
                self.searcher.expect(each.trial, Forecast(*values.tolist()))
        self._shared = len(forecasts)

    def _judges(self, rung: int) -> bool:
        """Until some trial has met the measured constraints, there is nothing to beat."""
        return bool(self.rungs and self._results) and self._finished_past[rung] >= LEAST_FINISHED

    def _features(self, trials: Sequence[Trial]) -> Array:
        return self.searcher.space.features(self.searcher.history.x[[trial.row for trial in trials]])

    def _current(self) -> CurveModel | None:
        count, finished = self._due
        if finished and count != self._fitted:
            ended = self._ended[:count]
            self._reading = Reading.of([each for each in ended if not each.stopped])
            self._model = model = CurveModel(
                self._features([each.trial for each in ended]),
                [self._reading.converted(each.outlines) for each in ended],
                np.array([each.final for each in ended]),
                [rung / self.max_epochs for rung in self.rungs],
            )
            self._forecasts = list(zip(model.means.tolist(), model.deviations.tolist(), strict=True))
            self._fitted, self._shared = count, 0
        return self._model

    def _all_forecasts(self, model: CurveModel) -> list[tuple[float, float]]:
        for each in self._ended[len(self._forecasts) :]:
            rung = min(len(each.outlines), len(model.regressions)) - 1
            x = self._features([each.trial])[0]
            self._forecasts.append(model.predict(x, self._reading.converted(each.outlines[rung]), rung))
        return self._forecasts
