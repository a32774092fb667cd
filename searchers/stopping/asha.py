"""Asynchronous successive halving (Li et al., 2020), in the stopping form that Ray Tune uses."""

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np

from thalweg.errors import InputError
from thalweg.searchers.base import Searcher
from thalweg.searchers.history import Trial
from thalweg.searchers.solvers.fronts import front_ranks
from thalweg.searchers.stopping.base import Scheduler, or_worst
from thalweg.verdict import Verdict


class Asha(Scheduler):
    """After `grace`, `grace * reduction`, ... epochs, only the best 1 / `reduction` of the trials go on."""

    handles_several = True

    def __init__(self, searcher: Searcher, *, grace: int = 1, reduction: int = 3, **common: Any) -> None:
        super().__init__(searcher, **common)
        if grace < 1 or reduction < 2:
            raise InputError(f"ASHA needs grace >= 1 and reduction >= 2, not {grace} and {reduction}.")
        self.grace, self.reduction = grace, reduction
        self._rungs: dict[int, dict[int, Any]] = defaultdict(dict)  # by epoch, then by trial

    def judge(self, trial: Trial, curve: Sequence[Any]) -> Verdict:
        epoch = len(curve)
        if epoch not in self._rung_epochs(epoch):
            return Verdict.CONTINUE
        rung = self._rungs[epoch]
        if isinstance(curve[-1], tuple):
            return self._judge_by_fronts(trial, curve[-1], rung)
        value = rung[trial.number] = or_worst(curve[-1])
        others = [other for number, other in rung.items() if number != trial.number and math.isfinite(other)]
        # A trial that the searcher needs in full goes on, and still sets the bar for the others.
        if not others or not self.searcher.may_stop(trial):
            return Verdict.CONTINUE
        return Verdict.CONTINUE if value <= np.quantile(others, 1 / self.reduction) else Verdict.STOP

    def explain(self, trial: Trial, curve: Sequence[Any]) -> str:
        rung, sign = self._rungs[len(curve)], self.searcher.sign
        others = [other for number, other in rung.items() if number != trial.number and np.isfinite(other).all()]
        if isinstance(curve[-1], tuple) or not others:
            return f"It was not on the best fronts of the {len(others)} other trials at this epoch."
        return (
            f"It had {sign * curve[-1]:.4g}. To be in the best 1/{self.reduction} of the {len(others)} other trials "
            f"at this epoch, it needed {sign * np.quantile(others, 1 / self.reduction):.4g}."
        )

    def _judge_by_fronts(self, trial: Trial, values: tuple[float, ...], rung: dict[int, Any]) -> Verdict:
        """Non-dominated sorting, as in Schmucker et al. (2021). A whole front goes on, so none of its ends is lost."""
        if not all(map(math.isfinite, values)):  # a later objective may just not be known yet
            return Verdict.CONTINUE if math.isfinite(values[0]) else Verdict.STOP
        rung[trial.number] = values
        others = [other for number, other in rung.items() if number != trial.number and np.isfinite(other).all()]
        ranks = front_ranks(np.array([*others, values]))
        is_among_best = (ranks < ranks[-1]).sum() <= len(others) / self.reduction
        return Verdict.CONTINUE if is_among_best else Verdict.STOP

    def learn(self, trial: Trial, curve: Sequence[Any]) -> None:
        for epoch in self._rung_epochs(len(curve)):
            value = curve[epoch - 1]
            self._rungs[epoch][trial.number] = value if isinstance(value, tuple) else or_worst(value)

    def _rung_epochs(self, up_to: int) -> list[int]:
        epochs, epoch = [], self.grace
        while epoch <= up_to:
            epochs.append(epoch)
            epoch *= self.reduction
        return epochs
