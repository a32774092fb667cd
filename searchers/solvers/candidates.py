"""Scores candidates by Regis and Shoemaker's trade-off between a low prediction and distance from known points."""

from collections.abc import Sequence

import numpy as np

from thalweg.searchers.space.parameters import Array


def _unit_range(values: Array) -> Array:
    spread = np.ptp(values)
    return (values - values.min()) / spread if spread > 0 else np.ones(len(values))


def pick(points: Array, predicted: Array, nearest: Array, weights: Sequence[float], too_close: float) -> list[int]:
    """A candidate for each weight w, with the least w V_model + (1 - w) V_distance.

    `nearest` is each point's distance to the known ones. A pick counts as known for the next.
    """
    by_model, picked = _unit_range(predicted), []
    for weight in weights:
        merit = weight * by_model + (1 - weight) * (1 - _unit_range(nearest))
        picked.append(int(np.where(nearest > too_close, merit, 2 + 1 / (1 + nearest)).argmin()))
        if len(picked) < len(weights):
            gaps = points - points[picked[-1]]
            nearest = np.minimum(nearest, np.sqrt(np.einsum("ij,ij->i", gaps, gaps)))
    return picked


def moving_axes(count: int, dim: int, chance: float, rng: np.random.Generator) -> Array:
    """Which coordinates of each candidate leave the centre: each by `chance`, and at least one."""
    moves = rng.random((count, dim)) < chance
    still = np.flatnonzero(~moves.any(axis=1))
    moves[still, rng.integers(dim, size=len(still))] = True
    return moves
