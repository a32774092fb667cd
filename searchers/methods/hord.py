"""HORD (Ilievski et al., 2017): a cubic RBF with dynamic coordinate search, made asynchronous as in pySOT."""

import math
from typing import Any, cast

import numpy as np

from thalweg.searchers import step_size
from thalweg.searchers.base import ModelSearcher
from thalweg.searchers.models.rbf import CubicInterpolant, distances
from thalweg.searchers.solvers.candidates import moving_axes, pick
from thalweg.searchers.space.designs import latin_hypercube
from thalweg.searchers.space.parameters import Array

WEIGHTS = (0.3, 0.5, 0.8, 0.95)
SIGMA_MAX, SIGMA_MIN = 0.2, 0.005
MAX_POINTS = 400


class HordState(step_size.SizeState):
    """What HORD remembers of the current run. Its `size` is sigma, the deviation of a step."""

    designed: int  # points taken from the Latin hypercube
    searched: int  # points chosen by the model


class Hord(ModelSearcher):
    """Perturbs the best point, and picks among the candidates by an RBF's value and by distance.

    It starts from a Latin hypercube alone, as published: a start point is left to `hord_isp`.
    `warp` takes a logarithm of values far above the median, which would otherwise make the interpolant swing.
    """

    handles = frozenset({"conditions"})
    uses_start = False

    def __init__(self, space: Any, *, warp: bool = True, **common: Any) -> None:
        super().__init__(space, **common)
        self._warp = warp
        if not self.uses_start:
            self._queue.clear()
        self._design_size = 2 * (self.space.dim + 1)
        self._begin(0)

    @property
    def _memory(self) -> HordState:
        return cast(HordState, self.state)

    def _begin(self, first: int) -> None:
        self.state.update(HordState(**step_size.fresh(first, SIGMA_MAX), designed=0, searched=0))

    def _propose(self) -> Array:
        history, state = self.history, self._memory
        for row in self._unheard():
            step_size.adapt(state, history, row, max(5, self.space.dim), SIGMA_MAX)
        if state["size"] < SIGMA_MIN:
            self._begin(len(history))
        if state["designed"] < self._design_size and len(history) - state["first"] < 2 * self._design_size:
            return self._design_point()
        if state["best"] is None:
            return self._far_point()

        rows = history.finished(state["first"])
        centre = history.x[state["best"]]
        if len(rows) > MAX_POINTS:
            rows = rows[np.argsort(np.linalg.norm(history.x[rows] - centre, axis=1), kind="stable")[:MAX_POINTS]]
        y = history.filled(rows)
        y = y - y.min()
        if self._warp:
            y = np.log1p(y / (2 * np.median(y) or y.max() or 1.0))
        model = CubicInterpolant(self.space.features(history.x[rows]), y)
        points = self.region.admit(self._perturbed(centre), self.rng)
        features = self.space.features(points)
        r = distances(features, model.x)
        nearest = r.min(axis=1)
        if history.pending:
            running = self.space.features(history.x[list(history.pending)])
            nearest = np.minimum(nearest, distances(features, running).min(axis=1))
        weight = WEIGHTS[state["searched"] % len(WEIGHTS)]
        state["searched"] += 1
        self.notes.update(step="search", sigma=state["size"])
        return points[pick(features, model(features, r), nearest, [weight], 1e-3 * math.sqrt(self.space.dim))[0]]

    def _design_point(self) -> Array:
        rng = np.random.default_rng([self.seed, 2, self._memory["first"]])
        x = latin_hypercube(self._design_size, self.space.dim, rng)[self._memory["designed"]]
        self._memory["designed"] += 1
        self.notes["step"] = "design"
        return x if self.region.contains(self.space.snap(x[None]))[0] else self._far_point()

    def _perturbed(self, centre: Array) -> Array:
        """Candidates that move fewer and fewer coordinates of the best point as the budget runs out."""
        dim, rng = self.space.dim, self.rng
        count = min(100 * dim, 5000)
        left = max(self.budget - self._memory["first"] - self._design_size, 2)
        chance = max(1 / dim, min(20 / dim, 1) * (1 - math.log(self._memory["searched"] + 1) / math.log(left)))
        moves = moving_axes(count, dim, chance, rng)
        sigma = np.maximum(self._memory["size"], np.where(self.space.categorical, 1.0, self.space.spacing(centre)))
        return centre + moves * sigma * rng.standard_normal((count, dim))


class HordIsp(Hord):
    """HORD with the user's start point added to its first design."""

    uses_start = True
