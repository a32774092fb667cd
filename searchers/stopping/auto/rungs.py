"""The epochs at which trainings are compared, and how the trials stand at each."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from thalweg.searchers.history import LARGEST
from thalweg.searchers.models.related import agreement
from thalweg.searchers.stopping.auto.settings import HalvingSettings


class Rung:
    """`levels` has the value at this rung of each trial that has reached it, by the trial's number."""

    def __init__(self, share: float, settings: HalvingSettings) -> None:
        self._share, self._settings = share, settings
        self.levels: dict[int, float] = {}

    def epoch_in(self, length: int) -> int:
        return max(round(self._share * length), 1)

    def level_of(self, curve: Sequence[float], length: int) -> float | None:
        """None if the curve has not got here. An epoch without a finite value is stood in for by the next that has."""
        epoch = self.epoch_in(length)
        if epoch >= length:
            return None
        level = next((value for value in curve[epoch - 1 :] if math.isfinite(value)), None)
        return None if level is None else min(max(level, -LARGEST), LARGEST)

    def agreement_with(self, finals: Mapping[int, float]) -> float:
        """Shrunk towards the usual one while few trainings have finished."""
        settings, finished = self._settings, [number for number in finals if number in self.levels]
        if (weight := len(finished) - 2) <= 0:
            return settings.usual_agreement
        levels, values = np.array([(self.levels[number], finals[number]) for number in finished]).T
        measured = float(agreement(levels[:, None], values)[0])
        return (weight * measured + settings.usual_weight * settings.usual_agreement) / (weight + settings.usual_weight)


def rungs_of(max_epochs: int, settings: HalvingSettings) -> list[Rung]:
    """In a short training, those that fall on one epoch count once."""
    by_epoch = {(rung := Rung(share, settings)).epoch_in(max_epochs): rung for share in settings.rungs}
    return [rung for epoch, rung in by_epoch.items() if epoch < max_epochs]
