"""SCBO (Eriksson and Poloczek, 2021), which is TuRBO when there are no measured constraints."""

import math
from typing import Any, cast

import numpy as np

from thalweg.searchers import step_size
from thalweg.searchers.bayesian import BayesSearcher
from thalweg.searchers.models.related import normal_scores
from thalweg.searchers.solvers.candidates import moving_axes
from thalweg.searchers.solvers.thompson import MAX_CANDIDATES, thompson_order
from thalweg.searchers.space.designs import sobol
from thalweg.searchers.space.parameters import Array

SIDE, SIDE_MAX, SIDE_MIN = 0.8, 1.6, 2.0**-7


class Scbo(BayesSearcher):
    """Thompson sampling in a trust region, whose side is the `size` in its state."""

    def __init__(self, space: Any, **common: Any) -> None:
        super().__init__(space, **common)
        self.state.update(step_size.fresh(0, SIDE))

    @property
    def _memory(self) -> step_size.SizeState:
        return cast(step_size.SizeState, self.state)

    def _propose(self) -> Array:
        history, state = self.history, self._memory
        for row in self._unheard():
            # The paper's ceil(max(4, d) / q) batches of failures, counted in single results.
            step_size.adapt(state, history, row, max(4, self.space.dim, self.workers), SIDE_MAX)
        if state["size"] < SIDE_MIN:
            state.update(step_size.fresh(len(history), SIDE))
        if (rows := self._rows(state["first"])) is None:
            return self._far_point()
        quantiles = normal_scores(history.filled(rows))  # the Gaussian copula
        process = self._process("objective", self._features(rows), quantiles)
        points = self._candidates_around(history.x[rows[0]], process.lengths)
        self.notes.update(step="search", side=state["size"])
        order = thompson_order(process, self._constraint_models(rows), self.space.features(points), self.rng)
        return self._first_new(points[order])

    def _candidates_around(self, centre: Array, lengths: Array) -> Array:
        dim = self.space.dim
        half = 0.5 * self._memory["size"] * lengths / math.exp(np.log(lengths).mean())
        half = np.where(self.space.categorical, 1.0, np.maximum(half, self.space.spacing(centre)))
        low, high = np.maximum(centre - half, 0.0), np.minimum(centre + half, 1.0)
        count = min(100 * dim, MAX_CANDIDATES)
        points = low + (high - low) * sobol(count, dim, self.rng)
        return self.region.admit(np.where(moving_axes(count, dim, 20 / dim, self.rng), points, centre), self.rng)
