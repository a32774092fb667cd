"""The box trust region (snowpac-thesis 4.2.1), with coordinates in which it is at most [-1, 1] on each axis."""

import copy
from collections.abc import Sequence

import numpy as np

from thalweg.searchers.models.quadratic import Quadratic
from thalweg.searchers.solvers.branch_and_bound import minimise, minimise_constrained
from thalweg.searchers.space.constraints.region import Region
from thalweg.searchers.space.parameters import Array

# An axis with more levels than this inside the box is solved as a continuum and rounded.
FINE_GRID = 40
# A bound is often degenerate: with a deviation of 0, a network never trains. After a step onto a bound gives a poor
# result, this many trials go only part of the way to any bound.
WARY_TRIALS = 5


def lands_on_bound(point: Array, step: Array) -> bool:
    """Whether `step` took an axis of `point` onto a bound."""
    return bool((((point == 0) | (point == 1)) & (step != 0)).any())


class Box:
    """Reaches at least the next level on discrete axes and at most across the space (eq. 4.6).

    Only the axes in `free` move; local coordinates leave the others out.
    """

    def __init__(self, region: Region, centre: Array, radii: Array | float, free: Array | None = None) -> None:
        self.region, self.space, self.centre = region, region.space, centre
        self.free = np.arange(len(centre)) if free is None else free
        self.radii = np.minimum(np.maximum(radii, self.space.spacing(centre) * (1 + 1e-9)), 1.0)[self.free]
        self.low = np.maximum(-1.0, -centre[self.free] / self.radii)
        self.high = np.minimum(1.0, (1 - centre[self.free]) / self.radii)
        self.grids: dict[int, Array] = {}
        for i in np.flatnonzero(self.space.discrete[self.free]).tolist():
            parameter, middle = self.space.scalar(self.free[i]), centre[self.free[i]]
            first, last = parameter.level_at(middle + self.radii[i] * np.array([self.low[i], self.high[i]]))
            if last - first <= FINE_GRID:
                grid = (parameter.unit_of(np.arange(first, last + 1)) - middle) / self.radii[i]
                self.grids[i] = grid = grid[np.abs(grid) <= 1 + 1e-12]
                self.low[i], self.high[i] = grid[0], grid[-1]

    def short_of_bounds(self) -> Box:
        """The same box, reaching at most halfway to the bounds of continuous axes."""
        inner, room = copy.copy(self), np.array([-self.centre, 1 - self.centre])[:, self.free] / self.radii / 2
        continuous = ~self.space.discrete[self.free]
        inner.low = np.where(continuous, np.maximum(self.low, room[0]), self.low)
        inner.high = np.where(continuous, np.minimum(self.high, room[1]), self.high)
        return inner

    def local(self, points: Array) -> Array:
        return (points[..., self.free] - self.centre[self.free]) / self.radii

    def points(self, steps: Array) -> Array:
        """The snapped points of `steps`, each clipped to the box."""
        points = np.tile(self.centre, (len(steps), 1))
        points[:, self.free] += np.clip(steps, self.low, self.high) * self.radii
        return self.space.snap(np.where(np.abs(points - 0.5) > 0.5 - 1e-14, points.round(), points))

    def distance(self, points: Array) -> Array:
        """In radii: at most 1 inside the box."""
        return np.abs(self.local(points)).max(axis=-1)

    def best_point(
        self, model: Quadratic, rng: np.random.Generator, limits: Sequence[Quadratic] = (), max_nodes: int = 12
    ) -> Array:
        """The allowed point of the box at which `model` is lowest and every limit is <= 0."""
        if limits:
            step = minimise_constrained(model, limits, self.low, self.high, self.grids)
        else:
            step = minimise(model, self.low, self.high, self.grids, max_nodes, gap=1e-5).x
        point = self.points(step[None])
        if self.region.contains(point)[0]:
            return point[0]
        # Known constraints can be any shape, so the model chooses among repaired steps.
        lengths = 10 ** rng.uniform(-1.5, 0, (64, 1))
        steps = lengths * (step + rng.uniform(0, 0.5, (64, 1)) * rng.standard_normal((64, len(step))))
        points = self.region.admit(np.vstack([point, self.points(steps)]), rng)
        steps = self.local(points)
        excess = sum((np.maximum(limit(steps), 0) for limit in limits), np.maximum(self.distance(points) - 1.5, 0))
        return points[np.lexsort((model(steps), excess))[0]]


def with_boundary_path(constraint: Quadratic, margin: float, box: Box) -> Quadratic:
    """m_c(s) + eps_b |s|^2 (eq. 2.4 with p = 0), scaled to order one.

    Discrete axes are left out of the offset: their steps never shrink, so it would make the next level infeasible.
    """
    slope = float(np.linalg.norm(constraint.g / box.radii))
    path = 2 * margin * slope * np.where([i in box.grids for i in range(len(box.radii))], 0.0, box.radii**2)
    size = float(np.abs(constraint.g).sum() + np.abs(constraint.h).max()) or abs(constraint.c) or 1.0
    return Quadratic(constraint.c / size, constraint.g / size, (constraint.h + np.diag(path)) / size)
