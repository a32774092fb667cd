"""The SNOWPAC iteration (snowpac-thesis algorithm 1, with chapters 3 and 4). See docs/methods/searchers.md."""

from collections.abc import Mapping
from typing import Any, ClassVar, cast

import numpy as np

from thalweg.errors import InputError
from thalweg.searchers.base import ModelSearcher
from thalweg.searchers.methods.snowpac import geometry, trial_step
from thalweg.searchers.methods.snowpac.nodes import NodeChooser, Nodes
from thalweg.searchers.methods.snowpac.plateau import Plateau
from thalweg.searchers.methods.snowpac.radius import TrustRegion
from thalweg.searchers.methods.snowpac.state import RunState, fresh
from thalweg.searchers.models.quadratic import Interpolation
from thalweg.searchers.solvers.box import Box
from thalweg.searchers.space.parameters import Array, Range

POISEDNESS_LIMIT = 50.0  # the authors' code; the thesis gives none
NEAR = 3.0  # radii within which the nodes must span the space; chosen by benchmark
REFIT_EVERY = 5  # trials between fits of the blending's hyperparameters


class Snowpac(ModelSearcher):
    """A trust-region method for mixed-integer problems, with measured constraints and noise.

    `radius` is the first half-width of the box, as a share of each range. `raw_radius` gives it in the parameters'
    own units instead, as the thesis does (table C.9). Below `min_radius` times its first value the search
    restarts. `blend` smooths noisy values with a Gaussian process. `widen` looks for a way off a plateau in a wider
    box, which the thesis does not. A choice of numbers is taken by size, and any other in the order listed.
    """

    handles = frozenset({"measured constraints"})
    alternative_options: ClassVar[Mapping[str, str]] = {"raw_radius": "radius"}

    def __init__(
        self,
        space: Any,
        *,
        radius: float = 0.2,
        raw_radius: float | None = None,
        min_radius: float = 1e-3,
        blend: bool = True,
        widen: bool = True,
        **common: Any,
    ) -> None:
        super().__init__(space, **common)
        if not (radius > 0 and 0 < min_radius < 1 and (raw_radius is None or raw_radius > 0)):
            raise InputError("snowpac needs radius > 0, raw_radius > 0 and 0 < min_radius < 1.")
        scale = np.ones(self.space.dim)
        if raw_radius is not None:
            parameters = [axis.parameter for axis in self.space.axes]
            scale /= [p.span[1] - p.span[0] if isinstance(p, Range) else p.size or 1 for p in parameters]
        self._first_radius = radius if raw_radius is None else raw_radius
        self._scale, self._min_share = scale, min_radius
        self._blend, self._widen = blend, widen
        self._begin_run(0)

    @property
    def _memory(self) -> RunState:
        return cast(RunState, self.state)

    @property
    def _trust_region(self) -> TrustRegion:
        sizes = self._scale, self._first_radius, self._min_share
        return TrustRegion(self._memory, self.history, self.region, *sizes, self.workers)

    @property
    def _plateau(self) -> Plateau:
        return Plateau(self._memory, self.history, self._trust_region)

    def _begin_run(self, first: int) -> None:
        self.state.update(fresh(first, self._first_radius))

    def _propose(self) -> Array:
        for row in self._unheard():
            if row >= self._memory["first"]:
                self._learn_from(row)
        while (point := self._next_in_run()) is None:
            self._begin_run(len(self.history))
        self.notes.setdefault("radius", self._memory["radius"])
        return point

    def _learn_from(self, row: int) -> None:
        self._trust_region.learn_from(row)
        has_left_plateau = self._widen and self._plateau.learn_from(row)
        if has_left_plateau:
            self._begin_run(row)

    def _next_in_run(self) -> Array | None:
        """The next point of this run, or None if it has converged."""
        history, state, trust_region = self.history, self._memory, self._trust_region
        rows = history.finished(state["first"])
        rows = rows[np.isfinite(history.y[rows])]
        pending = np.array([row for row in history.pending if row >= state["first"]], dtype=int)
        if not len(rows):
            return self._spare_point(trust_region.box(pending[0]), pending) if len(pending) else self._far_point()

        if self._widen:
            self._plateau.watch_design(rows)
        chooser = NodeChooser(state, history, trust_region, self._blend)
        neighbours = chooser.choose(rows, self.sees_noise, refit=len(self.trials) % REFIT_EVERY == 0)
        floor = trust_region.noise_floor(neighbours.error)
        state["radius"] = max(state["radius"], floor)
        if (point := self._wide_point(neighbours)) is not None:
            return point
        while state["radius"] >= trust_region.smallest:
            box = trust_region.box(neighbours.centre)
            nodes = neighbours.usable_in(box, history)
            if (point := self._next_in_box(box, nodes, pending)) is not None:
                return point
            state["wary"] = 0
            if self._widen and self._plateau.is_flat(nodes):
                if not state["may_escape"]:
                    return None  # the region is flat and an escape has already failed
                self._plateau.begin_escape()
                return self._wide_point(nodes)
            if len(pending) or state["radius"] <= floor:  # the box may not shrink yet, or not any further
                return self._spare_point(box, np.append(nodes.rows, pending))
            trust_region.shrink_at_critical_centre(floor)
        return None

    def _next_in_box(self, box: Box, nodes: Nodes, pending: Array) -> Array | None:
        """Geometry that the models need, or else a trial step. None if the centre is critical."""
        history, state = self.history, self._memory
        taken = np.append(nodes.rows, pending)
        if (point := self._spanning_point(box, taken)) is not None:
            return point

        # While a trial step is running, spare workers take turns at geometry and at side steps.
        trial_is_running = any(history.trials[row].notes.get("step") == "trial" for row in pending)
        geometrys_turn = trial_is_running and len(self.trials) % 2 == 1
        awaits_nodes = len(pending) > 0 and len(nodes.rows) <= self.space.dim
        if awaits_nodes or geometrys_turn:
            return self._spare_point(box, taken)

        interpolation = Interpolation(box.local(history.x[nodes.rows]))
        if state["repairs"] and (point := self._repair_point(box, nodes, interpolation)) is not None:
            return point
        step = trial_step.solve(box, nodes, interpolation, state, side=trial_is_running, rng=self.rng)
        if step is None or step.point in history:
            return None
        self.notes.update(step.notes)
        return step.point

    def _wide_point(self, nodes: Nodes) -> Array | None:
        """The next step of an escape from a plateau, if one is under way."""
        step = self._plateau.next_point(nodes, self.rng)
        if step is None:
            return None
        self.notes.update(step.notes)
        return step.point

    def _new(self, points: Array) -> Array:
        return points[[x not in self.history for x in points]]

    def _spanning_point(self, box: Box, rows: Array) -> Array | None:
        """A point that a fully linear model lacks. From a lone centre these are the steps along each axis."""
        steps = box.local(self.history.x[rows])
        missing = geometry.missing_directions(steps[np.abs(steps).max(axis=1) <= NEAR])
        if not len(missing):
            return None
        aims = missing if len(missing) < 3 else missing[:0]  # while many are missing, an axis will do
        points = geometry.candidates(box, aims, self.rng)
        best_first = points[geometry.spanning_order(box, missing, points)]
        points = self._new(best_first[:8])
        self.notes["step"] = "geometry"
        return points[0] if len(points) else None

    def _repair_point(self, box: Box, nodes: Nodes, interpolation: Interpolation) -> Array | None:
        """One pass of algorithm 2: the point that should replace the worst-placed node, if any is bad enough."""
        state = self._memory
        state["repairs"] -= 1
        farthest_slopes = interpolation.lagrange_gradients()[-4:]
        points = self._new(geometry.candidates(box, farthest_slopes, self.rng))
        if not len(points):
            return None
        poisedness = geometry.poisedness(interpolation, box.local(points))
        point, node = np.unravel_index(poisedness.argmax(), poisedness.shape)
        if poisedness[point, node] <= POISEDNESS_LIMIT:
            return None
        if len(nodes.rows) > 2 * self.space.dim + 1:  # a small set only grows
            state["dropped"].append(int(nodes.rows[node]))
        self.notes.update(step="geometry", poisedness=float(poisedness[point, node]))
        return points[point]

    def _spare_point(self, box: Box, rows: Array) -> Array:
        """The emptiest place in the box: work for a spare worker, or a further sample under noise."""
        if (point := self._spanning_point(box, rows)) is not None:
            return point
        taken = box.local(self.history.x[rows])
        points = geometry.candidates(box, taken[:0], self.rng)
        self.notes["step"] = "geometry"
        return self._first_new(points[geometry.emptiest_order(box.local(points), taken)])
