"""How far `auto` follows related runs, going by how well they have ranked its own results so far."""

import math
from dataclasses import dataclass

import numpy as np

from thalweg.searchers.history import History
from thalweg.searchers.models.gaussian_process import GaussianProcess
from thalweg.searchers.models.related import RelatedModels, RelatedProcess, agreement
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
    most_followed: int = 5  # the runs that agree best, which bounds the cost of a step
    fading: float = 15  # results, after which the model starts from half of the weights


@dataclass(frozen=True)
class Trust:
    """`agreements` and `weights` are in the order of all runs."""

    agreements: Array
    weights: Array  # 0 for a run that is not followed
    followed: RelatedModels | None  # those with a weight

    @classmethod
    def of(cls, related: RelatedModels, space: Space, history: History, settings: TransferSettings) -> Trust:
        rows, agreements, weights = history.finished()[-LATEST:], np.zeros(len(related)), np.zeros(len(related))
        if len(rows) >= 2 and np.ptp(values := history.filled(rows)) > 0:
            predictions = related(space.features(history.x[rows]))
            agreements = agreement(predictions, values)
            if agreement(predictions.mean(axis=1, keepdims=True), values)[0] <= settings.least_agreement:
                return cls(agreements, weights, None)
        best = np.sort(np.argsort(-agreements, kind="stable")[: settings.most_followed])
        shares = np.exp(settings.preference * math.sqrt(len(rows)) * agreements[best])
        weights[best] = settings.weight * shares / shares.sum()
        return cls(agreements, weights, related.only(best))

    def added_to(self, own: GaussianProcess, settings: TransferSettings) -> GaussianProcess:
        """The weights' prior means fade, since the runs' errors would blur the detail that many results can give."""
        if self.followed is None:
            return own
        means = self.weights[self.weights > 0] / (1 + (len(own.y) / settings.fading) ** 2)
        return RelatedProcess(own, self.followed, means, settings.weight_deviation / math.sqrt(len(means)))
