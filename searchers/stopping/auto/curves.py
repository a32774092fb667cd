"""Reported values, made fit for the learning-curve model."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from thalweg.searchers.history import LARGEST, Trial
from thalweg.searchers.models.learning_curve import outline
from thalweg.searchers.space.parameters import Array


def rungs_of(max_epochs: int) -> list[int]:
    """The epochs at which a training is judged: about ten, whatever its length."""
    rungs, epoch = [], max(round(max_epochs / 40), 1)
    while epoch <= 0.8 * max_epochs:
        rungs.append(epoch)
        epoch += max(round(min(0.45 * epoch, max_epochs / 7)), 1)
    return rungs


def without_gaps(curve: Sequence[float]) -> Array:
    """An epoch without a finite value takes the next one that has. Those at the end are dropped."""
    values = np.asarray(curve, dtype=float)
    finite = np.flatnonzero(np.isfinite(values))
    epochs = np.arange(finite[-1] + 1 if len(finite) else 0)
    return np.asarray(np.clip(values[finite[np.searchsorted(finite, epochs)]], -LARGEST, LARGEST))


@dataclass(frozen=True)
class Ended:
    """A trial that was finished or stopped, and reached a rung."""

    trial: Trial
    outlines: Array  # a row for each rung reached
    final: float  # NaN if it was stopped
    last: float
    lowest: float
    highest: float

    @classmethod
    def of(cls, trial: Trial, result: float, curve: Sequence[float], max_epochs: int) -> Ended | None:
        """None for a trial that has nothing to teach. `result` is signed like the curve."""
        values, finished = without_gaps(curve), trial.status == "complete"
        # A training that ended by itself at a rung says nothing of those that go on from there.
        reach = min(len(values), len(curve) - 1 if finished else len(curve))
        outlines = [outline(values, rung, max_epochs) for rung in rungs_of(max_epochs) if rung <= reach]
        if trial.status == "failed" or not outlines:
            return None
        final = float(result) if finished else math.nan
        return cls(trial, np.array(outlines), final, values[-1], values.min(), values.max())

    @property
    def stopped(self) -> bool:
        return math.isnan(self.final)


@dataclass(frozen=True)
class Reading:
    """How an objective's result relates to its reports. It may be its best epoch's, or another measure altogether."""

    keeps_best: bool = False
    factor: float = 1.0
    shift: float = 0.0

    @classmethod
    def of(cls, finished: Sequence[Ended]) -> Reading:
        final, last, lowest, highest = np.array([(c.final, c.last, c.lowest, c.highest) for c in finished]).T
        margin = 0.01 * (highest - lowest)  # reports may be printed with fewer digits than the result
        if np.mean((lowest - margin <= final) & (final <= highest + margin)) > 0.5:
            return cls(keeps_best=bool(np.sign(np.abs(final - last) - np.abs(final - lowest)).sum() > 0))
        lower, middle, upper = np.quantile([last, final], [0.25, 0.5, 0.75], axis=1)
        spreads = upper - lower
        factor = float(spreads[1] / spreads[0]) if spreads.all() else 1.0
        return cls(factor=factor, shift=float(middle[1] - factor * middle[0]))

    def converted(self, outlines: Array) -> Array:
        """In the result's units. If the best epoch counts, a curve that has risen since has lost nothing."""
        if self.keeps_best:
            level, heading, earlier, lowest = outlines.T
            outlines = np.array([lowest, lowest + heading - level, earlier, lowest]).T
        return self.factor * outlines + self.shift
