"""How far `auto` follows related runs, going by how well they have ranked its own results so far."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from thalweg.searchers.history import History
from thalweg.searchers.models.related import RelatedModels, agreement
from thalweg.searchers.space import Space
from thalweg.searchers.space.parameters import Array

LATEST = 200  # results by which the runs are judged


@dataclass(frozen=True)
class TransferSettings:
    """They were chosen on the develop half of `thalweg bench recorded`."""

    weight: float = 0.8  # the prior mean of all runs' weights together
    weight_deviation: float = 0.35  # of the same, over the root of their number
    preference: float = 0.7  # a run's share of the weight grows as exp(this * its agreement * sqrt(results))
    prior_share: float = 0.5  # of the way by which the prior on lengths moves to those of the runs
    least_agreement: float = 0.0  # at or below which the runs together are set aside
    ordinary_points: int = 2  # of the design, while the runs are followed


@dataclass(frozen=True)
class Trust:
    """In the order of the runs."""

    agreements: Array
    weights: Array  # all 0 while the runs are set aside

    @classmethod
    def of(cls, related: RelatedModels, space: Space, history: History, settings: TransferSettings) -> Trust:
        rows, agreements = history.finished()[-LATEST:], np.zeros(len(related))
        if len(rows) >= 2 and np.ptp(values := history.filled(rows)) > 0:
            predictions = related(space.features(history.x[rows]))
            agreements = agreement(predictions, values)
            if agreement(predictions.mean(axis=1, keepdims=True), values)[0] <= settings.least_agreement:
                return cls(agreements, np.zeros(len(related)))
        shares = np.exp(settings.preference * math.sqrt(len(rows)) * agreements)
        return cls(agreements, settings.weight * shares / shares.sum())
