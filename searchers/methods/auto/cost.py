"""Cost-aware acquisition under a time budget: a model of trial durations, and the weight given to them.

The acquisition is EI / seconds^weight. A weight of 1 is expected improvement per second (Snoek et al., 2012). The
weight falls to 0 as the budget is spent (Lee et al., 2020), because the best point may be a slow one.
"""

import numpy as np

from thalweg.searchers.base import Searcher
from thalweg.searchers.history import History
from thalweg.searchers.methods.auto.settings import AutoSettings
from thalweg.searchers.models.gaussian_process import Prior
from thalweg.searchers.solvers.acquisition import Rule
from thalweg.searchers.space import Space
from thalweg.searchers.space.parameters import Array


def cost_weight(searcher: Searcher, settings: AutoSettings) -> float:
    """The exponent of the cost. It falls to 0 as time or trials are spent, and is near 0 if time is ample."""
    if not searcher.time_budget:
        return 0.0
    seconds = [trial.seconds + settings.least_seconds for trial in searcher.trials if trial.seconds is not None]
    if not seconds:
        return 0.0
    whole = searcher.time_budget * searcher.workers
    spent = max(sum(seconds) / whole, len(searcher.trials) / searcher.budget)
    needed = searcher.budget * sum(seconds) / len(seconds)
    return settings.first_cost_weight * max(1 - spent, 0.0) * min(settings.ample_time * needed / whole, 1.0)


def timed_rows(history: History, rows: Array, settings: AutoSettings) -> tuple[Array, Array]:
    """Returns the `rows` that completed with a known duration, and the logarithms of their seconds."""
    seconds = np.array([history.trials[row].seconds for row in rows], dtype=float)
    timed = history.complete[rows] & ~np.isnan(seconds)
    return rows[timed], np.log(seconds[timed] + settings.least_seconds)


def cost_prior(dim: int) -> Prior:
    return Prior.default(dim, noisy=True).longer(2.0)


def cost_trend(space: Space) -> Array:
    """A linear kernel term. Durations are mostly products of sizes, so log time is nearly linear and extrapolates."""
    return np.eye(len(space.feature_axes)) * np.sqrt(12 / space.dim)


def log_discount(weight: float) -> Rule:
    """ln(1 / seconds^weight), on a model of the logarithm of the seconds."""

    def rule(mean: Array, deviation: Array) -> tuple[Array, Array, Array]:
        return -weight * mean, np.full_like(mean, -weight), np.zeros_like(mean)

    return rule
